"""The matched filter of a bank, reference by reference."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from grbcoh_jobs.search.filtering.filter import ReferenceFilter, SuperposedFilter
from grbcoh_jobs.search.filtering.references import Group, Reference
from grbcoh_jobs.search.filtering.series import SeriesTables, TemplateSeries, Workspace
from grbcoh_jobs.search.trials import Stretches, Superposed
from grbcoh_jobs.strain.whitening import Whitener


class NoiseTables:
    """What the filters need of one network's noise, whatever the data. ``for_band`` gives a band's `SeriesTables`."""

    def __init__(self, whiteners: Sequence[Whitener]) -> None:
        self.whiteners, self.for_band = whiteners, cache(partial(SeriesTables, whiteners=whiteners))


class Filters:
    """The exact SNRs of templates in some stretches of data. ``delays_s`` (detector,) are those from the geocentre."""

    def __init__(self, stretches: Stretches, noise: NoiseTables, delays_s: np.ndarray, chisq_bins: int = 2) -> None:
        self.stretches, self._noise, self._chisq_bins = stretches, noise, chisq_bins
        self.references = (
            SuperposedFilter(stretches, noise.whiteners, delays_s)
            if isinstance(stretches, Superposed)
            else ReferenceFilter(stretches, noise.whiteners, delays_s)
        )
        self._workspace = Workspace(self.references.rate_hz)

    def load(self, reference: Reference) -> None:
        """Filter the data with a reference. The series of the last one's templates are then void."""
        self.tables = self._noise.for_band(reference.band)
        self.references.run(reference)
        self._workspace.forget_series()

    def series(self, batch: Group) -> TemplateSeries:
        """For templates of the reference that is loaded."""
        return TemplateSeries(batch, self.references, self.tables, self._workspace, self._chisq_bins)
