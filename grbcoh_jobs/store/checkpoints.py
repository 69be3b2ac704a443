"""Saving a search's progress. Results do not depend on the order of templates, so nor on where a job was stopped."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from grbcoh_jobs.errors import CHECKPOINT_EXIT_STATUS, DamagedFile
from grbcoh_jobs.store.storage import RunFiles


class Checkpoint:
    """For each pass of a search: the loudest trigger of each trial so far, and the templates that are done.

    ``slides`` tell apart the searches that might share a ``name``.
    """

    def __init__(self, files: RunFiles, name: str, slides: Sequence[int], every_s: int, then_exit: bool) -> None:
        self._files, self._name = replace(files, outbox=None), name
        self._every_s, self._then_exit, self._saved_at = every_s, then_exit, time.monotonic()
        try:
            self._state: dict[str, Any] = files.read_arrays(name)
        except DamagedFile:
            self._state = {}
        if not np.array_equal(self._state.get("slides", ()), slides):
            self._state = {"slides": np.array(slides)}

    def resume(self, part: str, loudest: np.ndarray) -> list[int]:
        """Fill in a pass's ``loudest``, and return the ids of the templates that are done."""
        if done := [int(each) for each in self._state.get(f"{part}_done", ())]:
            print(f"resumed the {part.replace('_', '-')} search from a checkpoint, after {len(done)} templates")
            loudest[self._state[f"{part}_rows"]] = self._state[part]
        return done

    def note(self, part: str, loudest: np.ndarray, done: list[int]) -> None:
        rows = np.flatnonzero(loudest["statistic"])
        self._state |= {part: loudest[rows], f"{part}_rows": rows, f"{part}_done": np.array(done, np.int32)}

    def save_if_due(self, part: str, loudest: np.ndarray, done: list[int]) -> None:
        if time.monotonic() - self._saved_at >= self._every_s:
            self.note(part, loudest, done)
            self._files.write_arrays(self._name, **self._state)
            self._saved_at = time.monotonic()
            if self._then_exit:
                raise SystemExit(CHECKPOINT_EXIT_STATUS)

    def discard(self) -> None:
        (self._files.folder / self._name).unlink(missing_ok=True)
