"""The scan: every template's low band over all trials, as the greatest power in each cell of time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.search.filtering.filters import Filters
from grbcoh_jobs.search.filtering.holes import Holes, cell_shares
from grbcoh_jobs.search.filtering.ratios import ratio_grid
from grbcoh_jobs.search.filtering.references import Group
from grbcoh_jobs.search.filtering.series import SeriesTables
from grbcoh_jobs.search.ranking.peaks import CELLS_PER_S
from grbcoh_jobs.search.trials import Stretches

SCAN_RATE_HZ = 2 * CELLS_PER_S
BLOCK_LENGTHS_S = 1, 2
# Of each block, at least this is given up to the templates' filters.
OVERLAP_S = 0.375
TAPER_HZ = 24
# Blocks stick out of a trial by less than this. What holes leave is worked out at nodes, and is straight between.
BLOCK_MARGIN_S, NODES_PER_S = 2, 8


class ScanTables:
    """What the scan needs of one band in one network's noise, for blocks of ``length_s``."""

    def __init__(self, exact: SeriesTables, length_s: int) -> None:
        band, power = exact.grid.band, exact.power
        self.grid = ratio_grid(band, length_s, SCAN_RATE_HZ, TAPER_HZ)
        hz, taper, powers = self.grid.frequencies_hz, self.grid.taper, power.on(self.grid)
        shares = np.sum(powers / powers.sum(axis=1, keepdims=True), axis=0)
        turn = np.angle(shares @ np.exp(2j * np.pi * hz / SCAN_RATE_HZ)) / (2 * np.pi)
        self.centre_bin = round(turn * self.grid.bins)
        between = np.cos(np.pi * (hz - self.centre_bin / length_s) / SCAN_RATE_HZ)
        untapered = np.divide(powers, taper, out=np.zeros_like(powers), where=taper > 0)
        flank = powers * np.exp(2j * np.pi * hz * C.FLANK_START / CELLS_PER_S)
        # Sums of the squared ratio with these give the variances of a sample and of a midpoint, the covariance of a
        # midpoint with the true SNR, the squared norm inside the scan's band, and the autocorrelation at a peak's
        # flanks. The rest of the norm is by knots.
        rows = powers, powers * between**2, untapered * between, untapered, flank.real, flank.imag
        self.weights = np.concatenate(rows).astype(np.float32)
        self.cell_shares = cell_shares(power.fine_hz, power.fine)
        beyond = power.fine * (1 - np.interp(power.fine_hz, hz, taper, 0, 0))
        nearest = np.searchsorted((band.knots_hz[1:] + band.knots_hz[:-1]) / 2, power.fine_hz)
        self.knot_weights = np.array([np.bincount(nearest, row, len(band.knots_hz)) for row in beyond], np.float32)

    def squared_norm_beyond(self, group: Group) -> np.ndarray:
        """What lies above the scan's band, shaped (template, detector)."""
        squares = group.gains**2 * (self.grid.band.knots_hz < group.edges_hz[:, 2:])
        return np.einsum("nk,dk->nd", squares, self.knot_weights)


_scan_tables = lru_cache(maxsize=64)(ScanTables)


@dataclass(frozen=True)
class BlockLayout:
    """How a trial is cut into blocks. Each has ``seed_cells`` of its own, with ``margin_cells`` on either side."""

    length_s: int
    first_cells: np.ndarray
    seed_cells: int
    margin_cells: int

    @classmethod
    def covering(cls, cells: range, margin_cells: int) -> BlockLayout:
        def count(length_s: int) -> int:
            return math.ceil(len(cells) / (int((length_s - OVERLAP_S) * CELLS_PER_S) - 2 * margin_cells))

        length_s = min(BLOCK_LENGTHS_S, key=lambda each: each * count(each))
        seed_cells = math.ceil(len(cells) / count(length_s))
        first_cells = cells.start - margin_cells + seed_cells * np.arange(count(length_s), dtype=np.int32)
        return cls(length_s, first_cells, seed_cells, margin_cells)

    @property
    def cells(self) -> int:
        return self.seed_cells + 2 * self.margin_cells


@dataclass(frozen=True)
class Nodes:
    """The times at which holes are followed: ``times_s`` into the ``stretches``, evenly along each run of them.

    Stretch ``n`` starts ``starts_s[n]`` after the first node.
    """

    stretches: np.ndarray
    times_s: np.ndarray
    starts_s: np.ndarray

    @classmethod
    def of(cls, stretches: Stretches) -> Nodes:
        duration_s, nearest, times_s, starts_s, before = stretches.duration_s, [], [], [], 0
        breaks = (np.diff(stretches.excerpts) != 0) | (np.diff(stretches.places) != 1)
        for run in np.split(np.arange(stretches.count), np.flatnonzero(breaks) + 1):
            count = math.ceil((len(run) * duration_s + 2 * BLOCK_MARGIN_S) * NODES_PER_S) + 2
            along_s = np.arange(count) / NODES_PER_S - BLOCK_MARGIN_S
            places = (along_s // duration_s).clip(0, len(run) - 1)
            nearest.append(run[0] + places)
            times_s.append(along_s - places * duration_s)
            starts_s.append(before / NODES_PER_S + BLOCK_MARGIN_S + (run - run[0]) * duration_s)
            before += count
        return cls(*map(np.concatenate, (nearest, times_s, starts_s)))


@dataclass(frozen=True)
class KeptShares:
    """Of one reference, shaped (detector, node). Stretch ``n`` starts ``starts_s[n]`` after the first node."""

    shares: np.ndarray
    starts_s: np.ndarray

    @classmethod
    def of(cls, holes: Holes, nodes: Nodes, cell_shares: np.ndarray) -> KeptShares:
        """For the reference that the holes follow, whose power has ``cell_shares`` (detector, cell)."""
        shares = np.ones((len(cell_shares), len(nodes.times_s)), np.float32)
        if holes.any_in_reach:
            # A reference's series in the frequency may run on past its merger, where its templates have ended.
            leads_s = holes.reference_leads_s.clip(0)
            for detector, row in enumerate(shares):
                row[:] = holes.counted_shares(leads_s, cell_shares[detector], detector, nodes.stretches, nodes.times_s)
        return cls(shares, nodes.starts_s)

    def at(self, offsets_s: np.ndarray) -> np.ndarray:
        """At the same times in each stretch; shaped (detector, stretch, time)."""
        below, past = np.divmod((self.starts_s[:, None] + offsets_s) * NODES_PER_S, 1)
        nodes = below.astype(int)
        return self.shares[:, nodes] * (1 - past) + self.shares[:, nodes + 1] * past


@cache
def _twiddles(size: int) -> np.ndarray:
    """As 16-bit fractions, each held twice."""
    parts = np.exp(2j * np.pi * np.arange(size) / size).view(float)
    return np.repeat(np.round(32768 * parts).clip(-32767, 32767).astype(np.int16), 2).view(np.int32)


@dataclass(frozen=True)
class ScanRatios:
    """Some templates as the scan takes them. All but the first are shaped (template, detector).

    ``squared_match`` is that of the scan's worst estimate with the true SNR, and ``power_scale`` turns a power in its
    maps into a squared SNR.
    """

    ratios: np.ndarray
    midpoint_gains: np.ndarray
    sigma: np.ndarray
    squared_match: np.ndarray
    power_scale: np.ndarray
    flank_correlation: np.ndarray


class Scanner:
    """The blocks of one reference's series at a time, transformed and in 16 bits."""

    def __init__(
        self, stretches: Stretches, blocks: BlockLayout, full_scale: float, unscanned: Sequence[int] = ()
    ) -> None:
        size, trials = blocks.length_s * SCAN_RATE_HZ, -(-stretches.count // C.TILE) * C.TILE
        self._length_s, lanes = blocks.length_s, stretches.detectors * trials
        self._nodes, self._unscanned = Nodes.of(stretches), unscanned
        self.map_cells, self.block_bytes = lanes * blocks.cells, 4 * lanes * size
        self.layout = C.Scan(
            spectra=aligned_zeros(len(blocks.first_cells) * self.block_bytes // 8).view(np.int16),
            units=np.zeros(len(blocks.first_cells) * lanes, np.float32),
            twiddles=_twiddles(size),
            first_cells=blocks.first_cells,
            size=size,
            blocks=len(blocks.first_cells),
            detectors=stretches.detectors,
            used_trials=stretches.count,
            trials=trials,
            skipped_cells=(blocks.length_s * CELLS_PER_S - blocks.cells) // 2,
            cells=blocks.cells,
            unscanned=sum(1 << detector for detector in unscanned),
            centre_bin=0,
            full_scale=full_scale,
        )

    def maps(self, templates: int) -> np.ndarray:
        """Room for the powers of some templates in one block."""
        return aligned_zeros(templates * self.map_cells // 4).view(np.uint16)

    def load(self, filters: Filters) -> KeptShares:
        """Take the reference that the filters hold. Returns what the holes leave of it; the blocks allow for that."""
        references, self._tables = filters.references, _scan_tables(filters.tables, self._length_s)
        kept = KeptShares.of(references.holes, self._nodes, self._tables.cell_shares)
        self.layout.centre_bin, fft = self._tables.centre_bin, inverse_fft(self._length_s * references.rate_hz)
        node_starts = np.round(kept.starts_s * references.rate_hz).astype(np.int64)
        for detector, (series, shares) in enumerate(zip(references.series, kept.shares, strict=True)):
            if detector in self._unscanned:
                continue
            C.fill_tiles(
                *(self.layout, self._tables.grid.layout, fft.plan, detector),
                *(len(series), series, references.trial_starts),
                *(len(shares), shares, references.rate_hz // NODES_PER_S, node_starts),
            )
        return kept

    def ratios(self, batch: Group) -> ScanRatios:
        tables, count, rows = self._tables, len(batch), len(self._tables.weights)
        ratios, sums = np.empty((count, self.layout.size, 2), np.int32), np.empty((count, rows + 1), np.float32)
        C.scan_ratios(self.layout, batch.tracks, tables.grid.layout, rows, tables.weights, ratios, sums)
        sampled, between, shared, inside, *flank = (
            sums[:, :-1].astype(float).reshape(count, 6, -1).swapaxes(0, 1) + 1e-30
        )
        squared_norm = inside + tables.squared_norm_beyond(batch)
        squared_match = np.maximum(shared**2 / (between * squared_norm), 1e-3)
        midpoint_gains = (sampled / (4 * between)).astype(np.float32, order="C")
        return ScanRatios(
            ratios,
            midpoint_gains,
            np.sqrt(squared_norm),
            squared_match,
            sums[:, -1:] / (sampled * squared_match),
            np.hypot(*flank) / sampled,
        )
