"""Searches part of the bank over a stage, or a chunk over some long slides. The first also seals the on-source."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from grbcoh_jobs.background.slides import runs_beside_on_source, stage_trials, trials_of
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


def _on_source(run: Run) -> Stretches:
    return Stretches.of([(run.on_source_whitened(), on_source_trial(run))])


@dataclass(frozen=True)
class _Passes:
    search: CoherentSearch
    bank: GroupedBank
    checkpoint: Checkpoint

    @classmethod
    def of(cls, run: Run, chunks: range, checkpoint: Checkpoint) -> _Passes:
        with run.files.open_arrays(paths.bank_chunk(chunks[0])) as file:
            search = run.search(file["test_templates"][()], run.analysis.settings.search)
        return cls(search, run.grouped_bank(chunks), checkpoint)

    def loudest(self, name: str, rows: int, read: Callable[[], Stretches]) -> np.ndarray:
        standings = Standings(rows, len(self.search.whiteners))
        done, templates = self.checkpoint.resume(name, standings.loudest), self.bank.templates
        if len(left := templates[~np.isin(templates["id"], done)]) and rows:
            for batch in self.search.batches(read(), self.bank.only(left) if done else self.bank, standings):
                done.extend(batch["id"].tolist())
                self.checkpoint.save_if_due(name, standings.loudest, done)
            self.checkpoint.note(name, standings.loudest, done)
        return standings.loudest


def _search_stage(run: Run, stage: int, part: int, passes: _Passes) -> None:
    sources, is_first = stage_trials(run.analysis, stage).sources, stage == 1

    def read() -> Stretches:
        runs = runs_beside_on_source(run.analysis.timeline, run.analysis.stages[stage].trials)
        stretches = run.off_source_stretches(runs, sources, far=not is_first)
        # The scan's lanes are independent, and the on-source alone would fill only one of them.
        return stretches.followed_by(_on_source(run)) if is_first else stretches

    loudest, event = np.split(passes.loudest("background", len(sources) + is_first, read), [len(sources)])
    if is_first:
        run.files.write_arrays(paths.sealed_on_source(part), rows=np.zeros(1, int), triggers=event)
    rows = np.flatnonzero(loudest["statistic"])
    run.files.write_arrays(paths.stage_part(stage, part), rows=rows, triggers=loudest[rows])


def _search_slides(run: Run, chunk: int, long_slides: list[int], passes: _Passes) -> None:
    timeline, slid, found = run.analysis.timeline, trials_of(run.analysis, long_slides), []
    if 0 in long_slides:
        event = passes.loudest("on_source", 1, partial(_on_source, run))
        run.files.write_arrays(paths.sealed_on_source(chunk), rows=np.zeros(1, int), triggers=event)
    for index, trials in enumerate(timeline.ring_trials):
        rows = np.flatnonzero((trials.start <= slid.sources[:, 0]) & (slid.sources[:, 0] < trials.stop))
        read = partial(run.off_source_stretches, [trials], slid.sources[rows])
        loudest = passes.loudest("background" + f"_{index}" * bool(index), len(rows), read)
        found.append((rows[filled := loudest["statistic"] > 0], loudest[filled]))
    rows, triggers = map(np.concatenate, zip(*found, strict=True))
    for long_slide in long_slides:
        own = np.flatnonzero(slid.long_slide[rows] == long_slide)
        own = own[np.argsort(rows[own])]
        in_slide = rows[own] - np.argmax(slid.long_slide == long_slide) if len(own) else rows[own]
        run.files.write_arrays(paths.triggers(long_slide, chunk), rows=in_slide, triggers=triggers[own])


def main(
    run: Run, chunk: int, long_slides: list[int], stage: int | None, checkpoint_s: int, exit_at_checkpoint: bool
) -> None:
    """In a ``stage``, the search takes every so many chunks from ``chunk`` on: the lightest cost most."""
    if not stage and 0 not in long_slides and run.skips_long_slides:
        for long_slide in long_slides:
            run.files.write_arrays(paths.triggers(long_slide, chunk))
        return
    name = paths.stage_checkpoint(stage, chunk) if stage else paths.checkpoint(long_slides, chunk)
    slides = run.analysis.stages[stage].slides if stage else long_slides
    checkpoint = Checkpoint(run.files, name, slides, checkpoint_s, exit_at_checkpoint)
    if stage:
        _search_stage(run, stage, chunk, _Passes.of(run, run.analysis.chunks_of(stage, chunk), checkpoint))
    else:
        _search_slides(run, chunk, long_slides, _Passes.of(run, range(chunk, chunk + 1), checkpoint))
    checkpoint.discard()
