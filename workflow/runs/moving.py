"""A run folder that was moved, copied or renamed. HTCondor needs absolute paths, so they are written anew."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from grbcoh.backends.condor import planned_folder
from grbcoh.runs.run_folder import RunFolder, holds_run
from grbcoh.sites.delivery import own_staging_folder
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import StrainFile
from grbcoh_jobs.store.storage import link_to


def _followed(path: str, before: Path, now: Path) -> str:
    """Where a file outside the run folder is, if it has moved along with it."""
    moved = os.path.normpath(now / os.path.relpath(path, before))
    return moved if not Path(path).exists() and Path(moved).exists() else path


def _relink_bank(run: RunFolder, before: Path) -> None:
    """To the bank beside it; or, for a burst that has left its campaign, to the one that it had."""
    shared, link = run.analysis.shared_bank, run.path / paths.PLACED_BANK
    if not shared or (link.is_file() and not link.is_symlink()):
        return
    beside = run.path.parent / Path(shared.folder).name
    if holds_run(beside, shared.run_id):
        link_to(link, Path(os.path.relpath(beside / paths.PLACED_BANK, link.parent)))
    elif holds_run(left := Path(os.path.normpath(before / shared.folder)), shared.run_id):
        link_to(link, left / paths.PLACED_BANK)


def _relinked_strain(run: RunFolder, file: StrainFile, before: Path) -> StrainFile:
    link = run.path / file.path
    if not file.sha256 or (link.is_file() and not link.is_symlink()):
        return file
    source = _followed(file.source, before, run.path)
    if Path(source).is_file():
        link_to(link, Path(source))
    return file.model_copy(update={"source": source})


def settled(run: RunFolder) -> RunFolder:
    """With its links and its DAG leading to where it now is. The caller has sole use of the folder."""
    before, analysis = planned_folder(run.path) or run.path, run.analysis
    _relink_bank(run, before)
    files = tuple(_relinked_strain(run, file, before) for file in analysis.strain_files)
    if before == run.path:
        return run
    settings, services = analysis.settings, analysis.settings.services
    if services.cache_folder:
        services = services.model_copy(update={"cache_folder": _followed(services.cache_folder, before, run.path)})
    staging_folder = own_staging_folder(analysis, before, run.path)
    if staging_folder != analysis.staging_folder:  # moved; opening has given a copy its own already
        with suppress(OSError):  # what is not there is staged again
            Path(analysis.staging_folder).rename(staging_folder)
    changes = {
        "strain_files": files,
        "settings": settings.model_copy(update={"services": services}),
        "staging_folder": staging_folder,
    }
    run = replace(run, analysis=analysis.model_copy(update=changes))
    # Another version's finished results are not taken over for a DAG that has nothing to do.
    is_finished_by_another = run.is_of_another_version and not run.unfinished_nodes()
    return run.rewrite(f"the run was moved or copied from {before}", take_over=not is_finished_by_another)
