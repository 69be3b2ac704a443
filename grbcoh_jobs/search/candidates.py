"""Candidates for a closer look: the scan's loud cells, paired across detectors in every slide at once."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.kernels import layouts
from grbcoh_jobs.search.bars import Bars
from grbcoh_jobs.search.gate import CLEAR_LEAD_SNR, Gate, Levels
from grbcoh_jobs.search.references import Group
from grbcoh_jobs.search.scan import Blocks, Slabs
from grbcoh_jobs.search.trials import Stretches

# Only a signal that outweighs all the noise of its block comes near to this, and is clipped between samples.
FULL_SCALE = 32000
# Templates that are scanned together share one reading of blocks that the cache cannot hold, and need room for maps.
MOST_TOGETHER, MAPS_BYTES, CACHED_BYTES = 16, 32 << 20, 1 << 19
# Templates that are handed on together: enough to hide Python's cost, and few enough for the bars to keep up.
BATCH_CELLS, LARGEST_BATCH = 1 << 27, 512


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
        margin_cells=max(int(np.abs(lags).max()), layouts.NEAR_FLANK_END),
        clear_lead_snr=CLEAR_LEAD_SNR,
    )


@dataclass(frozen=True)
class Candidates:
    """In order of template, with the gate's allowance for each template of the batch."""

    found: np.ndarray
    allowances: np.ndarray


class CandidateFinder:
    """For one set of stretches. The bars may rise at any time."""

    def __init__(self, stretches: Stretches, gate: Gate, gate_layout: layouts.Layout, bars: Bars) -> None:
        self._gate, self.gate_layout, cell = gate, gate_layout, gate.cell_samples
        # An arrival within an eighth of a cell of a cell's edge shows there nearly as well.
        lags = ((gate.lags + np.array([cell // 8, cell - 1 - cell // 8])) // cell).astype(np.int32)
        self._pairing = _pairing(stretches, lags, bars.on_grid)
        first, last = map(gate.cell_of, (-gate.reach - 1, self.gate_layout.trial_samples + gate.reach))
        self.blocks = blocks = Blocks(
            stretches, Slabs.covering(first, last + 1, self._pairing.margin_cells), FULL_SCALE
        )
        fitting = min(max(MAPS_BYTES // (2 * blocks.map_cells), 1), MOST_TOGETHER)
        self._together = 1 if blocks.slab_bytes <= CACHED_BYTES else fitting
        batch = min(BATCH_CELLS // (blocks.map_cells * blocks.layout.slabs), LARGEST_BATCH)
        self.batch, self._maps = max(batch // self._together, 1) * self._together, blocks.maps(self._together)
        self._find = kernels.Collector(kernels.find_candidates, layouts.CANDIDATE, (stretches.count + 64) * 1024)

    def with_bars(self, bars: Bars) -> CandidateFinder:
        """It shares the blocks."""
        finder = copy(self)
        finder._pairing = layouts.Pairing(**self._pairing.given | {"bar_snr": bars.on_grid})
        return finder

    def find(self, batch: Group, levels: Levels) -> Candidates:
        """For templates of the reference that ``blocks`` holds."""
        scanned = self.blocks.ratios(batch)
        allowances = self._gate.allowances(self.gate_layout, scanned, levels)
        templates = len(batch), scanned.ratios, scanned.midpoint_gains, allowances
        found = self._find(self.blocks.layout, self.gate_layout, self._pairing, *templates, self._together, self._maps)
        return Candidates(found.take(np.argsort(found["template"], kind="stable")), allowances)
