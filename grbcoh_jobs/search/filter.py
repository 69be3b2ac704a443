"""One detector's matched filter: overlap-save in blocks of whole trials, over the template's band only."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.bank.waveforms import EDGE_HZ, Waveform
from grbcoh_jobs.kernels.fft import LANES, aligned_zeros, inverse_fft, real_fft
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

BLOCK_LENGTHS_S = sorted(factor << power for factor in (16, 48, 80) for power in range(11))
# Making a template costs about this share of filtering one block with it in every detector.
TEMPLATE_COST = 0.3


@dataclass(frozen=True)
class BlockPlan:
    """FFT blocks of ``length_s``, each holding ``lead_s`` of run-up and then ``trials`` trials."""

    length_s: int
    lead_s: int
    trials: int


def plan_blocks(template_s: float, trial_s: float, trials: int) -> BlockPlan:
    """The cheapest blocks for a template. They depend on nothing else in the bank, so neither do its triggers."""
    lead_s = 8
    while lead_s < template_s + FILTER_PAD_S:  # a coarse ladder, so that many templates share the data's FFTs
        lead_s = int(lead_s * 1.25) + 1
    return _cheapest_blocks(lead_s, trial_s, trials)


def _cost_per_second(length_s: int) -> float:
    """Measured, relative to the shortest blocks; longer ones outgrow the processor's caches."""
    return 1 + min(length_s, 1024) / 1200 + length_s / 8000


@cache
def _cheapest_blocks(lead_s: int, trial_s: float, trials: int) -> BlockPlan:
    plans = [BlockPlan(length, lead_s, int((length - lead_s - FILTER_PAD_S) // trial_s)) for length in BLOCK_LENGTHS_S]
    roomy = (plan for plan in plans if plan.trials > 0)
    return min(
        roomy,
        key=lambda plan: (
            (math.ceil(trials / plan.trials) + TEMPLATE_COST) * plan.length_s * _cost_per_second(plan.length_s)
        ),
    )


class WeightedData:
    """Spectra of whitened data, scaled so that their sum with a conjugated template is ``sigma`` times the SNR.

    Times count from ``origin_gps`` at the geocentre; the detector's delay is applied here, to a fraction of a sample.
    """

    def __init__(self, whitened: TimeSeries, whitener: Whitener, origin_gps: float, delay_s: float) -> None:
        self._whitened, self._whitener = whitened, whitener
        self._origin_sample = ((origin_gps - whitened.start_gps) + delay_s) * whitened.rate_hz
        self._weights: dict[tuple[int, float], np.ndarray] = {}

    def spectrum(self, start_s: float, length_s: int) -> np.ndarray:
        rate_hz = self._whitened.rate_hz
        whole, part = divmod(start_s * rate_hz, 1)
        first, fraction = divmod(self._origin_sample + part, 1)
        if (length_s, part) not in self._weights:
            inverse_asd = self._whitener.inverse_asd(length_s)
            advance = np.exp(2j * np.pi * np.arange(len(inverse_asd)) * (fraction / (length_s * rate_hz)))
            scale = 4 / length_s / np.sqrt(2 * rate_hz)
            self._weights[length_s, part] = (scale * inverse_asd * advance).astype(np.complex64)
        samples = padded_slice(self._whitened.samples, int(first + whole), length_s * rate_hz)
        return real_fft(samples) * self._weights[length_s, part]


class DetectorFilter:
    """The SNR series of one template at a time, over a run of trials. Samples count on the trigger grid."""

    def __init__(
        self, data: WeightedData, plan: BlockPlan, trial_s: float, trials: int, trigger_rate_hz: int, reach: int
    ) -> None:
        self.data, self.plan, self._trial_s, self._trigger_rate_hz = data, plan, trial_s, trigger_rate_hz
        self._block_of, place = np.divmod(np.arange(trials), plan.trials)
        self._start_in_block_s = plan.lead_s + place * trial_s
        self._first_trials = [*range(0, trials, plan.trials), trials]
        self._spectra = [
            data.spectrum(first * trial_s - plan.lead_s, plan.length_s) for first in self._first_trials[:-1]
        ]
        trial_samples = round(trial_s * trigger_rate_hz)
        words = 4 * -(-trial_samples // (kernels.CELL * 64 * 4))  # the kernels read four words at a time
        self._loud_cells = np.zeros((trials, words), np.uint64)
        self.series = kernels.Series(
            loud_cells=kernels.address(self._loud_cells, np.uint64),
            words=words,
            trial_samples=trial_samples,
            reach=reach,
        )
        self._rate_hz, self._snr = 0, aligned_zeros(0)

    def _use_rate(self, rate_hz: int, taps: np.ndarray) -> None:
        self._rate_hz, self._taps, size = rate_hz, taps, rate_hz * self.plan.length_s
        if len(self._snr) < size * len(self._spectra):
            self._snr = aligned_zeros(size * len(self._spectra))
        self._blocks = self._snr[: size * len(self._spectra)].reshape(-1, size)
        self._trial_start = self._block_of * size + np.round(self._start_in_block_s * rate_hz).astype(np.int64)
        self._loud_runs = np.zeros((len(self._spectra), size // LANES), np.uint8)
        self.series.loud_runs = kernels.address(self._loud_runs, np.uint8)
        self.series.snr = kernels.address(self._snr, np.complex64)
        self.series.trial_start = kernels.address(self._trial_start, np.int64)
        self.series.taps = kernels.address(taps, np.complex64)
        self.series.log2_upsampling = (self._trigger_rate_hz // rate_hz).bit_length() - 1

    def run(
        self, waveform: Waveform, sigma: float, rate_hz: int, taps: np.ndarray, coarse_snr: float, fine_snr: float
    ) -> None:
        """Filter every block, and flag where the SNR reaches ``fine_snr``."""
        if rate_hz != self._rate_hz:
            self._use_rate(rate_hz, taps)
        self._waveform, self._sigma = waveform, sigma
        fft, band = inverse_fft(self._blocks.shape[1]).plan, (waveform.first_bin, len(waveform.values))
        for block, (spectrum, out, loud) in enumerate(zip(self._spectra, self._blocks, self._loud_runs, strict=True)):
            kernels.matched_filter(fft, *band, 1 / sigma, spectrum, waveform.values, out, loud, coarse_snr**2)
            kernels.mark_loud_cells(self.series, *self._first_trials[block : block + 2], coarse_snr**2, fine_snr**2)

    def snr_at(self, trials: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Complex SNR; the arguments broadcast."""
        trials, samples = (np.ascontiguousarray(array, np.int64) for array in np.broadcast_arrays(trials, samples))
        snr = np.empty(samples.shape, np.complex64)
        kernels.interpolate_snr(self.series, snr.size, trials, samples, snr)
        return snr

    def snrs_below(self, trial: int, sample: int, edges_hz: np.ndarray) -> np.ndarray:
        """The part of the complex SNR that comes from below each of some ascending frequencies."""
        length_s, values = self.plan.length_s, self._waveform.values
        time_fraction = (self._start_in_block_s[trial] + sample / self._trigger_rate_hz) / length_s
        product = self._spectra[self._block_of[trial]], values, self._waveform.first_bin, len(values)
        sums = np.empty(len(edges_hz), np.complex64)
        kernels.partial_sums(*product, time_fraction, len(sums), edges_hz * length_s, EDGE_HZ * length_s, sums)
        return sums / self._sigma

    def time_s(self, trial: int, sample: int) -> float:
        return trial * self._trial_s + sample / self._trigger_rate_hz
