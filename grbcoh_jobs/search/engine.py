"""The search of a bank over trials. Background, on-source and injections all go through `CoherentSearch.steps`."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.bank.templates import durations_s
from grbcoh_jobs.bank.waveforms import FREQUENCY_CELL_HZ, make_waveform
from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.chisq import BankTestTemplates, ChisqTests
from grbcoh_jobs.search.filter import DetectorFilter, WeightedData, plan_blocks
from grbcoh_jobs.search.interpolation import interpolation_taps, sample_threshold
from grbcoh_jobs.search.peaks import PeakFinder, Peaks
from grbcoh_jobs.search.profile import BAND_FILL, PowerProfile, cell_inverse_psds
from grbcoh_jobs.search.ranking import Standings, rank_triggers
from grbcoh_jobs.search.triggers import POLARIZATIONS, trigger_dtype
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.sky.sphere import to_ra_dec_deg
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener


@dataclass(frozen=True)
class Trials:
    """``count`` back-to-back stretches of geocentre time, and the ways in which they are combined.

    Each row of ``sources`` is one trial of the network: it names the stretch that each detector gives to it.
    That is all that the search knows of time slides.
    """

    start_gps: float
    duration_s: float
    count: int
    sources: np.ndarray

    @classmethod
    def single(cls, start_gps: float, duration_s: float, detectors: int) -> Trials:
        return cls(start_gps, duration_s, 1, np.zeros((1, detectors), np.int32))


@dataclass(frozen=True)
class FilteredTemplate:
    """A template whose SNR series the filters hold, until the next one is asked for."""

    template: np.void
    filters: list[DetectorFilter]
    sigma: np.ndarray
    tests: ChisqTests


class CoherentSearch:
    """All that stays the same from one stretch of data to the next: the noise, the sky and the settings."""

    def __init__(
        self,
        network: Network,
        grid: SkyGrid,
        whiteners: Sequence[Whitener],
        bank_test_templates: np.ndarray,
        settings: SearchSettings,
    ) -> None:
        self.network, self.settings, self._whiteners = network, settings, whiteners
        self._peak_finder = PeakFinder(network, grid, settings)
        self.central_delays_s = self._peak_finder.central_delays_s
        self._bank_tests = BankTestTemplates(bank_test_templates, whiteners, settings.f_high_hz)
        self._inverse_psds = cell_inverse_psds(whiteners)
        self._taps: dict[int, np.ndarray] = {}

    def run(
        self, whitened: Sequence[TimeSeries], trials: Trials, bank: np.ndarray, so_far: Standings | None = None
    ) -> Standings:
        """The loudest trigger of each row of ``trials.sources``. It does not depend on the order of the bank."""
        standings = so_far or Standings(len(trials.sources), len(whitened))
        if len(trials.sources):
            deque(self.steps(whitened, trials, bank, standings), maxlen=0)
        return standings

    def steps(
        self, whitened: Sequence[TimeSeries], trials: Trials, bank: np.ndarray, standings: Standings
    ) -> Iterator[int]:
        """Enter the templates' triggers in ``standings``, yielding each template's id when it is done."""
        sources = np.ascontiguousarray(trials.sources, np.int32)
        if sources.min() < 0 or sources.max() >= trials.count or sources.shape[1] != len(whitened):
            raise ValueError("a trial's sources lie outside the data")
        to_beat = standings.loudest["reweighted_snr"]  # a view, which follows the standings
        bar_snr = self._peak_finder.bar_snr(to_beat)
        for filtered in self.filter_bank(whitened, trials, bank):
            peaks = self._peak_finder.find(filtered.filters, filtered.sigma, sources, bar_snr, to_beat)
            if peaks is not None:
                triggers = self._records(peaks, filtered.template, trials)
                nearest = np.round(self._peak_finder.delay_samples(peaks.directions)).astype(int)
                test_inputs = sources[peaks.rows], peaks.samples[:, None] + nearest, peaks.basis
                rank_triggers(standings, triggers, peaks.rows, test_inputs, filtered.tests, self.settings)
                bar_snr[peaks.rows] = self._peak_finder.bar_snr(to_beat[peaks.rows])
            yield int(filtered.template["id"])

    def filter_bank(
        self, whitened: Sequence[TimeSeries], trials: Trials, bank: np.ndarray
    ) -> Iterator[FilteredTemplate]:
        """Filter the templates one by one, those that share FFT blocks together and in the bank's order."""
        finder, settings = self._peak_finder, self.settings
        durations = durations_s(bank)
        plans = [plan_blocks(duration, trials.duration_s, trials.count) for duration in durations]
        filters: list[DetectorFilter] = []
        for plan in dict.fromkeys(plans):
            filters.clear()  # frees the last plan's blocks first, though the caller still holds this list
            for series, whitener, delay_s, reach in zip(
                whitened, self._whiteners, finder.central_delays_s, finder.reach, strict=True
            ):
                data = WeightedData(series, whitener, trials.start_gps, delay_s)
                filters.append(
                    DetectorFilter(data, plan, trials.duration_s, trials.count, settings.trigger_rate_hz, reach)
                )
            for index in (index for index, other in enumerate(plans) if other == plan):
                yield self._filter_template(filters, bank[index], durations[index])

    def _filter_template(self, filters: list[DetectorFilter], template: np.void, duration_s: float) -> FilteredTemplate:
        waveform = make_waveform(template, filters[0].plan.length_s, self.settings.f_high_hz)
        profile = PowerProfile.of(waveform, self._inverse_psds)
        rate_hz, correlation = profile.filter_rate(self.settings.sample_rate_hz)
        flagged_snr = self._peak_finder.flagged_snr
        coarse_snr = sample_threshold(flagged_snr, *correlation.T)
        for detector, sigma, threshold in zip(filters, profile.sigma, coarse_snr, strict=True):
            detector.run(waveform, sigma, rate_hz, self._upsampling_taps(rate_hz), threshold, flagged_snr)
        tests = ChisqTests(filters, waveform, profile, duration_s, self._bank_tests, self.settings)
        return FilteredTemplate(template, filters, profile.sigma, tests)

    def _upsampling_taps(self, rate_hz: int) -> np.ndarray:
        """Taps from the filter's rate to the trigger grid, most accurate where an inspiral's power lies."""
        if rate_hz not in self._taps:
            top_hz = min(self.settings.f_high_hz, rate_hz * BAND_FILL)
            cells = np.arange(self.settings.f_low_hz / FREQUENCY_CELL_HZ, top_hz / FREQUENCY_CELL_HZ, 8).astype(int)
            frequencies_hz = cells * FREQUENCY_CELL_HZ
            power = frequencies_hz ** (-7 / 3) * self._inverse_psds[:, cells]
            power = np.max(power / power.max(axis=1, keepdims=True), axis=0) + 1e-3
            fractions = np.arange(0, 1, rate_hz / self.settings.trigger_rate_hz)
            self._taps[rate_hz] = interpolation_taps(fractions, kernels.SERIES_TAPS, frequencies_hz / rate_hz, power)
        return self._taps[rate_hz]

    def _records(self, peaks: Peaks, template: np.void, trials: Trials) -> np.ndarray:
        triggers = np.zeros(len(peaks.rows), trigger_dtype(len(self.network.ifos)))
        coherent_snr = np.sqrt(statistics.coherent_power(peaks.basis, peaks.snr[..., None]))
        triggers["coherent_snr"], triggers["null_snr"] = coherent_snr, statistics.null_snr(peaks.snr, coherent_snr)
        triggers["snr"] = np.abs(peaks.snr)
        offsets_s = (
            trials.sources[peaks.rows] * trials.duration_s + peaks.samples[:, None] / self.settings.trigger_rate_hz
        )
        triggers["gps"] = trials.start_gps + offsets_s[:, 0]
        triggers["arrival_gps"] = trials.start_gps + (offsets_s + self.network.delays_s(peaks.directions))
        triggers["template"] = template["id"]
        for name in ("mass1", "mass2", "spin1z", "spin2z"):
            triggers[name] = template[name]
        triggers["ra_deg"], triggers["dec_deg"] = to_ra_dec_deg(peaks.directions)
        is_circular = self.settings.polarization == "circular"
        triggers["polarization"] = peaks.handedness if is_circular else POLARIZATIONS.index("unrestricted")
        return triggers
