"""An event's posterior in words, the same on the terminal, in alerts and on the page."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from grbcoh_jobs.report.wording import describe_lead
from grbcoh_jobs.source.summary import ANY_INCLINATION, JET


def rounded(spread: Mapping[str, Any]) -> tuple[str, str, str]:
    """The median and the ends, to about a tenth of the interval's width.

    >>> rounded({"median": 1.19771, "interval_90": [1.19748, 1.19803]})
    ('1.1977', '1.1975', '1.1980')
    >>> rounded({"median": 41.3, "interval_90": [24.9, 50.2]})
    ('41', '25', '50')
    """
    low, high = spread["interval_90"]
    digits = min(max(math.ceil(-math.log10(max(high - low, 1e-9) / 4)), 0), 5)
    return f"{spread['median']:.{digits}f}", f"{low:.{digits}f}", f"{high:.{digits}f}"


def _ranged(spread: Mapping[str, Any], unit: str) -> str:
    return "{0}{unit} (90%: {1} to {2})".format(*rounded(spread), unit=unit)


def describe_area(area_deg2: float) -> str:
    return f"{area_deg2:,.0f}" if area_deg2 >= 10 else f"{area_deg2:.2g}"


def describe_delay(source: Mapping[str, Any]) -> str:
    return describe_lead(source["delay_s"]["median"])


def source_lines(source: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each line's key in an alert, its subject and its value."""
    priors = {
        ANY_INCLINATION: "at any inclination",
        JET: f"if in a jet, within {source['jet_angle_deg']:g}° of the axis",
    }
    lines = [
        (key, f"{what}, {words}", _ranged(source[field][prior], unit))
        for key, what, field, unit in (
            ("DISTANCE", "distance", "distance_mpc", " Mpc"),
            ("VIEWING_ANGLE", "viewing angle", "viewing_angle_deg", "°"),
        )
        for prior, words in priors.items()
    ]
    lines += [
        ("CHIRP_MASS", f"chirp mass, in the {frame}'s frame", _ranged(source[field], " solar masses"))
        for field, frame in (("chirp_mass", "detector"), ("chirp_mass_source", "source"))
        if source[field]
    ]
    lines.append(("DELAY", "merger", describe_delay(source)))
    if sky := source["sky"]:
        areas = "90% within {} deg², for the burst's own {}".format(
            *(describe_area(sky[name]) for name in ("area_90_deg2", "burst_area_90_deg2"))
        )
        lines.append(("SKY", "position", f"RA {sky['ra_deg']:.1f}°, Dec {sky['dec_deg']:.1f}°; {areas}"))
    return lines
