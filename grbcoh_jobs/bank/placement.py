"""Placing a non-spinning bank: a hexagonal lattice inside the mass region, then a sweep that covers its edges."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from grbcoh_jobs.bank.metric import FlatMetric
from grbcoh_jobs.settings import BankSettings

# The region is a curved sheet; a slightly tight lattice leaves no pinholes where it tilts.
LATTICE_MISMATCH_FRACTION = 0.94
PROBES_PER_TEMPLATE = 60
NEWTON_STEPS = 6


def _sample_region(region: BankSettings, count: int) -> np.ndarray:
    """Evenly spread mass pairs, heavier first, a tenth of them on each edge of the region."""
    plastic_number = 1.324717957244746
    unit = np.arange(count)[:, None] / plastic_number ** np.array([1, 2]) % 1
    for edge, (axis, end) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        unit[edge::10, axis] = end
    unit[:4] = [[0, 0], [0, 1], [1, 0], [1, 1]]

    def between(low: np.ndarray | float, high: np.ndarray | float, fraction: np.ndarray) -> np.ndarray:
        return 1 / (fraction / high + (1 - fraction) / low)  # templates crowd at low mass

    mass2 = between(region.mass2_min, region.heaviest_mass2, unit[:, 0])
    lightest = np.maximum(mass2, region.mass1_min)
    heaviest = np.minimum(region.mass1_max, region.total_mass_max - mass2)
    return np.column_stack([lightest * (heaviest / lightest) ** unit[:, 1], mass2])


def _is_inside(region: BankSettings, masses: np.ndarray) -> np.ndarray:
    mass1, mass2 = masses.T
    first = (np.maximum(mass2, region.mass1_min) <= mass1) & (mass1 <= region.mass1_max)
    return first & (region.mass2_min <= mass2) & (mass2 <= region.mass2_max) & (mass1 + mass2 <= region.total_mass_max)


def _nearest_lattice_points(plane: np.ndarray, radius: float) -> np.ndarray:
    """A hexagonal lattice is two interleaved rectangular ones."""
    cell = radius * np.array([np.sqrt(3), 3])
    even, odd = np.round(plane / cell) * cell, (np.floor(plane / cell) + 0.5) * cell
    even_is_nearer = np.sum((plane - even) ** 2, axis=1) <= np.sum((plane - odd) ** 2, axis=1)
    return np.where(even_is_nearer[:, None], even, odd)


def _solve_for_masses(metric: FlatMetric, masses: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Newton's method, from nearby masses to those whose first two coordinates are ``targets``."""
    for _ in range(NEWTON_STEPS):
        here = metric.coordinates(masses)[:, :2]
        slopes = [(metric.coordinates(masses * (1 + 1e-7 * axis))[:, :2] - here) / 1e-7 for axis in np.eye(2)]
        step = np.einsum("nij,nj->ni", np.linalg.pinv(np.stack(slopes, axis=-1)), targets - here)
        masses = masses * np.exp(step * (0.2 / np.maximum(np.abs(step).max(axis=1, keepdims=True), 0.2)))
    return np.sort(masses, axis=1)[:, ::-1]


def _lattice(
    metric: FlatMetric, region: BankSettings, probes: np.ndarray, coordinates: np.ndarray, radius: float
) -> np.ndarray:
    targets = _nearest_lattice_points(coordinates[:, :2], radius)
    by_distance = np.argsort(np.sum((coordinates[:, :2] - targets) ** 2, axis=1), kind="stable")
    nearest = by_distance[np.unique(targets[by_distance] @ [1, 1j], return_index=True)[1]]
    masses = _solve_for_masses(metric, probes[nearest], targets[nearest])
    missed_by = np.linalg.norm(metric.coordinates(masses)[:, :2] - targets[nearest], axis=1)
    return masses[(missed_by < 0.02 * radius) & _is_inside(region, masses)]


def _cover(coordinates: np.ndarray, uncovered: np.ndarray, radius: float) -> list[int]:
    """Sweep along the widest axis, covering the first bare probe with the neighbour that covers the most."""
    tree, chosen = KDTree(coordinates), []
    for probe in np.flatnonzero(uncovered)[np.argsort(coordinates[uncovered, 0], kind="stable")]:
        if not uncovered[probe]:
            continue
        options = np.array(tree.query_ball_point(coordinates[probe], 0.999 * radius, return_sorted=True))
        options = options[:: len(options) // 60 + 1]
        near = np.array(tree.query_ball_point(coordinates[probe], 2 * radius))
        near = near[uncovered[near]]
        covers = np.sum((coordinates[options, None] - coordinates[near]) ** 2, axis=-1) <= radius**2
        best = np.argmax(covers.sum(axis=1))
        uncovered[near[covers[best]]] = False
        chosen.append(options[best])
    return chosen


def place_templates(region: BankSettings, frequencies_hz: np.ndarray, inverse_psd: np.ndarray) -> np.ndarray:
    """Mass pairs, shaped (n, 2), that cover the region to ``region.min_match`` in this noise."""
    radius = np.sqrt(1 - region.min_match)
    lattice_radius = radius * np.sqrt(LATTICE_MISMATCH_FRACTION)
    probes = _sample_region(region, 50_000)
    metric = FlatMetric.for_noise(frequencies_hz, inverse_psd, probes)
    cells = len(np.unique(_nearest_lattice_points(metric.coordinates(probes)[:, :2], lattice_radius) @ [1, 1j]))
    probes = _sample_region(region, max(2000, PROBES_PER_TEMPLATE * cells))
    coordinates = metric.coordinates(probes)

    lattice = _lattice(metric, region, probes, coordinates, lattice_radius)
    uncovered = np.ones(len(probes), bool)
    if len(lattice):
        uncovered = KDTree(metric.coordinates(lattice)).query(coordinates)[0] > radius
    return np.concatenate([lattice, probes[_cover(coordinates, uncovered, radius)]])
