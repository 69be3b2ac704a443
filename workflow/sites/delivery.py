"""How a run's files reach the jobs of its site."""

from __future__ import annotations

import hashlib
from pathlib import Path

from grbcoh.sites.site import Site
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.staging import publish, staged_files


def _staging_name(analysis: Analysis, folder: Path) -> str:
    """Two runs never share copies, so that cleaning one cannot harm the other."""
    return f"grbcoh-{analysis.run_id}-{hashlib.sha256(bytes(folder)).hexdigest()[:8]}"


def own_staging_folder(analysis: Analysis, before: Path, now: Path) -> str:
    """For a run that has gone from one folder to another."""
    staged = Path(analysis.staging_folder)
    is_of_before = staged.name == _staging_name(analysis, before)
    return str(staged.with_name(_staging_name(analysis, now))) if is_of_before else analysis.staging_folder


def laid_out(analysis: Analysis, site: Site, folder: Path, backend: str) -> Analysis:
    """None of this changes a result, and so it is no part of the run's identity."""
    is_staged = site.transfer_files and site.staging_folder not in ("", "auto") and backend == "condor"
    staged = str(Path(site.staging_folder, _staging_name(analysis, folder)))
    changes = {
        "whitened_apart": site.transfer_files or backend == "pegasus",
        "staging_folder": staged if is_staged and not analysis.only_bank else "",
    }
    return analysis.model_copy(update=changes)


def restage(analysis: Analysis, folder: Path) -> None:
    """Put back the copies that finished nodes vouch for. Sites purge them, and ``grbcoh run`` makes none."""
    if Path(analysis.staging_folder).parent.is_dir():
        for name, receipt in staged_files(analysis).items():
            if (folder / name).is_file() and (folder / receipt).is_file():
                publish(folder / name, Path(analysis.staging_folder))
