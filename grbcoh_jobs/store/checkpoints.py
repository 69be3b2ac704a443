"""Saving a search's progress. Results do not depend on the order of templates, so nor on where a job was stopped."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from grbcoh_jobs.errors import CHECKPOINT_EXIT_STATUS, DamagedFile
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.storage import RunFiles


class Checkpoint:
    """For each part of a search: the loudest trigger of each trial so far, and the templates that are done."""

    def __init__(self, files: RunFiles, long_slides: list[int], chunk: int, every_s: int, then_exit: bool) -> None:
        self._files, self._name = replace(files, outbox=None), paths.checkpoint(long_slides, chunk)
        self._every_s, self._then_exit, self._saved_at = every_s, then_exit, time.monotonic()
        self._state: dict[str, np.ndarray | list[int]] = {"long_slides": np.array(long_slides)}
        try:
            self._stored = files.read_arrays(self._name)
        except DamagedFile:
            self._stored = {}
        if not np.array_equal(self._stored.get("long_slides", ()), long_slides):
            self._stored = {}

    def resume(self, part: str, empty: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The caller updates both in place."""
        loudest, done = self._stored.get(part, empty), [int(each) for each in self._stored.get(f"{part}_done", ())]
        if done:
            print(f"resumed the {part.replace('_', '-')} search from a checkpoint, after {len(done)} templates")
        self._state |= {part: loudest, f"{part}_done": done}
        return loudest, done

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= self._every_s:
            self._files.write_arrays(self._name, **self._state)
            self._saved_at = time.monotonic()
            if self._then_exit:
                raise SystemExit(CHECKPOINT_EXIT_STATUS)

    def discard(self) -> None:
        (self._files.folder / self._name).unlink(missing_ok=True)
