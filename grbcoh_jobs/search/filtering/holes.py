"""What gates, down-weighted pixels and the data's ends leave of each template. It is Eq. (2).

Shares are of a template's squared norm. They are followed in cells of frequency, each about 2% wide.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from grbcoh_jobs.bank.waveforms import PHASING_ORDERS
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.ratios import knot_interpolation
from grbcoh_jobs.search.filtering.references import Band, Reference
from grbcoh_jobs.search.trials import Stretches
from grbcoh_jobs.strain.series import Hole, TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

# Every cell has at least one bin.
CELL_BINS = np.maximum(
    np.round(np.geomspace(8, 2048, C.TRACK_CELLS + 1) * C.BINS_PER_HZ), 8 * C.BINS_PER_HZ + np.arange(C.TRACK_CELLS + 1)
).astype(np.int32)
CELL_EDGES_HZ = (CELL_BINS - 0.5) / C.BINS_PER_HZ
CELLS_HZ = (CELL_EDGES_HZ[1:] + CELL_EDGES_HZ[:-1]) / 2
# Nothing looks farther than this from a trial.
REACH_MARGIN_S = 4
# Longer than any series.
FOREVER_S = 1e6


def cell_shares(frequencies_hz: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """From powers shaped (..., frequency) to shares shaped (..., cell)."""
    below = np.pad(np.cumsum(powers, axis=-1, dtype=float), [(0, 0)] * (powers.ndim - 1) + [(1, 0)])
    at_edges = below[..., np.searchsorted(frequencies_hz, CELL_EDGES_HZ)]
    return (np.diff(at_edges) / below[..., -1:]).astype(np.float32, order="C")


@dataclass(frozen=True)
class LeadTables:
    """The time before the merger at each edge of the cells is a slope of the phase.

    ``of_series`` (order, edge) gives a reference's. A template adds ``weights`` (edge, 4) times its cycles at four
    knots from ``knots`` (edge) on.
    """

    of_series: np.ndarray
    knots: np.ndarray
    weights: np.ndarray


@cache
def lead_tables(band: Band) -> LeadTables:
    hz, exponents = np.clip(CELL_EDGES_HZ, *band.knots_hz[[0, -1]]), (np.arange(PHASING_ORDERS)[:, None] - 5) / 3
    knots = knot_interpolation(band.knots_hz, hz)[0]
    powers = (band.knots_hz[knots[:, None] + np.arange(4)] / hz[:, None] - 1)[..., None] ** np.arange(4)
    weights = np.linalg.inv(powers)[:, 1] / hz[:, None]
    return LeadTables(-exponents * hz ** (exponents - 1), knots.astype(np.int32), weights.astype(np.float32, order="C"))


def _gaps(series: TimeSeries) -> list[tuple[float, float, bool]]:
    """In order, in seconds from the series' start. Those that overlap are joined."""
    whole = (each for each in series.weighting.holes if each.is_gap)
    spans = [(each.start_gps - series.start_gps, each.end_gps - series.start_gps, each.is_inpainted) for each in whole]
    joined = [(-FOREVER_S, 0.0, False)]
    for start_s, end_s, is_inpainted in sorted([*spans, (series.end_gps - series.start_gps, FOREVER_S, False)]):
        if start_s > joined[-1][1]:
            joined.append((start_s, min(end_s, FOREVER_S), is_inpainted))
        elif end_s > joined[-1][1]:
            joined[-1] = joined[-1][0], min(end_s, FOREVER_S), is_inpainted
    return joined


def _removed_in_cells(hole: Hole) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a hole reaches, and the shares that it removed there; shaped (cell, frame)."""
    if hole.pixels is None:
        cells = np.flatnonzero((hole.low_hz <= CELLS_HZ) & (hole.high_hz > CELLS_HZ))
        return cells, np.full((len(cells), 1), hole.removed)
    # A pixel's share falls to 0 at the middle of its neighbours in frequency.
    places = (CELLS_HZ - hole.low_hz) / (hole.high_hz - hole.low_hz) * hole.pixels.shape[1] + 0.5
    cells, padded = (
        np.flatnonzero((places > 0) & (places < hole.pixels.shape[1] + 1)),
        np.pad(hole.pixels.T, 1)[:, 1:-1],
    )
    below, past = np.divmod(places[cells, None], 1)
    rows = below[:, 0].astype(int)
    return cells, padded[rows] * (1 - past) + padded[rows + 1] * past


class Holes:
    """Those of all the series of some stretches, as the kernels take them. They follow one reference at a time."""

    def __init__(self, stretches: Stretches, whiteners: Sequence[Whitener], delays_s: np.ndarray) -> None:
        self._stretches, gaps, patches, sums, stored = stretches, [], [], [np.zeros(0)], 0
        # For searching, all series lie on one line of time.
        spans_s: tuple[list[tuple[float, float]], ...] = [], []
        times_s, self._trials_s = np.zeros((2, stretches.detectors, stretches.count))
        for index, (detector, excerpt) in enumerate(np.ndindex(stretches.detectors, len(stretches.whitened))):
            series, origin_s = stretches.whitened[excerpt][detector], 4 * FOREVER_S * index
            first_s = stretches.starts_gps[excerpt] - series.start_gps + delays_s[detector]
            inside = stretches.excerpts == excerpt
            times_s[detector, inside] = first_s + stretches.offsets_s[inside]
            self._trials_s[detector, inside] = origin_s + times_s[detector, inside]
            gaps += (own := _gaps(series))
            spans_s[0].extend((origin_s + start_s, origin_s + end_s) for start_s, end_s, _ in own)
            partial = (each for each in series.weighting.holes if not each.is_gap)
            for hole in sorted(partial, key=lambda each: each.start_gps):
                cells, removed = _removed_in_cells(hole)
                if len(cells):
                    start_s, lasts_s = hole.start_gps - series.start_gps, hole.end_gps - hole.start_gps
                    frames = removed.shape[1]
                    patches.append((start_s, lasts_s / frames, frames, cells[0], cells[-1] + 1, stored))
                    sums.append(np.pad(np.cumsum(removed, axis=1, dtype=float), ((0, 0), (1, 0))).ravel())
                    stored += len(sums[-1])
                    spans_s[1].append((origin_s + start_s, origin_s + start_s + lasts_s))
        self._spans_s = [np.maximum.accumulate(np.reshape(each, (-1, 2))).T.copy() for each in spans_s]
        widening_s = np.zeros((stretches.detectors, C.TRACK_CELLS), np.float32)
        if any(is_inpainted for *_, is_inpainted in gaps):
            widening_s[:] = [np.interp(CELLS_HZ, *each.causal_delays_s) for each in whiteners]
        self._in_reach = np.zeros((stretches.detectors, stretches.count, 2, 2), np.int32)
        self.layout = C.Holes(
            gaps=np.array(gaps, C.Gap),
            patches=np.array(patches, C.Patch),
            removed_sums=np.concatenate(sums),
            in_reach=self._in_reach,
            trial_times_s=times_s,
            cell_bins=CELL_BINS,
            widening_s=widening_s,
            detectors=stretches.detectors,
            trials=stretches.count,
            gap_count=len(gaps),
            patch_count=len(patches),
            sum_count=stored,
        )
        self.any_in_reach, self.reference_leads_s = False, np.zeros(C.TRACK_CELLS + 1, np.float32)

    def follow(self, reference: Reference) -> None:
        trials_s = self._trials_s
        earliest_s, latest_s = trials_s - reference.longest_template_s, trials_s + self._stretches.duration_s
        for kind, (starts_s, ends_s) in enumerate(self._spans_s):
            self._in_reach[..., kind, 0] = np.searchsorted(ends_s, earliest_s - REACH_MARGIN_S)
            self._in_reach[..., kind, 1] = np.searchsorted(starts_s, latest_s + REACH_MARGIN_S)
        self.any_in_reach = bool(np.any(self._in_reach[..., 0] < self._in_reach[..., 1]))
        self.reference_leads_s[:] = np.einsum("k,ke->e", reference.series, lead_tables(reference.band).of_series)

    def counted_shares(
        self, leads_s: np.ndarray, shares: np.ndarray, detector: int, trials: np.ndarray, times_s: np.ndarray
    ) -> np.ndarray:
        """The shares that normalise a chirp's SNR, if it merges at ``times_s`` into ``trials``, which are shaped alike.

        The chirp passes the cells' edges ``leads_s`` before its merger, and has ``shares`` in them.
        """
        counted, places = np.empty(len(trials), np.float32), (trials.astype(np.int64), times_s.astype(float))
        C.counted_shares(self.layout, leads_s, shares, detector, len(trials), *places, counted)
        return counted
