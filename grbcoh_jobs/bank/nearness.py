"""Which templates lie near a precessing signal. kernels/nearness.c estimates their mismatches."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.precession import orientation_factors
from grbcoh_jobs.kernels import C

BATCH = 4096
# Between dominant harmonics. A wide cone's is heard in another band than the coordinates assume, so this is generous.
RADIUS = 0.5


class Sketcher:
    """For one band of chirp mass."""

    def __init__(self, embedding: Embedding) -> None:
        self._embedding = embedding
        self.slopes = self._padded(embedding.grid_hz[None] / 100 - 1)[0].astype(np.float32)

    @staticmethod
    def _padded(rows: np.ndarray) -> np.ndarray:
        """Only the widest bands have more points, and those lie where nothing is heard."""
        return np.pad(rows[:, : C.SKETCH_POINTS], ((0, 0), (0, max(C.SKETCH_POINTS - rows.shape[1], 0))))

    def __call__(self, templates: np.ndarray, inclinations_rad: np.ndarray | float = 0.0) -> np.ndarray:
        """The inclinations matter only for signals."""
        sketches = np.zeros(len(templates), C.Sketch)
        for first in range(0, len(templates), BATCH):
            part = sketches[first : first + BATCH]
            amplitudes, phases, cones = self._embedding.shapes(templates[first : first + BATCH])
            coordinates = self._embedding.coordinates_of(amplitudes, phases, cones)
            part["coordinates"][:, : coordinates.shape[1]], part["rate_range"] = coordinates, cones.rate_ranges
            part["amplitudes"] = self._padded(amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True))
            part["phases"] = self._padded(phases + cones.dominant_phases - phases[:, [phases.shape[1] // 3]])
            part["half_openings"], part["turns"] = self._padded(cones.half_openings), self._padded(cones.turns)
        from_pole_rad = np.arccos(np.abs(np.cos(np.broadcast_to(inclinations_rad, len(templates)))))
        sketches["factors"] = np.linalg.norm(orientation_factors(from_pole_rad, 0 * from_pole_rad), axis=0).T
        return sketches

    def nearest(
        self, signals: np.ndarray, templates: np.ndarray, count: int, most_mismatch: float = 1, enough: float = -1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mismatches and indices, shaped (signal, count) and nearest first; then ``most_mismatch`` and -1.

        Both arguments are sketches. A signal's search ends at a mismatch of ``enough``.
        """
        order = np.argsort(templates["coordinates"][:, 0], kind="stable")
        columns = np.full((C.COORDINATES, len(order) + C.PADDING), 1e9, np.float32)
        columns[:, : len(order)] = templates["coordinates"][order].T
        # Neighbours in turn find their templates in the cache.
        turns = np.argsort(signals["coordinates"][:, 0], kind="stable")
        firsts = np.searchsorted(columns[0], signals["coordinates"][turns, 0] - RADIUS)
        mismatches = np.full((len(signals), count), most_mismatch, np.float32)
        indices = np.full(mismatches.shape, -1, np.int32)
        C.nearest_templates(
            *(self.slopes, len(order), templates, columns, order, len(signals), signals[turns], firsts),
            *(RADIUS, enough, count, mismatches, indices),
        )
        back = np.argsort(turns)
        return mismatches[back], indices[back]
