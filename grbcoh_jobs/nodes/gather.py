"""Joins some of the many files of a stream: an inner node of a wide merge."""

from __future__ import annotations

from grbcoh_jobs import streams
from grbcoh_jobs.products import Run


def main(run: Run, stream: str, first: int, end: int, set_name: str, long_slides: list[int]) -> None:
    analysis, leaves = run.analysis, range(first, end)
    chosen = {
        "triggers": lambda: [streams.chunk_triggers(analysis, long_slide) for long_slide in long_slides],
        "sealed": lambda: [streams.sealed_events(analysis)],
        "trials": lambda: [streams.slide_trials(analysis)],
        "injections": lambda: [streams.recovered_injections(analysis, set_name)],
        "ladders": lambda: [streams.sealed_scans(analysis, set_name)],
    }[stream]()
    for each in chosen:
        run.files.write_arrays(each.file(leaves), **each.read(run.files, leaves))
