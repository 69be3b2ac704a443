"""The plot of one follow-up."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from grbcoh_jobs.report.drawing import DETECTOR_COLOURS, Plot, plain_log_labels
from grbcoh_jobs.search.follow_up import MAP_TIMES_S, SNR_TIMES_S, map_frequencies_hz
from grbcoh_jobs.store.analysis import Analysis

BRIGHTEST_ENERGY = 20


def follow_up(analysis: Analysis, record: np.void) -> Plot:
    frequencies_hz, series = map_frequencies_hz(analysis.settings.search), dict[str, dict[str, ArrayLike]]()
    width_in = max(3.2 * len(analysis.ifos), 4.5) + 1.6
    figure = Figure(figsize=(width_in, 4.6))
    figure.subplots_adjust(0.7 / width_in, 0.11, 1 - 0.9 / width_in, 0.93, wspace=0.08, hspace=0.22)
    above, below = figure.subplots(2, len(analysis.ifos), sharey="row", squeeze=False)
    for index, ifo in enumerate(analysis.ifos):
        snr, energy = record["snr"][index], record["energy"][index]
        above[index].plot(SNR_TIMES_S, snr, color=DETECTOR_COLOURS[ifo], lw=0.9)
        above[index].set_title(f"{ifo}, 0 is GPS {record['arrival_gps'][index]:.3f}", size="medium")
        mesh = below[index].pcolormesh(
            MAP_TIMES_S, frequencies_hz, energy, vmin=0, vmax=BRIGHTEST_ENERGY, cmap="viridis"
        )
        below[index].set(xlabel="Time (s)", yscale="log")
        series[f"{ifo} SNR"] = {"time_s": SNR_TIMES_S, "value": snr}
        rows = {f"{hz:.1f}_hz": row.round(1) for hz, row in zip(frequencies_hz, energy, strict=True)}
        series[f"{ifo} energy"] = {"time_s": MAP_TIMES_S, **rows}
    plain_log_labels(below[0].yaxis)
    above[0].set(ylabel="SNR", ylim=(0, None))
    below[0].set_ylabel("Frequency (Hz)")
    figure.colorbar(mesh, cax=below[-1].inset_axes((1.04, 0, 0.04, 1)), label="Energy over the noise's")
    return Plot(figure, series)
