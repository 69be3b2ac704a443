"""The evidence and the host's exclusion in words, the same on the terminal, in alerts and on the page."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from grbcoh_jobs.report.wording import set_title

USUAL_JET_DEG = "30"
# A Bayes factor counts as favouring a merger from this on.
FAVOURING_FACTOR = 3


def percent(share: float) -> str:
    """A probability is never shown as certain.

    >>> [percent(each) for each in (0, 0.0042, 0.5, 0.995, 1)]
    ['under 0.1%', '0.4%', '50%', 'over 99%', 'over 99%']
    """
    if not 0.001 <= share <= 0.99:
        return "under 0.1%" if share < 0.5 else "over 99%"
    return f"{share:.{int(share < 0.0095)}%}"


def confidence(share: float | None) -> str:
    """Rounded down, since a limit must not grow in print.

    >>> confidence(0.899), confidence(0.29), confidence(None)
    ('89%', '29%', 'not determined')
    """
    return "not determined" if share is None else f"{math.floor(round(100 * share, 6))}%"


def limit_digits(distance_mpc: float) -> str:
    """To three figures, and likewise.

    >>> [limit_digits(each) for each in (1239.9, 99.99, 7.0)]
    ['1230', '99.9', '7.00']
    """
    places = 2 - math.floor(math.log10(distance_mpc))
    return f"{math.floor(distance_mpc * 10**places) / 10**places:.{max(places, 0)}f}"


def short_p_astro(evidence: Mapping[str, Any]) -> str:
    """Of an on-source that has an event.

    >>> [short_p_astro({"p_astro": each, "is_lower_limit": True}) for each in (0.0002, 0.887, 0.999)]
    ['at least 0.02%', 'at least 88%', 'over 99%']
    """
    if not evidence["is_lower_limit"] or (share := evidence["p_astro"]) > 0.99:
        return percent(evidence["p_astro"])
    return f"at least {confidence(share)}" if share >= 0.01 else f"at least {100 * share:.1g}%"


def describe_prior(evidence: Mapping[str, Any]) -> str:
    share, power = evidence["prior"]["share_within_100_mpc"], evidence["prior"]["distance_power"]
    growth = "in proportion to the distance" if power == 1 else f"as the distance to the power {power:g}"
    *others, last = map(set_title, evidence["bayes_factor"])
    kinds = f"{', '.join(others)} and {last} alike" if others else f"all {last}"
    return f"{100 * share:g}% of bursts are mergers within 100 Mpc, that share grows {growth}, and they are {kinds}"


def describe_p_astro(evidence: Mapping[str, Any]) -> str:
    return f"{short_p_astro(evidence)}, if {describe_prior(evidence)}"


def describe_bayes_factor(evidence: Mapping[str, Any]) -> str:
    """Its peak."""
    name, curve = max(evidence["bayes_factor"].items(), key=lambda item: max(item[1]["value"]))
    if (greatest := max(curve["value"])) < FAVOURING_FACTOR and not evidence["is_lower_limit"]:
        return f"below {FAVOURING_FACTOR} at every distance, so no merger is favoured"
    factor, distance_mpc = (
        float(f"{each:.2g}") for each in (greatest, curve["distance_mpc"][np.argmax(curve["value"])])
    )
    size = "at least " * evidence["is_lower_limit"] + f"{factor:,.12g}"
    return f"{size} at its peak, for {set_title(name)} mergers near {distance_mpc:g} Mpc"


def describe_host_exclusion(host: Mapping[str, Any], set_name: str) -> str:
    """With the conservative confidences, which are the ones to quote."""
    in_jet, anywhere = (confidence(host["conservative_excluded"][set_name][angle]) for angle in (USUAL_JET_DEG, "90"))
    return f"{in_jet} for a jet of {USUAL_JET_DEG}°, and {anywhere} at any inclination"


def host_lines(host: Mapping[str, Any] | None) -> list[str]:
    if not host:
        return []
    if host["not_determined"]:
        return [f"not determined, since {host['not_determined']}"]
    return [f"{set_title(name)} excluded at {describe_host_exclusion(host, name)}" for name in host["excluded"]]
