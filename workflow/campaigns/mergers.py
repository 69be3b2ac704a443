"""What the bursts' Bayes factors say of the mergers behind them: a likelihood, and a bound that needs no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grbcoh.campaigns.rows import Row, is_counted, sharing_windows
from grbcoh_jobs.injections.cosmology import redshift
from grbcoh_jobs.settings import Cosmology

Curve = Mapping[str, Any]
CONFIDENCE = 0.9
# The shares at which the likelihood is taken, finely enough for 10,000 bursts.
_SHARES = np.union1d(np.linspace(0, 1, 501), np.geomspace(1e-5, 0.1, 300))
# A table has these distances in each decade, between the bursts' nearest and farthest.
_ROUND_DISTANCES = (1, 1.2, 1.5, 1.7, 2, 2.5, 3, 4, 5, 6, 7, 8.5)


def curves_by_set(rows: Sequence[Row]) -> dict[str, dict[str, Curve]]:
    """For each set, the Bayes factors of the bursts that count, by name. Of overlapping windows, the first's.

    There are none if only candidates got injections, since those are no fair sample.
    """
    if any(row["is_brief"] for row in rows):
        return {}
    by_set: dict[str, dict[str, Curve]] = {}
    for first, *_ in sharing_windows([row for row in rows if is_counted(row) and row["bayes_factor"]]):
        for name, curve in first["bayes_factor"].items():
            by_set.setdefault(name, {})[first["name"]] = curve
    return by_set


def log_likelihood(factors: np.ndarray, probabilities: ArrayLike) -> float:
    """Against no mergers, for Bayes factors and probabilities that broadcast to (burst, distance)."""
    with np.errstate(divide="ignore"):
        return float(np.sum(np.log(np.maximum(1 + np.sum((factors - 1) * probabilities, axis=1), 0))))


def _largest_share(factors: np.ndarray) -> float:
    """With a flat prior. It is 1 unless the bursts speak against all of them being such mergers."""
    logarithms = np.log(np.maximum(1 + np.outer(_SHARES, factors - 1), 1e-300)).sum(axis=1)
    likelihoods = np.exp(logarithms - logarithms.max())
    if likelihoods[-1] > 1 - CONFIDENCE:
        return 1.0
    below = np.append(0, np.cumsum(np.diff(_SHARES) * (likelihoods[1:] + likelihoods[:-1])))
    return float(np.interp(CONFIDENCE * below[-1], below, _SHARES))


def _greatest_within(curve: Curve, distances_mpc: np.ndarray) -> np.ndarray:
    greatest = np.maximum.accumulate(curve["value"])
    return np.interp(distances_mpc, curve["distance_mpc"], greatest, right=max(greatest[-1], 1))


def largest_shares(curves: Sequence[Curve], distances_mpc: np.ndarray) -> np.ndarray:
    """The most bursts that can be mergers within each distance, however they are spread inside it.

    Each burst counts with its greatest Bayes factor within the distance. The factor at the distance itself would
    pass over a merger that was found nearer, and give too low a bound.
    """
    factors = np.array([_greatest_within(each, distances_mpc) for each in curves])
    return np.array([*map(_largest_share, factors.T)])


def _table_distances_mpc(curves: Sequence[Curve]) -> np.ndarray:
    farthest_mpc = max(each["distance_mpc"][-1] for each in curves)
    distances_mpc = np.outer(10.0 ** np.arange(-3, 6), _ROUND_DISTANCES).ravel().round(6)
    return distances_mpc[(farthest_mpc / 100 <= distances_mpc) & (distances_mpc <= farthest_mpc)]


def nearby_mergers(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """For each set, the bound against distance and redshift, as `population.json` holds it."""
    cosmology: Cosmology = next(
        (row["cosmology"] for row in rows if row["cosmology"] not in (None, "none")), "Planck15"
    )
    bounds = {}
    for name, by_burst in curves_by_set(rows).items():
        distances_mpc = _table_distances_mpc(curves := [*by_burst.values()])
        bounds[name] = {
            "bursts": len(curves),
            "cosmology": cosmology,
            "distance_mpc": distances_mpc.tolist(),
            "redshift": redshift(distances_mpc, cosmology).tolist(),
            "largest_share": largest_shares(curves, distances_mpc).tolist(),
        }
    return bounds


def telling_rows(bounds: Mapping[str, Mapping[str, Any]]) -> dict[tuple[float, float], dict[str, float]]:
    """For a short table: the sets' bounds at distances that start with 1, 2 or 5, and at which any is below 1."""
    rows: dict[tuple[float, float], dict[str, float]] = {}
    for name, bound in bounds.items():
        for distance_mpc, shift, share in zip(
            bound["distance_mpc"], bound["redshift"], bound["largest_share"], strict=True
        ):
            if share < 1 and f"{distance_mpc:.1e}"[:3] in ("1.0", "2.0", "5.0"):
                rows.setdefault((distance_mpc, shift), {})[name] = share
    return dict(sorted(rows.items()))
