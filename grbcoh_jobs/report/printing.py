"""A plot as a PDF that is one column of a journal wide, with lettering that can be read at that size."""

from __future__ import annotations

import io
import math

import matplotlib
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

COLUMN_IN, LABEL_PT, SMALL_PT = 3.375, 8, 7
# Text shrinks less than the figure does, so the figure is made a little taller.
STRETCH, LINE_SCALE = 1.12, 0.7
LEGEND_ROW_IN, LEGEND_LETTERS, KEY_LETTERS, MARK_IN = 0.135, 62, 7, 0.1
# More dots than this are drawn as a picture, which keeps the file small.
MOST_VECTOR_DOTS, RASTER_DPI = 500, 300


def _shrink(figure: Figure) -> None:
    for artist in figure.findobj():
        if isinstance(artist, Text):
            artist.set_fontsize(SMALL_PT)
        elif isinstance(artist, Line2D):
            artist.set(linewidth=LINE_SCALE * artist.get_linewidth(), markersize=LINE_SCALE * artist.get_markersize())
        elif isinstance(artist, PathCollection):
            artist.set_sizes(LINE_SCALE**2 * artist.get_sizes())
            artist.set_rasterized(len(artist.get_offsets()) > MOST_VECTOR_DOTS)  # type: ignore[arg-type]
        elif isinstance(artist, QuadMesh):
            artist.set_rasterized(True)
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=SMALL_PT, pad=2)
        for axis in axes.xaxis, axes.yaxis:
            axis.label.set_fontsize(LABEL_PT)


def _legend_height_in(figure: Figure) -> float:
    """Lays out anew, in fewer columns, a legend that stands above the axes."""
    if not figure.legends:
        return 0
    figure.legends.clear()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = max(LEGEND_LETTERS // (max(map(len, labels)) + KEY_LETTERS), 1)
    spacing = {"borderpad": 0.2, "borderaxespad": 0.1, "labelspacing": 0.3, "columnspacing": 1, "handlelength": 1.8}
    figure.legend(handles, labels, loc="upper center", ncols=columns, fontsize=SMALL_PT, frameon=False, **spacing)
    return LEGEND_ROW_IN * math.ceil(len(labels) / columns) + 0.03


def column_pdf(figure: Figure, has_mark: bool) -> bytes:
    """This changes the figure. ``has_mark`` leaves room for a mark in its lower corner."""
    _shrink(figure)
    legend_in, mark_in, (width_in, height_in) = _legend_height_in(figure), MARK_IN * has_mark, figure.get_size_inches()
    height_in = STRETCH * height_in * COLUMN_IN / width_in + legend_in + mark_in
    figure.set_size_inches(COLUMN_IN, height_in)
    figure.tight_layout(pad=0.3, rect=(0, mark_in / height_in, 1, 1 - legend_in / height_in))
    figure.set_layout_engine(None)  # or saving would draw it twice
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(content := io.BytesIO(), format="pdf", dpi=RASTER_DPI, metadata={"CreationDate": None})
    return content.getvalue()
