"""Unseals the on-source result, and ranks it against the background and the injections."""

from __future__ import annotations

from typing import Any

import numpy as np

from grbcoh_jobs import paths, streams
from grbcoh_jobs.background.summary import trial_ranks
from grbcoh_jobs.injections.on_source import noise_level, reach_ratio
from grbcoh_jobs.injections.result import event_result
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.checks import on_source_noise
from grbcoh_jobs.report.wording import OFF_SOURCE_DISTANCES
from grbcoh_jobs.source.summary import is_significant, with_source


def _noise(run: Run, ladders: dict[str, np.ndarray], threshold: float, has_signal: bool) -> dict[str, Any]:
    analysis, whitened = run.analysis, zip(run.analysis.ifos, run.closed_whitened(), run.whiteners, strict=True)

    def ratio(name: str) -> float | None:
        off_source = run.files.read_arrays(paths.injection_results(name))["ladders"]
        return reach_ratio(ladders[name], off_source, threshold, analysis.settings.injections)

    return {
        "level": {ifo: noise_level(series, whitener, analysis.timeline) for ifo, series, whitener in whitened},
        # A signal in the on-source hides the injections beside it, which says nothing of the noise.
        "reach_ratio": {name: None if has_signal else ratio(name) for name in ladders},
    }


def main(run: Run) -> None:
    analysis, background = run.analysis, run.files.read_arrays(paths.BACKGROUND_TRIALS)
    settings, statistic = analysis.settings.injections, trial_ranks(background)
    sets, ladders = {name: run.injections(name) for name in settings.sets}, {}
    for name in sets if settings.ladders else ():
        ladders[name] = streams.sealed_ladders(analysis, name).read(run.files)["ladders"]
        run.files.write_arrays(paths.on_source_ladders(name), ladders=ladders[name])
    result = event_result(analysis, run.on_source_event(), statistic, background["sources"], sets, ladders)
    has_signal = is_significant(result, analysis.settings.source.p_below)
    noise = _noise(run, ladders, float(statistic[background["long_slide"] == 0].max(initial=0)), has_signal)
    check, warnings = on_source_noise(noise, analysis), list(analysis.warnings)
    if sets and not ladders and OFF_SOURCE_DISTANCES not in warnings:
        warnings.append(OFF_SOURCE_DISTANCES)
    if not check.passed:
        warnings.append(f"the noise at the burst is not typical. {check.finding.removesuffix('.')}")
    noise["is_typical"] = check.passed
    result |= {
        "distances_in_on_source": bool(ladders),
        "on_source_noise": noise,
        "floor": run.floor,
        "warnings": warnings,
    }
    run.files.write_json(paths.OPEN_BOX, with_source(result, run.source(), analysis))
