"""Plots of the evidence for a merger, and of a host's exclusion."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from grbcoh_jobs.report.drawing import GREY, SET_COLOURS, Plot, new_axes, plot_with_legend
from grbcoh_jobs.report.wording import set_title

LEAST_FACTOR = 0.01


def bayes_factors(evidence: Mapping[str, Any] | None, host_mpc: float | None) -> Plot | None:
    if not evidence:
        return None
    figure, axes = new_axes("Distance (Mpc)", "Bayes factor for a merger", xscale="log", yscale="log")
    curves = evidence["bayes_factor"]
    for (name, curve), colour in zip(curves.items(), cycle(SET_COLOURS)):
        axes.plot(
            curve["distance_mpc"], np.maximum(curve["value"], LEAST_FACTOR / 2), color=colour, label=set_title(name)
        )
    axes.axhline(1, color=GREY, lw=1)
    left_mpc, right_mpc = axes.get_xlim()
    peak_mpc = min(curve["distance_mpc"][np.argmax(curve["value"])] for curve in curves.values())
    left_mpc = max(left_mpc, min(right_mpc / 60, peak_mpc / 3))
    if host_mpc and left_mpc < host_mpc < right_mpc:
        axes.axvline(host_mpc, color="k", ls=":", label="Host")
    axes.set(xlim=(left_mpc, right_mpc), ylim=(LEAST_FACTOR, 3 * max(max(each["value"]) for each in curves.values())))
    columns = {
        name: {"distance_mpc": each["distance_mpc"], "bayes_factor": each["value"]} for name, each in curves.items()
    }
    return plot_with_legend(figure, columns)


def host_exclusion(host: Mapping[str, Any] | None) -> Plot | None:
    if not host or host["not_determined"]:
        return None
    figure, axes = new_axes("Half-angle of the jet (deg)", "Confidence of exclusion (%)")
    series: dict[str, dict[str, Any]] = {}
    for (name, by_angle), colour in zip(host["excluded"].items(), cycle(SET_COLOURS)):
        if angles := [angle for angle, share in by_angle.items() if share is not None]:
            best, quoted, ends = (
                np.array([host[key][name][angle] for angle in angles])
                for key in ("excluded", "conservative_excluded", "interval")
            )
            angles_deg = [*map(int, angles)]
            axes.plot(angles_deg, 100 * best, "o-", ms=4, color=colour, label=set_title(name))
            axes.plot(angles_deg, 100 * quoted, "--", lw=1, color=colour)
            axes.fill_between(angles_deg, *100 * ends.T, color=colour, alpha=0.15, lw=0)
            series[name] = {"jet_angle_deg": angles_deg, "excluded": best, "conservative_excluded": quoted}
            series[name] |= {"low": ends[:, 0], "high": ends[:, 1]}
    axes.set(xticks=range(10, 91, 10), ylim=(-2, 102))
    return plot_with_legend(figure, series) if series else None
