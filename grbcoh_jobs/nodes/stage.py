"""Copies one detector's conditioned strain to the user's folder in OSDF. It runs on the submit host."""

from __future__ import annotations

from pathlib import Path

from grbcoh_jobs.products import Run
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.staging import digest_of, publish, receipt_line, staged_files


def main(run: Run, ifo: Ifo, far: bool, receipt_only: bool) -> None:
    lines, receipt = [], paths.receipt(paths.far(ifo) if far else ifo)
    for name in (name for name, its in staged_files(run.analysis).items() if its == receipt):
        run.files.verify(name)
        source = run.files.folder / name
        digest = digest_of(source) if receipt_only else publish(source, Path(run.analysis.staging_folder))
        lines.append(receipt_line(name, digest))
    run.files.write_text(receipt, "".join(lines))
