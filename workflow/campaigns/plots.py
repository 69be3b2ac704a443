"""The plots of a campaign's page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from grbcoh.campaigns.joint import RatedList, expected_counts
from grbcoh.campaigns.population import chance_quantiles
from grbcoh.campaigns.rows import Row, distance_of
from grbcoh_jobs.background.significance import CREDIBILITY
from grbcoh_jobs.report.drawing import BLUE, GREY, ORANGE, RED, SET_COLOURS, Plot, new_axes, plot_with_legend
from grbcoh_jobs.report.wording import set_title


def _draw_observed(axes: Axes, values: np.ndarray, is_limit: np.ndarray) -> None:
    ranks = np.arange(1, len(values) + 1)
    axes.plot(values[~is_limit], ranks[~is_limit], "o", ms=4, color=BLUE, label="Observed")
    if is_limit.any():
        axes.plot(values[is_limit], ranks[is_limit], "<", ms=7, color=RED, label="Upper limit")


def p_value_plot(windows: Sequence[Row], trials: np.ndarray, filled_trials: np.ndarray) -> Plot:
    figure, axes = new_axes("p-value", "Bursts with this p-value or less", xscale="log", yscale="log")
    ranks, ordered = np.arange(1, len(windows) + 1), sorted(windows, key=lambda row: row["p_value"])
    observed = {key: np.array([row[key] for row in ordered]) for key in ("name", "p_value", "p_is_upper_limit")}
    low, median, high = chance_quantiles(trials, filled_trials, [(1 - CREDIBILITY) / 2, 0.5, (1 + CREDIBILITY) / 2])
    edges, ends = np.append(ranks - 0.5, len(ranks) + 0.5).repeat(2)[1:-1], (low.repeat(2), high.repeat(2))
    axes.fill_betweenx(edges, *ends, color=GREY, alpha=0.2, lw=0, label="95% band of chance")
    axes.plot(median.repeat(2), edges, "--", color=GREY, label="Median of chance")
    _draw_observed(axes, observed["p_value"], observed["p_is_upper_limit"])
    axes.set(xlim=(min(observed["p_value"][0], low[0], 0.1) / 1.5, 1.2), ylim=(0.7, 1.3 * len(ranks) + 0.3))
    axes.yaxis.set_minor_formatter(lambda rank, _: f"{rank:g}" if rank > 1 and f"{rank:g}"[0] in "25" else "")
    chance = {"chance_low": low, "chance_median": median, "chance_high": high}
    return plot_with_legend(figure, {"bursts": {"rank": ranks} | observed | chance})


def nearby_plot(bounds: Mapping[str, Mapping[str, Any]], against: str) -> Plot | None:
    """``against`` is ``distance_mpc`` or ``redshift``."""
    label = "Redshift" if against == "redshift" else "Distance (Mpc)"
    figure, axes = new_axes(label, "Largest share of mergers within it", xscale="log")
    for (name, bound), colour in zip(bounds.items(), cycle(SET_COLOURS)):
        axes.plot(bound[against], bound["largest_share"], color=colour, label=set_title(name))
    axes.set_ylim(0, 1.02)
    series = {name: {key: bound[key] for key in (against, "largest_share")} for name, bound in bounds.items()}
    return plot_with_legend(figure, series) if series else None


def _median_mpc(rows: Sequence[Row], key: str, set_name: str, level: str) -> float:
    """A burst that excludes nothing counts as 0: leaving it out would flatter the campaign. Detections have none."""
    return float(np.median([row[key][set_name][level] or 0 for row in rows if set_name in row[key]]))


def distance_plot(rows: Sequence[Row], key: str, sets: Sequence[str]) -> Plot | None:
    figure, axes = new_axes("Distance (Mpc)", "Bursts with this distance or less", xscale="log")
    series = {}
    for name, colour in zip(sets, cycle(SET_COLOURS)):
        for level, style in ("90", "-"), ("50", ":"):
            named = sorted((mpc, row["name"]) for row in rows if (mpc := distance_of(row, key, name, level)))
            if found := [mpc for mpc, _ in named]:
                median_mpc = float(f"{_median_mpc(rows, key, name, level):.3g}")
                label = f"{set_title(name)} {level}%, median {median_mpc:g}"
                axes.step([found[0], *found], range(len(found) + 1), style, where="post", color=colour, label=label)
                series[f"{name} {level}%"] = {"name": [burst for _, burst in named], "distance_mpc": found}
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return plot_with_legend(figure, series) if series else None


def joint_plot(ranked: Sequence[Row], listed: RatedList) -> Plot:
    from scipy.special import gammaincinv

    figure, axes = new_axes("Joint false-alarm rate (Hz)", "Pairs with this rate or less", xscale="log", yscale="log")
    joint_hz, is_limit = (np.array([row[key] for row in ranked]) for key in ("joint_far_hz", "p_is_upper_limit"))
    ranks, chance = np.arange(1, len(ranked) + 1), expected_counts(listed, joint_hz[0])
    band_hz = [gammaincinv(ranks, (1 + side * CREDIBILITY) / 2) / listed.live_time_s for side in (-1, 1)]
    axes.fill_betweenx(ranks, *band_hz, color=GREY, alpha=0.2, lw=0, label="95% band of chance")
    axes.plot(chance["joint_far_hz"], chance["all_false"], "--", color=GREY, label="Chance, if all triggers are false")
    axes.plot(chance["joint_far_hz"], chance["these_triggers"], ":", color=ORANGE, label="Chance, with these triggers")
    _draw_observed(axes, joint_hz, is_limit)
    axes.set(xlim=(min(joint_hz[0], band_hz[0][0]) / 2, 1.5 * listed.threshold_hz), ylim=(0.1, 2 * len(ranks)))
    observed = {"joint_far_hz": joint_hz, "rank": ranks, "name": np.array([row["name"] for row in ranked])}
    return plot_with_legend(figure, {"observed": observed | {"p_is_upper_limit": is_limit}, "chance": chance})
