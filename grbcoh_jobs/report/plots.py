"""The report's figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grbcoh_jobs.background.significance import jeffreys_interval
from grbcoh_jobs.bank.templates import chirp_mass
from grbcoh_jobs.sky import sphere

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#777777"
CURVE_POINTS = 400


def new_axes(x_label: str, y_label: str, **scales: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, **scales)
    axes.grid(alpha=0.25)
    return figure, axes


def draw_false_alarm_curve(axes: Axes, statistic: np.ndarray, label: str, colour: str) -> None:
    loudest_first = np.sort(statistic[statistic > 0])[::-1]
    if len(loudest_first):
        ranks = np.unique(np.geomspace(1, len(loudest_first), CURVE_POINTS).round().astype(int))
        snr, label = loudest_first[ranks - 1], f"{label} ({len(statistic):,} trials)"
        axes.plot(snr, ranks / len(statistic), drawstyle="steps-post", color=colour, label=label)
        axes.fill_between(snr, *jeffreys_interval(ranks, len(statistic)), step="post", color=colour, alpha=0.2, lw=0)


def background_figure(background: Mapping[str, np.ndarray], event_snr: float | None) -> Figure:
    figure, axes = new_axes("Re-weighted SNR", "False-alarm probability", yscale="log")
    statistic, unslid = background["trial_statistic"], background["long_slide"] == 0
    draw_false_alarm_curve(axes, statistic[unslid & (background["short_slide"] == 0)], "Zero lag", ORANGE)
    draw_false_alarm_curve(axes, statistic[unslid], "Short slides", GREEN)
    if not unslid.all():
        draw_false_alarm_curve(axes, statistic, "Long and short slides", BLUE)
    if event_snr is not None:
        axes.axvline(event_snr, color=RED, label="On-source event")
    axes.set_ylim(0.3 / len(statistic), 1.2)
    axes.legend()
    return figure


def _log_distance_axis(axes: Axes) -> None:
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")


def draw_efficiency(axes: Axes, exclusion: Mapping[str, Any], label: str, colour: str) -> None:
    curve, bins_mpc = exclusion["curve"], exclusion["curve"]["distance_mpc"]
    # Distances are read off straight lines between the bins, which bend on this axis.
    smooth_mpc = np.union1d(np.geomspace(bins_mpc[0], bins_mpc[-1], CURVE_POINTS), bins_mpc)
    efficiency, low, high = (np.interp(smooth_mpc, bins_mpc, curve[key]) for key in ("efficiency", "low", "high"))
    axes.plot(smooth_mpc, efficiency, color=colour, label=f"{label} ({exclusion['threshold']:.2f})")
    axes.fill_between(smooth_mpc, low, high, color=colour, alpha=0.15, lw=0)
    for level, distance_mpc in exclusion["mpc"].items():
        if distance_mpc is not None:
            axes.plot(distance_mpc, int(level) / 100, "o", color=colour)
    axes.set_ylim(0, 1.03)
    _log_distance_axis(axes)


def efficiency_figure(at_background: Mapping[str, Any], at_event: Mapping[str, Any] | None) -> Figure:
    figure, axes = new_axes("Distance (Mpc)", "Share of signals found louder", xscale="log")
    draw_efficiency(axes, at_background, "Loudest short-slide trial", BLUE)
    if at_event and at_event["curve"]:
        draw_efficiency(axes, at_event, "On-source event", RED)
    axes.legend(title="Threshold")
    return figure


def found_missed_figure(injections: np.ndarray, outcomes: np.ndarray) -> Figure:
    figure, axes = new_axes("Distance (Mpc)", "Chirp mass (solar masses)", xscale="log")
    masses = chirp_mass(injections["mass1"], injections["mass2"])
    styles = {
        "found louder": (BLUE, "."),
        "found quieter": (GREEN, "^"),
        "cut": (ORANGE, "s"),
        "vetoed": (GREY, "D"),
        "missed": (RED, "x"),
    }
    for outcome, (colour, marker) in styles.items():
        if (chosen := np.strings.startswith(outcomes.astype(str), outcome)).any():
            axes.scatter(
                injections["distance_mpc"][chosen], masses[chosen], s=18, c=colour, marker=marker, label=outcome
            )
    _log_distance_axis(axes)
    figure.legend(loc="outside upper center", ncols=len(styles))
    return figure


def sky_figure(points: np.ndarray, samples: np.ndarray) -> Figure:
    figure, axes = new_axes("Right ascension (deg)", "Declination (deg)")
    centre_ra_deg = sphere.to_ra_dec_deg(points[0])[0]
    for directions, size, colour, label in (
        (samples[:2000], 2, GREY, "Localisation"),
        (points, 12, BLUE, "Search points"),
    ):
        ra_deg, dec_deg = sphere.to_ra_dec_deg(directions)
        axes.scatter((ra_deg - centre_ra_deg + 180) % 360 - 180 + centre_ra_deg, dec_deg, s=size, c=colour, label=label)
    axes.xaxis.set_major_formatter(lambda ra_deg, _: f"{ra_deg % 360:g}")
    axes.invert_xaxis()
    axes.legend()
    return figure


def spectra_figure(asds: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axes = new_axes("Frequency (Hz)", "Strain noise (1/√Hz)", xscale="log", yscale="log")
    for (ifo, curve), colour in zip(asds.items(), (RED, BLUE, PURPLE, GREEN, ORANGE, GREY), strict=False):
        axes.plot(*curve, color=colour, lw=0.8, label=ifo)
    axes.legend()
    return figure
