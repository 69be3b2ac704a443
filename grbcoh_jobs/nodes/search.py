"""Searches one bank chunk over some long slides, in one filter pass. The unslid one also seals the on-source result."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.background.slides import trials_of
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.ranking.contest import Standings
from grbcoh_jobs.search.trials import Stretches, Trials
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.checkpoints import Checkpoint


def on_source_trial(run: Run) -> Trials:
    return Trials.single(
        run.analysis.timeline.on_source_start_gps, run.analysis.timeline.trial_s, len(run.analysis.ifos)
    )


def _search_in_steps(
    run: Run, search: CoherentSearch, bank: GroupedBank, part: str, trials: Trials, checkpoint: Checkpoint
) -> np.ndarray:
    timeline, standings = run.analysis.timeline, Standings(*trials.sources.shape)
    standings.loudest, done = checkpoint.resume(part, standings.loudest)
    if len(left := bank.templates[~np.isin(bank.templates["id"], done)]) and len(trials.sources):
        is_on_source = part == "on_source"
        whitened = (
            run.on_source_whitened() if is_on_source else run.off_source_whitened(timeline.start_gps, timeline.end_gps)
        )
        for templates in search.batches(Stretches.of([(whitened, trials)]), bank.only(left), standings):
            done.extend(templates["id"].tolist())
            checkpoint.save_if_due()
    return standings.loudest


def main(run: Run, chunk: int, long_slides: list[int], checkpoint_s: int, exit_at_checkpoint: bool) -> None:
    analysis, timeline = run.analysis, run.analysis.timeline
    if 0 not in long_slides and run.skips_long_slides:
        for long_slide in long_slides:
            run.files.write_arrays(paths.triggers(long_slide, chunk))
        return
    stored = run.files.read_arrays(paths.bank_chunk(chunk))
    search = run.search(stored["test_templates"], analysis.settings.search)
    bank = search.grouped(stored["templates"])
    checkpoint = Checkpoint(run.files, long_slides, chunk, checkpoint_s, exit_at_checkpoint)
    if 0 in long_slides:
        event = _search_in_steps(run, search, bank, "on_source", on_source_trial(run), checkpoint)
        run.files.write_arrays(paths.sealed_on_source(chunk), rows=np.zeros(1, int), triggers=event)

    slid = trials_of(analysis, long_slides)
    trials = Trials(timeline.first_trial_gps, timeline.trial_s, timeline.trials_with_data, slid.sources)
    loudest = _search_in_steps(run, search, bank, "background", trials, checkpoint)
    for long_slide in long_slides:
        of_slide = loudest[slid.long_slide == long_slide]
        rows = np.flatnonzero(of_slide["statistic"])
        run.files.write_arrays(paths.triggers(long_slide, chunk), rows=rows, triggers=of_slide[rows])
    checkpoint.discard()
