"""A grouped bank as arrays for a file, which are read far faster than it is made."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

import numpy as np

from grbcoh_jobs.search.filtering.references import (
    KNOT_RATIO,
    LATTICE_STEPS_S,
    Group,
    GroupedBank,
    Reference,
    band_of,
)
from grbcoh_jobs.settings import SearchSettings

_HEADER = np.dtype(
    [("low_hz", float), ("is_sparse", bool), ("place", int, len(LATTICE_STEPS_S)), ("size", int), ("precesses", bool)]
)
_COLUMNS = ("gains", "cycles", "edges_hz", "cones", "rate_ranges")


def as_arrays(bank: GroupedBank) -> dict[str, np.ndarray]:
    """Bands differ in their knots, so each column is stored flat."""
    headers = [
        (band.low_hz, band.knot_ratio == KNOT_RATIO, group.reference.place, len(group), group.precesses)
        for group in bank.groups
        for band in [group.reference.band]
    ]
    arrays = {"templates": bank.templates, "groups": np.array(headers, _HEADER)}
    for name in _COLUMNS:
        parts = (group.columns[name].ravel() for group in bank.groups if name in group.columns)
        arrays[name] = np.concatenate([np.zeros(0, np.float32), *parts])
    return arrays


def _groups_in(stored: Mapping[str, np.ndarray], settings: SearchSettings) -> Iterator[Group]:
    if "groups" not in stored:
        yield from GroupedBank.of(stored["templates"], settings).groups
        return
    left = {name: stored[name] for name in ("templates", *_COLUMNS)}
    for low_hz, is_sparse, place, size, precesses in stored["groups"].tolist():
        band, columns = band_of(low_hz, settings.f_high_hz, is_sparse), {}
        shapes = dict[str, tuple[int, ...]](templates=(), edges_hz=(3,))
        shapes |= dict.fromkeys(("gains", "cycles"), band.knots_hz.shape)
        shapes |= {"cones": (2, len(band.knots_hz)), "rate_ranges": ()} if precesses else {}
        for name, shape in shapes.items():
            values, left[name] = np.split(left[name], [size * int(np.prod(shape))])
            columns[name] = values.reshape(size, *shape)
        yield Group(Reference(band, tuple(place.tolist())), **columns)


def joined_groups(parts: Iterable[Mapping[str, np.ndarray]], settings: SearchSettings) -> GroupedBank:
    """From the arrays of some files, each as `as_arrays` gives them or with its templates alone."""
    groups = (group for stored in parts for group in _groups_in(stored, settings))
    alike = groupby(groups, lambda group: (group.reference, group.precesses))
    return GroupedBank([Group.joined([*same]) for _, same in alike])
