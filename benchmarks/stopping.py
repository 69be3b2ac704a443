"""What the stopping rule does with noise: a trial of a whole staged background is ranked as an on-source."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from grbcoh_jobs.background.depth import event_depth
from grbcoh_jobs.background.significance import significance
from grbcoh_jobs.background.stopping import is_known
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths

SAMPLED_TRIALS = 400


class StagedBackground:
    def __init__(self, run: Run) -> None:
        stored, self._analysis = run.files.read_arrays(paths.BACKGROUND_TRIALS), run.analysis
        self.triggers, self.sources, self.stage = stored["triggers"], stored["sources"], stored["stage"]
        self.statistic, self.last = stored["ranking_statistic"], int(stored["stage"].max())

    def ranked(self, row: int, stages: int) -> dict[str, Any]:
        """Against those trials of some stages that hold none of its data."""
        others = np.flatnonzero(np.all(self.sources[: np.sum(self.stage <= stages)] != self.sources[row], axis=1))
        analysis, sources, statistic = self._analysis, self.sources[others], float(self.statistic[row])
        depth = event_depth(self.triggers[row], sources, analysis.settings.search, is_staged=True).trials
        found = significance(statistic, self.statistic[others], sources, analysis.timeline.trials_per_block, depth)
        return asdict(found) | {"event": statistic > 0, "not_searched": None, "stages": stages}

    def stopped(self, row: int) -> dict[str, Any]:
        results = (self.ranked(row, stages) for stages in range(1, self.last + 1))
        return next(each for each in results if each["stages"] == self.last or is_known(each))

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the share of trials that each stands for: the loudest one by one, and ever fewer of the rest."""
        ends = np.unique(np.geomspace(1, len(self.statistic), SAMPLED_TRIALS).round().astype(int))
        sizes = np.diff(ends, prepend=0)
        return np.argsort(-self.statistic)[ends - 1 - sizes // 2], sizes / len(self.statistic)
