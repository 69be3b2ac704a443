"""Ranking by the odds of a signal against noise. docs/method.md derives the terms.

The odds are known up to one factor, so they are no probability. The statistic is ``sqrt(2 log_odds)``: about the
coherent SNR that a plain trigger of those odds has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.search import statistics, tails
from grbcoh_jobs.search.bars import needed_on_grid
from grbcoh_jobs.search.chisq import Test
from grbcoh_jobs.search.gate import FLOOR_LEAD_SNR, Levels
from grbcoh_jobs.search.ranking import Contest, Ranking, null_weighted_snr
from grbcoh_jobs.search.triggers import NETWORK_TERMS
from grbcoh_jobs.settings import SearchSettings

# The terms are 0 for this SNR's share of the volume, and for a peak that lasts this long.
USUAL_SNR, USUAL_WIDTH_S = 8, 0.001
# The mean square of the error in a signal's complex SNR in one detector, as a share: 5% and 3 degrees of calibration,
# and as much again for the waveform and the grid of sky points.
SQUARED_ERROR = 0.01
# A detector is taken to be glitching, and may be left out for nothing, once its noise term is about this far below 0.
GLITCH_PENALTY = 8
# So that a coherent SNR bounds the odds: the most that the sky and sensitivity add, and the null and noise terms.
MOST_FROM_SKY, MOST_FROM_NULL = 3.0, 1.0
# The gate counts on this `precession_term`. A trigger that pays less owes little to its cone, and has aligned matches.
USUAL_CHARGE = -2.0


@dataclass(frozen=True)
class OddsModel:
    """What the odds take from outside a trigger. Without them all templates are alike, and no tail was measured.

    ``template_terms`` go by the templates' ids. The gate is set for triggers whose other terms, apart from that and
    their SNR's, add up to ``sky_credit`` at most.
    """

    template_terms: np.ndarray | None = None
    tails: Sequence[tails.Tails] = ()
    sky_credit: float = MOST_FROM_SKY + MOST_FROM_NULL
    inclination_max_deg: float = 30

    @cached_property
    def most_from_template(self) -> float:
        return 0.0 if self.template_terms is None else float(self.template_terms.max())

    @cached_property
    def other_hand_power(self) -> float:
        """The mean share of a signal's power in the other handedness, for signals that are spread evenly in volume."""
        cosine = np.linspace(np.cos(np.radians(self.inclination_max_deg)), 1, 64)
        own, other = (1 + cosine) ** 4, (1 - cosine) ** 4
        return float(np.average(other / (own + other), weights=(own + other) ** 1.5))

    def template_term(self, ids: np.ndarray) -> np.ndarray:
        return np.zeros(len(ids)) if self.template_terms is None else self.template_terms[ids].astype(float)

    def tails_at(self, triggers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Knees and slopes, shaped (trigger, detector)."""
        if not self.tails:
            return np.array(tails.HIGHEST_KNEE), np.array(tails.USUAL_SLOPE)
        each = (
            tail.at(gps, triggers["template"]) for tail, gps in zip(self.tails, triggers["arrival_gps"].T, strict=True)
        )
        knees, slopes = np.transpose([*each], (1, 2, 0))
        return knees, slopes


def snr_exponent(settings: SearchSettings) -> int:
    """3 for the volume, and 1 for each of the signal's real amplitudes."""
    return 5 if settings.polarization == "circular" else 7


def snr_term(power: np.ndarray, exponent: int) -> np.ndarray:
    """The likelihood ratio, marginalised over phase and over distance, uniform in volume.

    Below the exponent's root the expansion in 1 / SNR fails.
    """
    return power / 2 - exponent / 2 * np.log(np.maximum(power, exponent) / USUAL_SNR**2)


def snr_of_term(term: np.ndarray, exponent: int) -> np.ndarray:
    """The inverse of that, approached from below.

    >>> snr_of_term(snr_term(np.array([36.0, 400]), 5), 5).round(3).tolist()
    [6.0, 20.0]
    """
    power = np.zeros_like(term, float)
    for _ in range(8):
        power = 2 * term + exponent * np.log(np.maximum(power, exponent) / USUAL_SNR**2)
    return np.sqrt(np.maximum(power, 0))


def null_term(power: np.ndarray, null_power: np.ndarray, response: np.ndarray, other_hand_power: float) -> np.ndarray:
    """The gain from letting a signal leak into the null stream, by its inclination and by errors in each detector."""
    shares = np.abs(response) ** 2 / np.sum(np.abs(response) ** 2, axis=1, keepdims=True)
    hands_overlap = np.abs(np.sum(response**2, axis=1)) / np.sum(np.abs(response) ** 2, axis=1)
    leak = SQUARED_ERROR * (1 - np.sum(shares**2, axis=1)) + other_hand_power * (1 - hands_overlap**2)
    # A detector that sees nothing takes no leak, so it adds no dimension.
    dimensions = np.maximum(np.sum(np.minimum(10 * shares, 1), axis=1) - 1, 1)
    added = power * leak.clip(0) / (2 * dimensions)
    return null_power / 2 * added / (1 + added) - dimensions * np.log1p(added)


class OddsRanking(Ranking):
    def __init__(self, refines: bool, settings: SearchSettings, model: OddsModel) -> None:
        super().__init__(refines, settings)
        self._model, self._is_circular = model, settings.polarization == "circular"
        self._exponent = snr_exponent(settings)

    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        most = self._model.most_from_template + MOST_FROM_SKY + MOST_FROM_NULL
        return snr_of_term(statistic.astype(float) ** 2 / 2 - most, self._exponent)

    def levels(self, templates: np.ndarray, floor: float) -> Levels:
        term = floor**2 / 2 - self._model.template_term(templates["id"]) - self._model.sky_credit
        term -= USUAL_CHARGE * precesses(templates)
        snr = snr_of_term(term, self._exponent) if floor else np.zeros(len(templates))
        least, counted = (needed_on_grid(each, self._refines, self._settings) for each in (snr + FLOOR_LEAD_SNR, snr))
        return Levels(least, counted, counted, least)

    def _penalties(self, triggers: np.ndarray) -> np.ndarray:
        """By how much each detector's SNR is less rare in its own noise than in Gaussian noise."""
        snr = triggers["snr"].astype(float)
        reweighted = tails.single_reweighted_snr(snr, triggers["single_chisq"].astype(float), self._settings.chisq_bins)
        return snr**2 / 2 - tails.rarity(reweighted, *self._model.tails_at(triggers))

    def _scored(self, triggers: np.ndarray, snr: np.ndarray, response: np.ndarray, penalties: np.ndarray) -> None:
        """Fill in the terms that depend on which detectors count, and the sums."""
        counted, power = ~triggers["left_out"], triggers["coherent_snr"].astype(float) ** 2
        if not counted.all():
            basis = statistics.trigger_basis(response * counted, triggers["polarization"] % 2, self._is_circular)
            power = np.minimum(statistics.coherent_power(basis, snr[..., None]), power)
            squares = np.abs(response) ** 2
            triggers["sensitivity_term"] += 1.5 * np.log(
                np.sum(squares * counted, axis=1) / squares.sum(axis=1) + 1e-30
            )
        null_power = np.maximum(np.sum(np.abs(snr.astype(complex) * counted) ** 2, axis=1) - power, 0)
        other_hand_power = self._model.other_hand_power * self._is_circular
        triggers["snr_term"] = snr_term(power, self._exponent)
        triggers["null_term"] = np.minimum(
            null_term(power, null_power, response * counted + 1e-30, other_hand_power),
            np.sum(penalties * counted, axis=1) + MOST_FROM_NULL,
        )
        triggers["noise_term"] = -penalties
        log_odds = sum(triggers[name].astype(float) for name in NETWORK_TERMS) - penalties.sum(axis=1)
        triggers["log_odds"], triggers["statistic"] = log_odds, np.sqrt(2 * np.maximum(log_odds, 0))

    def _score(self, contest: Contest, batch: np.ndarray, is_bound: bool) -> None:
        """With all detectors, or without one that is glitching if that gives more. A bound takes any for such."""
        given, snr, response = contest.triggers[batch], contest.peaks.snr[batch], contest.peaks.response[batch]
        given["left_out"], penalties = False, self._penalties(given)
        self._scored(best := given.copy(), snr, response, penalties)
        for detector in range(snr.shape[1] if snr.shape[1] > 1 else 0):
            chosen = np.flatnonzero(is_bound | (penalties[:, detector] > GLITCH_PENALTY / 2))
            if len(chosen):
                without, paid = given[chosen], penalties[chosen]
                without["left_out"][:, detector] = True
                paid[:, detector] = 0 if is_bound else np.logaddexp(0, GLITCH_PENALTY - paid[:, detector])
                self._scored(without, snr[chosen], response[chosen], paid)
                is_better = without["log_odds"] > best["log_odds"][chosen]
                best[chosen[is_better]] = without[is_better]
        for name in ("statistic",) if is_bound else best.dtype.names or ():
            contest.triggers[name][batch] = best[name]

    def _bound(self, contest: Contest) -> None:
        triggers = contest.triggers
        triggers["template_term"], triggers["sky_term"] = self._model.template_term(triggers["template"]), MOST_FROM_SKY
        self._score(contest, np.arange(len(triggers)), is_bound=True)

    def _settle(self, contest: Contest, batch: np.ndarray) -> None:
        triggers, on_grid = contest.triggers, contest.peaks.on_grid[batch]
        slopes = np.maximum(1 - self._exponent / on_grid["power"], 0.1) / 2
        log_sums, log_volumes = np.log(contest.finder.sum_over_sky(contest.series, on_grid, slopes) + 1e-30)
        from_sky = np.minimum(log_sums - np.log(USUAL_WIDTH_S), MOST_FROM_SKY)
        triggers["sensitivity_term"][batch], triggers["sky_term"][batch] = log_volumes, from_sky - log_volumes
        triggers["statistic"][batch] = np.sqrt(
            np.maximum(triggers["statistic"][batch] ** 2 - 2 * (MOST_FROM_SKY - from_sky) + 1e-3, 0)
        )
        if len(batch := contest.contenders(batch)):
            coherent, triggers["single_chisq"][batch] = contest.tests.frequency_bins_in_each(*contest.places(batch))
            weight = statistics.chisq_weight(coherent)
            triggers["bins_chisq"][batch] = coherent
            triggers["reweighted_snr"][batch] = null_weighted_snr(triggers[batch], self._settings) * weight
            self._score(contest, batch, is_bound=False)

    def _cutting_chisq(self, contest: Contest, batch: np.ndarray, field: str, test: Test) -> np.ndarray:
        """A detector that was left out cannot cut."""
        chisq, left_out = super()._cutting_chisq(contest, batch, field, test), contest.triggers["left_out"][batch]
        if len(chosen := np.flatnonzero(left_out.any(axis=1))):
            trials, samples, _, templates = contest.places(batch[chosen])
            response = contest.peaks.response[batch[chosen]] * ~left_out[chosen]
            basis = statistics.trigger_basis(response, contest.peaks.handedness[batch[chosen]], self._is_circular)
            chisq[chosen] = test(trials, samples, basis, templates)
        return chisq
