"""How far the slides can be trusted when one detector alone can make a trigger: its noise recurs in every slide."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.background.summary import loudest_rows
from grbcoh_jobs.search.statistic.odds import snr_exponent, snr_term
from grbcoh_jobs.search.statistic.tails import HIGHEST_KNEE
from grbcoh_jobs.settings import SearchSettings

LOUDEST_TRIALS, STRETCH_S = 25, 12
# A stretch dominates if it gives this many of them, and this many times its share of the data.
FEWEST_DOMINATING, OVER_ITS_SHARE = 7, 4
ONE_PEAK_S = 0.2


@dataclass(frozen=True)
class Depth:
    """An event's loudest detector, and the most trials that the stretches of that detector are worth to it."""

    detector: int
    trials: float


def lone_trials(own_sources: np.ndarray, is_staged: bool) -> float:
    """One detector's stretches. Stages differ in their slides, and each then counts by its share of the most."""
    uses = np.bincount(own_sources, minlength=1)
    return float(uses.sum() / max(uses.max(), 1) if is_staged else np.count_nonzero(uses))


def event_depth(event: np.void, sources: np.ndarray, settings: SearchSettings, is_staged: bool = False) -> Depth:
    """Eq. (24). Noise gives the other detectors odds of ``x`` at most once in ``x`` tries."""
    detector = int(np.argmax(event["snr"] * ~event["left_out"]))
    alone = snr_term(event["snr"][detector].astype(float) ** 2, snr_exponent(settings)) + event["noise_term"][detector]
    together = event["snr_term"] + event["null_term"] + event["sky_term"] + event["noise_term"].sum()
    stretches = lone_trials(sources[:, detector], is_staged)
    return Depth(detector, min(stretches * float(np.exp(np.clip(together - alone, 0, 30))), len(sources)))


@dataclass(frozen=True)
class DominantStretch:
    """``is_one_peak``: it dominates by a single trigger, and none in it is louder than Gaussian noise can be."""

    ifo: str
    start_gps: int
    end_gps: int
    trials: int
    of_loudest: int
    is_one_peak: bool
    veto_line: str


def dominant_stretches(
    triggers: np.ndarray, sources: np.ndarray, ifos: Sequence[str], trial_s: float
) -> list[DominantStretch]:
    """Short stretches of one detector that give many of the loudest trials, in which it is the loudest detector."""
    loudest, found = triggers[loudest_rows(triggers["statistic"], LOUDEST_TRIALS)], []
    for detector, ifo in enumerate(ifos):
        own = loudest[np.argmax(loudest["snr"] * ~loudest["left_out"], axis=1) == detector]
        own = own[np.argsort(own["arrival_gps"][:, detector])]
        share = STRETCH_S / trial_s / max(len(np.unique(sources[:, detector])), 1)
        while len(own):
            gps = own["arrival_gps"][:, detector]
            counts = np.searchsorted(gps, gps + STRETCH_S) - np.arange(len(gps))
            if (count := int(counts.max())) < max(FEWEST_DOMINATING, OVER_ITS_SHARE * share * len(loudest)):
                break
            inside = np.argmax(counts) + np.arange(count)
            start_gps, end_gps = int(gps[inside[0]] - ONE_PEAK_S), int(gps[inside[-1]] + ONE_PEAK_S) + 1
            # Other peaks of steady noise fall into the same seconds by chance, each with a trial or a few.
            in_peak = np.max(np.searchsorted(gps[inside], gps[inside] + ONE_PEAK_S) - np.arange(count))
            is_one_peak = bool(
                count - in_peak < min(in_peak, FEWEST_DOMINATING) and own["snr"][inside, detector].max() < HIGHEST_KNEE
            )
            veto_line = f"{ifo} {start_gps} {end_gps}"
            found.append(DominantStretch(ifo, start_gps, end_gps, count, len(loudest), is_one_peak, veto_line))
            own = np.delete(own, inside)
    return sorted(found, key=lambda each: -each.trials)
