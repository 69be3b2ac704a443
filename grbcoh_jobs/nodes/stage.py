"""Copies one detector's conditioned strain to the user's folder in OSDF. It runs on the submit host."""

from __future__ import annotations

from pathlib import Path

from grbcoh_jobs.products import Run
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.staging import digest_of, publish, receipt_line


def main(run: Run, ifo: Ifo, receipt_only: bool) -> None:
    lines = []
    for name in run.analysis.conditioned_files(ifo):
        run.files.verify(name)
        source = run.files.folder / name
        digest = digest_of(source) if receipt_only else publish(source, Path(run.analysis.staging_folder))
        lines.append(receipt_line(name, digest))
    run.files.write_text(paths.receipt(ifo), "".join(lines))
