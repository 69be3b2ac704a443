"""A result in the style of GCN's notices, as text and with the field names of its JSON schema."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from grbcoh_jobs.background.verdict import CANDIDATE, limits_of, quotable_limits, why_no_limits
from grbcoh_jobs.report.source_wording import source_lines
from grbcoh_jobs.report.statements import describe_p_astro, host_lines
from grbcoh_jobs.report.wording import (
    burst_title,
    describe_host,
    describe_joint_rate,
    describe_limit,
    describe_p_value,
    describe_verdict,
    utc,
)
from grbcoh_jobs.store.analysis import Analysis

_RESULT_KEYS = (
    "verdict",
    "not_searched",
    "data_mark",
    "hardware_injections",
    "event",
    "p_value",
    "p_is_upper_limit",
    "trials",
    "p_interval_correlated",
    "single_detector",
    "far_hz",
    "far_threshold_hz",
    "joint_far_hz",
)


def alert_record(analysis: Analysis, stage: str, result: Mapping[str, Any], number: int) -> dict[str, Any]:
    trigger = analysis.trigger
    return {
        "alert_type": "initial" if number == 1 else "update",
        "alert_tense": "injection" if analysis.data_mark else "current",
        "record_number": number,
        "stage": stage,
        "messenger": "GW",
        "event_name": [burst_title(trigger.name)],
        "trigger_time": f"{utc(trigger.gps)}Z",
        "ra": trigger.ra_deg,
        "dec": trigger.dec_deg,
        "ifos": analysis.ifos,
        **{key: result[key] for key in _RESULT_KEYS},
        "deepens": result.get("deepens", False),
        **quotable_limits(result),
        "p_astro": (result.get("evidence") or {}).get("p_astro"),
        "host": result.get("host"),
        "source": result.get("source"),
        "cosmology": analysis.settings.injections.cosmology,
        "warnings": result.get("warnings", analysis.warnings),
    }


def _limit_lines(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    if result["exclusion"] and (reason := why_no_limits(result)):
        return [("EXCLUSION", f"none, since {reason}")]
    return [
        ("EXCLUSION", f"{name} {level}%: {describe_limit(exclusion, level)}")
        for name, exclusion in limits_of(result).items()
        for level in exclusion["mpc"]
    ]


def alert_text(analysis: Analysis, stage: str, result: Mapping[str, Any], number: int) -> str:
    trigger, event = analysis.trigger, result["event"]
    of_data = " of SIMULATED data" if analysis.simulated else " at a HARDWARE INJECTION" * bool(analysis.data_mark)
    no_event = "not searched" if result["not_searched"] else "no event in the on-source window"
    lines = [
        ("TITLE", f"grbcoh targeted search{of_data}"),
        ("NOTICE_TYPE", stage.capitalize()),
        ("RECORD_NUM", number),
        ("GRB_NAME", trigger.name),
        ("GRB_TIME", f"{utc(trigger.gps)} UTC, GPS {trigger.gps:.3f}"),
        ("GRB_POSITION", f"RA {trigger.ra_deg:.3f}, Dec {trigger.dec_deg:.3f} [deg]"),
        ("DETECTORS", " ".join(analysis.ifos) + (" (SINGLE-DETECTOR search)" if result["single_detector"] else "")),
        ("VERDICT", describe_verdict(result)),
        ("EVENT_TIME", f"{utc(event['gps'])} UTC, GPS {event['gps']:.3f}" if event else no_event),
    ]
    if event:
        lines += [
            ("EVENT_SNR", f"{event['reweighted_snr']:.2f} re-weighted, {event['coherent_snr']:.2f} coherent"),
            ("EVENT_MASSES", f"{event['mass1']:.2f}, {event['mass2']:.2f} [solar masses, of the template]"),
            ("EVENT_POSITION", f"RA {event['ra_deg']:.1f}, Dec {event['dec_deg']:.1f} [deg, best search point]"),
        ]
    if event and "log_odds" in event:
        lines.append(("EVENT_RANK", f"{event['statistic']:.2f} [odds statistic]"))
    lines.append(("P_VALUE", describe_p_value(result)))
    if result["joint_far_hz"]:
        lines.append(("JOINT_FAR", describe_joint_rate(result)))
    if event and result.get("evidence"):
        lines.append(("P_ASTRO", describe_p_astro(result["evidence"])))
    lines += _limit_lines(result)
    lines += [("HOST", f"at {describe_host(trigger)}: {line}") for line in host_lines(result.get("host"))]
    if result.get("deepens"):
        lines.append(("COMMENTS", "More trials are being searched, and another alert will follow."))
    if source := result.get("source"):
        if result["verdict"] == CANDIDATE:
            lines.append(("COMMENTS", "What follows holds only if this candidate is a signal."))
        lines += [(key, f"{what}: {words}") for key, what, words in source_lines(source)]
        lines.append(("COMMENTS", f"These assume {'; '.join(source['assumes'])}."))
    lines += [("COMMENTS", f"Warning: {warning}.") for warning in result.get("warnings", analysis.warnings)]
    return "".join(f"{key + ':':<17}{value}\n" for key, value in lines)
