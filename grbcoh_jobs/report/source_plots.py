"""Plots of an event's posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from grbcoh_jobs.report.data_plots import sky_scatter
from grbcoh_jobs.report.drawing import BLUE, GREY, ORANGE, SOLAR_MASSES, Plot, new_axes, plot_with_legend
from grbcoh_jobs.sky.sphere import directions_of
from grbcoh_jobs.source.summary import ANY_INCLINATION, JET, viewing_angles_deg

BINS, SHOWN_SAMPLES, SHOWN_QUANTILES = 40, 1500, (0.002, 0.998)


def _histograms(label: str, named: Mapping[str, tuple[np.ndarray, str]], column: str) -> Plot:
    figure, axes = new_axes(label, "Probability density")
    ends = np.array([np.quantile(values, SHOWN_QUANTILES) for values, _ in named.values()])
    edges, series = np.linspace(ends.min(), ends.max(), BINS + 1), {}
    for name, (values, colour) in named.items():
        density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
        axes.stairs(density, edges, color=colour, alpha=0.25, fill=True)
        axes.stairs(density, edges, color=colour, label=name)
        for end in np.quantile(values, [0.05, 0.95]):
            axes.axvline(end, color=colour, ls="--", lw=1)
        series[name] = {column: (edges[1:] + edges[:-1]) / 2, "density": density}
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", nbins=6)
    return plot_with_legend(figure, series)


def _by_prior(samples: Mapping[str, np.ndarray], jet_angle_deg: float) -> dict[str, tuple[np.ndarray, str]]:
    return {
        "Any inclination": (samples[ANY_INCLINATION], BLUE),
        f"In a jet, within {jet_angle_deg:g}°": (samples[JET], ORANGE),
    }


def distance(samples: Mapping[str, np.ndarray], jet_angle_deg: float) -> Plot:
    named = {name: (each["distance_mpc"], colour) for name, (each, colour) in _by_prior(samples, jet_angle_deg).items()}
    return _histograms("Luminosity distance (Mpc)", named, "distance_mpc")


def distance_and_angle(samples: Mapping[str, np.ndarray], jet_angle_deg: float) -> Plot:
    figure, axes = new_axes("Luminosity distance (Mpc)", "Angle from the orbit's axis (deg)")
    series = {}
    for name, (each, colour) in _by_prior(samples, jet_angle_deg).items():
        shown = each[:SHOWN_SAMPLES]
        axes.scatter(shown["distance_mpc"], viewing_angles_deg(shown), 5, colour, alpha=0.6, lw=0, label=name)
        series[name] = {column: shown[column] for column in ("distance_mpc", "inclination_deg")}
    axes.set_ylim(0, 90)
    return plot_with_legend(figure, series)


def chirp_mass(samples: Mapping[str, np.ndarray]) -> Plot:
    named = {"Any inclination": (samples[ANY_INCLINATION]["chirp_mass"], BLUE)}
    return _histograms(f"Chirp mass in the detector's frame ({SOLAR_MASSES})", named, "chirp_mass")


def sky(samples: Mapping[str, np.ndarray], burst_samples: np.ndarray) -> Plot:
    found = directions_of(samples[ANY_INCLINATION][:SHOWN_SAMPLES])
    return sky_scatter({"The burst alone": (burst_samples[:2000], 2, GREY), "With the event": (found, 5, BLUE)})
