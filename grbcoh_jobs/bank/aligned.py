"""Placing an aligned-spin bank: random probes are covered, in ever larger batches, until few new ones are bare."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.placement import cover
from grbcoh_jobs.bank.region import draw_probes
from grbcoh_jobs.settings import BankSettings, SearchSettings

FIRST_BATCH = 3000
PROBES_PER_TEMPLATE = 5
BARE_SHARE = 0.006


def place_aligned(
    region: BankSettings,
    band: tuple[float, float],
    search: SearchSettings,
    frequencies_hz: np.ndarray,
    inverse_psd: np.ndarray,
) -> np.ndarray:
    """Templates that cover one band of chirp mass to ``region.min_match`` in this noise."""
    rng, radius = np.random.default_rng(0), np.sqrt(1 - region.min_match)
    probes = draw_probes(region, band, search.f_low_hz, FIRST_BATCH, rng)
    if not len(probes):
        return probes
    embedding = Embedding(frequencies_hz, inverse_psd, probes)
    bank, placed, bare_share = probes[:0], embedding.coordinates(probes[:1])[:0], 1.0
    while bare_share > BARE_SHARE and len(probes):
        coordinates = embedding.coordinates(probes)
        is_bare = np.isinf(KDTree(placed).query(coordinates, distance_upper_bound=radius)[0])
        chosen, bare_share = cover(coordinates, is_bare.copy(), radius), is_bare.mean()
        bank, placed = np.append(bank, probes[chosen]), np.concatenate([placed, coordinates[chosen]])
        probes = draw_probes(region, band, search.f_low_hz, max(FIRST_BATCH, PROBES_PER_TEMPLATE * len(bank)), rng)
    return bank
