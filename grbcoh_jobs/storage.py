"""Files of a run: written whole or not at all, and stamped with their format, run and kind of data."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grbcoh_jobs.errors import BadInput, GrbcohError

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name that becomes ``path`` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def require_known_format(path: Path, header: Mapping[str, Any]) -> None:
    if header["format_version"] > FORMAT_VERSION:
        raise BadInput(f"{path} has format {header['format_version']}, from a newer grbcoh; upgrade grbcoh")


@dataclass(frozen=True)
class RunFiles:
    """Reads and writes the files of one run, by their names in `grbcoh_jobs.paths`."""

    folder: Path
    run_id: str
    simulated: bool

    @property
    def stamp(self) -> dict[str, Any]:
        data = "SIMULATED" if self.simulated else "strain files"
        return {"format_version": FORMAT_VERSION, "run_id": self.run_id, "simulated": self.simulated, "data": data}

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        write_text(self.folder / name, json.dumps({**self.stamp, **content}, indent=1, allow_nan=False) + "\n")

    def read_json(self, name: str) -> dict[str, Any]:
        with self._reading(name) as path:
            content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
            self._check(name, content)
            return content

    def write_arrays(self, name: str, **arrays: Any) -> None:
        import h5py
        import numpy as np

        with replacing(self.folder / name) as partial, h5py.File(partial, "w", locking=False) as file:
            file.attrs.update({**self.stamp, "name": name})
            for key, values in arrays.items():
                checksummed = np.ndim(values) > 0 and np.size(values) > 0
                file.create_dataset(key, data=values, fletcher32=checksummed)

    @contextmanager
    def open_arrays(self, name: str) -> Iterator[h5py.File]:
        import h5py

        with self._reading(name) as path, h5py.File(path, "r", locking=False) as file:
            self._check(name, file.attrs)
            yield file

    def read_arrays(self, name: str) -> dict[str, Any]:
        with self.open_arrays(name) as file:
            return {key: dataset[()] for key, dataset in file.items()}

    @contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        try:
            yield self.folder / name
        except FileNotFoundError:
            raise GrbcohError(f"{name} is missing; `grbcoh run` makes it again") from None
        except (OSError, KeyError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise GrbcohError(f"{name} is damaged ({error}); delete it, and `grbcoh run` makes it again") from error

    def _check(self, name: str, header: Mapping[str, Any]) -> None:
        require_known_format(self.folder / name, header)
        if header["run_id"] != self.run_id or header.get("name", name) != name:
            raise GrbcohError(f"{name} comes from another run or node; delete it, and `grbcoh run` makes it again")
