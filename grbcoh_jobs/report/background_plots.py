"""Plots of the background: its distribution, and its triggers beside the injections' and the cuts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from grbcoh_jobs.background.significance import design_effects, jeffreys_interval
from grbcoh_jobs.background.summary import loudest_rows
from grbcoh_jobs.report.drawing import BLUE, CURVE_POINTS, GREEN, GREY, ORANGE, RED, Plot, new_axes, plot_with_legend
from grbcoh_jobs.report.wording import sentence_case, statistic_name
from grbcoh_jobs.search.statistic.reweighting import null_allowance
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.store.analysis import Analysis

SHOWN_TRIGGERS = 5000
# Below this a test counts as not made: tests stop at the first cut.
LEAST_CHISQ = 1e-6
Curve = Callable[[np.ndarray], np.ndarray]


def draw_false_alarm_curve(
    axes: Axes, statistic: np.ndarray, label: str, colour: str, effects: Curve = np.ones_like
) -> dict[str, np.ndarray]:
    """``effects`` gives the design effect of each count of the loudest trials."""
    loudest_first = np.sort(statistic[statistic > 0])[::-1]
    if not len(loudest_first):
        return {}
    ranks = np.unique(np.geomspace(1, len(loudest_first), CURVE_POINTS).round().astype(int))
    snr, effect = loudest_first[ranks - 1], effects(ranks)
    low, high = jeffreys_interval(ranks / effect, len(statistic) / effect)
    style: dict[str, Any] = {"marker": "o" if len(ranks) == 1 else "", "label": f"{label} ({len(statistic):,} trials)"}
    axes.plot(snr, ranks / len(statistic), drawstyle="steps-post", color=colour, **style)
    axes.fill_between(snr, low, high, step="post", color=colour, alpha=0.2, lw=0)
    return {"statistic": snr, "probability": ranks / len(statistic), "low": low, "high": high}


def draw_slides(
    axes: Axes, background: Mapping[str, np.ndarray], trials_per_block: int | None = None
) -> dict[str, dict[str, np.ndarray]]:
    """With ``trials_per_block``, the bands allow for the data that trials share."""
    statistic, unslid = background["ranking_statistic"], background["long_slide"] == 0
    zero_lag = unslid & (background["short_slide"] == 0)
    kinds = [("Zero lag", zero_lag, ORANGE)]
    kinds += [("Short slides", unslid, GREEN)] if (unslid != zero_lag).any() else []
    kinds += [("Long and short slides", np.ones_like(unslid), BLUE)] if not unslid.all() else []

    def effects(chosen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if trials_per_block is None:
            return np.ones_like(counts)
        return design_effects(counts, background["sources"][chosen][np.argsort(-statistic[chosen])], trials_per_block)

    return {
        label: draw_false_alarm_curve(axes, statistic[chosen], label, colour, partial(effects, chosen))
        for label, chosen, colour in kinds
    }


def _statistic_column(search: SearchSettings) -> str:
    return "statistic" if search.ranks_by_odds else "reweighted_snr"


def false_alarms(
    background: Mapping[str, np.ndarray], event_snr: float | None, search: SearchSettings, trials_per_block: int
) -> Plot | None:
    if not background["ranking_statistic"].any():
        return None
    figure, axes = new_axes(sentence_case(statistic_name(search)), "False-alarm probability", yscale="log")
    column = _statistic_column(search)
    curves = draw_slides(axes, background, trials_per_block if search.ranks_by_odds else None)
    series = {label: {column: each.pop("statistic")} | each for label, each in curves.items() if each}
    low, high = axes.get_xlim()
    if event_snr is not None and event_snr > high + 2 * (high - low):
        label = f"On-source event, at {event_snr:.1f}"  # drawn where it is, it would squeeze the curves into a line
        axes.plot(0.98, 0.04, ">", color=RED, ms=10, transform=axes.transAxes, label=label)
    elif event_snr is not None:
        axes.axvline(event_snr, color=RED, ls="--", label="On-source event")
    axes.set_ylim(0.3 / len(background["ranking_statistic"]), 1.2)
    return plot_with_legend(figure, series)


def _shown_rows(background: Mapping[str, np.ndarray]) -> np.ndarray:
    """The loudest trials, in the order of slides and time."""
    return np.sort(loudest_rows(background["ranking_statistic"], SHOWN_TRIGGERS))


def against_time(analysis: Analysis, background: Mapping[str, np.ndarray], ifo_index: int | None) -> Plot:
    """The network's statistic, or one detector's SNR at that detector's own time."""
    rows = _shown_rows(background)
    triggers, zero_lag = background["triggers"][rows], (background["long_slide"] + background["short_slide"])[rows] == 0
    ifo = analysis.ifos[ifo_index or 0]
    name = sentence_case(statistic_name(analysis.settings.search)) if ifo_index is None else f"{ifo} SNR"
    times_s = triggers["arrival_gps"][:, ifo_index or 0] - analysis.trigger.gps
    values = triggers["statistic"] if ifo_index is None else triggers["snr"][:, ifo_index]
    column = _statistic_column(analysis.settings.search) if ifo_index is None else "snr"
    figure, axes = new_axes(f"Time in {ifo}, from the burst (s)", name)
    series = {}
    for label, chosen, colour, marker in ("Slid", ~zero_lag, BLUE, "."), ("Zero lag", zero_lag, ORANGE, "D"):
        axes.scatter(times_s[chosen], values[chosen], 14, colour, marker=marker, label=label, lw=0)
        series[label] = {"time_s": times_s[chosen], column: values[chosen]}
    closed_s = np.subtract(analysis.timeline.closed_gps, analysis.trigger.gps)
    axes.axvspan(*closed_s, color=GREY, alpha=0.3, lw=0, label="On-source and buffer")
    return plot_with_legend(figure, series)


def _against_snr(
    label: str, value: Curve, noise: np.ndarray, signals: np.ndarray, curves: Mapping[str, Curve], log: bool = False
) -> Plot:
    figure, axes = new_axes("Coherent SNR", label, xscale="log", yscale="log" if log else "linear")
    survived, series = signals["cut"] == Cut.NONE, {}
    for name, triggers, colour, marker in (
        ("Background", noise, GREY, "."),
        ("Injections", signals[survived], BLUE, "+"),
        ("Injections, cut", signals[~survived], ORANGE, "s"),
    ):
        if len(triggers := triggers[value(triggers) > LEAST_CHISQ] if log else triggers):
            axes.scatter(triggers["coherent_snr"], value(triggers), 14, colour, marker=marker, label=name, lw=0.7)
            series[name] = {"coherent_snr": triggers["coherent_snr"], "value": value(triggers)}
    loudness = np.concatenate([noise["coherent_snr"], signals["coherent_snr"]])
    snr = np.geomspace(loudness.min() * 0.97, loudness.max() * 1.2, CURVE_POINTS // 4)
    for (name, curve), style in zip(curves.items(), ("-", "--"), strict=False):
        axes.plot(snr, curve(snr), style, color=RED, label=name)
        series[name] = {"coherent_snr": snr, "value": curve(snr)}
    return plot_with_legend(figure, series)


def chisq_at_cut(coherent_snr: np.ndarray, least_snr: float) -> np.ndarray:
    """The reduced chi-squared that re-weights a trigger down to ``least_snr``."""
    return np.where(coherent_snr >= least_snr, np.cbrt(2 * (coherent_snr / least_snr) ** 6 - 1), np.nan)


def consistency_tests(analysis: Analysis, background: Mapping[str, np.ndarray], signals: np.ndarray) -> dict[str, Plot]:
    """``signals`` are the injections' triggers."""
    search: SearchSettings = analysis.settings.search
    noise = background["triggers"][_shown_rows(background)]
    signals, plots = signals[signals["coherent_snr"] > 0], {}
    if not len(noise) + len(signals):
        return {}

    def column(field: str, detector: int | None = None) -> Curve:
        return lambda triggers: triggers[field] if detector is None else triggers[field][:, detector]

    for name in "bins", "bank", "auto":
        least_snr = getattr(search, f"{name}_cut") * search.coherent_threshold
        cuts = least_snr and not (search.ranks_by_odds and name == "bins")
        cut: dict[str, Curve] = {"Cut": partial(chisq_at_cut, least_snr=least_snr)} if cuts else {}
        plots[name] = _against_snr("Reduced χ²", column(f"{name}_chisq"), noise, signals, cut, log=True)
    if len(analysis.ifos) == 1:
        return plots
    null_lines: dict[str, Curve] = {
        "Cut": lambda snr: search.null_cut + null_allowance(snr, search),
        "Down-weighted above": lambda snr: search.null_knee + null_allowance(snr, search),
    }
    threshold: dict[str, Curve] = {"Threshold": lambda snr: np.full_like(snr, search.single_threshold)}
    if search.ranks_by_odds:  # which makes neither cut
        null_lines = threshold = {}
    plots["null"] = _against_snr("Null SNR", column("null_snr"), noise, signals, null_lines)
    in_quadrature = {"All coherent": np.copy}
    plots["coincident"] = _against_snr(
        "Coincident SNR", lambda each: np.linalg.norm(each["snr"], axis=1), noise, signals, in_quadrature, log=True
    )
    for index, ifo in enumerate(analysis.ifos):
        plots[ifo] = _against_snr(f"{ifo} SNR", column("snr", index), noise, signals, threshold)
    return plots
