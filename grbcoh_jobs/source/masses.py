"""Samples of an event's masses and spins, by adaptive multiple importance sampling (Cornuet et al., arXiv:0907.1254).

Their posterior is a thin, bent sheet. Each round lays Gaussians along it, shaped by the Fisher matrix where they lie.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from grbcoh_jobs.source.binaries import BinaryPrior
from grbcoh_jobs.source.overlaps import Overlaps
from grbcoh_jobs.source.sampling import effective_count, normalised, resampled

CENTRES, DRAWS_EACH = 32, 24
FEWEST_ROUNDS, MOST_ROUNDS, ENOUGH_SAMPLES = 12, 60, 800
# No Gaussian is wider than this, so that the sheet is nearly flat across it.
WIDEST = np.array([0.05, 0.2, 0.15, 0.25])
DIFFERENCES = np.array([-1e-7, -1e-5, 1e-5, 1e-5])
# The rounds start this hot, as a squared SNR, and cool by this factor each.
FIRST_POWER, COOLING, WIDENING = 4, 3, 1.5
SHIFTS_S = np.arange(-32, 33) / 2048


@dataclass(frozen=True)
class MassSamples:
    """``log_likelihoods`` ignore how the detectors' phases and amplitudes agree; `posterior` makes up for that."""

    binaries: np.ndarray
    log_likelihoods: np.ndarray
    log_weights: np.ndarray

    @property
    def best(self) -> np.ndarray:
        return self.binaries[np.argmax(self.log_likelihoods)]


class MassSampler:
    """``arrivals_s`` are the event's in each detector, from the overlaps' time."""

    def __init__(self, overlaps: Overlaps, arrivals_s: np.ndarray, prior: BinaryPrior, snr: float) -> None:
        self.overlaps, self._prior, self._power = overlaps, prior, snr**2
        self._products = np.array([overlaps.at(index, each + SHIFTS_S).T for index, each in enumerate(arrivals_s)])

    def _powers(self, ratios: np.ndarray) -> np.ndarray:
        """The detectors' squared SNRs, added; shaped (binary, shift)."""
        norms = self.overlaps.squared_norms(ratios).T[..., None] + 1e-60
        return np.sum(np.abs(ratios.conj() @ self._products) ** 2 / norms, axis=0)

    def _log_likelihoods(self, binaries: np.ndarray) -> np.ndarray:
        """Marginalised over one shift in time for all detectors."""
        return logsumexp(self._powers(self.overlaps.ratios(binaries)[0]) / 2, axis=1)

    def peaking_together(self, binaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Overlaps.ratios`, but moved so that all SNRs peak at the event's arrivals. One time then suits all."""
        ratios, lags_s = self.overlaps.ratios(binaries)
        powers = self._powers(ratios)
        peaks = np.argmax(powers[:, 1:-1], axis=1) + 1
        before, at, after = np.take_along_axis(powers, peaks[:, None] + np.arange(-1, 2), axis=1).T
        between = np.clip((after - before) / 2 / np.maximum(2 * at - before - after, 1e-9), -1, 1)
        shifts_s = SHIFTS_S[peaks] + between * (SHIFTS_S[1] - SHIFTS_S[0])
        return ratios * np.exp(-2j * np.pi * shifts_s[:, None] * self.overlaps.knots_hz), lags_s + shifts_s

    def _precision_roots(self, centres: np.ndarray, power: float) -> np.ndarray:
        """Lower Cholesky factors."""
        moved = centres[:, None] + np.vstack([np.zeros(4), np.diag(DIFFERENCES)])
        ratios = self.overlaps.ratios(moved.reshape(-1, 4))[0].reshape(len(centres), 5, -1)
        weights, turned = self.overlaps.weights(ratios[:, :1]), ratios[:, 1:] * ratios[:, :1].conj()
        turned *= np.sum(turned * weights, axis=-1, keepdims=True).conj()
        slopes = np.angle(turned)
        slopes = (slopes - np.sum(slopes * weights, axis=-1, keepdims=True)) / DIFFERENCES[:, None]
        return np.linalg.cholesky(power * (slopes * weights) @ slopes.transpose(0, 2, 1) + np.diag(WIDEST**-2))

    @staticmethod
    def _log_mixture(binaries: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The sum of the Gaussians' densities, up to one factor."""
        squares = np.sum(((binaries - centres[:, None]) @ roots) ** 2, axis=-1)
        return logsumexp(np.log(np.linalg.det(roots))[:, None] - squares / 2, axis=0)

    def run(self, start: np.ndarray, rng: np.random.Generator, most_rounds: int = MOST_ROUNDS) -> MassSamples:
        binaries, log_likelihoods, log_proposed = np.zeros((0, 4)), np.zeros(0), np.zeros(0)
        centres, all_centres, all_roots = np.tile(start, (CENTRES, 1)), np.zeros((0, 4)), np.zeros((0, 4, 4))
        for done in range(most_rounds):
            power = min(FIRST_POWER * COOLING**done, self._power / WIDENING)
            roots = self._precision_roots(centres, power)
            steps = rng.standard_normal((CENTRES, DRAWS_EACH, 4)) @ np.linalg.inv(roots)
            drawn = (centres[:, None] + steps).reshape(-1, 4)
            drawn = drawn[np.isfinite(self._prior.log_density(drawn))]
            all_centres, all_roots = np.vstack([all_centres, centres]), np.vstack([all_roots, roots])
            log_proposed = np.append(
                np.logaddexp(log_proposed, self._log_mixture(binaries, centres, roots)),
                self._log_mixture(drawn, all_centres, all_roots),
            )
            binaries = np.vstack([binaries, drawn])
            log_likelihoods = np.append(log_likelihoods, self._log_likelihoods(drawn))
            log_weights = self._prior.log_density(binaries) - log_proposed + log_likelihoods
            if done + 1 >= FEWEST_ROUNDS and effective_count(normalised(log_weights)) >= ENOUGH_SAMPLES:
                break
            centres = binaries[resampled(_tempered(log_weights), CENTRES, rng)]
        return MassSamples(binaries, log_likelihoods, log_weights)


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Flattened until they leave enough samples for a round's centres."""
    while effective_count(normalised(log_weights)) < min(CENTRES, len(log_weights)) / 2:
        log_weights = log_weights / 1.3
    return log_weights
