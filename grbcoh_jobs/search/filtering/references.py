"""Templates as short filters on a few references (Nitz, Kacanja and Soni, arXiv:2601.18835).

References lie on a lattice of chirps, so a template's reference, and with it its triggers, owe nothing to the rest of
the bank. A template with no neighbour has a reference to itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from grbcoh_jobs.bank.precession import cones_of, precesses
from grbcoh_jobs.bank.templates import TEMPLATE
from grbcoh_jobs.bank.waveforms import (
    PHASING_ORDERS,
    SAMPLED_STEP_HZ,
    Waveform,
    fade_in_hz,
    has_sparse_form,
    post_newtonian_chirp,
    shapes_at,
)
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.kernels import C
from grbcoh_jobs.settings import SearchSettings

# The orders of the post-Newtonian phase that a reference has, and the lattice's step along each: the most by which it
# moves the time at which a frequency is reached. Wider steps save references, but lengthen every template's filter.
LATTICE_STEPS_S = {0: 0.4, 3: 0.3, 2: 0.3, 6: 0.3, 4: 0.3}
# Below this frequency there is so little SNR that the scan can bear a worse fit.
FULL_WEIGHT_HZ = 20
LONGEST_DELAY_S = 1.7
PARENT_STEPS, PARENT_DELAY_S, SHORTEST_WITH_PARENT_S = 12, 3.2, 7
AUDIBLE_GAIN = 0.03
# Ratios from one knot to the next. Models without a sparse form may be heavy, with a narrow ringdown in the band.
KNOT_RATIO, FINE_KNOT_RATIO = 1.07, 1.015
# Templates that start above the search's band share references that start at powers of this.
START_RATIO = 1.1
BATCH = 4096
# A reference costs what this many templates do.
REFERENCE_COST = 20


@dataclass(frozen=True)
class Band:
    """The frequencies of a family of references, and the knots between which their templates are interpolated."""

    low_hz: float
    high_hz: float
    knot_ratio: float

    @cached_property
    def knots_hz(self) -> np.ndarray:
        first_hz = self.low_hz - fade_in_hz(self.low_hz)
        count = max(int(np.log(self.high_hz / first_hz) / np.log(self.knot_ratio)), 8) + 1
        return np.unique(np.round(np.geomspace(first_hz, self.high_hz, count) / SAMPLED_STEP_HZ)) * SAMPLED_STEP_HZ

    def delays_s(self, cycles: np.ndarray) -> np.ndarray:
        """From cycles (..., knot) to the time to the merger between neighbouring knots (..., knot - 1)."""
        return -np.diff(cycles) / np.diff(self.knots_hz)

    @cached_property
    def lattice(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step of the lattice: its post-Newtonian series (step, order), and the row that counts it in a
        chirp's `delays_s` (step, knot - 1).
        """
        orders, weight = list(LATTICE_STEPS_S), np.minimum(self.knots_hz[:-1] / FULL_WEIGHT_HZ, 1) ** 2
        axes, triangle = np.linalg.qr((self.delays_s(self.cycles(np.eye(PHASING_ORDERS)[orders])) * weight).T)
        lengths = np.array([*LATTICE_STEPS_S.values()]) / np.abs(axes).max(axis=0)
        series = np.zeros((len(orders), PHASING_ORDERS))
        series[:, orders] = (np.linalg.inv(triangle) * lengths).T
        return series, (axes / lengths).T * weight

    def cycles(self, series: np.ndarray) -> np.ndarray:
        """From post-Newtonian series (..., order) to their phases in cycles (..., knot)."""
        powers = np.cbrt(self.knots_hz) ** (np.arange(PHASING_ORDERS)[:, None] - 5.0)
        return np.einsum("...k,kf->...f", series, powers)


@dataclass(frozen=True)
class Reference:
    band: Band
    place: tuple[int, ...]

    @cached_property
    def series(self) -> np.ndarray:
        """Its phase's post-Newtonian coefficients, in cycles; shaped (order,)."""
        return np.array(self.place, float) @ self.band.lattice[0]

    @cached_property
    def delays_s(self) -> np.ndarray:
        return self.band.delays_s(self.band.cycles(self.series))

    @cached_property
    def longest_template_s(self) -> float:
        """A bound on those that share it. The first delay is that of the middle of a step between knots."""
        return float(max(self.delays_s.max(), 0) * self.band.knot_ratio ** (4 / 3) + LONGEST_DELAY_S)

    @cached_property
    def parent(self) -> Reference | None:
        """A reference on a coarser lattice, if that is near enough, and the chirp so long that two steps pay."""
        parent = Reference(
            self.band, (round(self.place[0] / PARENT_STEPS) * PARENT_STEPS, *(0 for _ in self.place[1:]))
        )
        is_near = np.abs(self.delays_s - parent.delays_s).max() <= PARENT_DELAY_S
        return parent if is_near and self.longest_template_s > SHORTEST_WITH_PARENT_S else None

    def waveform(self, length_s: int) -> Waveform:
        return post_newtonian_chirp(self.series, self.band.low_hz, self.band.high_hz, length_s)


@dataclass(frozen=True)
class Group:
    """Templates with one reference. At each knot, ``gains`` and ``cycles`` give a template over that.

    All precess, or none does. Those that do give their dominant harmonics. With ``mixes`` they stand for that sum of
    their harmonics, and ``gains`` are those of their aligned-spin counterparts.
    """

    reference: Reference
    templates: np.ndarray
    gains: np.ndarray  # (template, knot)
    cycles: np.ndarray  # (template, knot)
    edges_hz: np.ndarray  # (template, 3): the start of its fade in, the width of that, and its end
    cones: np.ndarray | None = None  # (template, 2, knot): half openings and turns, in radians
    rate_ranges: np.ndarray | None = None  # (template,): see `Cones`
    mixes: np.ndarray | None = None  # (template, harmonic)

    def __len__(self) -> int:
        return len(self.templates)

    def __getitem__(self, chosen: slice | np.ndarray) -> Group:
        return Group(self.reference, **{name: column[chosen] for name, column in self.columns.items()})

    @classmethod
    def joined(cls, parts: Sequence[Group]) -> Group:
        if len(parts) == 1:
            return parts[0]
        alike = [part.columns for part in parts]
        return cls(parts[0].reference, **{name: np.concatenate([each[name] for each in alike]) for name in alike[0]})

    def batches(self, size: int) -> Iterator[Group]:
        return (self[first : first + size] for first in range(0, len(self), size))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {each.name: column for each in fields(self)[1:] if (column := getattr(self, each.name)) is not None}

    @property
    def precesses(self) -> bool:
        return self.cones is not None

    @cached_property
    def tracks(self) -> Any:
        return C.Tracks(
            gains=self.gains,
            cycles=self.cycles,
            edges_hz=self.edges_hz,
            cones=np.zeros(0, np.float32) if self.mixes is None else self.cones,
            mixes=np.zeros(0, np.complex64) if self.mixes is None else self.mixes,
            templates=len(self),
            knots=self.gains.shape[1],
            is_mixed=self.mixes is not None,
        )


@cache
def band_of(low_hz: float, high_hz: float, is_sparse: bool) -> Band:
    return Band(low_hz, high_hz, KNOT_RATIO if is_sparse else FINE_KNOT_RATIO)


def _groups(templates: np.ndarray, band: Band) -> Iterator[Group]:
    gains, phases, ends_hz = shapes_at(templates, band.knots_hz, band.high_hz)
    cones, (steps, counters) = cones_of(templates, band.knots_hz, gains, phases), band.lattice
    cycles = -(phases + cones.dominant_phases) / (2 * np.pi)
    gains /= gains.max(axis=1, keepdims=True)
    is_audible = (band.knots_hz[1:] <= ends_hz[:, None]) & (gains[:, 1:] > AUDIBLE_GAIN)
    # Sums by BLAS would depend, in their last bits, on how many templates there are.
    places = np.round(np.einsum("nf,af->na", band.delays_s(cycles) * is_audible, counters)).astype(int)
    cycles -= band.cycles(np.einsum("na,ak->nk", places, steps))
    if np.any(too_far := np.abs(band.delays_s(cycles) * is_audible).max(axis=1) > LONGEST_DELAY_S):
        template = templates[np.argmax(too_far)]
        raise BadInput(
            f"the {template['approximant'].decode()} template of masses {template['mass1']:g} and "
            f"{template['mass2']:g} is no single smooth chirp; choose another approximant"
        )
    # An edge that the reference has already is moved out of the way.
    starts_hz, fades_hz = templates["f_lower_hz"], fade_in_hz(templates["f_lower_hz"])
    starts_hz = np.where(starts_hz > band.low_hz, starts_hz - fades_hz / 2, -1e4)
    edges_hz = np.column_stack([starts_hz, fades_hz, np.where(ends_hz < band.high_hz, ends_hz, 1e4)])
    columns = [gains, cycles[:, :1] - cycles, edges_hz]
    if precesses(templates).any():
        gains *= np.cos(cones.half_openings) ** 4
        columns += [np.stack([cones.half_openings, cones.turns], axis=1), cones.rate_ranges]
    columns = [each.astype(np.float32) for each in columns]
    distinct, place_of = np.unique(places, axis=0, return_inverse=True)
    for index, place in enumerate(distinct.tolist()):
        chosen = place_of == index
        yield Group(Reference(band, tuple(place)), templates[chosen], *(each[chosen] for each in columns))


@dataclass(frozen=True)
class GroupedBank:
    """A bank by reference, about the longest first. Making one takes about 20 microseconds a template, so keep it."""

    groups: list[Group]

    @classmethod
    def of(cls, bank: np.ndarray, settings: SearchSettings) -> GroupedBank:
        above = np.log(bank["f_lower_hz"] / settings.f_low_hz) // np.log(START_RATIO)
        lows_hz = np.where(above < 0, bank["f_lower_hz"], settings.f_low_hz * START_RATIO**above)
        parts: dict[tuple[Reference, bool], list[Group]] = {}
        for low_hz, is_sparse, has_cone in product(np.unique(lows_hz).tolist(), (True, False), (False, True)):
            family = bank[(lows_hz == low_hz) & (has_sparse_form(bank) == is_sparse) & (precesses(bank) == has_cone)]
            for first in range(0, len(family), BATCH):
                for group in _groups(family[first : first + BATCH], band_of(low_hz, settings.f_high_hz, is_sparse)):
                    parts.setdefault((group.reference, has_cone), []).append(group)
        keys = sorted(parts, key=lambda key: (-(key[0].parent or key[0]).longest_template_s, key[0].place, key[1]))
        return cls([Group.joined(parts.pop(key)) for key in keys])

    @cached_property
    def templates(self) -> np.ndarray:
        return np.concatenate([group.templates for group in self.groups] or [np.zeros(0, TEMPLATE)])

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.groups)])

    @cached_property
    def _rows_by_id(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.argsort(self.templates["id"])
        return self.templates["id"][rows], rows

    def only(self, templates: np.ndarray) -> GroupedBank:
        """Some of its own templates."""
        ids, rows = self._rows_by_id
        rows = np.sort(rows[np.searchsorted(ids, templates["id"])])
        bounds = np.searchsorted(rows, self._starts)
        held = np.flatnonzero(np.diff(bounds))
        return GroupedBank([self.groups[n][rows[bounds[n] : bounds[n + 1]] - self._starts[n]] for n in held])

    def chunks(self, count: int) -> list[np.ndarray]:
        """Parts that cost alike, and share few references."""
        sizes = np.diff(self._starts)
        costs = np.repeat(1 + REFERENCE_COST / sizes, sizes)
        middles = (np.cumsum(costs) - costs / 2) / costs.sum()
        return np.split(self.templates, np.searchsorted(middles, np.arange(1, count) / count, side="right"))
