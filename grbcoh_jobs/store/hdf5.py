"""Reading HDF5. Every call to h5py is here, so that only what h5py refuses can count as damage to a file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import h5py

from grbcoh_jobs.errors import CUT_SHORT, refusal_means


def _parsing() -> AbstractContextManager[None]:
    """h5py spreads HDF5's complaints about a file's structure over all of these."""
    return refusal_means(CUT_SHORT, OSError, RuntimeError, KeyError, ValueError, TypeError)


class _Entry:
    def __init__(self, entry: h5py.HLObject) -> None:
        self._entry = entry

    def attribute(self, name: str, default: Any = None) -> Any:
        with _parsing():
            is_there = name in self._entry.attrs  # `get` would take a damaged one for absent
            return self._entry.attrs[name] if is_there else default


class StoredArray(_Entry):
    """A dataset. Its ``shape`` is (0,) if it was stored with no values at all."""

    def __init__(self, name: str, dataset: h5py.Dataset) -> None:
        super().__init__(dataset)
        with _parsing():
            self.name, self.dtype, shape = name, dataset.dtype, dataset.shape
        self.shape: tuple[int, ...] = (0,) if shape is None else shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | tuple[()]) -> Any:
        with refusal_means(CUT_SHORT, OSError, RuntimeError):  # the other kinds would be about our index
            return self._entry[index]

    @property
    def is_text(self) -> bool:
        return h5py.check_string_dtype(self.dtype) is not None


class StoredFile(_Entry):
    def get(self, name: str) -> StoredArray | None:
        """None if the name is absent, a group's, or a link to nothing."""
        with _parsing():
            if name not in self._entry:
                return None
            is_own = isinstance(self._entry.get(name, getlink=True), h5py.HardLink)
            entry = self._entry[name] if is_own else self._entry.get(name)
        return StoredArray(name, entry) if isinstance(entry, h5py.Dataset) else None

    def __getitem__(self, name: str) -> StoredArray:
        """For a name that must be there, so that its absence is our fault."""
        if (found := self.get(name)) is None:
            raise KeyError(name)
        return found

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def arrays(self) -> dict[str, StoredArray]:
        """All of them, at any depth, whose names are text."""
        names: list[str | bytes] = []
        with _parsing():
            self._entry.visit(names.append)
        return {name: found for name in names if isinstance(name, str) and (found := self.get(name)) is not None}


def is_hdf5(path: Path) -> bool:
    with _parsing():
        return bool(h5py.is_hdf5(path))


@contextmanager
def open_hdf5(path: Path | str) -> Iterator[StoredFile]:
    with _parsing():
        file = h5py.File(path, "r", locking=False)
    with file:
        yield StoredFile(file)
