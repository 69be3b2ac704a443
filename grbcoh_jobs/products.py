"""Typed readers for what one kind of node leaves for the others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.storage import RunFiles
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

if TYPE_CHECKING:
    from grbcoh_jobs.search.engine import CoherentSearch
    from grbcoh_jobs.settings import SearchSettings
    from grbcoh_jobs.sky.grid import SkyGrid
    from grbcoh_jobs.sky.network import Network


@dataclass(frozen=True)
class Run:
    """A run folder, as a job sees it."""

    analysis: Analysis
    files: RunFiles

    @classmethod
    def open(cls, folder: Path) -> Run:
        analysis = Analysis.load(folder)
        return cls(analysis, analysis.files(folder))

    @cached_property
    def network(self) -> Network:
        from grbcoh_jobs.sky.network import Network

        return Network.at(self.analysis.ifos, self.analysis.trigger.gps)

    @cached_property
    def sky_grid(self) -> SkyGrid:
        from grbcoh_jobs.sky.grid import SkyGrid

        sky = self.files.read_arrays(paths.SKY)
        return SkyGrid(sky["points"], float(sky["refine_radius_rad"]))

    @cached_property
    def whiteners(self) -> list[Whitener]:
        rate_hz = self.analysis.settings.search.sample_rate_hz
        return [
            Whitener(self.files.read_arrays(paths.spectrum(ifo))["whitening_taps"], rate_hz)
            for ifo in self.analysis.ifos
        ]

    def search(self, bank_test_templates: np.ndarray, settings: SearchSettings) -> CoherentSearch:
        from grbcoh_jobs.search.engine import CoherentSearch

        return CoherentSearch(self.network, self.sky_grid, self.whiteners, bank_test_templates, settings)

    def series(self, ifo: str, dataset: str, start_gps: int, end_gps: int) -> TimeSeries:
        """Part of a detector's conditioned ``strain`` or ``whitened`` strain, with zeros beyond the span."""
        rate_hz = self.analysis.settings.search.sample_rate_hz
        with self.files.open_arrays(paths.conditioned(ifo)) as file:
            first, count = (start_gps - int(file["start_gps"][()])) * rate_hz, (end_gps - start_gps) * rate_hz
            stored = file[dataset][max(first, 0) : max(first + count, 0)]
        return TimeSeries(padded_slice(stored, min(first, 0), count), start_gps, rate_hz)

    def off_source_series(self, dataset: str, start_gps: int, end_gps: int) -> list[TimeSeries]:
        """The same for all detectors, with the on-source erased."""
        from grbcoh_jobs.strain.conditioning import erase_on_source

        all_series = [self.series(ifo, dataset, start_gps, end_gps) for ifo in self.analysis.ifos]
        for series in all_series:
            erase_on_source(series, self.analysis.timeline)
        return all_series

    def injections(self, set_name: str) -> tuple[np.ndarray, np.ndarray]:
        """A set's injections, and what the search made of each."""
        results = self.files.read_arrays(paths.injection_results(set_name))
        return results["injections"], results["recovered"]
