"""The campaign's page and tables. Of a closed box they show only off-source results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from itertools import cycle, product
from typing import Any

import numpy as np

from grbcoh.campaigns import journal, population
from grbcoh.campaigns.folder import Campaign
from grbcoh.campaigns.population import BinomialTest, WeightedTest
from grbcoh.campaigns.rows import COLUMNS, DISTANCES, Row, allowing_for_bursts, burst_row, distance_of, is_counted
from grbcoh_jobs.background.significance import CREDIBILITY
from grbcoh_jobs.background.verdict import CANDIDATE, SIGNIFICANT
from grbcoh_jobs.report.drawing import BLUE, GREY, SET_COLOURS, Plot, new_axes, plot_with_legend
from grbcoh_jobs.report.rendering import csv_text, render
from grbcoh_jobs.report.wording import counted, describe_hardware_injection, set_title
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.storage import RESULT_FORMAT_VERSION, write_json, write_text

TABLE, POPULATION = "results/bursts.csv", "results/population.json"
LATEX_TABLE, ECSV_TABLE = "results/bursts.tex", "results/bursts.ecsv"


def _p_value_plot(p_values: np.ndarray) -> Plot:
    from scipy.special import betaincinv

    figure, axes = new_axes("p-value", "Bursts with this p-value or less", xscale="log", yscale="log")
    ranks, ordered = np.arange(1, len(p_values) + 1), np.sort(p_values)
    band = [betaincinv(ranks, ranks[::-1], (1 + side * CREDIBILITY) / 2) for side in (-1, 1)]
    axes.fill_betweenx(ranks, *band, color=GREY, alpha=0.2, lw=0, label="95% band of chance")
    axes.plot([0.5 / len(ranks), 1], [0.5, len(ranks)], "--", color=GREY, label="Uniform")
    axes.plot(ordered, ranks, "o", color=BLUE, label="Observed")
    axes.set_ylim(0.8, 1.3 * len(ranks))
    return plot_with_legend(figure, {"bursts": {"rank": ranks, "p_value": ordered, "low": band[0], "high": band[1]}})


def _median_mpc(rows: Sequence[Row], key: str, set_name: str, level: str) -> float:
    """A burst that excludes nothing counts as 0: leaving it out would flatter the campaign. Detections have none."""
    return float(np.median([row[key][set_name][level] or 0 for row in rows if set_name in row[key]]))


def _distance_plot(rows: Sequence[Row], key: str, sets: Sequence[str]) -> Plot | None:
    figure, axes = new_axes("Distance (Mpc)", "Bursts with this distance or less", xscale="log")
    series = {}
    for name, colour in zip(sets, cycle(SET_COLOURS)):
        for level, style in ("90", "-"), ("50", ":"):
            if found := sorted(filter(None, (distance_of(row, key, name, level) for row in rows))):
                median_mpc = float(f"{_median_mpc(rows, key, name, level):.3g}")
                label = f"{set_title(name)} {level}%, median {median_mpc:g}"
                axes.step([found[0], *found], range(len(found) + 1), style, where="post", color=colour, label=label)
                series[f"{name} {level}%"] = {"distance_mpc": found}
    return plot_with_legend(figure, series) if series else None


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
    table: list[list[Any]] = [[*COLUMNS, *(f"{name}_{level}_{key}" for key, name, level in distances), "warnings"]]
    return table + [
        [*(row[key] for key in COLUMNS), *(distance_of(row, *each) for each in distances), ". ".join(row["warnings"])]
        for row in rows
    ]


def names_with(rows: Sequence[Row], campaign_verdict: str) -> list[str]:
    return [row["name"] for row in rows if row["campaign_verdict"] == campaign_verdict]


def verdict_lines(rows: Sequence[Row]) -> list[str]:
    """For the terminal."""
    allowing = f", allowing for {counted(sum(map(is_counted, rows)), 'burst')}"
    lines = [
        f"  {verdict:<12}GRB {', GRB '.join(names)}{allowing}"
        for verdict in (SIGNIFICANT, CANDIDATE)
        if (names := names_with(rows, verdict))
    ]
    for row in rows:
        if row["not_searched"]:
            lines.append(f"  not counted GRB {row['name']}: {row['reason']}")
        if row["hardware_injections"]:
            lines.append(f"  not counted GRB {row['name']}: {describe_hardware_injection(row['hardware_injections'])}")
    return lines


def _counts_for_chance(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Trials and filled trials. Had chance made a staged burst's event loud, it would have been searched to the end."""
    trials, filled, reachable = (
        np.array([row[key] for row in rows], int) for key in ("trials", "filled_trials", "reachable_trials")
    )
    return reachable, filled * reachable // trials


def write_results(campaign: Campaign) -> tuple[list[Row], BinomialTest | None, WeightedTest | None]:
    rows = allowing_for_bursts([burst_row(campaign, member) for member in campaign.members])
    sets = list(dict.fromkeys(name for row in rows for name in row["reach_mpc"]))
    searched = [*filter(is_counted, rows)]
    ranked, simulated = [row for row in searched if row["p_value"]], any(row["simulated"] for row in rows)
    p_values, counts = np.array([row["p_value"] for row in ranked]), _counts_for_chance(ranked)
    test, weighted, weights_from, volumes = None, None, None, np.zeros(0)
    if ranked:
        test, (reaches_mpc, weights_from) = population.binomial_test(p_values, *counts), _reaches_mpc(ranked, sets)
        if reaches_mpc.size:
            volumes = population.relative_volumes(reaches_mpc)
            weighted = population.weighted_binomial_test(p_values, counts[0], counts[1], volumes)

    write_text(campaign.path / TABLE, csv_text(_csv_rows(rows, sets)))
    write_text(campaign.path / ECSV_TABLE, journal.ecsv_text(rows, sets))
    write_text(campaign.path / LATEX_TABLE, journal.latex_text(rows, sets))
    content = {
        "format_version": RESULT_FORMAT_VERSION,
        "simulated": simulated,
        "bursts_counted": len(searched),
        "significant": names_with(rows, SIGNIFICANT),
        "candidates": names_with(rows, CANDIDATE),
        "hardware_injections": [row["name"] for row in rows if row["hardware_injections"]],
        "not_searched": {row["name"]: row["not_searched"] for row in rows if row["not_searched"]},
        "binomial_test": test and asdict(test),
        "weighted_binomial_test": weighted and asdict(weighted),
        "weights_from": weights_from,
        "relative_volumes": {row["name"]: volume for row, volume in zip(ranked, volumes.tolist(), strict=False)},
    }
    write_json(campaign.path / POPULATION, content)
    plots = {"p_values": _p_value_plot(p_values) if ranked else None}
    plots["conservative_exclusion_mpc"] = _distance_plot(searched, "conservative_exclusion_mpc", sets)
    plots["reach_mpc"] = _distance_plot(rows, "reach_mpc", sets)
    shown = {"rows": rows, "searched": searched, "left_out": [*campaign.left_out], "data_mark": "SIMULATED" * simulated}
    tests = {"test": test and asdict(test), "weighted": weighted and asdict(weighted), "weights_from": weights_from}
    page = render("campaign", name=campaign.path.name, pages=(), plots=plots, sets=sets, **shown, **tests)
    write_text(campaign.path / paths.REPORT, page)
    return rows, test, weighted
