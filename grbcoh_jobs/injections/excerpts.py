"""A private copy of the strain around one injection, conditioned as the search's own is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.bank.templates import chirp_masses_of, durations_s
from grbcoh_jobs.injections.signals import detector_signals
from grbcoh_jobs.kernels.fft import SINGLE
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.bandpass import band_pass
from grbcoh_jobs.strain.conditioning import beyond_the_data
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.levelling import level
from grbcoh_jobs.strain.series import FADE_S, TimeSeries
from grbcoh_jobs.strain.simulation import optimal_snr
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

# A trigger this near to an injection's merger counts as finding it.
WINDOW_S = 0.5
# A trigger is the injection's own if it is this much louder than the window is without it, as in LVK's O2 search.
OWN_TRIGGER_GAIN = 1.05


@dataclass(frozen=True)
class Signal:
    """An injection in each detector: its whole band-passed ``strain``, and the excerpt that ``templates`` need."""

    injection: np.void
    templates: np.ndarray
    strain: list[TimeSeries]
    whitened: list[TimeSeries]
    optimal_snr: np.ndarray

    @property
    def span_gps(self) -> tuple[int, int]:
        return self.whitened[0].start_gps, self.whitened[0].end_gps

    def delayed(self, delay_s: int) -> Signal:
        """Injections stand still above the Earth, so only the times change."""
        injection = self.injection.copy()
        injection["gps"] += delay_s
        strain, whitened = (
            [replace(series, start_gps=series.start_gps + delay_s) for series in each]
            for each in (self.strain, self.whitened)
        )
        return replace(self, injection=injection, strain=strain, whitened=whitened)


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

    def _span_gps(self, gps: float, templates: np.ndarray) -> tuple[int, int]:
        longest = templates[[np.argmin(chirp_masses_of(templates))]]
        pad_s = max(2 * FILTER_PAD_S, self._analysis.settings.conditioning.drift_window_s // 2)
        return int(gps - 1.02 * durations_s(longest)[0]) - pad_s - 1, int(gps) + pad_s + 2

    def lengthened(self, signal: Signal, templates: np.ndarray) -> Signal:
        """With the excerpt that longer templates need."""
        span_gps = self._span_gps(signal.injection["gps"], templates)
        if span_gps[0] >= signal.span_gps[0]:
            return signal
        return replace(signal, whitened=self.whitened([series.between(*span_gps) for series in signal.strain]))

    def signal(self, injection: np.void, approximant: str, templates: np.ndarray) -> Signal:
        search, (start_gps, end_gps) = self._analysis.settings.search, self._span_gps(injection["gps"], templates)
        strain = [
            band_pass(raw.between, min(start_gps, raw.start_gps), end_gps, search, SINGLE)
            for raw in detector_signals(
                injection, approximant, self._network, search.f_low_hz, 2 * search.sample_rate_hz
            )
        ]
        snrs = [
            optimal_snr(series, whitener.inverse_asd(16) ** 2, search.band_hz)
            for series, whitener in zip(strain, self.whiteners, strict=True)
        ]
        whitened = self.whitened([series.between(start_gps, end_gps) for series in strain])
        return Signal(injection, templates, strain, whitened, np.array(snrs))

    def conditioned(
        self, noise: Sequence[TimeSeries], signal: Signal, amplitude: float = 1
    ) -> tuple[list[TimeSeries], bool]:
        """Whitened ``noise`` with a multiple of the signal, gated and levelled; and whether a gate is at the merger."""
        analysis, settings, summed, is_gated = self._analysis, self._analysis.settings.conditioning, [], False
        ends = beyond_the_data(analysis.near_timeline, analysis.settings)
        for index, (ifo, whitener) in enumerate(zip(analysis.ifos, self.whiteners, strict=True)):
            series = noise[index].with_samples(float(amplitude) * signal.whitened[index].samples)
            for beyond in ends:
                series.erase(beyond.start_gps, beyond.end_gps, FADE_S / 2)
            series.samples[:] += noise[index].samples
            series.weighting.holes += ends
            gates_gps = gate(series, whitener, self._chirps[index], settings, analysis.timeline.gates.get(ifo, ()))
            level(series, whitener, self._chirps[index], settings)
            is_gated |= bool(np.any(np.abs(gates_gps - signal.injection["gps"]) < 1))
            summed.append(series)
        return summed, is_gated
