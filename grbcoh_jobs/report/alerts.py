"""A result in the style of GCN's notices, as text and with the field names of its JSON schema."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.report.source_wording import source_lines
from grbcoh_jobs.report.wording import describe_limit, describe_p_value, result_warnings, utc

_RESULT_KEYS = (
    "event",
    "p_value",
    "p_is_upper_limit",
    "trials",
    "p_interval_correlated",
    "exclusion_mpc",
    "single_detector",
)


def alert_record(analysis: Analysis, stage: str, result: Mapping[str, Any]) -> dict[str, Any]:
    trigger = analysis.trigger
    return {
        "alert_type": "initial" if stage == paths.ALERT_STAGES[0] else "update",
        "alert_tense": "injection" if analysis.simulated else "current",
        "record_number": paths.ALERT_STAGES.index(stage) + 1,
        "stage": stage,
        "messenger": "GW",
        "event_name": [f"GRB {trigger.name}"],
        "trigger_time": f"{utc(trigger.gps)}Z",
        "ra": trigger.ra_deg,
        "dec": trigger.dec_deg,
        "ifos": analysis.ifos,
        **{key: result[key] for key in _RESULT_KEYS},
        "conservative_exclusion_mpc": result.get("conservative_exclusion_mpc", {}),
        "source": result.get("source"),
        "cosmology": analysis.settings.injections.cosmology,
        "warnings": result_warnings(analysis.warnings, result),
    }


def alert_text(analysis: Analysis, stage: str, result: Mapping[str, Any]) -> str:
    trigger, event = analysis.trigger, result["event"]
    lines = [
        ("TITLE", "grbcoh targeted search" + (" of SIMULATED data" if analysis.simulated else "")),
        ("NOTICE_TYPE", stage.capitalize()),
        ("RECORD_NUM", paths.ALERT_STAGES.index(stage) + 1),
        ("GRB_NAME", trigger.name),
        ("GRB_TIME", f"{utc(trigger.gps)} UTC, GPS {trigger.gps:.3f}"),
        ("GRB_POSITION", f"RA {trigger.ra_deg:.3f}, Dec {trigger.dec_deg:.3f} [deg]"),
        ("DETECTORS", " ".join(analysis.ifos) + (" (SINGLE-DETECTOR search)" if result["single_detector"] else "")),
        (
            "EVENT_TIME",
            f"{utc(event['gps'])} UTC, GPS {event['gps']:.3f}" if event else "no event in the on-source window",
        ),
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
    if source := result.get("source"):
        lines += [(key, f"{what}: {words}") for key, what, words in source_lines(source)]
        lines.append(("COMMENTS", f"These assume {'; '.join(source['assumes'])}."))
    for name, exclusion in result["exclusion"].items():
        lines += [("EXCLUSION", f"{name} {level}%: {describe_limit(exclusion, level)}") for level in exclusion["mpc"]]
    lines += [("COMMENTS", f"Warning: {warning}.") for warning in result_warnings(analysis.warnings, result)]
    return "".join(f"{key + ':':<17}{value}\n" for key, value in lines)
