"""Adding precessing templates where an aligned-spin bank falls short, the most useful first."""

from __future__ import annotations

import heapq

import numpy as np

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.nearness import Sketcher
from grbcoh_jobs.bank.precessing_signals import as_templates, draw_to_cover
from grbcoh_jobs.settings import BankSettings, SearchSettings

# Signals are drawn from the whole region, so a template must earn the same share of it in every band. Rounds double.
FIRST_ROUND, LARGEST_ROUND, ALL_ROUNDS = 4000, 256_000, 4_000_000
# A band is done when so few of its signals are bare.
BARE_SHARE = 0.03
# A template must cover this many of the signals, besides the one that it was.
LEAST_COVERED = 1
# The share of the allowed mismatch that the estimate may use. The rest is for the search's steps, and other models.
ESTIMATE_SHARE = 0.85
TYPICAL, RIVALS = 3000, 24


def _greedy_cover(covering: np.ndarray, least: int) -> tuple[list[int], np.ndarray]:
    """Each row lists the rows that cover it, padded with -1. Returns those chosen, and which rows stay bare.

    >>> _greedy_cover(np.array([[0, 1], [1, -1], [1, 2], [3, -1]]), 2)
    ([1], array([False, False, False,  True]))
    """
    rows, columns = np.nonzero(covering >= 0)
    order = np.argsort(covering[rows, columns], kind="stable")
    covered, starts = rows[order], np.searchsorted(covering[rows, columns][order], np.arange(len(covering) + 1))
    queue = [(-count, row) for row, count in enumerate(np.diff(starts).tolist()) if count >= least]
    heapq.heapify(queue)
    chosen, is_bare = [], np.ones(len(covering), bool)
    while queue:
        claimed, row = heapq.heappop(queue)
        own = covered[starts[row] : starts[row + 1]]
        if (count := int(np.count_nonzero(is_bare[own]))) == -claimed:
            chosen.append(row)
            is_bare[own] = False
        elif count >= least:
            heapq.heappush(queue, (-count, row))
    return chosen, is_bare


def _probes(region: BankSettings, band: tuple[float, float], f_low_hz: float, count: int, seed: int) -> np.ndarray:
    return draw_to_cover(region, f_low_hz, count, np.random.default_rng([1, seed]), band)


def place_precessing(
    region: BankSettings,
    band: tuple[float, float],
    aligned: np.ndarray,
    search: SearchSettings,
    frequencies_hz: np.ndarray,
    inverse_psd: np.ndarray,
) -> np.ndarray:
    """For one band of chirp mass, and its ``aligned`` templates. Signals that too few others are like stay bare."""
    typical = as_templates(_probes(region, band, search.f_low_hz, LARGEST_ROUND, 0)[:TYPICAL])
    if len(typical) < 2 or not len(aligned):
        return typical[:0]
    sketch = Sketcher(Embedding(frequencies_hz, inverse_psd, typical))
    allowed = ESTIMATE_SHARE * (1 - region.min_match)
    placed, added = sketch(aligned), [typical[:0]]
    waiting, waiting_sketches, drawn, count = typical[:0], placed[:0], 0, FIRST_ROUND
    while drawn < ALL_ROUNDS:
        probes = _probes(region, band, search.f_low_hz, count, drawn + 1)
        sketches = sketch(templates := as_templates(probes), probes["inclination_rad"])
        is_bare = sketch.nearest(sketches, placed, 1, allowed, allowed)[1][:, 0] < 0
        if len(probes) >= FIRST_ROUND / 4 and is_bare.mean() < BARE_SHARE:
            break
        waiting = np.append(waiting, templates[is_bare])
        waiting_sketches = np.append(waiting_sketches, sketches[is_bare])
        _, covering = sketch.nearest(waiting_sketches, waiting_sketches, RIVALS, allowed)
        chosen, left = _greedy_cover(covering, 1 + LEAST_COVERED)
        added.append(waiting[chosen])
        placed = np.append(placed, waiting_sketches[chosen])
        waiting, waiting_sketches = waiting[left], waiting_sketches[left]
        drawn, count = drawn + count, min(2 * count, LARGEST_ROUND)
    return np.concatenate(added)
