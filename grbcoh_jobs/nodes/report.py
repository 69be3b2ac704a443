"""Writes the pages of the HTML report."""

from __future__ import annotations

from grbcoh_jobs.products import Run
from grbcoh_jobs.report.pages import Report
from grbcoh_jobs.store import paths


def main(run: Run, box_open: bool) -> None:
    report = Report(run, box_open)
    for name in reversed(paths.pages(box_open)):  # the index last, so that its links never dangle
        run.files.write_text(paths.page(name), report.page(name))
