"""The plots of one follow-up, and of the whole on-source window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from grbcoh_jobs.report.drawing import DETECTOR_COLOURS, GREY, WIDTH_IN, Plot
from grbcoh_jobs.search.follow_up import MAP_TIMES_S, SNR_TIMES_S, map_frequencies_hz
from grbcoh_jobs.search.whole_window import QUALITY_FACTORS
from grbcoh_jobs.store.analysis import Analysis

BRIGHTEST_ENERGY, PANEL_IN = 20, 1.55
LABELLED_HZ = (20, 50, 100, 200, 500, 1000)
Series = dict[str, dict[str, ArrayLike]]


def _panels(maps: int) -> tuple[Figure, Axes, Sequence[Axes]]:
    """An SNR's above some spectrograms'."""
    figure = Figure(figsize=(WIDTH_IN, height_in := PANEL_IN * (maps + 1) + 0.8))
    figure.subplots_adjust(0.13, 0.55 / height_in, 0.87, 1 - 0.3 / height_in, hspace=0.25)
    top, *others = figure.subplots(maps + 1)
    return figure, top, others


def _draw_maps(
    panels: Sequence[Axes], analysis: Analysis, times_s: np.ndarray, energies: Mapping[str, np.ndarray]
) -> Series:
    frequencies_hz, series = map_frequencies_hz(analysis.settings.search), Series()
    ticks_hz = [hz for hz in LABELLED_HZ if frequencies_hz[0] <= hz <= frequencies_hz[-1]]
    for axes, (label, energy) in zip(panels, energies.items(), strict=True):
        mesh = axes.pcolormesh(times_s, frequencies_hz, energy, vmin=0, vmax=BRIGHTEST_ENERGY, cmap="viridis")
        axes.set(yscale="log", ylabel="Frequency (Hz)")
        axes.set_yticks(ticks_hz, map(str, ticks_hz))
        axes.minorticks_off()
        axes.text(0.015, 0.95, label, color="w", va="top", transform=axes.transAxes)
        bar = axes.inset_axes((1.02, 0, 0.025, 1))
        axes.figure.colorbar(mesh, cax=bar, label="Energy", ticks=[0, BRIGHTEST_ENERGY / 2, BRIGHTEST_ENERGY])
        rows = {f"energy_at_{hz:.1f}_hz": row.round(1) for hz, row in zip(frequencies_hz, energy, strict=True)}
        series[label] = {"time_s": times_s, **rows}
    return series


def follow_up(analysis: Analysis, record: np.void) -> Plot:
    (figure, top, panels), series = _panels(len(analysis.ifos)), Series()
    for ifo, snr in zip(analysis.ifos, record["snr"], strict=True):
        top.plot(SNR_TIMES_S, snr, color=DETECTOR_COLOURS[ifo], lw=0.9, label=ifo)
        series[f"{ifo} SNR"] = {"time_s": SNR_TIMES_S, "snr": snr}
    top.set(ylabel="SNR", ylim=(0, None))
    figure.legend(loc="upper center", ncols=len(analysis.ifos), fontsize="small", frameon=False, borderaxespad=0.1)
    labels = (f"{ifo}: 0 is GPS {gps:.3f}" for ifo, gps in zip(analysis.ifos, record["arrival_gps"], strict=True))
    series |= _draw_maps(panels, analysis, MAP_TIMES_S, dict(zip(labels, record["energy"], strict=True)))
    panels[-1].set_xlabel("Time from the merger (s)")
    return Plot(figure, series)


def whole_window(analysis: Analysis, stored: Mapping[str, np.ndarray], detector: int) -> Plot:
    ifo, (figure, top, panels) = analysis.ifos[detector], _panels(len(QUALITY_FACTORS))
    snr_s, map_s = (stored[f"window_{kind}_gps"] - analysis.trigger.gps for kind in ("snr", "energy"))
    labels, snr = (f"{ifo}, Q = {each}" for each in QUALITY_FACTORS), stored["window_snr"][detector]
    series = _draw_maps(panels, analysis, map_s, dict(zip(labels, stored["window_energy"][detector], strict=True)))
    top.plot(snr_s, snr, color=DETECTOR_COLOURS[ifo], lw=0.7)
    top.axvspan(map_s[0], snr_s[0], color=GREY, alpha=0.2, lw=0)
    top.set(ylabel=f"{ifo} SNR", xlim=panels[0].get_xlim(), ylim=(0, 1.1 * max(stored["window_snr"].max(), 1)))
    panels[-1].set_xlabel("Time from the burst (s)")
    return Plot(figure, {f"{ifo} SNR": {"time_s": snr_s, "snr": snr}} | series)
