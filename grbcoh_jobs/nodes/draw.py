"""Draws one batch of a set's injections, at distances that suit the measured noise."""

from __future__ import annotations

from grbcoh_jobs.injections.population import draw_injections
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def main(run: Run, set_name: str, batch: int) -> None:
    injections, dark_share = draw_injections(run.analysis, set_name, batch, run.sky_samples, run.network, run.whiteners)
    run.files.write_arrays(paths.drawn_injections(set_name, batch), injections=injections, dark_share=dark_share)
