"""Keeping each step's result in a file, so that a study that is interrupted goes on where it stopped."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from grbcoh_jobs.store.storage import write_bytes


def kept_arrays(path: Path, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    if not path.exists():
        np.savez(unfinished := path.with_suffix(".part.npz"), allow_pickle=False, **compute())
        unfinished.rename(path)
    return dict(np.load(path))


def kept_json(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        write_bytes(path, json.dumps(compute()).encode())
    return json.loads(path.read_bytes())
