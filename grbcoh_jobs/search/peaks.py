"""Peaks of coherent SNR over time, sky point and handedness, from the detectors' filtered series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.filter import DetectorFilter
from grbcoh_jobs.search.interpolation import interpolation_taps
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network

# Between two samples of the trigger grid, a loud SNR exceeds the greater of them by less than this.
GAIN_BETWEEN_SAMPLES = 1.04
# A signal loses less than this at its best grid point. Capping the gain keeps pruning exact.
MAX_REFINEMENT_GAIN = 1.25
# So that rounding cannot hide a trigger that ties with the one to beat.
TIE_MARGIN = 0.9999


@dataclass(frozen=True)
class SkyTable:
    """What the kernels need of each direction. Delays count from those of the grid's first point."""

    directions: np.ndarray
    response: np.ndarray
    shifts: np.ndarray
    delay_taps: np.ndarray

    @classmethod
    def joined(cls, tables: Sequence[SkyTable]) -> SkyTable:
        return cls(*(np.concatenate([getattr(table, column.name) for table in tables]) for column in fields(cls)))


@dataclass(frozen=True)
class Peaks:
    """Candidates for the consistency tests. ``basis`` has only the axes that make up each coherent SNR."""

    rows: np.ndarray
    samples: np.ndarray
    snr: np.ndarray
    directions: np.ndarray
    basis: np.ndarray
    handedness: np.ndarray


class PeakFinder:
    """Finds peaks for one network, sky grid and set of thresholds."""

    def __init__(self, network: Network, grid: SkyGrid, settings: SearchSettings) -> None:
        self._network, self._grid, self._settings = network, grid, settings
        self._circular = settings.polarization == "circular"
        self.central_delays_s = network.delays_s(grid.points[0])
        self._table = self._tabulate(grid.points)
        self._refinement_tables: dict[int, SkyTable] = {}
        self._buffer = np.zeros(1024, kernels.PEAK)

        is_point = len(grid.points) == 1 and not grid.refine_radius_rad
        self._gain = 1.0001 if is_point else GAIN_BETWEEN_SAMPLES
        self._needed = min(settings.detectors_above_threshold, len(network.ifos))
        self._single_snr = settings.single_threshold
        if self._needed == 1:  # the coherent threshold implies this one anyway
            self._single_snr = max(self._single_snr, settings.coherent_threshold / np.sqrt(len(network.ifos)))
        refinement_s = grid.refine_radius_rad * np.linalg.norm(network.positions_s, axis=1)
        moved = np.abs(self._table.shifts).max(axis=0) + np.ceil(refinement_s * settings.trigger_rate_hz)
        self.reach = [0 if is_point else int(samples) + 2 for samples in moved]

    @property
    def flagged_snr(self) -> float:
        """The single-detector SNR on the trigger grid that filters must flag."""
        return self._single_snr / self._gain

    def delay_samples(self, directions: np.ndarray) -> np.ndarray:
        return (self._network.delays_s(directions) - self.central_delays_s) * self._settings.trigger_rate_hz

    def _tabulate(self, directions: np.ndarray) -> SkyTable:
        shifts, fractions = np.divmod(np.round(self.delay_samples(directions), 6), 1)
        frequencies_hz = np.geomspace(self._settings.f_low_hz, self._settings.f_high_hz, 16)
        cycles = frequencies_hz / self._settings.trigger_rate_hz
        taps = interpolation_taps(fractions, kernels.DELAY_TAPS, cycles, np.ones_like(cycles))
        return SkyTable(directions, self._network.response(directions), shifts.astype(np.int32), taps)

    def _basis(self, table: SkyTable, sigma: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(statistics.signal_basis(table.response, sigma, self._circular), np.complex64)

    def _kernel_network(self, filters: Sequence[DetectorFilter], table: SkyTable, basis: np.ndarray) -> kernels.Network:
        return kernels.Network(
            series=(kernels.Series * len(filters))(*(each.series for each in filters)),
            shifts=kernels.address(table.shifts, np.int32),
            delay_taps=kernels.address(table.delay_taps, np.complex64),
            basis=kernels.address(basis, np.complex64),
            detectors=len(filters),
            points=len(table.shifts),
            circular=self._circular,
            detectors_needed=self._needed,
            single_power=self._single_snr**2,
            bracket_power=self.flagged_snr**2,
            bracket_gain=self._gain**2,
        )

    def bar_snr(self, to_beat: np.ndarray) -> np.ndarray:
        """The coherent SNR on the grid below which a peak cannot reach the re-weighted SNR ``to_beat``."""
        if self._grid.refine_radius_rad:
            to_beat = np.minimum(to_beat, np.maximum(to_beat / MAX_REFINEMENT_GAIN, self._settings.refine_threshold))
        return np.maximum(to_beat, self._settings.coherent_threshold).astype(np.float32)

    def find(
        self,
        filters: Sequence[DetectorFilter],
        sigma: np.ndarray,
        sources: np.ndarray,
        bar_snr: np.ndarray,
        to_beat: np.ndarray,
    ) -> Peaks | None:
        """Local maxima in time, in each row of ``sources``, that pass the thresholds and can reach ``to_beat``."""
        basis = self._basis(self._table, sigma)
        network = self._kernel_network(filters, self._table, basis)
        search = network, len(sources), sources, bar_snr
        while (count := kernels.find_peaks(*search, len(self._buffer), self._buffer)) > len(self._buffer):
            self._buffer = np.zeros(2 * count, kernels.PEAK)
        if count < 0:
            raise MemoryError
        if count == 0:
            return None
        found = self._buffer[:count].copy()
        directions, basis = self._table.directions[found["point"]], basis[found["point"]]
        if self._grid.refine_radius_rad:
            least_power = TIE_MARGIN * to_beat[found["row"]] ** 2
            self._refine(filters, sigma, sources, found, least_power, directions, basis)
            if not (can_win := found["power"] >= least_power).any():
                return None
            found, directions, basis = found[can_win], directions[can_win], basis[can_win]
        if self._circular:
            basis = basis[np.arange(len(found)), found["handedness"], None]
        snr = found["snr"][:, : len(filters)]
        return Peaks(found["row"], found["sample"], snr, directions, basis, found["handedness"])

    def _refine(
        self,
        filters: Sequence[DetectorFilter],
        sigma: np.ndarray,
        sources: np.ndarray,
        found: np.ndarray,
        least_power: np.ndarray,
        directions: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        """Move loud peaks, in place, to their best position nearby, or the grid's error would fill the null stream."""
        total_power = np.sum(np.abs(found["snr"]) ** 2, axis=1)
        # What is less coherent than this on the grid is a glitch, and would stay one.
        signal_like = found["power"] * MAX_REFINEMENT_GAIN**2 >= total_power
        loud = np.flatnonzero((found["power"] >= self._settings.refine_threshold**2) & signal_like)
        if not len(loud):
            return
        points, table_of = np.unique(found["point"][loud], return_inverse=True)
        for point in set(points.tolist()) - self._refinement_tables.keys():
            self._refinement_tables[point] = self._tabulate(self._grid.refinements(np.array([point]))[0])
        table = SkyTable.joined([self._refinement_tables[point] for point in points.tolist()])
        fine_basis, points_each = self._basis(table, sigma), len(table.shifts) // len(points)
        moved = found[loud]
        moved["point"], moved["power"] = table_of * points_each, np.maximum(moved["power"], least_power[loud])
        network = self._kernel_network(filters, table, fine_basis)
        if kernels.refine_peaks(network, points_each, sources, len(moved), moved) < 0:
            raise MemoryError
        gain = moved["power"] / found["power"][loud]
        better = (gain > 1) & (gain <= MAX_REFINEMENT_GAIN**2)
        loud, moved = loud[better], moved[better]
        found[loud], directions[loud], basis[loud] = moved, table.directions[moved["point"]], fine_basis[moved["point"]]
