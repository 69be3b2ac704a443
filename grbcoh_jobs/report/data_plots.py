"""Plots of what went into the search: segments, spectra, the sky, the bank."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from grbcoh_jobs.bank.templates import total_masses_of
from grbcoh_jobs.report.drawing import (
    BLUE,
    DETECTOR_COLOURS,
    GREY,
    RED,
    SKY,
    SOLAR_MASSES,
    Plot,
    new_axes,
    plot_with_legend,
)
from grbcoh_jobs.sky import sphere
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store.analysis import Analysis

SHOWN_TEMPLATES = 20_000
# A narrower patch is drawn in its true shape.
FLAT_SKY_DEG = 120


def segments(analysis: Analysis, gates_gps: Mapping[str, np.ndarray], half_width_s: float | None = None) -> Plot:
    timeline, burst_gps = analysis.timeline, analysis.trigger.gps
    figure, axes = new_axes("Time from the burst (s)", "")
    span, series = ((timeline.start_gps, timeline.end_gps),), {}
    for row, ifo in enumerate(analysis.ifos):
        kinds = (
            ("Science", timeline.science.get(ifo, span), SKY, 0.6),
            ("Analysed", span, BLUE, 0.3),
            ("Vetoed", timeline.vetoes.get(ifo, ()), RED, 0.6),
        )
        for label, intervals, colour, height in kinds:
            starts_s, ends_s = np.reshape(intervals, (-1, 2)).T - burst_gps
            bars = list(zip(starts_s, ends_s - starts_s, strict=True))
            axes.broken_barh(bars, (row - height / 2, height), color=colour, label=None if row else label)
            series[f"{ifo} {label.lower()}"] = {"start_s": starts_s, "end_s": ends_s}
        gates_s = gates_gps[ifo] - burst_gps
        axes.plot(gates_s, np.full(len(gates_s), row - 0.38), "kv", ms=4, label=None if row else "Gate")
        series[f"{ifo} gates"] = {"start_s": gates_s}
    on_source_s = timeline.on_source_start_gps - burst_gps
    axes.axvspan(*np.subtract(timeline.closed_gps, burst_gps), color=GREY, alpha=0.3, lw=0, label="Buffer")
    axes.axvspan(on_source_s, on_source_s + timeline.trial_s, color="k", label="On-source")
    margin_s = 0.1 * timeline.span_s
    whole = timeline.start_gps - burst_gps - margin_s, timeline.end_gps - burst_gps + margin_s
    axes.set(xlim=(-half_width_s, half_width_s) if half_width_s else whole, ylim=(len(analysis.ifos) - 0.5, -0.5))
    axes.set_yticks(range(len(analysis.ifos)), analysis.ifos)
    return plot_with_legend(figure, series)


def spectra(asds: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Plot:
    figure, axes = new_axes("Frequency (Hz)", "Strain noise (1/√Hz)", xscale="log", yscale="log")
    for ifo, curve in asds.items():
        axes.plot(*curve, color=DETECTOR_COLOURS[ifo], lw=0.8, alpha=0.8, label=ifo)
    # Narrow lines rise a thousand times above the noise that matters.
    axes.set_ylim(top=min(axes.get_ylim()[1], 10 * max(np.quantile(asd, 0.97) for _, asd in asds.values())))
    return plot_with_legend(
        figure, {ifo: {"frequency_hz": curve[0], "asd_per_root_hz": curve[1]} for ifo, curve in asds.items()}
    )


def antenna_factors(network: Network, samples: np.ndarray) -> Plot:
    figure, axes = new_axes("", "Antenna factor, √(F₊² + F\N{MULTIPLICATION SIGN}²)")
    low, middle, high = np.percentile(np.abs(network.response(samples)), [5, 50, 95], axis=0)
    colours = [DETECTOR_COLOURS[ifo] for ifo in network.ifos]
    whiskers = [(middle - low).tolist(), (high - middle).tolist()]
    axes.bar(network.ifos, middle, 0.5, yerr=whiskers, color=colours, capsize=5)
    axes.set_ylim(0, 1.02)
    return Plot(figure, {"antenna": {"ifo": network.ifos, "median": middle, "5th": low, "95th": high}})


def sky(points: np.ndarray, samples: np.ndarray) -> Plot:
    return sky_scatter({"Localisation": (samples[:2000], 2, GREY), "Search points": (points, 12, BLUE)})


def sky_scatter(layers: Mapping[str, tuple[np.ndarray, float, str]]) -> Plot:
    """Each layer has directions, and its dots' size and colour."""
    figure, axes = new_axes("Right ascension (deg)", "Declination (deg)")
    (centre_ra_deg, centre_dec_deg), series = sphere.to_ra_dec_deg(next(iter(layers.values()))[0].mean(axis=0)), {}
    for label, (directions, size, colour) in layers.items():
        ra_deg, dec_deg = sphere.to_ra_dec_deg(directions)
        axes.scatter((ra_deg - centre_ra_deg + 180) % 360 - 180 + centre_ra_deg, dec_deg, s=size, c=colour, label=label)
        series[label] = {"ra_deg": ra_deg, "dec_deg": dec_deg}
    axes.xaxis.set_major_formatter(lambda ra_deg, _: f"{ra_deg % 360:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    if max(axes.dataLim.size) < FLAT_SKY_DEG:
        axes.set_aspect(1 / np.cos(np.radians(centre_dec_deg)), "datalim")
    axes.invert_xaxis()
    return plot_with_legend(figure, series)


def bank(templates: np.ndarray) -> Plot:
    figure, axes = new_axes(f"First mass ({SOLAR_MASSES})", f"Second mass ({SOLAR_MASSES})", xscale="log")
    shown = templates[:: len(templates) // SHOWN_TEMPLATES + 1]
    size = np.clip(3000 / len(shown), 1, 20)
    if shown["spin1z"].any():
        dots = axes.scatter(shown["mass1"], shown["mass2"], size, shown["spin1z"], cmap="viridis", lw=0)
        figure.colorbar(dots, label="Aligned spin of the first body")
    else:
        axes.scatter(shown["mass1"], shown["mass2"], size, BLUE, lw=0)
    names = "mass1", "mass2", "spin1z", "spin2z", *{"in_plane_spin"}.intersection(shown.dtype.names or ())
    return Plot(figure, {"templates": {name: shown[name] for name in names}})


def fitting_factors(signals: np.ndarray, matches: np.ndarray, min_match: float) -> Plot:
    figure, axes = new_axes(f"Total mass ({SOLAR_MASSES})", "Fitting factor", xscale="log")
    axes.scatter(total_masses_of(signals), matches, 10, BLUE, label="Random signals")
    axes.axhline(min_match, color=RED, ls="--", label=f"Target, {min_match:g}")
    columns = {name: signals[name] for name in ("mass1", "mass2", "spin1z", "spin2z")}
    return plot_with_legend(figure, {"signals": columns | {"fitting_factor": matches}})


def precession_map(signals: np.ndarray, matches: np.ndarray) -> Plot:
    figure, axes = new_axes(f"Black-hole mass ({SOLAR_MASSES})", "Its spin in the orbit's plane", xscale="log")
    mass1, spin = signals["twin"]["mass1"], signals["in_plane_spin"]
    edges = np.geomspace(mass1.min() * 0.999, mass1.max() * 1.001, 5), np.linspace(0, 1, 5)
    total, count = (np.histogram2d(mass1, spin, edges, weights=weights)[0].T for weights in (matches, None))
    mean = np.ma.masked_where(count == 0, total / np.maximum(count, 1))
    figure.colorbar(axes.pcolormesh(*edges, mean, cmap="viridis", vmin=0.7, vmax=1), label="Mean fitting factor")
    for row, column in zip(*np.nonzero(count), strict=True):
        centre = np.sqrt(edges[0][column] * edges[0][column + 1]), edges[1][row : row + 2].mean()
        label, colour = f"{mean[row, column]:.2f}\n({count[row, column]:.0f})", "k" if mean[row, column] > 0.85 else "w"
        axes.text(*centre, label, ha="center", va="center", color=colour, size="small")
    columns = {name: signals["twin"][name] for name in ("mass1", "mass2", "spin1z")}
    columns |= {"in_plane_spin": spin, "inclination_rad": signals["inclination_rad"], "fitting_factor": matches}
    return Plot(figure, {"signals": columns})
