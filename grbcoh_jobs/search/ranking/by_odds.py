"""Ranking by the odds of a signal against noise: the terms of `statistic.odds` and `statistic.tails`, put together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grbcoh_jobs.search.ranking.by_snr import null_weighted_snr
from grbcoh_jobs.search.ranking.chisq import Test
from grbcoh_jobs.search.ranking.contest import Contest, Ranking
from grbcoh_jobs.search.statistic import coherence, odds, reweighting, tails
from grbcoh_jobs.search.triggers import NETWORK_TERMS
from grbcoh_jobs.settings import SearchSettings


@dataclass(frozen=True)
class Tails:
    """One detector's ``knees`` and ``slopes``, shaped (trial, class), and each template's class by its id."""

    first_trial_gps: float
    trial_s: float
    classes: np.ndarray
    knees: np.ndarray
    slopes: np.ndarray

    def at(self, gps: np.ndarray, template_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The knees and slopes for triggers that arrive at ``gps``; all are shaped (trigger,)."""
        trials = ((gps - self.first_trial_gps) // self.trial_s).astype(int).clip(0, len(self.knees) - 1)
        places = trials, self.classes[template_ids]
        return self.knees[places], self.slopes[places]


@dataclass(frozen=True)
class OddsModel:
    """What the odds take from outside a trigger: the templates' terms by their ids, and each detector's tails.

    Without them all templates are alike, and no tail was measured.
    """

    template_terms: np.ndarray | None = None
    tails: Sequence[Tails] = ()
    inclination_max_deg: float = 30

    @cached_property
    def most_from_template(self) -> float:
        return 0.0 if self.template_terms is None else float(self.template_terms.max())

    def template_term(self, ids: np.ndarray) -> np.ndarray:
        return np.zeros(len(ids)) if self.template_terms is None else self.template_terms[ids].astype(float)

    def tails_at(self, triggers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Knees and slopes, shaped (trigger, detector)."""
        if not self.tails:
            return np.array(tails.HIGHEST_KNEE), np.array(tails.USUAL_SLOPE)
        arrivals = zip(self.tails, triggers["arrival_gps"].T, strict=True)
        knees, slopes = np.transpose([tail.at(gps, triggers["template"]) for tail, gps in arrivals], (1, 2, 0))
        return knees, slopes


class OddsRanking(Ranking):
    def __init__(self, settings: SearchSettings, model: OddsModel) -> None:
        super().__init__(settings)
        self._model, self._exponent = model, odds.snr_exponent(settings)
        self._other_hand = odds.other_hand_share(model.inclination_max_deg) if settings.is_circular else 0

    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        most = self._model.most_from_template + odds.MOST_FROM_SKY + odds.MOST_FROM_NULL
        return odds.snr_of_term(statistic.astype(float) ** 2 / 2 - most, self._exponent)

    def _noise_terms(self, triggers: np.ndarray) -> np.ndarray:
        """Shaped (trigger, detector)."""
        snr = triggers["snr"].astype(float)
        reweighted = tails.single_reweighted_snr(snr, triggers["single_chisq"].astype(float), self._settings.chisq_bins)
        return tails.noise_term(snr, reweighted, *self._model.tails_at(triggers))

    def _add_up(self, triggers: np.ndarray, snr: np.ndarray, weights: np.ndarray, noise_terms: np.ndarray) -> None:
        """Fill in the terms that depend on which detectors count, and Eq. (11). Arrays are (trigger, detector)."""
        counted, power = ~triggers["left_out"], triggers["coherent_snr"].astype(float) ** 2
        if not counted.all():
            basis = coherence.trigger_basis(weights * counted, triggers["polarization"] % 2, self._settings.is_circular)
            power = np.minimum(coherence.coherent_power(basis, snr[..., None]), power)
            triggers["sensitivity_term"] += odds.log_volume_share(weights, counted)
        null_power = coherence.null_power(snr * counted, power)
        leak, dimensions = odds.null_leak(weights * counted + 1e-30, self._other_hand)
        triggers["snr_term"], triggers["noise_term"] = odds.snr_term(power, self._exponent), noise_terms
        triggers["null_term"] = odds.null_term(power, null_power, leak, dimensions, np.sum(noise_terms * counted, 1))
        log_odds = sum(triggers[name].astype(float) for name in NETWORK_TERMS) + noise_terms.sum(axis=1)
        triggers["log_odds"], triggers["statistic"] = log_odds, odds.odds_statistic(log_odds)

    def _score(self, contest: Contest, batch: np.ndarray, is_bound: bool) -> None:
        """With all detectors, or without one that is glitching if that gives more. A bound takes any for such."""
        given, snr, weights = contest.triggers[batch], contest.peaks.snr[batch], contest.peaks.weights[batch]
        given["left_out"], noise_terms = False, self._noise_terms(given)
        self._add_up(best := given.copy(), snr, weights, noise_terms)
        for detector in range(snr.shape[1] if snr.shape[1] > 1 else 0):
            if len(chosen := np.flatnonzero(is_bound | tails.may_be_left_out(noise_terms[:, detector]))):
                without, terms = given[chosen], noise_terms[chosen]
                without["left_out"][:, detector] = True
                terms[:, detector] = 0 if is_bound else tails.left_out_term(terms[:, detector])
                self._add_up(without, snr[chosen], weights[chosen], terms)
                is_better = without["log_odds"] > best["log_odds"][chosen]
                best[chosen[is_better]] = without[is_better]
        for name in ("statistic",) if is_bound else best.dtype.names or ():
            contest.triggers[name][batch] = best[name]

    def _bound(self, contest: Contest) -> None:
        contest.triggers["template_term"] = self._model.template_term(contest.triggers["template"])
        contest.triggers["sky_term"] = odds.MOST_FROM_SKY
        self._score(contest, np.arange(len(contest.triggers)), is_bound=True)

    def _settle(self, contest: Contest, batch: np.ndarray) -> None:
        triggers, on_grid = contest.triggers, contest.peaks.on_grid[batch]
        summed = contest.finder.sum_over_sky(contest.series, on_grid, odds.snr_slope(on_grid["power"], self._exponent))
        triggers["sensitivity_term"][batch], triggers["sky_term"][batch] = terms = odds.sky_terms(*summed)
        # The bound falls by what the sky gave less than its cap. The rest covers rounding.
        lowered = triggers["statistic"][batch] ** 2 / 2 - (odds.MOST_FROM_SKY - sum(terms)) + 5e-4
        triggers["statistic"][batch] = odds.odds_statistic(lowered)
        if len(batch := contest.contenders(batch)):
            chisq, triggers["single_chisq"][batch] = contest.tests.frequency_bins_in_each(*contest.places(batch))
            reweighted_snr = null_weighted_snr(triggers[batch], self._settings) * reweighting.chisq_weight(chisq)
            triggers["bins_chisq"][batch], triggers["reweighted_snr"][batch] = chisq, reweighted_snr
            self._score(contest, batch, is_bound=False)

    def _cutting_chisq(self, contest: Contest, batch: np.ndarray, field: str, test: Test) -> np.ndarray:
        """A detector that was left out cannot cut."""
        chisq, left_out = super()._cutting_chisq(contest, batch, field, test), contest.triggers["left_out"][batch]
        if len(chosen := np.flatnonzero(left_out.any(axis=1))):
            trials, samples, _, templates = contest.places(batch[chosen])
            weights = contest.peaks.weights[batch[chosen]] * ~left_out[chosen]
            basis = coherence.trigger_basis(
                weights, contest.peaks.handedness[batch[chosen]], self._settings.is_circular
            )
            chisq[chosen] = test(trials, samples, basis, templates)
        return chisq
