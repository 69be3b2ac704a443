"""Typed readers for what one kind of node leaves for the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from grbcoh_jobs import streams
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.migrations import upgraded_spectrum
from grbcoh_jobs.store.storage import RunFiles
from grbcoh_jobs.strain.series import Hole, Interval, TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

if TYPE_CHECKING:
    from grbcoh_jobs.bank.chirps import ChirpRecogniser
    from grbcoh_jobs.search.engine import CoherentSearch
    from grbcoh_jobs.search.ranking.by_odds import OddsModel
    from grbcoh_jobs.settings import BankSettings, Ifo, SearchSettings
    from grbcoh_jobs.sky.grid import SkyGrid
    from grbcoh_jobs.sky.network import Network

# A gate that the on-source caused starts no later than this after it.
GATES_REACH_S = 6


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
        grid, settings = SkyGrid(sky["points"], float(sky["refine_radius_rad"])), self.analysis.settings
        if settings.search.ranks_by_odds and len(grid.points) > 1:
            return grid.weighted_by(sky["samples"], self.network, settings.sky.timing_tolerance_s)
        return grid

    @cached_property
    def sky_samples(self) -> np.ndarray:
        """Directions drawn from the burst's localisation."""
        return self.files.read_arrays(paths.SKY)["samples"]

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

    def region_of(self, bank: np.ndarray) -> BankSettings:
        """Of the run's own bank."""
        from grbcoh_jobs.bank.region import region_around

        settings = self.analysis.settings.bank
        return region_around(bank, settings) if self.analysis.bank_file == paths.USER_BANK else settings

    def network_inverse_psd(self, length_s: int) -> np.ndarray:
        """At multiples of ``1 / length_s`` Hz from 0; ``length_s`` is a multiple of 8."""
        inverse_psds = np.array([whitener.inverse_asd(length_s) ** 2 for whitener in self.whiteners])
        return self.network.combined_inverse_psd(self.sky_grid.points, inverse_psds)

    def network_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies across the search's band, and that inverse PSD at them."""
        length_s = 8
        bins = np.array(self.analysis.settings.search.band_bins(length_s))
        return bins / length_s, self.network_inverse_psd(length_s)[bins]

    @cached_property
    def skips_long_slides(self) -> bool:
        """Whether the preliminary p-value was too dull for the long slides that were planned."""
        if self.analysis.settings.slides.long_if_p_below is None:
            return False
        return bool(self.files.read_json(paths.PRELIMINARY)["long_slides_skipped"])

    @cached_property
    def floor(self) -> float:
        """The least statistic that counts; 0 if there is no floor."""
        has_floor = self.analysis.settings.search.empty_trial_share
        return float(self.files.read_json(paths.FLOOR)["floor"]) if has_floor else 0.0

    @cached_property
    def prior_odds(self) -> OddsModel | None:
        """Without what is measured on triggers. None if the run does not rank by odds."""
        from grbcoh_jobs.search.ranking.by_odds import OddsModel

        if not (settings := self.analysis.settings).search.ranks_by_odds:
            return None
        terms = self.files.read_arrays(paths.TEMPLATE_PRIOR)["template_terms"]
        return OddsModel(terms, inclination_max_deg=settings.population.inclination_max_deg)

    @cached_property
    def odds(self) -> OddsModel | None:
        from grbcoh_jobs.search.ranking.by_odds import Tails

        if (model := self.prior_odds) is None:
            return None
        timeline = self.analysis.timeline
        fits = (self.files.read_arrays(paths.noise_fit(ifo)) for ifo in self.analysis.ifos)
        tails = [
            Tails(timeline.first_trial_gps, timeline.trial_s, fit["classes"], fit["knees"], fit["slopes"])
            for fit in fits
        ]
        return replace(model, tails=tails)

    def search(self, bank_test_templates: np.ndarray, settings: SearchSettings) -> CoherentSearch:
        """With the run's floor."""
        from grbcoh_jobs.search.engine import CoherentSearch

        search = CoherentSearch(
            self.network, self.sky_grid, self.whiteners, bank_test_templates, settings, 0, self.odds
        )
        sky_credit = self.files.read_json(paths.FLOOR)["sky_credit"] if self.floor and self.odds else None
        return search.with_floor(self.floor, sky_credit)

    def series(self, ifo: str, dataset: str, start_gps: int, end_gps: int) -> TimeSeries:
        """Part of a detector's conditioned ``strain`` or ``whitened`` strain, with zeros beyond the span."""
        rate_hz = self.analysis.settings.search.sample_rate_hz
        with self.files.open_arrays(self.analysis.conditioned_file(ifo, dataset)) as file:
            first, count = (start_gps - int(file["start_gps"][()])) * rate_hz, (end_gps - start_gps) * rate_hz
            stored = file[dataset][max(first, 0) : max(first + count, 0)]
        return TimeSeries(padded_slice(stored, min(first, 0), count), start_gps, rate_hz)

    def off_source_series(
        self, dataset: str, start_gps: int, end_gps: int, ifos: Sequence[Ifo] = ()
    ) -> list[TimeSeries]:
        """The same for some detectors or all, with the on-source erased."""
        from grbcoh_jobs.strain.conditioning import erase_on_source

        all_series = [self.series(ifo, dataset, start_gps, end_gps) for ifo in ifos or self.analysis.ifos]
        for series in all_series:
            erase_on_source(series, self.analysis.timeline)
        return all_series

    def off_source_whitened(self, start_gps: int, end_gps: int, ifos: Sequence[Ifo] = ()) -> list[TimeSeries]:
        """What the search filters for the background."""
        timeline = self.analysis.timeline
        # Nor may the gates that the on-source caused reach it, through the detectors' weights.
        unseen_gps = timeline.closed_gps[0], timeline.on_source_start_gps + timeline.trial_s + GATES_REACH_S
        return self._levelled(self.off_source_series("whitened", start_gps, end_gps, ifos), ifos, unseen_gps)

    @cached_property
    def on_source_scales(self) -> list[float]:
        """For the on-source's whitened strain, once it is levelled."""
        from grbcoh_jobs.strain.levelling import scale_left

        stored = (self.files.read_arrays(paths.spectrum(ifo))["on_source_scale"] for ifo in self.analysis.ifos)
        return [scale_left(scale, self.analysis.settings.conditioning) for scale in stored]

    def on_source_strain(self, start_gps: int, end_gps: int) -> list[TimeSeries]:
        """With nothing erased. What comes of it must be sealed."""
        return [self.series(ifo, "strain", start_gps, end_gps) for ifo in self.analysis.ifos]

    def closed_whitened(self) -> list[TimeSeries]:
        """The on-source and its buffer, at the level that they have in the detectors."""
        start_gps, end_gps = self.analysis.timeline.closed_gps
        return [self.series(ifo, "whitened", int(start_gps) - 2, int(end_gps) + 1) for ifo in self.analysis.ifos]

    def on_source_whitened(self) -> list[TimeSeries]:
        """What the search filters for the on-source window."""
        whitened = self._levelled(self.closed_whitened())
        for series, scale in zip(whitened, self.on_source_scales, strict=True):
            series.samples[:] *= scale
        return whitened

    @cached_property
    def _chirps(self) -> list[ChirpRecogniser]:
        from grbcoh_jobs.bank.chirps import ChirpRecogniser

        return [ChirpRecogniser.of_run(self.analysis, each) for each in self.whiteners]

    def spectrum(self, ifo: Ifo) -> dict[str, Any]:
        """What the detector's ``condition`` node measured."""
        from grbcoh_jobs.search.blindness import window_times_gps

        moments = len(window_times_gps(self.analysis.timeline))
        return upgraded_spectrum(self.files.read_arrays(paths.spectrum(ifo)), self.analysis, ifo, moments)

    def _levelled(
        self, whitened: list[TimeSeries], ifos: Sequence[Ifo] = (), unseen_gps: Interval = (0, 0)
    ) -> list[TimeSeries]:
        from grbcoh_jobs.strain.conditioning import beyond_the_data
        from grbcoh_jobs.strain.levelling import level

        for ifo, series in zip(ifos or self.analysis.ifos, whitened, strict=True):
            index = self.analysis.ifos.index(ifo)
            gates = (Hole(*span) for span in self.spectrum(ifo)["gated_gps"].tolist())
            series.weighting.holes += [each for each in gates if not unseen_gps[0] < each.start_gps < unseen_gps[1]]
            series.weighting.holes += beyond_the_data(self.analysis.timeline, self.analysis.settings)
            level(series, self.whiteners[index], self._chirps[index], self.analysis.settings.conditioning)
        return whitened

    def why_not_searched(self) -> str | None:
        """Why the on-source window can hold no signal that the search would find; None if it can."""
        from grbcoh_jobs.search.blindness import why_not_searched

        ifos, timeline, search = self.analysis.ifos, self.analysis.timeline, self.analysis.settings.search
        heard = [each.inspiral_weights(8)[search.band_bins(8)].sum() for each in self.whiteners]
        squared_ranges = np.mean(np.abs(self.network.response(self.sky_grid.points)) ** 2, axis=0) * heard
        spectra, ranges = [*map(self.spectrum, ifos)], dict(zip(ifos, squared_ranges, strict=True))
        gates, powers = ([each[key] for each in spectra] for key in ("gated_gps", "on_source_powers"))
        return why_not_searched(timeline, ranges, gates, powers, search.detectors_needed)

    def on_source_event(self) -> np.void:
        """The loudest on-source trigger, or zeros. Only nodes of an open box may ask."""
        return streams.sealed_events(self.analysis).read(self.files)["triggers"][0]

    def ranked_event(self, preliminary: bool, not_searched: str | None = None) -> dict[str, Any]:
        """Its result without distances: against all slides, or if ``preliminary`` the short ones."""
        from grbcoh_jobs.background.slides import trials_of
        from grbcoh_jobs.injections.result import event_result

        analysis = self.analysis
        if preliminary:
            statistic = self.files.read_arrays(paths.merged_triggers(0))["triggers"]["statistic"]
            sources = trials_of(analysis, [0]).sources
        else:
            stored = self.files.read_arrays(paths.BACKGROUND_TRIALS)
            statistic, sources = stored["ranking_statistic"], stored["sources"]
        return event_result(analysis, self.on_source_event(), statistic, sources, not_searched=not_searched)

    def source(self) -> dict[str, Any] | None:
        """The ``source`` node's summary, if the run has that node."""
        return self.files.read_json(paths.SOURCE) if self.analysis.settings.source.enabled else None

    def injections(self, set_name: str) -> tuple[np.ndarray, np.ndarray]:
        """A set's injections, and what the search made of each."""
        results = self.files.read_arrays(paths.injection_results(set_name))
        return results["injections"], results["recovered"]
