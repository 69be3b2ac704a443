"""Choosing the detectors and the span of data, and cutting it into trials."""

from __future__ import annotations

import math
from collections.abc import Sequence

from igwn_segments import segment, segmentlist

from grbcoh_jobs.analysis import StrainFile, Timeline
from grbcoh_jobs.errors import BadInput, NotAnalysable
from grbcoh_jobs.search.filter import FILTER_PAD_S
from grbcoh_jobs.settings import Ifo, Settings
from grbcoh_jobs.strain.bandpass import edge_s
from grbcoh_jobs.strain.conditioning import BUFFER_MARGIN_S

# Below this there is not even a PSD.
LEAST_DATA_S = 16


def on_source_gps(gps: float, settings: Settings) -> tuple[float, float]:
    return gps - settings.data.on_source_before_s, gps + settings.data.on_source_after_s


def stretches_around(files: Sequence[StrainFile], gps: float, settings: Settings) -> dict[Ifo, segment]:
    """For each detector that has one, its unbroken stretch of data around the on-source window."""
    window = segment(*on_source_gps(gps, settings)).protract(edge_s(settings.search.f_low_hz) + 1)
    found = {}
    for ifo in sorted({file.ifo for file in files}):
        science = segmentlist(segment(file.start_gps, file.end_gps) for file in files if file.ifo == ifo).coalesce()
        if window in science:
            found[ifo] = science[science.find(window)]
    return found


def detectors_with_data(
    files: Sequence[StrainFile], gps: float, settings: Settings
) -> tuple[dict[Ifo, segment], list[str]]:
    """The detectors to analyse with their stretches of data, and why any in the files was dropped."""
    stretches, named = stretches_around(files, gps, settings), settings.data.ifos

    def lack(ifo: Ifo) -> str:
        own = [file for file in files if file.ifo == ifo]
        held = f"run from {min(f.start_gps for f in own)} to {max(f.end_gps for f in own)}" if own else "hold none"
        return f"{ifo} has no science data around GPS {gps:.3f} (the files {held})"

    if missing := [ifo for ifo in named if ifo not in stretches]:
        raise NotAnalysable(f"{lack(missing[0])}; give its file with --strain, or leave it out of --ifos")
    dropped = [] if named else [lack(ifo) for ifo in sorted({file.ifo for file in files} - stretches.keys())]
    if len(stretches) < 2:
        cause = "; ".join(dropped) or f"the files hold science data of {', '.join(stretches) or 'no detector'} only"
        raise NotAnalysable(f"{cause}; a coherent search needs two detectors, so check --strain and the burst's time")
    return {ifo: stretches[ifo] for ifo in named or stretches}, [f"{reason}, and is left out" for reason in dropped]


def choose_span(gps: float, stretches: Sequence[segment], span_s: int) -> tuple[int, int]:
    """Up to ``span_s`` of the time common to all stretches, as nearly centred on the burst as they allow."""
    earliest = max((stretch[0] for stretch in stretches), default=-math.inf)
    latest = min((stretch[1] for stretch in stretches), default=math.inf)
    start = int(max(min(round(gps) - span_s // 2, latest - span_s), earliest))
    return start, int(min(start + span_s, latest))


def files_in_span(
    files: Sequence[StrainFile], ifos: Sequence[Ifo], span: tuple[int, int], settings: Settings
) -> list[StrainFile]:
    used = [file for file in files if file.ifo in ifos and file.start_gps < span[1] and file.end_gps > span[0]]
    for file in used:
        if file.sample_rate_hz < settings.search.sample_rate_hz:
            raise BadInput(
                f"{file.path} is sampled at {file.sample_rate_hz} Hz; give {settings.search.sample_rate_hz} Hz or more"
            )
        if any(other.ifo == file.ifo and other.sample_rate_hz != file.sample_rate_hz for other in used):
            raise BadInput(f"the {file.ifo} files differ in sample rate; give files of one rate")
    return sorted(set(used), key=lambda file: (file.ifo, file.start_gps, file.path))


def lay_out_trials(gps: float, span: tuple[int, int], longest_template_s: float, settings: Settings) -> Timeline:
    """Trials wherever the longest template, with its padding, lies wholly inside the span."""
    start_gps, end_gps = on_source_gps(gps, settings)
    trial_s = settings.data.on_source_before_s + settings.data.on_source_after_s
    pad_s = FILTER_PAD_S + edge_s(settings.search.f_low_hz)
    first = math.ceil((span[0] + pad_s + longest_template_s - start_gps) / trial_s)
    last = math.floor((span[1] - pad_s - end_gps) / trial_s)
    count = max(last - first + 1, 0)
    return Timeline(
        start_gps=span[0],
        end_gps=span[1],
        on_source_start_gps=start_gps,
        trial_s=trial_s,
        on_source_trial=-first,
        buffer_trials=max(settings.data.buffer_trials, math.ceil((longest_template_s + BUFFER_MARGIN_S) / trial_s)),
        trials_with_data=count,
        trials_per_block=max(1, min(settings.slides.trials_per_block, count)),
        longest_template_s=longest_template_s,
        vetoes=settings.data.vetoes,
    )
