"""What a campaign knows of each burst. Of a closed box that is only its off-source results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from grbcoh.campaigns.folder import Campaign, Member
from grbcoh.runs.run_folder import RunFolder
from grbcoh.runs.status import describe_problem, run_status
from grbcoh_jobs.background.slides import trial_counts
from grbcoh_jobs.background.verdict import (
    NONE,
    SIGNIFICANT,
    is_loud_and_unmatched,
    verdict_at,
    why_no_limits,
)
from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.injections.migrations import with_limits
from grbcoh_jobs.report.wording import describe_verdict, utc
from grbcoh_jobs.store import paths

COLUMNS = (
    "name",
    "utc",
    "state",
    "reason",
    "ifos",
    "simulated",
    "trials",
    "filled_trials",
    "p_value",
    "p_is_upper_limit",
    "verdict",
    "campaign_p_value",
    "campaign_verdict",
    "not_searched",
    "data_mark",
)
# Each of these holds, for each set, the "50" and "90" percent distances.
DISTANCES = ("exclusion_mpc", "reach_mpc", "conservative_exclusion_mpc")
Row = dict[str, Any]


def _result_of(run: RunFolder) -> Row:
    summary, sets = run.files.read_json(paths.BACKGROUND_SUMMARY), run.files.read_json(paths.SENSITIVITY)["sets"]
    row = {"state": "closed", "trials": summary["trials"]["total"], "filled_trials": summary["trials_with_trigger"]}
    row["reachable_trials"] = trial_counts(run.analysis)["total"] if run.analysis.depth else row["trials"]
    row["reach_mpc"] = {name: each["at_loudest_short_slide"]["mpc"] for name, each in sets.items()}
    if run.box_opened_utc:
        result = run.result()
        keys = ["p_value", "p_is_upper_limit", "verdict", "not_searched", "warnings", "distances_in_on_source"]
        if not why_no_limits(result):
            result = with_limits(result, run.files, run.analysis.settings.injections)
            keys += ["exclusion_mpc", "conservative_exclusion_mpc"]
        row |= {"state": "open"} | {key: result[key] for key in keys}
        row |= {"reason": describe_verdict(result)} if result["not_searched"] else {}
        row |= {"is_loud_and_unmatched": is_loud_and_unmatched(result), "p_below": run.analysis.settings.source.p_below}
        row["noise_is_typical"] = result["on_source_noise"] and result["on_source_noise"]["is_typical"]
        row["posterior"] = result["source"]
    return row


def burst_row(campaign: Campaign, member: Member) -> Row:
    unknown = ("ra_deg", "dec_deg", "cosmology", "distances_in_on_source", "noise_is_typical", "posterior", "source")
    row: Row = dict.fromkeys((*COLUMNS, *unknown))
    row |= {"name": member.name, "gps": member.gps, "utc": member.gps and utc(member.gps), "folder": member.folder}
    row |= {"state": "not analysed", "reason": member.reason, "warnings": (), "hardware_injections": ()}
    row |= {key: {} for key in (*DISTANCES, "expected_reach_mpc")}
    if member.folder is None:
        return row
    try:
        run = RunFolder.open(campaign.path / member.folder)
        analysis, status = run.analysis, run_status(run)
        row |= {"ifos": " ".join(analysis.ifos), "simulated": analysis.simulated, "warnings": analysis.warnings}
        row |= {"data_mark": analysis.data_mark, "hardware_injections": analysis.hardware_injections}
        row |= {"ra_deg": analysis.trigger.ra_deg, "dec_deg": analysis.trigger.dec_deg}
        row |= {"cosmology": analysis.settings.injections.cosmology, "expected_reach_mpc": analysis.expected_reach_mpc}
        if status["done"] == status["nodes"]:
            return row | _result_of(run)
        problems = status["problems"] or (
            run_status(RunFolder.open(campaign.path / member.bank))["problems"] if member.bank else []
        )
        return row | {"state": status["state"], "reason": "".join(map(describe_problem, problems[:1]))}
    except GrbcohError as error:
        return row | {"state": "failed", "reason": str(error)}


def is_counted(row: Row) -> bool:
    """Whether a burst's on-source was a chance to find an astrophysical signal."""
    return row["state"] == "open" and not row["not_searched"] and not row["hardware_injections"]


def allowing_for_bursts(rows: Sequence[Row]) -> list[Row]:
    """Each open box gets the chance that any of the counted ones is as loud, and the verdict at that chance.

    Only a burst that is then significant has a ``source``.
    """
    bursts = sum(map(is_counted, rows))

    def in_campaign(row: Row) -> Row:
        if not is_counted(row):
            return {"campaign_verdict": row["verdict"] and NONE}
        p_value = row["p_value"] and round(1 - (1 - row["p_value"]) ** bursts, 12)  # one burst keeps its own
        verdict = NONE if row["verdict"] == NONE else verdict_at(p_value, row["is_loud_and_unmatched"], row["p_below"])
        source = row["posterior"] if verdict == SIGNIFICANT else None
        return {"campaign_p_value": p_value, "campaign_verdict": verdict, "source": source}

    return [row | in_campaign(row) for row in rows]


def distance_of(row: Row, key: str, set_name: str, level: str) -> float | None:
    return row[key].get(set_name, {}).get(level)
