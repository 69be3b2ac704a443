"""One injection's source at any distance: its redshifted signal, and the templates that match that best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.bank.region import holds_masses
from grbcoh_jobs.bank.remnant import bright_templates
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.injections.cosmology import redshift
from grbcoh_jobs.injections.excerpts import POWERS_S, Matched, Signal
from grbcoh_jobs.injections.population import with_redshift_mpc
from grbcoh_jobs.settings import BankSettings, Cosmology
from grbcoh_jobs.strain.whitening import Whitener

# A waveform also serves for masses that differ by this share. Well inside a bank one mass is as good as another of
# the same optimal SNR; elsewhere it is not.
MASS_TOLERANCE, MASS_TOLERANCE_IN_BANK = 0.002, 0.1
# Spectra are compared at every Hz.
GAIN_STEP = POWERS_S


def snr_gain(signal: Signal, whiteners: Sequence[Whitener], f_low_hz: float, mass_factor: float) -> float:
    """Of the optimal network SNR: masses larger by a factor ``k`` turn the spectrum ``h(f)`` into ``k² h(k f)``."""
    if mass_factor == 1:
        return 1.0
    bins, power = np.arange(int(f_low_hz * POWERS_S), signal.powers.shape[1] - 1, GAIN_STEP), np.zeros(2)
    for powers, whitener in zip(signal.powers, whiteners, strict=True):
        # Over an inspiral's own slope, so that it can be held level below the band.
        shape, weight = powers[bins] * bins ** (7 / 3), whitener.inspiral_weights(POWERS_S)[bins]
        power += np.interp(np.outer([mass_factor, 1], bins), bins, shape, shape[:2].mean(), 0) @ weight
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
        self._in_bank: dict[float, bool] = {}

    def _stretch(self, distance_mpc: float) -> float:
        return 1 + float(redshift(distance_mpc, self._tools.cosmology))

    def distance_mpc(self, snr: float) -> float:
        """About where the source has this optimal network SNR."""
        drawn_mpc = self.drawn.injection["distance_mpc"]
        static_mpc = drawn_mpc / self._stretch(drawn_mpc) ** (5 / 6) * np.linalg.norm(self.drawn.optimal_snr) / snr
        return with_redshift_mpc(float(static_mpc), self._tools.cosmology)

    def _at(self, distance_mpc: float) -> np.void:
        moved = self.drawn.injection.copy()
        for name in "mass1", "mass2":
            moved[name] *= self._stretch(distance_mpc) / self._stretch(self.drawn.injection["distance_mpc"])
        moved["distance_mpc"] = distance_mpc
        return moved

    def _serves(self, made: np.void, wanted: np.void) -> bool:
        mismatch = abs(np.log(wanted["mass1"] / made["mass1"]))
        return mismatch <= MASS_TOLERANCE or (
            mismatch <= MASS_TOLERANCE_IN_BANK and self._is_in_bank(wanted) and self._is_in_bank(made)
        )

    def _is_in_bank(self, injection: np.void) -> bool:
        if (mass := float(injection["mass1"])) not in self._in_bank:
            self._in_bank[mass] = self._tools.is_in_bank(injection)
        return self._in_bank[mass]

    def _make(self, injection: np.void) -> Matched:
        self._made.append(matched := self._tools.matched(self._tools.make_signal(injection)))
        return matched

    def _amplitude(self, matched: Matched, wanted: np.void) -> float:
        made, tools = matched.signal.injection, self._tools
        gain = snr_gain(matched.signal, tools.whiteners, tools.f_low_hz, wanted["mass1"] / made["mass1"])
        return gain * made["distance_mpc"] / wanted["distance_mpc"]

    def at(self, distance_mpc: float) -> tuple[Matched, float]:
        """A signal, and the amplitude at which it stands for the source at this distance."""
        return self.at_each([distance_mpc])[0]

    def at_each(self, distances_mpc: Sequence[float]) -> list[tuple[Matched, float]]:
        """The same for several, with one signal for all if there can be one, since they then share a pass."""
        wanted = [*map(self._at, distances_mpc)]
        stretches = sorted(map(self._stretch, distances_mpc))
        middle = self._at(float(np.interp(np.sqrt(stretches[0] * stretches[-1]), stretches, sorted(distances_mpc))))

        def serves_all(made: np.void) -> bool:
            return all(self._serves(made, each) for each in wanted)

        def serving(injection: np.void) -> Matched:
            found = (each for each in self._made if self._serves(each.signal.injection, injection))
            return next(found, None) or self._make(injection)

        shared = next((each for each in self._made if serves_all(each.signal.injection)), None)
        shared = shared or (self._make(middle) if serves_all(middle) else None)
        return [(matched := shared or serving(each), self._amplitude(matched, each)) for each in wanted]
