"""One injection's source at any distance: its redshifted signal, and the templates that match that best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.bank.region import holds_masses
from grbcoh_jobs.bank.remnant import bright_templates
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.bank.verification import LENGTH_S
from grbcoh_jobs.injections.cosmology import redshift
from grbcoh_jobs.injections.excerpts import Matched, Signal
from grbcoh_jobs.injections.population import with_redshift_mpc
from grbcoh_jobs.kernels.fft import real_fft
from grbcoh_jobs.settings import BankSettings, Cosmology
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

# A waveform also serves for masses that differ by this share. Well inside a bank one mass is as good as another of
# the same optimal SNR; elsewhere it is not.
MASS_TOLERANCE, MASS_TOLERANCE_IN_BANK = 0.002, 0.1


def _folded_spectrum(strain: TimeSeries, length_s: int) -> np.ndarray:
    """At multiples of ``1 / length_s`` Hz, however long the series is."""
    size = length_s * strain.rate_hz
    folded = padded_slice(strain.samples, 0, -(-len(strain.samples) // size) * size).reshape(-1, size).sum(axis=0)
    return real_fft(folded).astype(complex)


def snr_gain(signal: Signal, whiteners: Sequence[Whitener], f_low_hz: float, mass_factor: float) -> float:
    """Of the optimal network SNR: masses larger by a factor ``k`` turn the spectrum ``h(f)`` into ``k² h(k f)``."""
    if mass_factor == 1:
        return 1.0
    bins, power = np.arange(int(f_low_hz * LENGTH_S), LENGTH_S * whiteners[0].rate_hz // 2), np.zeros(2)
    for strain, whitener in zip(signal.strain, whiteners, strict=True):
        # Over an inspiral's own slope, so that it can be held level below the band.
        shape = np.abs(_folded_spectrum(strain, LENGTH_S)[bins]) ** 2 * bins ** (7 / 3)
        weight = whitener.inspiral_weights(LENGTH_S)[bins]
        power += np.interp(np.outer([mass_factor, 1], bins), bins, shape, shape[: 2 * LENGTH_S].mean(), 0) @ weight
    return float(mass_factor ** (5 / 6) * np.sqrt(power[0] / power[1]))


def lies_in_bank(region: BankSettings, injection: np.void) -> bool:
    aligned_spin = injection["spin1"] * np.cos(injection["tilt1_rad"])
    aligned = make_bank(injection["mass1"], injection["mass2"], aligned_spin, f_lower_hz=0)
    is_dark = region.em_bright and not bright_templates(aligned, region.ns_mass_max, region.em_bright_redshift)[0]
    return bool(holds_masses(region, injection)) and not is_dark


@dataclass(frozen=True)
class SourceTools:
    """What is needed to make a set's signals. ``is_in_bank`` says if an injection lies where templates are dense."""

    make_signal: Callable[[np.void], Signal]
    is_in_bank: Callable[[np.void], bool]
    matched: Callable[[Signal], Matched]
    whiteners: Sequence[Whitener]
    f_low_hz: float
    cosmology: Cosmology


class Source:
    """Waveforms are made as they are needed, and kept. Without redshift the first serves at every distance."""

    def __init__(self, drawn: Matched, tools: SourceTools) -> None:
        self.drawn, self._tools, self._made = drawn.signal, tools, [drawn]

    def _stretch(self, distance_mpc: float) -> float:
        return 1 + float(redshift(distance_mpc, self._tools.cosmology))

    def distance_mpc(self, snr: float) -> float:
        """About where the source has this optimal network SNR."""
        drawn_mpc = self.drawn.injection["distance_mpc"]
        static_mpc = drawn_mpc / self._stretch(drawn_mpc) ** (5 / 6) * np.linalg.norm(self.drawn.optimal_snr) / snr
        return with_redshift_mpc(float(static_mpc), self._tools.cosmology)

    def _serves(self, signal: Signal, wanted: np.void) -> bool:
        mismatch = abs(np.log(wanted["mass1"] / signal.injection["mass1"]))
        return mismatch <= MASS_TOLERANCE or (
            mismatch <= MASS_TOLERANCE_IN_BANK and all(map(self._tools.is_in_bank, (wanted, signal.injection)))
        )

    def at(self, distance_mpc: float) -> tuple[Matched, float]:
        """A signal, and the amplitude at which it stands for the source at this distance."""
        tools, wanted = self._tools, self.drawn.injection.copy()
        for name in "mass1", "mass2":
            wanted[name] *= self._stretch(distance_mpc) / self._stretch(self.drawn.injection["distance_mpc"])
        wanted["distance_mpc"] = distance_mpc
        if not (matched := next((each for each in self._made if self._serves(each.signal, wanted)), None)):
            self._made.append(matched := tools.matched(tools.make_signal(wanted)))
        made = matched.signal.injection
        gain = snr_gain(matched.signal, tools.whiteners, tools.f_low_hz, wanted["mass1"] / made["mass1"])
        return matched, gain * made["distance_mpc"] / distance_mpc
