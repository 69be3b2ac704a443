"""The planner's decisions: from a burst, settings and the user's files to an `Analysis`. Nothing is written here."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from grbcoh import span as spans
from grbcoh.config import changed
from grbcoh.localisation import PointList, SkyPatch, sky_patch
from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis, Timeline, Trigger
from grbcoh_jobs.background.slides import slide_offsets, touches_veto, usable_trials
from grbcoh_jobs.bank.files import default_approximants, read_bank
from grbcoh_jobs.bank.templates import chirp_mass, durations_s, make_bank
from grbcoh_jobs.bank.waveforms import make_waveform
from grbcoh_jobs.errors import BadInput, NotAnalysable
from grbcoh_jobs.injections.signals import require_time_domain
from grbcoh_jobs.settings import Ifo, Settings
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.strain.conditioning import psd_layout
from grbcoh_jobs.strain.files import describe_strain_file
from grbcoh_jobs.strain.observing_runs import RUNS, run_at

if TYPE_CHECKING:
    from grbcoh.triggers.healpix_maps import PixelMap


@dataclass(frozen=True)
class Plan:
    """An analysis, and the small inputs that the planner stores beside it."""

    analysis: Analysis
    patch: SkyPatch
    user_bank: np.ndarray | None


def _corner_templates(settings: Settings) -> np.ndarray:
    """The lightest and the heaviest corners of the region in which a bank will be placed."""
    region = settings.bank
    mass2 = np.array([region.mass2_min, region.heaviest_mass2])
    heaviest = np.minimum(region.mass1_max, region.total_mass_max - mass2)
    mass1, mass2 = np.append(max(region.mass1_min, region.mass2_min), heaviest), np.append(region.mass2_min, mass2)
    approximants = default_approximants(mass1 + mass2, region)
    return make_bank(mass1, mass2, f_lower_hz=settings.search.f_low_hz, approximant=approximants)


def _check_waveforms(templates: np.ndarray, settings: Settings) -> None:
    """Try the heaviest template of each waveform now, since it is the first to fall out of the band."""
    for name in np.unique(templates["approximant"]):
        named = templates[templates["approximant"] == name]
        make_waveform(named[np.argmax(named["mass1"] + named["mass2"])], 8, settings.search.f_high_hz)


def _shortfalls(timeline: Timeline, ifos: Sequence[Ifo], settings: Settings) -> list[str]:
    """The ways in which the data are too short for a sound analysis."""
    found, duration_s = [], timeline.end_gps - timeline.start_gps
    if duration_s < settings.data.min_span_s:
        found.append(f"the span is {duration_s} s, below the minimum of {settings.data.min_span_s} s")
    if not 0 <= timeline.on_source_trial < timeline.trials_with_data:
        found.append(
            f"the longest template ({timeline.longest_template_s:.0f} s) with its padding runs past the data at the "
            "on-source, so long signals lose SNR there"
        )
    if not usable_trials(timeline, ifos).all(axis=0).any():
        found.append("there is no off-source trial at zero lag")
    if any(psd_layout(timeline, ifo, settings).includes_on_source for ifo in ifos):
        found.append("the noise spectrum has to be measured on data that include the on-source")
    return found


def _fit_counts(
    settings: Settings, timeline: Timeline, ifos: Sequence[Ifo], bank: np.ndarray | None
) -> tuple[Settings, list[str]]:
    """Lower the counts of slides, chunks and injections to what the data and the bank allow, and say so."""
    has_trials, notes, slides = bool(usable_trials(timeline, ifos).any(axis=1).all()), [], {}
    for kind, ring in ("short", timeline.trials_per_block), ("long", timeline.blocks):
        wanted = getattr(settings.slides, kind)
        slides[kind] = min(wanted, len(slide_offsets(ring, len(ifos))) - 1 if has_trials else 0)
        if slides[kind] < wanted and has_trials:
            notes.append(f"this span allows only {slides[kind]} {kind} slides, not the {wanted} asked for")
    sets = {name: each for name, each in settings.injections.sets.items() if each.count}
    if sets and not has_trials:
        sets = {}
        notes.append("without off-source time there is no p-value, and no injections")
    chunks = settings.bank.chunks if bank is None else min(settings.bank.chunks, len(bank))
    settings = changed(settings, {"slides": slides, "bank": {"chunks": chunks}})
    return settings.model_copy(update={"injections": settings.injections.model_copy(update={"sets": sets})}), notes


def _check_simulation(settings: Settings, simulated: bool) -> None:
    simulation, data = settings.simulation, settings.data
    if not simulated and (simulation.signal_snr or simulation.glitches_per_hour):
        raise BadInput("rehearsal signals and glitches go into simulated noise only; drop them, or drop --strain")
    if simulation.signal_snr and not -data.on_source_after_s < simulation.signal_lead_s <= data.on_source_before_s:
        raise BadInput("simulation.signal_lead_s puts the signal outside the on-source window; bring it inside")


def make_plan(
    trigger: Trigger,
    settings: Settings,
    *,
    strain_paths: Sequence[Path] = (),
    bank_path: Path | None = None,
    region: PixelMap | PointList | None = None,
    allow_short_data: bool = False,
    warnings: Sequence[str] = (),
) -> Plan:
    """Decide everything about a run. Without ``strain_paths`` its noise is simulated.

    Raises
    ------
    BadInput
        For a wrong setting or file.
    NotAnalysable
        If the data are missing or too short, or the on-source is vetoed.
    """
    _check_simulation(settings, simulated=not strain_paths)
    if len(settings.data.ifos) == 1:
        raise BadInput("a coherent search needs two detectors; name more in --ifos")
    user_bank = read_bank(bank_path, settings.bank, settings.search.f_low_hz) if bank_path else None
    templates = _corner_templates(settings) if user_bank is None else user_bank
    _check_waveforms(templates, settings)
    for injection_set in settings.injections.sets.values():
        require_time_domain(injection_set.approximant)

    files = [stretch for path in strain_paths for stretch in describe_strain_file(path, settings.data.channels)]
    simulated_run = None if strain_paths else settings.simulation.observing_run or run_at(trigger.gps)
    stretches, dropped = ({}, []) if simulated_run else spans.detectors_with_data(files, trigger.gps, settings)
    ifos = tuple(sorted(settings.data.ifos or RUNS[simulated_run].usual_ifos if simulated_run else stretches))
    span = spans.choose_span(trigger.gps, list(stretches.values()), settings.data.span_s)
    if span[1] - span[0] < spans.LEAST_DATA_S:
        raise NotAnalysable(f"the detectors share {span[1] - span[0]} s of data; give at least {spans.LEAST_DATA_S} s")
    timeline = spans.lay_out_trials(trigger.gps, span, float(durations_s(templates).max()), settings)
    for ifo in ifos:
        if touches_veto(np.array([timeline.on_source_start_gps]), timeline.trial_s, timeline.vetoes.get(ifo, ()))[0]:
            raise NotAnalysable(f"the on-source window is vetoed in {ifo}; leave that detector out with --ifos")
    shortfalls = _shortfalls(timeline, ifos, settings)
    if shortfalls and not allow_short_data:
        raise NotAnalysable(f"too little data: {shortfalls[0]}; give more, or go on with --allow-short-data")

    settings, notes = _fit_counts(settings, timeline, ifos, user_bank)
    patch = sky_patch(trigger, region, Network.at(ifos, trigger.gps), settings)
    chirp_masses = chirp_mass(templates["mass1"], templates["mass2"])
    analysis = Analysis(
        run_id="",
        trigger=trigger,
        ifos=ifos,
        settings=settings,
        timeline=timeline,
        simulated_run=simulated_run,
        strain_files=tuple(spans.files_in_span(files, ifos, span, settings)),
        bank_file=paths.PLACED_BANK if user_bank is None else paths.USER_BANK,
        chirp_mass_range=(chirp_masses.min(), chirp_masses.max()),
        sky_points=len(patch.grid.points),
        sky_description=patch.description,
        warnings=(*warnings, *dropped, *shortfalls, *notes),
    )
    content = analysis.model_dump_json().encode() + templates.tobytes() + patch.grid.points.tobytes()
    return Plan(analysis.model_copy(update={"run_id": hashlib.sha256(content).hexdigest()[:16]}), patch, user_bank)
