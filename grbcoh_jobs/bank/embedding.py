"""Coordinates for aligned-spin waveforms of any model, in which squared distance is about the mismatch.

A waveform's amplitude and unwrapped phase on a coarse grid, weighted by the noise, are a long vector; a band of
chirp mass spans few of its directions (Roulet et al. 2019, arXiv:1904.01683).
A precessing template counts as its dominant harmonic.
"""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.bank.precession import Cones, cones_of
from grbcoh_jobs.bank.waveforms import amplitudes_and_phases

GRID_POINTS = 64
WIDEST_STEP_HZ = 40
DIMENSIONS = 8
BATCH = 20_000


def _coarse_grid(low_hz: float, high_hz: float) -> np.ndarray:
    """Geometric, but never so sparse that a phase could not be unwrapped."""
    grid = [low_hz]
    while grid[-1] < high_hz:
        grid.append(min(grid[-1] * (high_hz / low_hz) ** (1 / GRID_POINTS), grid[-1] + WIDEST_STEP_HZ))
    return np.array([*grid[:-1], high_hz])


class Embedding:
    """Fitted to some ``typical`` templates, for noise given at ascending, evenly spaced frequencies."""

    def __init__(self, frequencies_hz: np.ndarray, inverse_psd: np.ndarray, typical: np.ndarray) -> None:
        edges_hz = _coarse_grid(frequencies_hz[0], frequencies_hz[-1])
        self.grid_hz = (edges_hz[1:] + edges_hz[:-1]) / 2
        below = np.cumsum(frequencies_hz ** (-7 / 3) * inverse_psd, dtype=float)
        self._root_noise = np.sqrt(np.diff(np.interp(edges_hz, frequencies_hz, below)) / below[-1])
        amplitudes, phases = self._leads(*self.shapes(typical))
        self._root_weight = np.sqrt(np.mean(amplitudes**2, axis=0))
        # The match is maximised over phase and time, which removes what is constant or linear in frequency.
        self._free, _ = np.linalg.qr(np.column_stack([self._root_weight, self._root_weight * self.grid_hz]))
        vectors = self._vectors(amplitudes, phases)
        self._axes = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)[2][:DIMENSIONS].T

    def shapes(self, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray, Cones]:
        """The aligned-spin counterparts' amplitudes, weighted by the noise, and their phases."""
        amplitudes, phases = amplitudes_and_phases(templates, self.grid_hz)
        return amplitudes * self._root_noise, phases, cones_of(templates, self.grid_hz, amplitudes, phases)

    @staticmethod
    def _leads(amplitudes: np.ndarray, phases: np.ndarray, cones: Cones) -> tuple[np.ndarray, np.ndarray]:
        if cones.rate_ranges.any():
            amplitudes = amplitudes * np.square(np.cos(cones.half_openings) ** 2)
            phases = phases + cones.dominant_phases
        return amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True), phases

    def _vectors(self, amplitudes: np.ndarray, phases: np.ndarray) -> np.ndarray:
        weighted = phases * self._root_weight
        return np.hstack([weighted - weighted @ self._free @ self._free.T, amplitudes]) / np.sqrt(2)

    def coordinates_of(self, amplitudes: np.ndarray, phases: np.ndarray, cones: Cones) -> np.ndarray:
        return self._vectors(*self._leads(amplitudes, phases, cones)) @ self._axes

    def coordinates(self, templates: np.ndarray) -> np.ndarray:
        batches = np.array_split(templates, len(templates) // BATCH + 1)
        return np.concatenate([self.coordinates_of(*self.shapes(batch)) for batch in batches])
