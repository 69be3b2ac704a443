"""The DAG, drawn with one row for each kind of node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter

import numpy as np
from matplotlib.figure import Figure

from grbcoh_jobs.report.drawing import BLUE, GREY, WIDTH_IN, Plot

ROW_HEIGHT_IN = 0.36


def workflow(counts: Mapping[str, int], edges: Sequence[Sequence[str]]) -> Plot:
    """``edges`` are pairs of parent and child kinds, without cycles."""
    parents = {
        kind: [parent for parent, child in edges if child == kind]
        for kind in counts
        if any(kind in edge for edge in edges)
    }
    ancestors: dict[str, set[str]] = {}
    for kind in TopologicalSorter(parents).static_order():
        ancestors[kind] = set(parents[kind]).union(*(ancestors[parent] for parent in parents[kind]))
    rows = {kind: row for row, kind in enumerate(ancestors)}
    figure = Figure(figsize=(WIDTH_IN, ROW_HEIGHT_IN * len(rows)))
    figure.subplots_adjust(0, 0, 1, 1)
    axes = figure.add_subplot(xlim=(-1, 1.4), ylim=(len(rows) - 0.4, -0.6))
    axes.set_axis_off()
    for kind, row in rows.items():
        box = {"boxstyle": "round", "fc": "#eaf3f9", "ec": BLUE}
        axes.text(-0.05, row, f"{kind} ({counts[kind]:,})", ha="right", va="center", bbox=box)
    turn = np.linspace(0, np.pi, 40)
    for parent, child in edges:
        if not any(parent in ancestors[other] for other in parents[child]):  # else a longer path implies it
            start, end = rows[parent] + 0.12, rows[child] - 0.12
            across = 0.03 + np.sqrt((end - start) / len(rows)) * np.sin(turn)
            down = start + (end - start) * (1 - np.cos(turn)) / 2
            axes.plot(across, down, color=GREY, lw=1)
            axes.plot(0.02, end, "<", color=GREY, ms=5)
    return Plot(figure, {"edges": {"parent": [edge[0] for edge in edges], "child": [edge[1] for edge in edges]}})
