"""Draws one set of injections, at distances that suit the measured noise."""

from __future__ import annotations

from grbcoh_jobs import paths
from grbcoh_jobs.injections.population import draw_injections
from grbcoh_jobs.products import Run


def main(run: Run, set_name: str) -> None:
    settings, sky_samples = run.analysis.settings, run.files.read_arrays(paths.SKY)["samples"]
    population = settings.injections.sets[set_name]
    injections = draw_injections(
        set_name, population, run.analysis.timeline, sky_samples, run.network, run.whiteners, settings.search
    )
    run.files.write_arrays(paths.drawn_injections(set_name), injections=injections)
