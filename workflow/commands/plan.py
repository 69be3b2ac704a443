"""Turn a burst into a run folder with a DAG."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from grbcoh.commands import CommandParser
from grbcoh_jobs.errors import BadInput

if TYPE_CHECKING:
    import numpy as np

    from grbcoh_jobs.analysis import Trigger
    from grbcoh_jobs.settings import Settings

EXAMPLES = """examples:
  grbcoh-plan --grb 100928A
  grbcoh-plan --grb 100928A --preset demo --sky-error 5 --set simulation.signal_snr=12
  grbcoh-plan --time 2017-08-17T12:41:06.475 --ra 197.45 --dec -23.381 --strain H-*.hdf5 L-*.hdf5"""

# Flags that are short for a setting.
SETTING_OF_FLAG = {
    "sky_error": "sky.error_deg",
    "ifos": "data.ifos",
    "f_low": "search.f_low_hz",
    "polarization": "search.polarization",
    "bank_chunks": "bank.chunks",
    "long_slides": "slides.long",
    "slides_per_job": "slides.per_job",
}


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh-plan", description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument_group("burst").add_argument
    add("--grb", metavar="NAME", help="a burst of the built-in table; with --time, only a label")
    add("--time", metavar="T", help="GPS or UTC")
    add("--ra", metavar="A", help="degrees, or hours as hh:mm:ss")
    add("--dec", metavar="D", help="degrees, or dd:mm:ss")
    add("--sky-error", type=float, metavar="DEG", help="1 sigma width, searched to 3 sigma")
    add("--skymap", type=Path, metavar="FILE", help="a HEALPix map, a list of points or a box's corners")
    add = parser.add_argument_group("data").add_argument
    add("--data", choices=["simulated"], help="simulate noise (the default at the local site)")
    add("--strain", type=Path, nargs="+", action="extend", default=[], metavar="FILE", help="GWOSC HDF5 or GWF files")
    add("--ifos", nargs="+", type=str.upper, metavar="IFO", help="detectors, such as H1 L1 V1")
    add("--allow-short-data", action="store_true", help="go on below the minimum span, even with no trials")
    add = parser.add_argument_group("search").add_argument
    add("--f-low", type=float, metavar="HZ", help="lower edge of the filter")
    add("--polarization", choices=["circular", "unrestricted"], help="default: circular")
    add("--bank", type=Path, metavar="FILE", help="your template bank; else a node places one")
    add("--bank-chunks", type=int, metavar="N", help="parts that the bank is split into")
    add("--long-slides", type=int, metavar="N", help="long slides besides the unslid one")
    add("--slides-per-job", metavar="N|all", help="long slides that share one filter pass (default: 1)")
    add("--injections", type=int, metavar="N", help="injections in each set; 0 for none")
    add = parser.add_argument_group("settings, later ones winning").add_argument
    add("--preset", choices=["demo", "paper"], default="paper", help="default: paper")
    add("--config", type=Path, action="append", default=[], metavar="FILE", help="a TOML file of settings")
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="one setting")
    add = parser.add_argument_group("workflow").add_argument
    add("--site", default="local", metavar="NAME|FILE", help="default: local")
    add("--backend", choices=["condor"], default="condor", help="default: condor")
    add("--open-box", action="store_true", help="show the on-source result as soon as the run ends")
    add("--out", type=Path, metavar="DIR", help="the run folder (default: GRB<name>)")
    return parser


def settings_from(args: argparse.Namespace) -> Settings:
    from grbcoh import config
    from grbcoh.text import read_toml
    from grbcoh_jobs.settings import Settings

    given = {key: getattr(args, flag) for flag, key in SETTING_OF_FLAG.items() if getattr(args, flag) is not None}
    layers = [
        config.preset(args.preset),
        *map(read_toml, args.config),
        *(config.nested(*item) for item in given.items()),
    ]
    assignments = [config.parse_assignment(assignment) for assignment in args.set]
    if args.injections is not None:
        sets = config.changed(Settings(), *layers, *assignments).injections.sets
        layers += [config.nested(f"injections.sets.{name}.count", args.injections) for name in sets if sets[name].count]
    return config.changed(Settings(), *layers, *assignments)


def trigger_from(
    args: argparse.Namespace, map_peak: np.ndarray | None, error_deg: float | None
) -> tuple[Trigger, list[str]]:
    """The burst, and any cautions about it. A position that the user gives replaces the table's."""
    from grbcoh.triggers import catalogue, units
    from grbcoh_jobs.analysis import Trigger
    from grbcoh_jobs.sky.sphere import to_ra_dec_deg

    if (args.ra is None) != (args.dec is None):
        raise BadInput("half a position was given; give both --ra and --dec")
    if map_peak is not None and error_deg is not None:
        raise BadInput("--skymap and --sky-error both describe the localisation; give one")
    position = None if map_peak is None else tuple(map(float, to_ra_dec_deg(map_peak)))
    if args.ra is not None:
        position = units.parse_ra_deg(args.ra), units.parse_dec_deg(args.dec)

    if args.time is not None:
        if position is None:
            raise BadInput("--time needs a position; give --ra and --dec, or --skymap")
        gps, cautions = units.parse_time(args.time), []
        name = units.date_label(gps) if args.grb is None else catalogue.burst_label(args.grb)
    elif args.grb is not None:
        listed, caution = catalogue.look_up(args.grb)
        name, gps, cautions = listed.name, listed.gps, [caution] if caution else []
        if position is None:
            position, error_deg = (listed.ra_deg, listed.dec_deg), listed.error_deg if error_deg is None else error_deg
    else:
        raise BadInput("no burst was given; give --grb NAME, or --time with --ra and --dec")
    return Trigger(name=name, gps=gps, ra_deg=position[0], dec_deg=position[1], error_deg=error_deg or 0), cautions


def main(args: argparse.Namespace) -> None:
    from grbcoh.localisation import read_localisation
    from grbcoh.planning import make_plan
    from grbcoh.run_folder import create_run_folder
    from grbcoh.sites import load_site
    from grbcoh.summary import plan_summary

    settings, site = settings_from(args), load_site(args.site)
    if args.data and args.strain:
        raise BadInput(f"--data {args.data} and --strain both say where strain comes from; give one")
    if not (args.data or args.strain or site.simulate_by_default):
        raise BadInput(f"the site {args.site} has no default data; give --strain FILE..., or --data simulated")
    region = read_localisation(args.skymap) if args.skymap else None
    trigger, cautions = trigger_from(args, region.peak if region else None, settings.sky.error_deg)
    plan = make_plan(
        trigger,
        settings,
        strain_paths=args.strain,
        bank_path=args.bank,
        region=region,
        allow_short_data=args.allow_short_data,
        warnings=cautions,
    )
    folder = args.out or Path(f"GRB{trigger.name}")
    print(plan_summary(plan, create_run_folder(plan, site, folder, args.open_box), folder))
