"""The DAG, drawn with one box for each kind of node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter

from matplotlib.figure import Figure

from grbcoh_jobs.report.drawing import BLUE, GREY, Plot


def workflow(counts: Mapping[str, int], edges: Sequence[Sequence[str]]) -> Plot:
    """``edges`` are pairs of parent and child kinds, without cycles."""
    counts = {kind: count for kind, count in counts.items() if any(kind in edge for edge in edges)}
    parents = {kind: [parent for parent, child in edges if child == kind] for kind in counts}
    depth, ancestors = dict[str, int](), dict[str, set[str]]()
    for kind in TopologicalSorter(parents).static_order():
        depth[kind] = 1 + max((depth[parent] for parent in parents[kind]), default=-1)
        ancestors[kind] = set(parents[kind]).union(*(ancestors[parent] for parent in parents[kind]))
    rows = [[kind for kind in counts if depth[kind] == level] for level in range(max(depth.values()) + 1)]
    places = {kind: ((n + 0.5) / len(row), -depth[kind]) for row in rows for n, kind in enumerate(row)}
    figure = Figure(figsize=(6.4, 0.62 * len(rows)), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 1), ylim=(0.5 - len(rows), 0.5))
    axes.set_axis_off()
    style = {"boxstyle": "round", "fc": "#eaf3f9", "ec": BLUE}
    boxes = {
        kind: axes.text(*at, f"{kind} ({counts[kind]:,})", ha="center", va="center", bbox=style)
        for kind, at in places.items()
    }
    for parent, child in edges:
        if not any(parent in ancestors[other] for other in parents[child]):  # else a longer path implies it
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": boxes[child].get_bbox_patch()}
            bend = f"arc3,rad={0.25 if depth[child] - depth[parent] > 1 else 0}"
            arrow = {"arrowstyle": "->", "color": GREY, "connectionstyle": bend, **ends}
            axes.annotate("", places[child], places[parent], arrowprops=arrow, zorder=2)
    return Plot(figure, {"edges": {"parent": [edge[0] for edge in edges], "child": [edge[1] for edge in edges]}})
