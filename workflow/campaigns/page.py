"""The campaign's page and tables. Of a closed box they show only off-source results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from typing import Any

import numpy as np

from grbcoh.campaigns import joint, journal, mergers, plots, population
from grbcoh.campaigns.folder import Campaign
from grbcoh.campaigns.population import BinomialTest, WeightedTest
from grbcoh.campaigns.rows import (
    COLUMNS,
    DISTANCES,
    LIST_COLUMNS,
    STATEMENT_COLUMNS,
    Row,
    campaign_rows,
    distance_of,
    independent_windows,
    is_counted,
)
from grbcoh.runs.provenance import now_utc
from grbcoh_jobs.background.verdict import CANDIDATE, NONE, SIGNIFICANT
from grbcoh_jobs.report.rendering import csv_text, render
from grbcoh_jobs.report.wording import (
    burst_title,
    counted,
    describe_hardware_injection,
    describe_rate,
    set_title,
    short_p_value,
)
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.storage import RESULT_FORMAT_VERSION, write_json, write_text

TABLE, POPULATION = "results/bursts.csv", "results/population.json"
LATEX_TABLE, ECSV_TABLE = "results/bursts.tex", "results/bursts.ecsv"
# A browser sorts so many at once. The terminal shows the best few pairs.
ROWS_PER_PAGE, PAIRS_PRINTED = 500, 5


def _reaches_mpc(rows: Sequence[Row], sets: Sequence[str]) -> tuple[np.ndarray, str]:
    """Shaped (burst, set), with what they are. Only sets that every burst has count, so that none is dropped."""
    measured = np.array([[distance_of(row, "reach_mpc", name, "50") for name in sets] for row in rows], float)
    if (known := ~np.isnan(measured).any(axis=0)).any():
        titles = ", ".join(map(set_title, np.array(sets)[known]))
        return measured[:, known], f"the 50% distances of {titles} in off-source noise"
    if all(row["expected_reach_mpc"] for row in rows):
        expected = np.array([[*row["expected_reach_mpc"].values()] for row in rows])
        return expected, "the plans' expected reach, since no set has a 50% distance for every burst"
    return measured[:, known], "nothing, since no set has a 50% distance for every burst"


def _csv_rows(rows: Sequence[Row], sets: Sequence[str]) -> list[list[Any]]:
    distances = list(product(DISTANCES, sets, ("50", "90")))
    headings = [*COLUMNS, *(f"{name}_{level}_{key}" for key, name, level in distances), "warnings", *LIST_COLUMNS]
    headings += [*STATEMENT_COLUMNS, *(f"{name}_host_excluded" for name in sets)]

    def cells(row: Row) -> list[Any]:
        before = [*(row[key] for key in COLUMNS), *(distance_of(row, *each) for each in distances)]
        after = [*(row[key] for key in (*LIST_COLUMNS, *STATEMENT_COLUMNS)), *map(row["host_excluded"].get, sets)]
        return [*before, ". ".join(row["warnings"]), *after]

    return [headings, *map(cells, rows)]


def _by_joint_rank(rows: Sequence[Row]) -> list[Row]:
    return sorted((row for row in rows if row["joint_rank"]), key=lambda row: row["joint_rank"])


def names_with(rows: Sequence[Row], campaign_verdict: str) -> list[str]:
    return [row["name"] for row in rows if row["campaign_verdict"] == campaign_verdict]


def verdict_lines(rows: Sequence[Row]) -> list[str]:
    """For the terminal."""
    allowing = f", allowing for {counted(sum(map(is_counted, rows)), 'burst')}"
    lines = [
        f"  {verdict:<12}{', '.join(map(burst_title, names))}{allowing}"
        for verdict in (SIGNIFICANT, CANDIDATE)
        if (names := names_with(rows, verdict))
    ]
    if known := [burst_title(row["name"]) for row in rows if row["is_known_detection"]]:
        lines.append(f"  known       {', '.join(known)}, left out of the population's p-values")
    for row in _by_joint_rank(rows)[:PAIRS_PRINTED]:
        rate = f"{'below ' * row['p_is_upper_limit']}{describe_rate(row['joint_far_hz'])}"
        chances = f"p-value {short_p_value(row)}, and {row['joint_p_value']:.2g} for the whole list"
        lines.append(f"  joint {row['joint_rank']:<6}{row['name']}: {rate}; {chances}")
    for row in rows:
        if row["not_searched"]:
            lines.append(f"  not counted {burst_title(row['name'])}: {row['reason']}")
        if row["hardware_injections"]:
            lines.append(
                f"  not counted {burst_title(row['name'])}: {describe_hardware_injection(row['hardware_injections'])}"
            )
    return lines


def _counts_for_chance(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Trials and filled trials. Had chance made a staged burst's event loud, it would have been searched to the end."""
    trials, filled, reachable = (
        np.array([row[key] for row in rows], int) for key in ("trials", "filled_trials", "reachable_trials")
    )
    return reachable, filled * reachable // trials


def _population_tests(
    windows: Sequence[Row], sets: Sequence[str]
) -> tuple[BinomialTest | None, WeightedTest | None, dict[str, Any]]:
    """With what the weighted one rests on."""
    if not windows:
        return None, None, {"weights_from": None, "relative_volumes": {}}
    p_values, counts = np.array([row["p_value"] for row in windows]), _counts_for_chance(windows)
    (reaches_mpc, weights_from), weighted, volumes = _reaches_mpc(windows, sets), None, np.zeros(0)
    if reaches_mpc.size:
        volumes = population.relative_volumes(reaches_mpc)
        weighted = population.weighted_binomial_test(p_values, counts[0], counts[1], volumes)
    by_name = {row["name"]: volume for row, volume in zip(windows, volumes.tolist(), strict=False)}
    return (
        population.binomial_test(p_values, *counts),
        weighted,
        {"weights_from": weights_from, "relative_volumes": by_name},
    )


def _in_order_shown(rows: Sequence[Row]) -> list[Row]:
    """By joint rate; and a list that takes several pages then by p-value, so that its best are on the first."""
    is_long = len(rows) > ROWS_PER_PAGE
    return sorted(rows, key=lambda row: (row["joint_far_hz"] or math.inf, is_long * (row["p_value"] or 2)))


def _write_pages(campaign: Campaign, rows: Sequence[Row], sets: Sequence[str], findings: dict[str, Any]) -> None:
    ordered, starts = _in_order_shown(rows), range(0, len(rows), ROWS_PER_PAGE)
    names = {start: f"rows-{start + 1}" if start else "index" for start in starts}
    parts = {name: f"{start + 1:,} to {min(start + ROWS_PER_PAGE, len(rows)):,}" for start, name in names.items()}
    shared: dict[str, Any] = {"name": campaign.path.name, "pages": (), "sets": sets, "row_pages": parts, "rows": rows}
    shared |= {"data_mark": "SIMULATED" * any(row["simulated"] for row in rows)}
    shared |= {
        f"has_{key}": any(row[key] for row in rows)
        for key in ("far_hz", "host_distance_mpc", "overlaps", "p_astro_in_words", "host_excluded")
    }
    shared |= {"written_utc": now_utc()}
    for start, name in reversed(names.items()):
        own = {"row_page": name, "shown": ordered[start : start + ROWS_PER_PAGE]}
        page = render("campaign-rows", **shared, **own) if start else render("campaign", **shared, **own, **findings)
        write_text(campaign.path / paths.page(name), page)


def write_results(campaign: Campaign) -> tuple[list[Row], BinomialTest | None, WeightedTest | None]:
    rows = campaign_rows(campaign)
    rows = joint.with_joint_ranks(rows, listed := joint.rated_list(rows, campaign.live_time_s))
    sets = list(dict.fromkeys(name for row in rows for name in row["reach_mpc"]))
    searched, ranked = [*filter(is_counted, rows)], _by_joint_rank(rows)
    tested = [row for row in searched if row["p_value"] and not row["is_known_detection"]]
    windows, nearby = independent_windows(tested), mergers.nearby_mergers(rows)
    test, weighted, weights = _population_tests(windows, sets)
    test, weighted = test and replace(test, bursts=len(tested)), weighted and replace(weighted, bursts=len(tested))

    write_text(campaign.path / TABLE, csv_text(_csv_rows(rows, sets)))
    write_text(campaign.path / ECSV_TABLE, journal.ecsv_text(rows, sets))
    write_text(campaign.path / LATEX_TABLE, journal.latex_text(rows, sets))
    tests = {"binomial_test": test and asdict(test), "weighted_binomial_test": weighted and asdict(weighted)}
    content = {
        "format_version": RESULT_FORMAT_VERSION,
        "simulated": any(row["simulated"] for row in rows),
        "bursts_counted": len(searched),
        "significant": names_with(rows, SIGNIFICANT),
        "candidates": names_with(rows, CANDIDATE),
        "known_detections": [*campaign.known_detections],
        "nearby_mergers": nearby,
        "hardware_injections": [row["name"] for row in rows if row["hardware_injections"]],
        "not_searched": {row["name"]: row["not_searched"] for row in rows if row["not_searched"]},
        "joint": listed
        and {
            "far_threshold_hz": listed.threshold_hz,
            "live_time_s": listed.live_time_s,
            "live_time_is_given": listed.is_live_time_given,
            "ranked": [row["name"] for row in ranked],
        },
    }
    write_json(campaign.path / POPULATION, content | tests | weights)
    # The candidates' distances are no fair sample of the list's.
    fair_sets = [] if any(row["is_brief"] for row in rows) else sets
    drawn = {
        "joint": listed and plots.joint_plot(ranked, listed),
        "p_values": plots.p_value_plot(windows, *_counts_for_chance(windows)) if windows else None,
        **{against: plots.nearby_plot(nearby, against) for against in ("distance_mpc", "redshift")},
        "conservative_exclusion_mpc": plots.distance_plot(searched, "conservative_exclusion_mpc", fair_sets),
        "reach_mpc": plots.distance_plot(rows, "reach_mpc", fair_sets),
    }
    findings: dict[str, Any] = {
        "plots": drawn,
        "searched": searched,
        "left_out": [*campaign.left_out],
        "notes": campaign.notes,
        "nearby": nearby,
        "nearby_rows": mergers.telling_rows(nearby),
    }
    findings |= {"test": tests["binomial_test"], "weighted": tests["weighted_binomial_test"], **weights}
    lesser = [row for row in searched if row["campaign_verdict"] == NONE != row["verdict"]]
    findings |= {"listed": listed, "ranked": ranked, "lesser": sorted(lesser, key=lambda row: row["p_value"] or 0)}
    _write_pages(campaign, rows, sets, findings)
    return rows, test, weighted
