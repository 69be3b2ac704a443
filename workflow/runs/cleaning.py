"""Freeing the space of a finished run. Its results, report, provenance and logs stay."""

from __future__ import annotations

import shutil
from pathlib import Path

from grbcoh.backends import engines
from grbcoh.backends.layout import PEGASUS_FOLDER
from grbcoh.graph import build_graph
from grbcoh.runs.run_folder import RunFolder, outlasts_cleaning
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.store import paths


def _still_wanted(run: RunFolder) -> set[str]:
    """What the report is made from, and what opening the box will read."""
    done = {node.name for node in run.graph.nodes if node.kind != "report"}
    nodes = run.graph.nodes if run.analysis.only_bank else build_graph(run.analysis, True, run.planned_open).nodes
    wanted = {name for node in nodes if node.name not in done for name in node.inputs}
    return wanted | set(map(paths.receipt, run.analysis.ifos))


def _spare_files(run: RunFolder) -> set[Path]:
    working = {name for name in run.graph.outputs if name.startswith("work/") and not outlasts_cleaning(name)}
    return {path for name in working - _still_wanted(run) if (path := run.path / name).is_file()}


def _spare_folders(run: RunFolder) -> list[Path]:
    staged = [Path(run.analysis.staging_folder)] if run.analysis.staging_folder else []
    return [run.path / paths.CHECKPOINTS, run.path / PEGASUS_FOLDER / "scratch", *staged]


def clean(run: RunFolder, dry_run: bool = False) -> float:
    """Returns the megabytes that this frees."""
    with engines.sole_use(run.path):
        if unfinished := run.unfinished_nodes():
            raise BadInput(
                f"{len(unfinished)} nodes are unfinished, {unfinished[0].name} first; only finished runs are cleaned"
            )
        files, folders = _spare_files(run), _spare_folders(run)
        for name in run.graph.outputs:
            if run.path / name not in files and not name.startswith("inputs/") and (run.path / name).is_file():
                run.files.verify(name)  # now, while it can still be made again at little cost
        inside = (path for folder in folders for path in folder.rglob("*") if path.is_file())
        freed_mb = sum(path.lstat().st_size for path in (*files, *inside)) / 1e6
        if freed_mb and not dry_run:
            run.record_cleaning()
            for path in files:
                path.unlink()
            for folder in filter(Path.exists, folders):
                shutil.rmtree(folder)
    return freed_mb
