"""Turn a burst into a run folder with a DAG."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from grbcoh.commands import CommandParser, add_analysis_options, size_of
from grbcoh_jobs.errors import BadInput

if TYPE_CHECKING:
    from grbcoh.planner.planning import Plan
    from grbcoh.runs.run_folder import RunFolder

EXAMPLES = """examples:
  grbcoh-plan --grb 100928A
  grbcoh-plan --grb 170817A --data gwosc
  grbcoh-plan --grb 070201 --host-distance 0.77 --host-distance-error 0.04
  grbcoh-plan --like GRB170817A --set search.f_low_hz=25 --out from-25-hz
  grbcoh-plan --notice gbm.xml --strain frames/ --segments science.xml --vetoes L1:vetoes.txt
  grbcoh-plan --time 2017-08-17T12:41:06.475 --ra 197.45 --dec -23.381 --sky-error 5 --preset demo"""


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh-plan", description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument_group("burst").add_argument
    add(
        "--grb",
        metavar="NAME",
        help="a burst of the built-in table or --catalog; with --time or --notice, it fills what they lack",
    )
    add("--like", type=Path, metavar="DIR", help="plan this run again, but for what other flags change")
    add("--catalog", type=Path, metavar="FILE", help="a GRBweb, Swift or Fermi table, or your own CSV")
    add(
        "--notice",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="GCN notices of one burst: VOEvent, JSON or classic text",
    )
    add("--time", metavar="T", help="GPS, MJD or UTC")
    add("--ra", metavar="A", help="degrees, or hours as hh:mm:ss")
    add("--dec", metavar="D", help="degrees, or dd:mm:ss")
    add("--sky-error", metavar="DEG", help="1 sigma width, searched to 3 sigma")
    add(
        "--skymap",
        type=Path,
        metavar="FILE",
        help="a HEALPix map, a list of points, a box's corners or PyCBC's sky grid",
    )
    host = parser.add_argument_group("host galaxy, in which a merger is to be tested")
    add, add_either = host.add_argument, host.add_mutually_exclusive_group().add_argument
    distance_mpc, redshift = "a distance in Mpc, such as 3.6", "a redshift, such as 0.01"
    add_either("--host-distance", type=size_of(distance_mpc, False), metavar="MPC", help="its luminosity distance")
    add("--host-distance-error", type=size_of(distance_mpc), metavar="MPC", help="1 sigma (default: none)")
    add_either("--host-redshift", type=size_of(redshift, False), metavar="Z", help="or its cosmological redshift")
    add("--host-redshift-error", type=size_of(redshift), metavar="Z", help="1 sigma, with any peculiar velocity")
    add_analysis_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--backend", choices=["condor", "pegasus"], default="condor", help="default: condor")
    add("--out", type=Path, metavar="DIR", help="the run folder (default: GRB<name>; with --like, GRB<name>-again)")
    return parser


def planned(args: argparse.Namespace, command: str = "") -> tuple[Plan, RunFolder, Path]:
    """With the folder as the user names it. Without a ``command``, this process's own is recorded."""
    from grbcoh.planner.replanning import plan_again
    from grbcoh.planner.request import Request, plan_burst
    from grbcoh.runs.run_folder import create_run_folder

    request = Request.of(vars(args))
    site = request.resolved_site()
    plan = plan_again(request, site, args.like) if args.like else plan_burst(request, site, request.burst())
    folder = args.out or Path(f"GRB{plan.analysis.trigger.name}" + "-again" * bool(args.like))
    if args.like and folder.resolve() == args.like.resolve():
        raise BadInput(f"{folder} is the run that --like names; choose another folder with --out")
    return plan, create_run_folder(plan, site, folder, request.open_box, request.backend, command), folder


def main(args: argparse.Namespace) -> None:
    from grbcoh.runs.summary import plan_summary

    print(plan_summary(*planned(args)))
