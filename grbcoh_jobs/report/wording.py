"""Results in words, the same on the terminal and on the page."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def utc(gps: float) -> str:
    """
    >>> utc(1187008884.475), utc(1167264017.5)
    ('2017-08-17T12:41:06.475', '2016-12-31T23:59:60.500')
    """
    import lal

    seconds, milliseconds = divmod(round(gps * 1000), 1000)
    return "{:04d}-{:02d}-{:02d}T{:02d}:{:02d}:{:02d}.{:03d}".format(*lal.GPSToUTC(seconds)[:6], milliseconds)


def describe_p_value(result: Mapping[str, Any]) -> str:
    if result["p_value"] is None:
        return "not determined: there are no background trials"
    bound = "below " if result["p_is_upper_limit"] else ""
    jeffreys, correlated = (
        "{:.2g} to {:.2g}".format(*result[f"p_interval_{kind}"]) for kind in ("jeffreys", "correlated")
    )
    return (
        f"{bound}{result['p_value']:.2g} ({result['louder_trials']:,} of {result['trials']:,} trials as loud; "
        f"95%: Jeffreys {jeffreys}, allowing for shared data {correlated})"
    )


def describe_distance(exclusion: Mapping[str, Any], level: str) -> str:
    if exclusion["mpc"][level] is None:
        return f"not determined: {exclusion['not_determined'][level]}"
    nearest, farthest = ("out of range" if end is None else f"{end:.1f}" for end in exclusion["interval_mpc"][level])
    return f"{exclusion['mpc'][level]:.1f} Mpc (95% band: {nearest} to {farthest})"
