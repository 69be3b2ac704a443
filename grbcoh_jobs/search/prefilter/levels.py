"""How loud a template's triggers must be for the prefilter to keep them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grbcoh_jobs.search.filtering.references import Group
from grbcoh_jobs.search.prefilter.tuning import Tuning
from grbcoh_jobs.search.ranking.by_odds import OddsModel
from grbcoh_jobs.search.ranking.thresholds import needed_on_grid
from grbcoh_jobs.search.statistic import odds
from grbcoh_jobs.settings import SearchSettings

# Without a measured credit, the prefilter allows for the most that the lesser terms can add.
FULL_CREDIT = odds.MOST_FROM_SKY + odds.MOST_FROM_NULL


def lesser_terms(triggers: np.ndarray) -> np.ndarray:
    """The sum of those terms of the odds that the prefilter cannot tell from an SNR and a template."""
    return triggers["log_odds"] - triggers["snr_term"] - triggers["template_term"] - triggers["precession_term"]


class Levels(NamedTuple):
    """Coherent SNRs on the sky grid, each shaped (template,)."""

    least_snr: np.ndarray  # that the prefilter is set for
    counted_snr: np.ndarray  # below which a peak is dropped
    least_reweighted_snr: np.ndarray  # below which it is taken for a glitch
    lone_snr: np.ndarray  # at which one detector makes a candidate, whatever the others hold


@dataclass(frozen=True)
class Aim:
    """The triggers to keep: those that reach ``floor``, if their `lesser_terms` add up to ``sky_credit`` at most."""

    settings: SearchSettings
    model: OddsModel
    floor: float
    sky_credit: float
    refines: bool
    tuning: Tuning

    def _on_grid(self, snr: np.ndarray) -> np.ndarray:
        return needed_on_grid(snr, self.refines, self.settings)

    def _for_reweighted_snr(self, batch: Group) -> Levels:
        ones, least_reweighted = np.ones(len(batch)), self.settings.bins_cut * self.settings.coherent_threshold
        least = self._on_grid(ones * (self.floor and self.floor + self.tuning.above_floor_snr))
        return Levels(least, 0 * ones, max(self.floor, least_reweighted) * ones, np.inf * ones)

    def _for_odds(self, batch: Group) -> Levels:
        term = self.floor**2 / 2 - self.model.template_term(batch.templates["id"]) - self.sky_credit
        term -= self.tuning.usual_log_occam_factor * batch.precesses
        snr = odds.snr_of_term(term, odds.snr_exponent(self.settings)) if self.floor else np.zeros(len(batch))
        least, counted = self._on_grid(snr + self.tuning.above_floor_snr), self._on_grid(snr)
        return Levels(least, counted, counted, least)

    def _of_dominant_harmonic(self, snr: np.ndarray) -> np.ndarray:
        least_power = np.minimum(snr, self.settings.coherent_threshold) ** 2
        return np.sqrt(np.maximum(snr**2 - self.tuning.harmonics_power, least_power))

    def levels(self, batch: Group) -> Levels:
        levels = self._for_odds(batch) if self.settings.ranks_by_odds else self._for_reweighted_snr(batch)
        share = self.tuning.reweighted_share
        if batch.precesses:
            levels = Levels(*map(self._of_dominant_harmonic, levels))
            share *= self.tuning.precessing_reweighted_share
        return levels._replace(least_reweighted_snr=share * levels.least_reweighted_snr)
