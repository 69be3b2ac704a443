"""Puts the bank and what follows from it into the user's cache. It runs on the submit host."""

from __future__ import annotations

from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import cache, paths


def keep_if_possible(run: Run) -> str | None:
    """Returns why not. The run has its own files, so a cache that is full or read-only costs only later runs' time."""
    try:
        cache.keep(run.analysis, run.files.folder)
    except (OSError, GrbcohError) as error:
        print(f"the bank was not kept: {error}")
        return str(error)
    return None


def main(run: Run) -> None:
    run.files.write_json(paths.KEPT, {"why_not": keep_if_possible(run)})
