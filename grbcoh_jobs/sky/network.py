"""Delays and antenna patterns of a detector network, frozen at the burst's time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import lal
import numpy as np

from grbcoh_jobs.sky.sphere import east_and_north


@dataclass(frozen=True)
class Network:
    """Detectors in equatorial coordinates. Directions are unit vectors; results have detectors on the last axis."""

    ifos: tuple[str, ...]
    positions_s: np.ndarray
    tensors: np.ndarray

    @classmethod
    def at(cls, ifos: Sequence[str], gps: float) -> Network:
        angle = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(gps))
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        detectors = [lal.cached_detector_by_prefix[ifo] for ifo in ifos]
        return cls(
            tuple(ifos),
            np.array([turn @ detector.location / lal.C_SI for detector in detectors]),
            np.array([turn @ detector.response @ turn.T for detector in detectors]),
        )

    def delays_s(self, directions: np.ndarray) -> np.ndarray:
        """Arrival time in each detector, less that at the geocentre."""
        return -directions @ self.positions_s.T

    def response(self, directions: np.ndarray) -> np.ndarray:
        """``F+ + i Fx`` at polarisation angle 0, in LAL's convention. Angle psi multiplies it by ``exp(-2i psi)``."""
        east, north = east_and_north(directions)
        circular = north * 1j - east
        return np.einsum("...i,dij,...j->...d", circular, self.tensors, circular)

    def combined_inverse_psd(self, directions: np.ndarray, inverse_psds: np.ndarray) -> np.ndarray:
        """A coherent match weighs each detector by how well it hears the patch."""
        return np.mean(np.abs(self.response(directions)) ** 2, axis=0) @ inverse_psds

    @property
    def baselines_s(self) -> np.ndarray:
        """The vector between each pair of detectors."""
        return np.array([first - second for first, second in combinations(self.positions_s, 2)]).reshape(-1, 3)

    @property
    def sites(self) -> int:
        return len({ifo[0] for ifo in self.ifos})
