"""Results in words, the same on the terminal and on the page."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from grbcoh_jobs.background.verdict import CANDIDATE, SIGNIFICANT, SIGNIFICANT_P
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.store.analysis import Trigger
from grbcoh_jobs.store.migrations import is_raised_for_shared_data


def utc(gps: float) -> str:
    """
    >>> utc(1187008884.475), utc(1167264017.5)
    ('2017-08-17T12:41:06.475', '2016-12-31T23:59:60.500')
    """
    import lal

    seconds, milliseconds = divmod(round(gps * 1000), 1000)
    return "{:04d}-{:02d}-{:02d}T{:02d}:{:02d}:{:02d}.{:03d}".format(*lal.GPSToUTC(seconds)[:6], milliseconds)


def burst_title(name: str) -> str:
    """
    >>> burst_title("170817A"), burst_title("FRB20200906A")
    ('GRB 170817A', 'FRB 20200906A')
    """
    return f"FRB {name[3:]}" if re.match(r"FRB\d", name) else f"GRB {name}"


def statistic_name(search: SearchSettings) -> str:
    return "odds statistic" if search.ranks_by_odds else "re-weighted SNR"


def sentence_case(words: str) -> str:
    return words[0].upper() + words[1:]


def set_title(name: str) -> str:
    """
    >>> [*map(set_title, ["bns", "nsbh_aligned", "heavy_nsbh", "mine"])]
    ['BNS', 'aligned NSBH', 'heavy NSBH', 'mine']
    """
    words = "aligned_nsbh" if name == "nsbh_aligned" else name
    return " ".join(word.upper() if word in ("bns", "nsbh", "bbh") else word for word in words.split("_"))


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "gate"), counted(1200, "zero-lag trial")
    ('1 gate', '1,200 zero-lag trials')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_hardware_injection(flags: Sequence[str]) -> str:
    return (
        f"a HARDWARE INJECTION is flagged in the on-source ({', '.join(flags)}), so an event there is not astrophysical"
    )


def short_p_value(result: Mapping[str, Any]) -> str:
    if result["p_value"] is None:
        return "not searched" if result.get("not_searched") else "not determined"
    return f"{'below ' * result['p_is_upper_limit']}{result['p_value']:.2g}"


def describe_chance(result: Mapping[str, Any]) -> str:
    """
    >>> describe_chance({"p_value": 0.00213, "p_is_upper_limit": False})
    'noise alone gives such an event to one burst in 470'
    """
    bursts = float(f"{1 / result['p_value']:.2g}")
    return f"noise alone gives such an event to one burst in {bursts:,.0f}{', or fewer' * result['p_is_upper_limit']}"


def describe_verdict(result: Mapping[str, Any]) -> str:
    if result["not_searched"]:
        return f"not searched, since {result['not_searched']}"
    words: str = result["verdict"]
    if words == CANDIDATE:
        words += f", not a detection: {describe_chance(result)}"
    elif words == SIGNIFICANT and (result["p_value"] or 1) > SIGNIFICANT_P:
        words += ", since the event is loud and no trial matches it"
    flags = result["hardware_injections"]
    return f"{words}; {describe_hardware_injection(flags)}" if flags else words


def describe_worth(result: Mapping[str, Any]) -> str:
    """What follows the count of trials, if they are worth fewer to the event."""
    if not (result["depth_limited_by"] or is_raised_for_shared_data(result)):
        return ""
    ifo = result["depth_limited_by"]
    cause = f"the event rests mostly on {ifo}, whose data they reuse" if ifo else "they share data"
    return f"; they count as {result['effective_trials']:,.0f} independent ones, since {cause}"


def describe_p_value(result: Mapping[str, Any]) -> str:
    """
    >>> describe_p_value({"p_value": 1, "event": None, "floor": 6.34})
    '1, since no trigger in the window passes the cuts and the floor of 6.34'
    """
    if result["p_value"] is None:
        cause = "the window was not searched" if result.get("not_searched") else "there are no background trials"
        return f"not determined: {cause}"
    if result["event"] is None:
        floor = f" and the floor of {result['floor']:.2f}" if result.get("floor") else ""
        return f"1, since no trigger in the window passes the cuts{floor}"
    counts = f"{result['louder_trials']:,} of {result['trials']:,} trials as loud{describe_worth(result)}"
    return "{} ({}; 95% interval: {:.2g} to {:.2g})".format(
        short_p_value(result), counts, *result["p_interval_correlated"]
    )


def describe_rate(rate_hz: float) -> str:
    """
    >>> [describe_rate(each) for each in (1e-3, 2.3e-6, 1e-9)]
    ['0.001 Hz, or one in 17 minutes', '2.3e-06 Hz, or one in 5 days', '1e-09 Hz, or one in 32 years']
    """
    units_s = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
    unit = next((name for name, length_s in units_s.items() if 1 / rate_hz >= 2 * length_s), "seconds")
    return f"{rate_hz:.2g} Hz, or one in {float(f'{1 / rate_hz / units_s[unit]:.2g}'):,.12g} {unit}"


def describe_joint_rate(result: Mapping[str, Any]) -> str:
    """Of a result that has one."""
    rate = f"{'below ' * result['p_is_upper_limit']}{describe_rate(result['joint_far_hz'])}"
    own = f"the trigger's own rate is {result['far_hz']:.2g} Hz, of all up to {result['far_threshold_hz']:.2g} Hz"
    return f"{rate} ({own}{'; with no event, that is all it shows' * (not result['event'])})"


def describe_host(trigger: Trigger) -> str:
    """Of one that has a host."""
    error = f" +- {trigger.host_distance_error_mpc:.3g}" if trigger.host_distance_error_mpc else ""
    return f"{trigger.host_distance_mpc:.4g}{error} Mpc"


def describe_lead(lead_s: float) -> str:
    return f"{abs(lead_s):.2f} s {'before' if lead_s >= 0 else 'after'} the burst"


def describe_other_event(event: Mapping[str, Any], trigger: Trigger) -> str:
    """Of one that would have a verdict of its own."""
    return (
        f"the on-source holds another event, {describe_lead(trigger.gps - event['gps'])}, whose p-value alone would be "
        f"{short_p_value(event)}; all other results are those of the loudest"
    )


def describe_distance(exclusion: Mapping[str, Any], level: str) -> str:
    """The best estimate."""
    if exclusion["mpc"][level] is None:
        return f"not determined: {exclusion['not_determined'][level]}"
    nearest, farthest = (end and f"{end:.1f}" for end in exclusion["interval_mpc"][level])
    band = f"{nearest or 0} to {farthest or 'beyond the injections'}"
    start_mpc = exclusion["holds_from_mpc"][level]
    too_near = f"; not within {start_mpc:.1f} Mpc, where signals are too loud for the tests" if start_mpc else ""
    return f"{exclusion['mpc'][level]:.1f} Mpc (95% band: {band}{too_near})"


def describe_limit(exclusion: Mapping[str, Any], level: str) -> str:
    """The best estimate, and the conservative distance that is the one to publish."""
    if exclusion["mpc"][level] is None or not exclusion["conservative_mpc"]:
        return describe_distance(exclusion, level)
    if (limit_mpc := exclusion["conservative_mpc"][level]) is None:
        return f"{describe_distance(exclusion, level)}; a conservative one, to quote, needs more injections"
    return f"{describe_distance(exclusion, level)}; quote the conservative {limit_mpc:.1f} Mpc"
