"""The scan: every template's low band over all trials, and from that the candidates for a closer look."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.kernels import layouts
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.search.filter import ReferenceFilter
from grbcoh_jobs.search.gate import CLEAR_LEAD_SNR, SCAN_RATE_HZ, SCAN_SAMPLES_PER_CELL, Gate
from grbcoh_jobs.search.ratios import BandPower, ratio_grid
from grbcoh_jobs.search.references import Band, Group
from grbcoh_jobs.search.trials import Stretches

CELLS_PER_S = SCAN_RATE_HZ // SCAN_SAMPLES_PER_CELL
BLOCK_LENGTHS_S = 1, 2
# Of each block, at least this is given up to the templates' filters.
OVERLAP_S = 0.375
TAPER_HZ = 24
# Templates that are scanned together share one reading of the blocks' spectra, and need room for their maps.
MAPS_BYTES, CACHED_BYTES = 32 << 20, 1 << 19
# Templates that are handed on together: enough to hide Python's cost, and few enough for the bars to keep up.
BATCH_CELLS, LARGEST_BATCH = 1 << 26, 512


class ScanTables:
    """What the scan needs of one band in one network's noise, for blocks of ``length_s``."""

    def __init__(self, band: Band, power: BandPower, length_s: int) -> None:
        self.grid = ratio_grid(band, length_s, SCAN_RATE_HZ, TAPER_HZ)
        hz, taper, powers = self.grid.frequencies_hz, self.grid.taper, power.on(self.grid)
        shares = np.sum(powers / powers.sum(axis=1, keepdims=True), axis=0)
        turn = np.angle(shares @ np.exp(2j * np.pi * hz / SCAN_RATE_HZ)) / (2 * np.pi)
        self.centre_bin = round(turn * self.grid.bins)
        between = np.cos(np.pi * (hz - self.centre_bin / length_s) / SCAN_RATE_HZ)
        untapered = np.divide(powers, taper, out=np.zeros_like(powers), where=taper > 0)
        # Sums of the squared ratio with these give the variances of a sample and of a midpoint, the covariance of a
        # midpoint with the true SNR, and the squared norm inside the scan's band. The rest of that is by knots.
        self.weights = np.concatenate([powers, powers * between**2, untapered * between, untapered]).astype(np.float32)
        beyond = power.fine * (1 - np.interp(power.fine_hz, hz, taper, 0, 0))
        nearest = np.searchsorted((band.knots_hz[1:] + band.knots_hz[:-1]) / 2, power.fine_hz)
        self.knot_weights = np.array([np.bincount(nearest, row, len(band.knots_hz)) for row in beyond], np.float32)

    def squared_norm_beyond(self, group: Group) -> np.ndarray:
        squares = group.gains**2 * (self.grid.band.knots_hz < group.edges_hz[:, 2:])
        return np.einsum("nk,dk->nd", squares, self.knot_weights)


@dataclass(frozen=True)
class Slabs:
    """How a trial is cut into blocks. Each has ``seed_cells`` of its own, with ``margin_cells`` on either side."""

    length_s: int
    first_cells: np.ndarray
    seed_cells: int
    margin_cells: int

    @classmethod
    def covering(cls, first_cell: int, end_cell: int, margin_cells: int) -> Slabs:
        def count(length_s: int) -> int:
            return math.ceil((end_cell - first_cell) / (int((length_s - OVERLAP_S) * CELLS_PER_S) - 2 * margin_cells))

        length_s = min(BLOCK_LENGTHS_S, key=lambda each: each * count(each))
        seed_cells = math.ceil((end_cell - first_cell) / count(length_s))
        first_cells = first_cell - margin_cells + seed_cells * np.arange(count(length_s), dtype=np.int32)
        return cls(length_s, first_cells, seed_cells, margin_cells)

    @property
    def cells(self) -> int:
        return self.seed_cells + 2 * self.margin_cells


@cache
def _twiddles(size: int) -> np.ndarray:
    """As 16-bit fractions, each held twice."""
    parts = np.exp(2j * np.pi * np.arange(size) / size).view(float)
    return np.repeat(np.round(32768 * parts).clip(-32767, 32767).astype(np.int16), 2).view(np.int32)


def _pairing(stretches: Stretches, lags: np.ndarray, bar_snr: np.ndarray) -> layouts.Layout:
    """For each detector, the rows in order of its stretch, and every detector's stretch in them."""
    by_detector, halves = stretches.sources.T, 1 + (stretches.count > 1 << 16)
    rows = np.argsort(by_detector, axis=1, kind="stable")
    starts = [
        np.searchsorted(own[order], np.arange(stretches.count + 1))
        for own, order in zip(by_detector, rows, strict=True)
    ]
    rows = np.pad(rows, ((0, 0), (0, layouts.PADDING)))
    partners = by_detector[:, rows].swapaxes(0, 1)
    return layouts.Pairing(
        starts=np.array(starts, np.int32),
        rows=rows.astype(np.int32, order="C"),
        partners=np.array([partners >> 16 * half for half in range(halves)]).astype(np.uint16, order="C"),
        lags=lags,
        bar_snr=bar_snr,
        halves=halves,
        row_count=len(bar_snr),
        margin_cells=int(np.abs(lags).max()),
        clear_lead_snr=CLEAR_LEAD_SNR,
    )


@dataclass(frozen=True)
class Candidates:
    """In order of template, with the gate's allowance for each template of the batch."""

    found: np.ndarray
    allowances: np.ndarray


class Scanner:
    """For one set of stretches. ``bar_snr`` is the coherent SNR to reach in each row, and may rise at any time."""

    def __init__(self, stretches: Stretches, gate: Gate, least_snr: float, bar_snr: np.ndarray) -> None:
        self._gate, self.gate_layout, cell = gate, gate.layout(stretches, least_snr), gate.cell_samples
        # An arrival within an eighth of a cell of a cell's edge shows there nearly as well.
        lags = ((gate.lags + np.array([cell // 8, cell - 1 - cell // 8])) // cell).astype(np.int32)
        first, last = (
            (sample + cell * 3 // 8) // cell
            for sample in (-gate.reach - 1, self.gate_layout.trial_samples + gate.reach)
        )
        self._pairing = _pairing(stretches, lags, bar_snr)
        self.slabs = slabs = Slabs.covering(first, last + 1, self._pairing.margin_cells)
        size, trials = slabs.length_s * SCAN_RATE_HZ, -(-stretches.count // layouts.TILE) * layouts.TILE
        lanes = stretches.detectors * trials
        self.layout = layouts.Scan(
            spectra=aligned_zeros(len(slabs.first_cells) * lanes * size // 2).view(np.int16),
            units=np.zeros(len(slabs.first_cells) * lanes, np.float32),
            twiddles=_twiddles(size),
            first_cells=slabs.first_cells,
            size=size,
            slabs=len(slabs.first_cells),
            detectors=stretches.detectors,
            used_trials=stretches.count,
            trials=trials,
            skipped_cells=(slabs.length_s * CELLS_PER_S - slabs.cells) // 2,
            cells=slabs.cells,
            centre_bin=0,
        )
        map_cells, is_cached = lanes * slabs.cells, 4 * lanes * size <= CACHED_BYTES
        self._together = 1 if is_cached else min(max(MAPS_BYTES // (2 * map_cells), 1), 16)
        batch = min(BATCH_CELLS // (map_cells * len(slabs.first_cells)), LARGEST_BATCH)
        self.batch = max(batch // self._together, 1) * self._together
        self._maps = aligned_zeros(self._together * map_cells // 4).view(np.uint16)
        self._find = kernels.Collector(kernels.find_candidates, layouts.CANDIDATE, stretches.count * 256 + 16384)

    def load(self, references: ReferenceFilter, tables: ScanTables) -> None:
        """Take in the series of a new reference."""
        self._tables, self.layout.centre_bin = tables, tables.centre_bin
        length = self.slabs.length_s * references.rate_hz
        for detector, series in enumerate(references.series):
            kernels.fill_tiles(
                self.layout,
                tables.grid.layout,
                inverse_fft(length).plan,
                length,
                detector,
                series,
                references.trial_starts,
            )

    def _prepared(self, batch: Group) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each template's ratio, gains for its midpoints, and allowance."""
        tables, count, rows = self._tables, len(batch), len(self._tables.weights)
        ratios, sums = np.empty((count, self.layout.size, 2), np.int32), np.empty((count, rows + 1), np.float32)
        kernels.scan_ratios(self.layout, batch.tracks, tables.grid.layout, count, rows, tables.weights, ratios, sums)
        sampled, between, shared, inside = (
            np.maximum(sums[:, :-1].astype(float), 1e-30).reshape(count, 4, -1).swapaxes(0, 1)
        )
        squared_norm = inside + tables.squared_norm_beyond(batch)
        squared_match = np.maximum(shared**2 / (between * squared_norm), 1e-3)
        allowances = self._gate.allowances(
            self.gate_layout, np.sqrt(squared_norm), squared_match, sums[:, -1:] / sampled
        )
        return ratios, (sampled / (4 * between)).astype(np.float32), allowances

    def candidates(self, batch: Group) -> Candidates:
        ratios, gains, allowances = self._prepared(batch)
        arguments = len(batch), ratios, gains, allowances, self._together, self._maps
        found = self._find(self.layout, self.gate_layout, self._pairing, *arguments)
        return Candidates(found[np.argsort(found["template"], kind="stable")], allowances)
