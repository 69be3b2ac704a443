"""Plots of the injections: what became of each, and the efficiency."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from grbcoh_jobs.bank.templates import chirp_masses_of
from grbcoh_jobs.report.drawing import (
    BLUE,
    CURVE_POINTS,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SET_COLOURS,
    SOLAR_MASSES,
    Plot,
    new_axes,
    plain_log_labels,
    plot_with_legend,
)
from grbcoh_jobs.report.wording import set_title

OUTCOME_STYLES = {
    "found louder": (BLUE, "."),
    "found quieter": (GREEN, "^"),
    "cut": (ORANGE, "s"),
    "vetoed": (GREY, "D"),
    "missed": (RED, "x"),
}


def draw_efficiency(axes: Axes, exclusion: Mapping[str, Any], label: str, colour: str, annotates: bool = True) -> None:
    curve, bins_mpc = exclusion["curve"], exclusion["curve"]["distance_mpc"]
    # Distances are read off straight lines between the bins, which bend on this axis.
    smooth_mpc = np.union1d(np.geomspace(bins_mpc[0], bins_mpc[-1], CURVE_POINTS), bins_mpc)
    efficiency, low, high = (np.interp(smooth_mpc, bins_mpc, curve[key]) for key in ("efficiency", "low", "high"))
    threshold = f"above {exclusion['threshold']:.2f}" if exclusion["threshold"] else "any trigger"
    axes.plot(smooth_mpc, efficiency, color=colour, label=f"{label} ({threshold})")
    axes.fill_between(smooth_mpc, low, high, color=colour, alpha=0.15, lw=0)
    for level, distance_mpc in exclusion["mpc"].items():
        if distance_mpc is not None:
            point = distance_mpc, int(level) / 100
            axes.plot(*point, "o", color=colour)
            if annotates:
                axes.annotate(f"{distance_mpc:.1f}", point, (5, 3), textcoords="offset points", color=colour)
    axes.set_ylim(0, 1.03)


def _finish_efficiency(axes: Axes, exclusions: Iterable[Mapping[str, Any]]) -> None:
    """Near distances are left out where nothing happens at them."""

    def nearest_mpc(exclusion: Mapping[str, Any]) -> float:
        if not (half_mpc := exclusion["mpc"]["50"]) or any(exclusion["holds_from_mpc"].values()):
            return 0
        return float(min(half_mpc / 6, (exclusion["mpc"]["90"] or 0) / 2))

    axes.set_xlim(left=max(axes.get_xlim()[0], min(map(nearest_mpc, exclusions))))
    plain_log_labels(axes.xaxis)


def efficiency(exclusion: Mapping[str, Any], label: str, with_limit: bool = False) -> Plot | None:
    if not (exclusion["curve"] and exclusion["curve"]["distance_mpc"]):
        return None
    figure, axes = new_axes("Distance (Mpc)", "Share of signals found louder", xscale="log")
    draw_efficiency(axes, exclusion, label, BLUE)
    if with_limit and exclusion["conservative_mpc"]:
        curve = exclusion["curve"]
        axes.plot(curve["distance_mpc"], curve["conservative"], "--", color=BLUE, lw=1, label="Conservative")
    _finish_efficiency(axes, [exclusion])
    return plot_with_legend(figure, {label: exclusion["curve"]})


def efficiencies(exclusions: Mapping[str, Mapping[str, Any]]) -> Plot | None:
    """Of all sets together."""
    drawn = {name: each for name, each in exclusions.items() if each["curve"] and each["curve"]["distance_mpc"]}
    if not drawn:
        return None
    figure, axes = new_axes("Distance (Mpc)", "Share of signals found louder", xscale="log")
    for (name, exclusion), colour in zip(drawn.items(), cycle(SET_COLOURS)):
        draw_efficiency(axes, exclusion, set_title(name), colour, annotates=len(drawn) == 1)
    _finish_efficiency(axes, drawn.values())
    return plot_with_legend(figure, {name: each["curve"] for name, each in drawn.items()})


def found_and_missed(injections: np.ndarray, recovered: np.ndarray, outcomes: np.ndarray) -> dict[str, Plot]:
    in_plane_spin = np.round(injections["spin1"] * np.sin(injections["tilt1_rad"]), 9)
    columns = {
        "distance_mpc": ("Distance (Mpc)", injections["distance_mpc"]),
        "chirp_mass": (f"Chirp mass ({SOLAR_MASSES})", chirp_masses_of(injections)),
        "optimal_snr": ("Optimal network SNR", np.linalg.norm(recovered["optimal_snr"], axis=1)),
        "reweighted_snr": ("Re-weighted SNR found", recovered["trigger"]["reweighted_snr"]),
        "in_plane_spin": ("First body's spin in the plane", in_plane_spin),
    }
    views = {"mass": ("distance_mpc", "chirp_mass"), "snr": ("optimal_snr", "reweighted_snr")}
    views |= {"spin": ("optimal_snr", "in_plane_spin")} if in_plane_spin.max() > 0.1 else {}
    plots = {}
    for name, (x, y) in views.items():
        (x_label, x_values), (y_label, y_values) = columns[x], columns[y]
        figure, axes = new_axes(x_label, y_label, xscale="log")
        for outcome, (colour, marker) in OUTCOME_STYLES.items():
            if (chosen := np.strings.startswith(outcomes, outcome)).any():
                axes.scatter(x_values[chosen], y_values[chosen], 18, colour, marker=marker, label=outcome.capitalize())
        if y == "reweighted_snr":
            diagonal = np.geomspace(*np.clip(axes.get_xlim(), 1e-3, None))
            axes.plot(diagonal, diagonal, "--", color=GREY, scalex=False, scaley=False)
        plots[name] = plot_with_legend(figure, {"injections": {x: x_values, y: y_values, "outcome": outcomes}})
    return plots
