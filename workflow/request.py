"""What a user asks for, as the planner's flags say it, and its way to a plan."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grbcoh import config
from grbcoh.data.availability import Source, apply_lists, find_strain
from grbcoh.data.segment_files import split_argument
from grbcoh.localisation import PointList, read_localisation
from grbcoh.planning import Plan, make_plan
from grbcoh.sites import Site, load_site
from grbcoh.text import read_toml
from grbcoh.triggers import catalogue, units
from grbcoh.triggers.burst import Burst, ErrorRadius, burst_label
from grbcoh.triggers.notices import burst_of, read_notice
from grbcoh.triggers.pygrb import PygrbFile, read_pygrb
from grbcoh_jobs.analysis import Trigger
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Settings
from grbcoh_jobs.sky.sphere import to_ra_dec_deg
from grbcoh_jobs.storage import sha256_of
from grbcoh_jobs.strain.observing_runs import RUNS, run_at

if TYPE_CHECKING:
    from grbcoh.triggers.healpix_maps import PixelMap

SETTING_OF_FLAG = {
    "ifos": "data.ifos",
    "f_low": "search.f_low_hz",
    "polarization": "search.polarization",
    "bank_chunks": "bank.chunks",
    "long_slides": "slides.long",
    "slides_per_job": "slides.per_job",
}


@dataclass(frozen=True)
class Request:
    """One field for each flag of ``grbcoh-plan``; ``defaults`` are settings that the user's own override."""

    grb: str | None = None
    time: str | None = None
    ra: str | None = None
    dec: str | None = None
    notice: Path | None = None
    catalog: Path | None = None
    sky_error: str | None = None
    skymap: Path | None = None
    data: Source | None = None
    strain: Sequence[Path] = ()
    segments: Sequence[str] = ()
    vetoes: Sequence[str] = ()
    gates: Sequence[str] = ()
    ifos: Sequence[str] | None = None
    allow_short_data: bool = False
    f_low: float | None = None
    polarization: str | None = None
    bank: Path | None = None
    bank_chunks: int | None = None
    long_slides: int | None = None
    slides_per_job: str | None = None
    injections: int | None = None
    preset: str | None = None
    config: Sequence[Path] = ()
    set: Sequence[str] = ()
    site: str = "local"
    backend: str = "condor"
    open_box: bool = False
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Request:
        return cls(**{each.name: options[each.name] for each in fields(cls) if each.name in options})

    def pygrb_file(self) -> PygrbFile | None:
        found = [read_pygrb(path) for path in self.config if path.suffix.lower() == ".ini"]
        if len(found) > 1:
            raise BadInput("--config has two PyGRB files, and each names a burst; give one")
        return found[0] if found else None

    def _layers(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """What comes before ``--injections``, and what comes after."""
        flags = {key: getattr(self, flag) for flag, key in SETTING_OF_FLAG.items() if getattr(self, flag) is not None}
        flags |= {} if self.sky_error is None else {"sky.error_deg": units.parse_error_deg(self.sky_error)}
        files = [config.lower_cased(read_toml(path)) for path in self.config if path.suffix.lower() != ".ini"]
        assignments = [config.lower_cased(config.parse_assignment(assignment)) for assignment in self.set]
        return [dict(self.defaults), *files, *(config.nested(*item) for item in flags.items())], assignments

    def resolved_site(self) -> Site:
        return load_site(
            self.site, *(layer["site"] for layers in self._layers() for layer in layers if "site" in layer)
        )

    def preset_at(self, gps: float) -> str:
        return self.preset or ("advanced" if gps >= RUNS["O1"].start_gps else "paper")

    def settings(self, gps: float) -> Settings:
        before, after = (
            [{key: layer[key] for key in layer if key != "site"} for layer in layers] for layers in self._layers()
        )
        base = config.changed(Settings(), config.preset(self.preset_at(gps)))
        for kind, distances in (pygrb.distances_mpc if (pygrb := self.pygrb_file()) else {}).items():
            base = config.changed(
                base,
                {"injections": {"sets": {name: distances for name in base.injections.sets if name.startswith(kind)}}},
            )
        if self.injections is not None:
            sets = config.changed(base, *before, *after).injections.sets
            before += [
                config.nested(f"injections.sets.{name}.count", self.injections) for name in sets if sets[name].count
            ]
        settings = config.changed(base, *before, *after)
        if settings.slides.long_if_p_below and not self.open_box:
            raise BadInput("slides.long_if_p_below looks at the on-source; give --open-box, or leave it unset")
        cache = settings.services.cache_folder or Path(os.getenv("XDG_CACHE_HOME") or "~/.cache", "grbcoh")
        in_use = (
            {"cache_folder": str(Path(cache).expanduser().absolute())}
            if self.data in ("gwosc", "datafind") or self.strain
            else {}
        )
        return config.changed(settings, {"services": in_use})

    def source(self, site: Site) -> Source:
        if self.data and self.strain:
            raise BadInput(f"--data {self.data} and --strain both say where strain comes from; give one")
        if not (self.data or self.strain or site.simulate_by_default):
            raise BadInput(
                f"the site {self.site} has no default data; give --data gwosc or datafind, --strain or --data simulated"
            )
        return "files" if self.strain else self.data or "simulated"

    def burst(self) -> Burst:
        pygrb = self.pygrb_file()
        given = [
            flag
            for flag, value in (
                ("--time", self.time),
                ("--notice", self.notice),
                ("--catalog", self.catalog),
                ("a PyGRB file", pygrb),
            )
            if value
        ]
        if len(given) > 1:
            raise BadInput(f"{given[0]} and {given[1]} both give the burst; give one")
        if self.time:
            burst = Burst(units.date_label(gps := units.parse_time(self.time)), gps, error=ErrorRadius(0))
        elif self.notice:
            burst = burst_of(read_notice(self.notice), self.notice)
        elif pygrb:
            burst = pygrb.burst
        elif self.grb is not None:
            return catalogue.look_up(self.grb, self.catalog)
        elif self.catalog and len(rows := catalogue.entries(self.catalog)) == 1:
            burst = rows[0].burst()
        else:
            raise BadInput("no burst was given; give --grb NAME, --notice FILE, or --time with --ra and --dec")
        return burst if self.grb is None else replace(burst, name=burst_label(self.grb))

    def input_files(self) -> list[Path]:
        lists = (split_argument(argument)[1] for argument in (*self.segments, *self.vetoes, *self.gates))
        return [
            path
            for path in (self.notice, self.catalog, self.skymap, self.bank, Path(self.site), *self.config, *lists)
            if path and path.is_file()
        ]


def _locate(
    request: Request, burst: Burst, settings: Settings
) -> tuple[Trigger, PixelMap | PointList | None, list[str]]:
    """A position or map that the user gives replaces the burst's own, together with its error."""
    error_deg, position, notes = settings.sky.error_deg, burst.position_deg, []
    if (request.ra is None) != (request.dec is None):
        raise BadInput("half a position was given; give both --ra and --dec")
    if request.skymap and error_deg is not None:
        raise BadInput("--skymap and --sky-error both describe the localisation; give one")
    region = read_localisation(request.skymap) if request.skymap else None
    if burst.sky_map and not region and request.ra is None and error_deg is None:
        from grbcoh.triggers.healpix_maps import read_healpix_map

        region = read_healpix_map("in the notice", burst.sky_map)
    if region:
        ra_deg, dec_deg = to_ra_dec_deg(region.peak)
        position = float(ra_deg), float(dec_deg)
    if request.ra is not None and request.dec is not None:
        position = units.parse_ra_deg(request.ra), units.parse_dec_deg(request.dec)
    if position is None:
        raise BadInput(f"GRB {burst.name} comes with no position; give --ra and --dec, or --skymap")
    if error_deg is None and not region and request.ra is None:
        if burst.error is None:
            raise BadInput(f"GRB {burst.name} comes with no position error; give --sky-error or --skymap")
        error_deg = burst.error.sigma_deg(settings.sky.gbm_systematic_deg)
        notes += [burst.error.conversion(settings.sky.gbm_systematic_deg)] if error_deg else []
    trigger = Trigger(name=burst.name, gps=burst.gps, ra_deg=position[0], dec_deg=position[1], error_deg=error_deg or 0)
    return trigger, region, notes


def plan_burst(request: Request, site: Site, burst: Burst) -> Plan:
    settings, source = request.settings(burst.gps), request.source(site)
    trigger, region, notes = _locate(request, burst, settings)
    notes += (
        []
        if request.preset
        else [f"the {request.preset_at(burst.gps)} preset follows the burst's run, {run_at(burst.gps)}"]
    )
    notes += [pygrb.note] if (pygrb := request.pygrb_file()) else []
    available = find_strain(source, request.strain, burst.gps, site.url_type, settings)
    apply_lists(available, request.segments, request.vetoes, request.gates)
    if source == "datafind" and not (request.segments or settings.services.science_flags):
        available.warnings.append("no science segments were given, so all the frames' time is taken as science time")
    available.notes[:0], available.warnings[:0] = notes, burst.cautions
    plan = make_plan(
        trigger, settings, available, bank_path=request.bank, region=region, allow_short_data=request.allow_short_data
    )
    if not site.transfer_files and (remote := [file.source for file in plan.analysis.strain_files if file.is_remote]):
        raise BadInput(f"only HTCondor's file transfer can fetch {remote[0]}; use a site that has transfer_files")
    return replace(plan, input_sha256={str(path.absolute()): sha256_of(path) for path in request.input_files()})
