"""Searches one bank chunk over some long slides, in one filter pass. The unslid one also seals the on-source result."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.background.slides import slid_trials
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch, Trials


def search_on_source(run: Run, search: CoherentSearch, templates: np.ndarray) -> np.ndarray:
    timeline, ifos = run.analysis.timeline, run.analysis.ifos
    start_gps, end_gps = timeline.closed_gps
    whitened = [run.series(ifo, "whitened", int(start_gps) - 2, int(end_gps) + 1) for ifo in ifos]
    for ifo, series in zip(ifos, whitened, strict=True):
        series.samples[:] *= run.files.read_arrays(paths.spectrum(ifo))["on_source_scale"]
    return search.run(
        whitened, Trials.single(timeline.on_source_start_gps, timeline.trial_s, len(ifos)), templates
    ).loudest


def main(run: Run, chunk: int, long_slides: list[int]) -> None:
    analysis, timeline = run.analysis, run.analysis.timeline
    bank = run.files.read_arrays(paths.bank_chunk(chunk))
    search = run.search(bank["test_templates"], analysis.settings.search)
    if 0 in long_slides:
        run.files.write_arrays(paths.sealed_on_source(chunk), event=search_on_source(run, search, bank["templates"]))

    slid = slid_trials(timeline, analysis.ifos, analysis.settings.slides, long_slides)
    whitened = run.off_source_series("whitened", timeline.start_gps, timeline.end_gps)
    trials = Trials(timeline.first_trial_gps, timeline.trial_s, timeline.trials_with_data, slid.sources)
    loudest = search.run(whitened, trials, bank["templates"]).loudest
    for long_slide in long_slides:
        of_slide = loudest[slid.long_slide == long_slide]
        rows = np.flatnonzero(of_slide["reweighted_snr"])
        run.files.write_arrays(paths.triggers(long_slide, chunk), rows=rows, triggers=of_slide[rows])
