"""What became of each injection, efficiency against distance, and exclusion distances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from grbcoh_jobs.background.significance import jeffreys_interval
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.settings import InjectionSettings

CONFIDENCE_PERCENTS = (50, 90)
FEWEST_PER_BIN = 10
ERROR_SAMPLES = 4096


def surviving_statistic(recovered: np.ndarray) -> np.ndarray:
    """Each injection's re-weighted SNR; 0 if it was missed, cut or vetoed."""
    return np.where(recovered["trigger"]["cut"] == Cut.NONE, recovered["trigger"]["reweighted_snr"], 0)


def outcomes(recovered: np.ndarray, loudest_background: float) -> np.ndarray:
    statistic, cuts = surviving_statistic(recovered), recovered["trigger"]["cut"]
    classes = {
        "vetoed": recovered["vetoed"],
        "found louder": statistic > loudest_background,
        "found quieter": statistic > 0,
        **{f"cut: {cut.name.lower().replace('_', ' ')}": cuts == cut for cut in Cut if cut is not Cut.NONE},
    }
    return np.select(list(classes.values()), list(classes), "missed")


def loudest_missed(recovered: np.ndarray, count: int) -> np.ndarray:
    """Indices of the injections of highest optimal SNR that were cut or left no trigger."""
    order = np.argsort(-np.linalg.norm(recovered["optimal_snr"], axis=1), kind="stable")
    return order[((surviving_statistic(recovered) == 0) & ~recovered["vetoed"])[order]][:count]


def amplitude_factors(errors: InjectionSettings) -> np.ndarray:
    """Equally likely ratios of a real signal's SNR to an injection's at the same distance, in ascending order.

    Amplitude calibration errs both ways. A wrong waveform only loses SNR, and so does a phase error, by its cosine.
    """
    even = (np.arange(ERROR_SAMPLES)[:, None] * np.sqrt([2, 3, 5]) + 0.25) % 1
    amplitude, waveform, phase = ndtri(even).T
    losses = (1 - errors.waveform_error * np.abs(waveform)) * np.cos(np.radians(errors.phase_error_deg) * phase)
    return np.sort(np.maximum((1 + errors.amplitude_error * amplitude) * losses, 0))


@dataclass(frozen=True)
class EfficiencyCurve:
    """The share of signals found in bins of distance, with its 95% interval; straight lines join the bins."""

    distance_mpc: np.ndarray
    efficiency: np.ndarray
    low: np.ndarray
    high: np.ndarray


def efficiency_curve(distances_mpc: np.ndarray, found: np.ndarray, factors: np.ndarray) -> EfficiencyCurve:
    """Marginalised over ``factors``: an injection at distance D stands for real signals at D times each factor."""
    bins = min(round(np.sqrt(len(found)) * 0.75), len(found) // FEWEST_PER_BIN)
    if bins < 2 or np.ptp(distances_mpc) == 0:
        return EfficiencyCurve(*np.zeros((4, 0)))
    edges_mpc = np.geomspace(distances_mpc.min(), distances_mpc.max() * (1 + 1e-9), bins + 1)
    weights = np.diff(np.searchsorted(factors, edges_mpc / distances_mpc[:, None]), axis=1) / len(factors)
    filled = weights.sum(axis=0) >= 1
    weights, centres_mpc = weights[:, filled], np.sqrt(edges_mpc[1:] * edges_mpc[:-1])[filled]
    efficiency = np.clip(weights[found].sum(axis=0) / weights.sum(axis=0), 0, 1)
    effective_count = weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
    return EfficiencyCurve(centres_mpc, efficiency, *jeffreys_interval(efficiency * effective_count, effective_count))


def first_crossing_mpc(distances_mpc: np.ndarray, efficiency: np.ndarray, level: float) -> float | None:
    """Where a curve that starts at or above ``level`` first falls below it.

    >>> first_crossing_mpc(np.array([10, 20, 30]), np.array([1, 0.75, 0.25]), 0.5)
    25.0
    """
    below = np.flatnonzero(efficiency < level)
    if not len(below) or below[0] == 0:
        return None
    return float(np.interp(level, efficiency[[below[0], below[0] - 1]], distances_mpc[[below[0], below[0] - 1]]))


def _why_undetermined(curve: EfficiencyCurve, any_found: bool, percent: int) -> str:
    if not any_found:
        return "no injection was found louder than the threshold"
    if not len(curve.efficiency):
        return f"fewer than {2 * FEWEST_PER_BIN} injections at different distances"
    if curve.efficiency[0] < percent / 100:
        return f"the efficiency is below {percent}% even at the nearest distances"
    return f"the efficiency stays above {percent}% out to the farthest distances"


def undetermined(reason: str) -> dict[str, Any]:
    levels = dict.fromkeys(map(str, CONFIDENCE_PERCENTS))
    return {
        "threshold": None,
        "curve": None,
        "mpc": levels,
        "interval_mpc": levels,
        "not_determined": dict.fromkeys(levels, reason),
    }


def exclusion(
    injections: np.ndarray, recovered: np.ndarray, threshold: float, errors: InjectionSettings
) -> dict[str, Any]:
    """The distances within which 50% and 90% of signals are louder than ``threshold``, with the curve that gives them.

    Vetoed injections are left out, since the on-source is known not to be vetoed.
    """
    counted = ~recovered["vetoed"]
    found = surviving_statistic(recovered)[counted] > threshold
    curve = efficiency_curve(injections["distance_mpc"][counted], found, amplitude_factors(errors))

    def crossings(efficiency: np.ndarray) -> dict[str, float | None]:
        return {
            str(level): first_crossing_mpc(curve.distance_mpc, efficiency, level / 100) for level in CONFIDENCE_PERCENTS
        }

    distances, nearest, farthest = crossings(curve.efficiency), crossings(curve.low), crossings(curve.high)
    missing = [level for level, distance in distances.items() if distance is None]
    return {
        "threshold": threshold,
        "curve": {name: values.tolist() for name, values in vars(curve).items()},
        "mpc": distances,
        "interval_mpc": {level: None if level in missing else [nearest[level], farthest[level]] for level in distances},
        "not_determined": {level: _why_undetermined(curve, bool(found.any()), int(level)) for level in missing},
    }
