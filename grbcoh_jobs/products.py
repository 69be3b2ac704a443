"""Typed readers for what one kind of node leaves for the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from grbcoh_jobs import paths, streams
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.storage import RunFiles
from grbcoh_jobs.strain.drift import remove_drift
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
    def open(cls, folder: Path, outbox: Path | None = None) -> Run:
        analysis = Analysis.load(folder)
        return cls(analysis, replace(analysis.files(folder), outbox=outbox))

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

    def bank(self) -> np.ndarray:
        shared = self.analysis.shared_bank
        files = replace(self.files, run_id=shared.run_id) if shared else self.files
        return files.read_arrays(self.analysis.bank_file)["templates"]

    def network_inverse_psd(self, length_s: int) -> np.ndarray:
        """At multiples of ``1 / length_s`` Hz from 0; ``length_s`` is a multiple of 8."""
        inverse_psds = np.array([whitener.inverse_asd(length_s) ** 2 for whitener in self.whiteners])
        return self.network.combined_inverse_psd(self.sky_grid.points, inverse_psds)

    @cached_property
    def skips_long_slides(self) -> bool:
        """Whether the preliminary p-value was too dull for the long slides that were planned."""
        if self.analysis.settings.slides.long_if_p_below is None:
            return False
        return bool(self.files.read_json(paths.PRELIMINARY)["long_slides_skipped"])

    @cached_property
    def floor(self) -> float:
        """The least re-weighted SNR that counts; 0 if there is no floor."""
        has_floor = self.analysis.settings.search.empty_trial_share
        return float(self.files.read_json(paths.FLOOR)["floor"]) if has_floor else 0.0

    def search(
        self, bank_test_templates: np.ndarray, settings: SearchSettings, floor: float | None = None
    ) -> CoherentSearch:
        """With the run's own floor, unless another is given."""
        from grbcoh_jobs.search.engine import CoherentSearch

        floor = self.floor if floor is None else floor
        return CoherentSearch(self.network, self.sky_grid, self.whiteners, bank_test_templates, settings, floor)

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

    def off_source_whitened(self, start_gps: int, end_gps: int) -> list[TimeSeries]:
        """What the search filters for the background."""
        return self._without_drift(self.off_source_series("whitened", start_gps, end_gps))

    @cached_property
    def on_source_scales(self) -> list[float]:
        """For the on-source's whitened strain; 1 where following the drift sets its level afresh."""
        is_followed = bool(self.analysis.settings.conditioning.drift_window_s)
        stored = (self.files.read_arrays(paths.spectrum(ifo))["on_source_scale"] for ifo in self.analysis.ifos)
        return [1.0 if is_followed else scale for scale in stored]

    def on_source_strain(self, start_gps: int, end_gps: int) -> list[TimeSeries]:
        """With nothing erased. What comes of it must be sealed."""
        return [self.series(ifo, "strain", start_gps, end_gps) for ifo in self.analysis.ifos]

    def closed_whitened(self) -> list[TimeSeries]:
        """The on-source and its buffer, at the level that they have in the detectors."""
        start_gps, end_gps = self.analysis.timeline.closed_gps
        return [self.series(ifo, "whitened", int(start_gps) - 2, int(end_gps) + 1) for ifo in self.analysis.ifos]

    def on_source_whitened(self) -> list[TimeSeries]:
        """What the search filters for the on-source window."""
        whitened = self._without_drift(self.closed_whitened())
        for series, scale in zip(whitened, self.on_source_scales, strict=True):
            series.samples[:] *= scale
        return whitened

    def _without_drift(self, whitened: list[TimeSeries]) -> list[TimeSeries]:
        for series, whitener in zip(whitened, self.whiteners, strict=True):
            remove_drift(series, whitener, self.analysis.settings.conditioning.drift_window_s)
        return whitened

    def on_source_event(self) -> np.void:
        """The loudest on-source trigger, or zeros. Only nodes of an open box may ask."""
        found = streams.sealed_events(self.analysis).read(self.files)
        return found["triggers"][0]

    def injections(self, set_name: str) -> tuple[np.ndarray, np.ndarray]:
        """A set's injections, and what the search made of each."""
        results = self.files.read_arrays(paths.injection_results(set_name))
        return results["injections"], results["recovered"]
