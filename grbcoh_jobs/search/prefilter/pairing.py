"""Candidates for an exact look: the scan's loud cells, paired across the detectors in every slide at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from grbcoh_jobs.kernels import C, Collector
from grbcoh_jobs.search.filtering.references import Reference
from grbcoh_jobs.search.filtering.series import TemplateSeries
from grbcoh_jobs.search.prefilter.allowances import allowances, delay_tiers, spread_patterns, weak_detectors
from grbcoh_jobs.search.prefilter.levels import Aim
from grbcoh_jobs.search.prefilter.scan import BlockLayout, Scanner
from grbcoh_jobs.search.ranking.peaks import Candidates, PeakFinder

# These change only the speed. Templates that are scanned together share one reading of blocks that the cache cannot
# hold, and need room for maps. A batch is large enough to hide Python's cost, and small enough for thresholds to rise.
MOST_TOGETHER, MAPS_BYTES, CACHED_BYTES = 16, 32 << 20, 1 << 19
BATCH_CELLS, LARGEST_BATCH = 1 << 27, 512
# Only a signal that outweighs all the noise of its block comes near to this, and is clipped between samples.
FULL_SCALE = 32000


def _pairing(sources: np.ndarray, stretches: int, lag_samples: np.ndarray, cell_samples: int) -> Any:
    """For ``sources`` (row, detector) and the `delay_tiers`."""
    # An arrival within an eighth of a cell of a cell's edge shows there nearly as well.
    lags = (lag_samples + np.array([cell_samples // 8, cell_samples - 1 - cell_samples // 8])) // cell_samples
    by_detector, halves = sources.T, 1 + (stretches > 1 << 16)
    rows = np.argsort(by_detector, axis=1, kind="stable")
    starts = [np.searchsorted(own, np.arange(stretches + 1)) for own in np.take_along_axis(by_detector, rows, 1)]
    rows = np.pad(rows, ((0, 0), (0, C.PADDING)))
    partners = by_detector[:, rows].swapaxes(0, 1)
    return C.Pairing(
        starts=np.array(starts, np.int32),
        rows=rows.astype(np.int32, order="C"),
        partners=np.array([partners >> 16 * half for half in range(halves)]).astype(np.uint16, order="C"),
        lags=lags.astype(np.int32),
        halves=halves,
        tiers=len(lags),
        detectors=len(by_detector),
        trials=stretches,
        row_count=len(sources),
        margin_cells=max(int(np.abs(lags).max()), C.NEAR_FLANK_END),
    )


class Prefilter:
    """A `CandidateFinder` that looks only where the scan's estimates leave room for a trigger."""

    def __init__(self, finder: PeakFinder, aim: Aim) -> None:
        self._aim, self._filters, self._rows, sky = aim, finder.filters, finder.rows, finder.sky
        stretches, (tier_lags, tier_penalties) = finder.filters.stretches, delay_tiers(sky, aim.tuning)
        self._patterns, self._kept_roots = spread_patterns(sky, aim.tuning), np.ones_like(finder.weights.levels)
        self._offsets_s = finder.weights.offsets_s
        self._layout = C.Prefilter(
            rows=finder.rows,
            tuning=[[getattr(aim.tuning, name) for name in C.Tuning.names]],
            patterns=self._patterns[0],
            pattern_penalties=self._patterns[1],
            pattern_count=len(self._patterns[1]),
            kept_roots=self._kept_roots,
            is_whole=True,
            tier_lags=tier_lags,
            tier_penalties=tier_penalties,
            tiers=len(tier_lags),
        )
        self._pairing = _pairing(stretches.sources, stretches.count, tier_lags, finder.rows.cell_samples)
        self._unscanned = weak_detectors(sky, aim.tuning) if aim.settings.ranks_by_odds else []
        blocks = BlockLayout.covering(finder.cells, self._pairing.margin_cells)
        self._scanner = Scanner(stretches, blocks, FULL_SCALE, self._unscanned)
        self._together, self.batch_size = self._batch_sizes()
        self._maps = self._scanner.maps(self._together)
        self._find = Collector(C.find_candidates, C.Candidate, (stretches.count + 64) * 1024)

    def _batch_sizes(self) -> tuple[int, int]:
        scanner = self._scanner
        fitting = min(max(MAPS_BYTES // (2 * scanner.map_cells), 1), MOST_TOGETHER)
        together = 1 if scanner.block_bytes <= CACHED_BYTES else fitting
        batch = min(BATCH_CELLS // (scanner.map_cells * scanner.layout.blocks), LARGEST_BATCH)
        return together, max(batch // together, 1) * together

    def follow(self, reference: Reference) -> None:
        kept = self._scanner.load(self._filters)
        self._layout.is_whole = bool(np.all(kept.shares == 1))
        if not self._layout.is_whole:
            self._kept_roots[:] = np.sqrt(kept.at(self._offsets_s))

    def find(self, series: TemplateSeries, thresholds: np.ndarray) -> Iterator[Candidates]:
        batch, aim, scanned = series.group, self._aim, self._scanner.ratios(series.group)
        # Where the weights are far from the spectra's, the patterns lose quiet triggers. The odds count those little.
        patterns_hold = aim.settings.ranks_by_odds or (self._rows.is_steady and self._layout.is_whole)
        patterns = self._patterns if patterns_hold and self._layout.pattern_count else None
        allowed = allowances(scanned, aim.levels(batch), patterns, self._rows.single_snr, self._unscanned, aim.tuning)
        found = self._find(
            *(self._scanner.layout, self._layout, self._pairing, thresholds),
            *(len(batch), scanned.ratios, scanned.midpoint_gains, allowed, self._together, self._maps),
        )
        if len(found):
            checks = C.Checks(prefilter=self._layout, allowances=allowed, templates=len(batch))
            yield Candidates(found.take(np.argsort(found["template"], kind="stable")), checks)
