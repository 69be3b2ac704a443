"""Writes the HTML report."""

from __future__ import annotations

from grbcoh_jobs import paths
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.page import render_report
from grbcoh_jobs.storage import write_text


def main(run: Run, box_open: bool) -> None:
    write_text(run.files.folder / paths.REPORT, render_report(run, box_open))
