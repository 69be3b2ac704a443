"""The compiled inner loops, in the widest vectors that this processor has. ``C`` holds what api.h declares.

They are C and not Numba because a fresh worker has no cache, and would compile for longer than a small job runs.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.kernels.binding import bind


def _chosen_bits() -> int:
    limit = os.environ.get("GRBCOH_VECTOR_BITS") or "512"
    if limit not in ("128", "256", "512"):
        raise BadInput(f"GRBCOH_VECTOR_BITS is {limit!r}; unset it, or make it 128, 256 or 512")
    return min(int(limit), import_module(f"{__name__}._kernels_128").lib.widest_vectors())


VECTOR_BITS = _chosen_bits()
C = bind(import_module(f"{__name__}._kernels_{VECTOR_BITS}"))


class Collector:
    """Calls a kernel that fills a list of unknown length, again with more room if that was too short."""

    def __init__(self, kernel: Callable[..., int], dtype: np.dtype, capacity: int) -> None:
        self._kernel, self._buffer = kernel, np.empty(capacity, dtype)

    def __call__(self, *arguments: Any) -> np.ndarray:
        """The result is overwritten by the next call."""
        while (count := self._kernel(*arguments, len(self._buffer), self._buffer)) > len(self._buffer):
            self._buffer = np.empty(2 * count, self._buffer.dtype)
        if count < 0:
            raise MemoryError
        return self._buffer[:count]
