"""What all plots share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
DETECTOR_COLOURS = {"H1": RED, "H2": ORANGE, "L1": BLUE, "V1": PURPLE, "K1": GREEN, "G1": GREY}
SET_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, GREY)
WIDTH_IN, CURVE_POINTS = 6.4, 400
# The widths of a legend and of an entry's key.
LINE_LETTERS, KEY_LETTERS = 88, 9
SOLAR_MASSES = "solar masses"


@dataclass(frozen=True)
class Plot:
    """A figure and its data: for each series, columns of equal length."""

    figure: Figure
    series: Mapping[str, Mapping[str, ArrayLike]]


def new_axes(x_label: str, y_label: str, **scales: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH_IN, 4))
    figure.subplots_adjust(0.13, 0.13, 0.97, 0.87)  # a layout engine would triple the time to draw
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, **scales)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    for axis in axes.xaxis, axes.yaxis:
        if axis.get_scale() == "log":
            plain_log_labels(axis)
    return figure, axes


def plain_log_labels(axis: Axis) -> None:
    """Label more ticks, the fewer decades an axis spans."""

    def minor_label(value: float, _: float) -> str:
        decades = np.ptp(np.log10(axis.get_view_interval()))
        digits = "23457" if decades < 0.8 else "25" if decades < 2.6 else ""
        return f"{value:g}" if decades < 0.35 or f"{value:e}"[0] in digits else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(minor_label)


def plot_with_legend(figure: Figure, series: Mapping[str, Mapping[str, ArrayLike]]) -> Plot:
    if labels := figure.axes[0].get_legend_handles_labels()[1]:
        is_short = sum(len(label) + KEY_LETTERS for label in labels) < LINE_LETTERS
        columns = len(labels) if is_short else (len(labels) + 1) // 2
        figure.legend(loc="lower center", bbox_to_anchor=(0.55, 0.865), ncols=columns, fontsize="small", frameon=False)
    return Plot(figure, series)
