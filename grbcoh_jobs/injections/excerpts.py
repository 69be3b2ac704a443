"""A private copy of the strain around one injection, conditioned as the search's own is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.bank.templates import chirp_masses_of, durations_s
from grbcoh_jobs.injections.signals import detector_spectra
from grbcoh_jobs.kernels.fft import SINGLE, inverse_real_fft
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.conditioning import beyond_the_data
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.levelling import level
from grbcoh_jobs.strain.pixels import power_of
from grbcoh_jobs.strain.series import FADE_S, TimeSeries
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

# A trigger this near to an injection's merger counts as finding it.
WINDOW_S = 0.5
# A trigger is the injection's own if it is this much louder than the window is without it, as in LVK's O2 search.
OWN_TRIGGER_GAIN = 1.05
POWERS_S = 8


@dataclass(frozen=True)
class Signal:
    """An injection in each detector: the ``whole`` of it whitened, and the excerpt of that which its templates need.

    ``powers`` (detector, bin) are its squared spectra before whitening, at multiples of ``1 / POWERS_S`` Hz.
    """

    injection: np.void
    whole: list[TimeSeries]
    whitened: list[TimeSeries]
    optimal_snr: np.ndarray
    powers: np.ndarray

    @property
    def span_gps(self) -> tuple[int, int]:
        return self.whitened[0].start_gps, self.whitened[0].end_gps

    def between(self, start_gps: int, end_gps: int) -> Signal:
        return replace(self, whitened=[series.between(start_gps, end_gps) for series in self.whole])

    def delayed(self, delay_s: int) -> Signal:
        """Injections stand still above the Earth, so only the times change."""
        injection = self.injection.copy()
        injection["gps"] += delay_s
        whole, whitened = (
            [replace(series, start_gps=series.start_gps + delay_s) for series in each]
            for each in (self.whole, self.whitened)
        )
        return replace(self, injection=injection, whole=whole, whitened=whitened)


@dataclass(frozen=True, eq=False)
class Matched:
    """A signal, and the templates that match it best."""

    signal: Signal
    shortlist: np.ndarray


def window_around(signal: Signal, detectors: int | None = None) -> Trials:
    """It starts on a sample, so that all injections share their filters' fractions of one."""
    rate_hz = signal.whitened[0].rate_hz
    start_gps = round((signal.injection["gps"] - WINDOW_S / 2) * rate_hz) / rate_hz
    return Trials.single(start_gps, WINDOW_S, detectors or len(signal.whitened))


class Excerpts:
    """The PSD is the one measured without injections, and no injection meets another."""

    def __init__(self, analysis: Analysis, network: Network, whiteners: Sequence[Whitener]) -> None:
        self._analysis, self._network, self.whiteners = analysis, network, whiteners
        self._chirps = [ChirpRecogniser.of_run(analysis, whitener) for whitener in whiteners]

    def whitened(self, strain: Sequence[TimeSeries]) -> list[TimeSeries]:
        return [
            whitener.whiten(series.faded(), SINGLE) for whitener, series in zip(self.whiteners, strain, strict=True)
        ]

    def window_in_trial(self, signal: Signal) -> Trials:
        """Moved into the signal's trial, since a trigger just outside the on-source window would be no event."""
        timeline, rate_hz = self._analysis.timeline, signal.whitened[0].rate_hz
        trial_gps = timeline.on_source_start_gps - timeline.delay_to_on_source_s(signal.injection["gps"])
        start_gps = np.clip(window_around(signal).start_gps, trial_gps, trial_gps + timeline.trial_s - WINDOW_S)
        return Trials.single(round(start_gps * rate_hz) / rate_hz, WINDOW_S, len(signal.whitened))

    def span_gps(self, gps: float, templates: np.ndarray) -> tuple[int, int]:
        longest = templates[[np.argmin(chirp_masses_of(templates))]]
        pad_s = max(2 * FILTER_PAD_S, self._analysis.settings.conditioning.drift_window_s // 2)
        return int(gps - 1.02 * durations_s(longest)[0]) - pad_s - 1, int(gps) + pad_s + 2

    def lengthened(self, signal: Signal, templates: np.ndarray) -> Signal:
        """With the excerpt that longer templates need."""
        span_gps = self.span_gps(signal.injection["gps"], templates)
        return signal if span_gps[0] >= signal.span_gps[0] else signal.between(*span_gps)

    def signal(self, injection: np.void, approximant: str, templates: np.ndarray) -> Signal:
        search, rate_hz = self._analysis.settings.search, self._analysis.settings.search.sample_rate_hz
        spectra, start_gps = detector_spectra(injection, approximant, self._network, search.f_low_hz, rate_hz)
        length_s = 2 * (spectra.shape[1] - 1) // rate_hz
        powers, band = power_of(spectra[:, :: length_s // POWERS_S]), search.band_bins(length_s)
        spectra *= np.float32(np.sqrt(2 / rate_hz))
        for spectrum, whitener in zip(spectra, self.whiteners, strict=True):
            spectrum *= whitener.inverse_asd(length_s)
        snrs = np.linalg.norm(spectra[:, band.start : band.stop], axis=1) * np.sqrt(2 / (length_s * rate_hz))
        whole = [TimeSeries(inverse_real_fft(spectrum), start_gps, rate_hz) for spectrum in spectra]
        return Signal(injection, whole, [], snrs, powers).between(*self.span_gps(injection["gps"], templates))

    def within_data(self, signal: Signal, detector: int, amplitude: float) -> TimeSeries:
        series = signal.whitened[detector].with_samples(float(amplitude) * signal.whitened[detector].samples)
        for beyond in (ends := beyond_the_data(self._analysis.near_timeline, self._analysis.settings)):
            series.erase(beyond.start_gps, beyond.end_gps, FADE_S / 2)
        series.weighting.holes += ends
        return series

    def condition(self, series: TimeSeries, detector: int) -> np.ndarray:
        """Gate and level whitened strain, in place, and return the gates' times."""
        analysis, whitener, chirps = self._analysis, self.whiteners[detector], self._chirps[detector]
        given_gates = analysis.timeline.gates.get(analysis.ifos[detector], ())
        gates_gps = gate(series, whitener, chirps, analysis.settings.conditioning, given_gates)
        level(series, whitener, chirps, analysis.settings.conditioning)
        return gates_gps

    def conditioned(
        self, noise: Sequence[TimeSeries], signal: Signal, amplitude: float = 1
    ) -> tuple[list[TimeSeries], bool]:
        """Whitened ``noise`` with a multiple of the signal, gated and levelled; and whether a gate is at the merger."""
        summed, is_gated = [self.within_data(signal, detector, amplitude) for detector in range(len(noise))], False
        for detector, series in enumerate(summed):
            series.add(noise[detector])
            is_gated |= bool(np.any(np.abs(self.condition(series, detector) - signal.injection["gps"]) < 1))
        return summed, is_gated
