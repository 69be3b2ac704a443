"""Unseals the on-source result, and ranks it against the background and the injections."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from grbcoh_jobs import streams
from grbcoh_jobs.background.result import loudest_short_slide
from grbcoh_jobs.background.verdict import NONE, limits_of
from grbcoh_jobs.injections.distance_scans import short_path_check
from grbcoh_jobs.injections.efficiency import scan_exclusions
from grbcoh_jobs.injections.migrations import stored_exclusions
from grbcoh_jobs.injections.on_source import NoiseAtBurst, noise_at_burst, reach_ratio
from grbcoh_jobs.injections.result import event_result
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.checks import on_source_noise
from grbcoh_jobs.source.summary import with_source
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.migrations import OFF_SOURCE_DISTANCES, has_distance_scans


def _noise(run: Run, scans: dict[str, np.ndarray], threshold: float, has_signal: bool) -> dict[str, Any]:
    analysis, whitened = run.analysis, zip(run.analysis.ifos, run.closed_whitened(), run.whiteners, strict=True)

    def ratio(name: str) -> tuple[float, float] | None:
        off_source = run.files.read_arrays(paths.injection_results(name))["ladders"]
        return reach_ratio(scans[name], off_source, threshold, analysis.settings.injections)

    levels = {ifo: noise_at_burst(series, whitener, analysis.timeline) for ifo, series, whitener in whitened}
    # A signal in the on-source hides the injections beside it, which says nothing of the noise.
    ratios = {name: None if has_signal else ratio(name) for name in scans}
    return {
        **{key: {ifo: getattr(each, key) for ifo, each in levels.items()} for key in NoiseAtBurst._fields},
        "reach_ratio": {name: each and each[0] for name, each in ratios.items()},
        "reach_ratio_error": {name: each and each[1] for name, each in ratios.items()},
    }


def main(run: Run) -> None:
    analysis, background = run.analysis, run.files.read_arrays(paths.BACKGROUND_TRIALS)
    settings, statistic = analysis.settings.injections, background["ranking_statistic"]
    scans = {}
    for name in settings.sets if has_distance_scans(analysis) else ():
        scans[name] = streams.sealed_scans(analysis, name).read(run.files)["ladders"]
        run.files.write_arrays(paths.on_source_scans(name), ladders=scans[name])
    event, not_searched = run.on_source_event(), run.why_not_searched()
    estimate = partial(scan_exclusions, scans) if scans else partial(stored_exclusions, run.files)
    result = event_result(analysis, event, statistic, background["sources"], partial(estimate, settings), not_searched)
    threshold = loudest_short_slide(analysis, background)
    noise = _noise(run, {} if result["not_searched"] else scans, threshold, has_signal=result["verdict"] != NONE)
    check, warnings = on_source_noise(noise, analysis), list(analysis.warnings)
    if limits_of(result) and not scans and OFF_SOURCE_DISTANCES not in warnings:
        warnings.append(OFF_SOURCE_DISTANCES)
    if not check.passed:
        warnings.append(f"the noise at the burst is not typical. {check.finding.removesuffix('.')}")
    noise["is_typical"] = check.passed
    result |= {
        "distances_in_on_source": bool(scans),
        "on_source_noise": noise,
        "floor": run.floor,
        "short_path": short_path_check(scans.values()),
        "warnings": warnings,
    }
    run.files.write_json(paths.OPEN_BOX, with_source(result, run.source(), analysis))
