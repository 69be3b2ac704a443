"""Laying the background out in stages, outwards from the burst."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from grbcoh.planner.cost import Workload, stage_time_s
from grbcoh_jobs.background.slides import slide_offsets, trial_starts_gps, usable_trials
from grbcoh_jobs.kernels import C
from grbcoh_jobs.settings import Ifo, Settings, SlideSettings
from grbcoh_jobs.store.analysis import Analysis, Depth, Stage, Timeline
from grbcoh_jobs.strain.bandpass import edge_s
from grbcoh_jobs.strain.series import runs_of
from grbcoh_jobs.strain.whitening import FILTER_PAD_S
from grbcoh_jobs.streams import FAN_IN

# Stretches in the first stages. Each fills the scan's tiles, the first with the on-source; an odd ring has most slides.
FIRST_STAGES = tuple(tiles * C.TILE - 1 for tiles in (1, 2, 4))
# The rest are shared evenly among stages that a node's memory can hold. So few as this join the stage before.
LONGEST_STAGE_S, SMALLEST_STAGE = 4800, 16
REVIEW_STAGES = 2
# The near strain ends this long after the on-source window, where the past holds the first stage.
NEAR_AFTER_S = 29
# It has this many trials for the tails' fits and the injections, and is no shorter than a good spectrum needs.
FITTED_TRIALS, LEAST_NEAR_S = 4 * C.TILE, 1536
# A job takes up to about this long, unless the chunks are too few. Those of the first stage keep an alert waiting.
JOB_S, FIRST_JOB_S = 80, 60


def _runs(trials: np.ndarray) -> tuple[tuple[int, int], ...]:
    return tuple((run.start, run.stop) for run in runs_of(np.bincount(trials) > 0))


def _sizes(stretches: int, trial_s: int) -> list[int]:
    """
    >>> [_sizes(count, 6) for count in (20, 40, 100, 823, 2000)]
    [[20], [31, 9], [31, 69], [31, 63, 127, 602], [31, 63, 127, 593, 593, 593]]
    """
    sizes: list[int] = []
    for size in FIRST_STAGES:
        left = stretches - sum(sizes)
        sizes.append(left if sizes and left < size + SMALLEST_STAGE else min(size, left))
    left = stretches - sum(sizes)
    later = math.ceil(left / max(LONGEST_STAGE_S // trial_s, sizes[0])) or 1
    sizes += map(len, np.array_split(np.arange(left), later))
    return [size for size in sizes if size]


def most_slides(stretches: int, detectors: int, slides: SlideSettings) -> int:
    """With zero lag."""
    return min(len(slide_offsets(stretches, detectors)), (slides.long + 1) * (slides.short + 1))


def _near_trials(timeline: Timeline, nearest: np.ndarray, pad_s: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Of some trials, nearest first: those of the near strain, and its span."""
    starts_gps, on_source_end_gps = trial_starts_gps(timeline), timeline.on_source_start_gps + timeline.trial_s
    past = nearest[nearest < timeline.on_source_trial]
    waits = len(past) < min(FIRST_STAGES[0], len(nearest))
    trials = (nearest if waits else past)[:FITTED_TRIALS]
    start_gps = math.floor(starts_gps[trials.min()] - timeline.longest_template_s) - pad_s
    end_gps = max(
        math.floor(on_source_end_gps) + NEAR_AFTER_S, math.ceil(starts_gps[trials.max()]) + timeline.trial_s + pad_s
    )
    start_gps = max(min(start_gps, end_gps - LEAST_NEAR_S), timeline.start_gps)
    return trials, (start_gps, min(max(end_gps, start_gps + LEAST_NEAR_S * waits), timeline.end_gps))


def lay_out_stages(timeline: Timeline, ifos: Sequence[Ifo], settings: Settings, fixed: int) -> Depth | None:
    """Each in one part. None without a trial at zero lag, of which stages are made."""
    if not len(usable := np.flatnonzero(usable_trials(timeline, ifos).all(axis=0))):
        return None
    nearest = usable[np.argsort(np.abs(usable - timeline.on_source_trial), kind="stable")]
    fitted, near_gps = _near_trials(timeline, nearest, FILTER_PAD_S + edge_s(settings.search.f_low_hz))
    first = fitted[: FIRST_STAGES[0]]
    in_order = np.append(first, nearest[~np.isin(nearest, first)])
    stages = tuple(
        Stage(trials=_runs(trials), slides=(0, most_slides(len(trials), len(ifos), settings.slides)), parts=1)
        for trials in np.split(in_order, np.cumsum(_sizes(len(in_order), timeline.trial_s))[:-1])
    )
    fixed = min(fixed, len(stages))
    return Depth(stages=stages, fixed=fixed, short=fixed, near_gps=near_gps, fitted_trials=_runs(fitted))


def in_jobs(analysis: Analysis, load: Workload) -> Depth:
    """With each stage in parts that last minutes, and have equal numbers of the bank's chunks if they can."""
    assert analysis.depth
    chunks, stages = analysis.settings.bank.chunks, list[Stage]()
    for stage in analysis.depth.stages:
        jobs = math.ceil(stage_time_s(analysis, load, stage) / (JOB_S if stages else FIRST_JOB_S))
        wanted = min(max(jobs, 1), chunks, FAN_IN)
        stages.append(stage.model_copy(update={"parts": math.ceil(chunks / math.ceil(chunks / wanted))}))
    return analysis.depth.model_copy(update={"stages": tuple(stages)})


def whole_depth(analysis: Analysis, slides: SlideSettings) -> Depth:
    """With every stage fixed. The further ``slides`` that a ring allows make stages of their own."""
    assert analysis.depth
    last_of_ring = {stage.trials: stage for stage in analysis.depth.stages}
    further = (
        stage.model_copy(update={"slides": (stage.slides[1], most)})
        for stage in last_of_ring.values()
        if (most := most_slides(stage.stretches, len(analysis.ifos), slides)) > stage.slides[1]
    )
    stages = (*analysis.depth.stages, *further)
    return analysis.depth.model_copy(update={"stages": stages, "fixed": len(stages)})
