"""What can be done to a run once it is planned: run it, and mend it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from grbcoh.backends import engines
from grbcoh.backends.local import run_nodes
from grbcoh.graph import Node
from grbcoh.runs.migrations import with_todays_algorithms
from grbcoh.runs.moving import settled
from grbcoh.runs.run_folder import NO_NODE_MAKES, RunFolder
from grbcoh.sites.delivery import restage
from grbcoh.sites.site import changed_site
from grbcoh_jobs.errors import BadInput, DamagedFile
from grbcoh_jobs.store import paths


def _is_sound(run: RunFolder, name: str) -> bool:
    if downloads := [file for file in run.analysis.strain_files if file.is_download and file.path == name]:
        from grbcoh_jobs.strain.files import is_whole

        # Reading gigabytes again is only worth it for a node that has yet to use them.
        outputs = (output for node in run.graph.nodes if name in node.inputs for output in node.outputs)
        is_used = run.cleaned_utc is not None or all((run.path / output).is_file() for output in outputs)
        return is_used or all(is_whole(file, run.path / name) for file in downloads)
    try:
        run.files.verify(name)
    except DamagedFile:
        return False
    return True


def damaged_files(run: RunFolder) -> list[str]:
    """Outputs that exist, but are cut short, altered or from another run."""
    outputs = dict.fromkeys(run.graph.outputs)
    return [name for name in outputs if (run.path / name).is_file() and not _is_sound(run, name)]


def _fault_of_input(run: RunFolder, name: str) -> str:
    """Why a node could not read a file that no node of this run makes, and the mend; empty if it could."""
    shared = run.analysis.shared_bank
    if strain := [file for file in run.analysis.strain_files if file.path == name]:
        is_lost = not strain[0].is_remote and not (run.path / name).is_file()
        return f"the strain file {strain[0].source} is missing; put it back, or plan the run again" * is_lost
    is_shared = shared is not None and name == paths.PLACED_BANK
    try:
        run.files.verify(name)
    except DamagedFile:
        if not (shared and is_shared):
            return f"{run.path / name} is missing or damaged; {NO_NODE_MAKES}"
        if (bank := run.path.parent / Path(shared.folder).name).is_dir():
            return f"the campaign's bank, in {bank}, is not placed or not whole; `grbcoh resubmit {bank}` places it"
        return f"the campaign's bank is missing; put its folder, {bank.name}, beside {run.path}"
    return ""


def require_inputs(run: RunFolder, nodes: Sequence[Node], bank_is_coming: bool = False) -> None:
    """Refuse to start nodes that would fail however often they were resubmitted."""
    made = set(run.graph.outputs) | ({paths.PLACED_BANK} if bank_is_coming else set())
    for name in dict.fromkeys(name for node in nodes for name in node.inputs if name not in made):
        if fault := _fault_of_input(run, name):
            raise BadInput(fault)


def run_unfinished(run: RunFolder, jobs: int) -> None:
    require_inputs(run, nodes := run.unfinished_nodes())
    run_nodes(run, nodes, jobs)


def mark_finished_nodes(run: RunFolder) -> list[Node]:
    unfinished = run.unfinished_nodes()
    names = {node.name for node in unfinished}
    engines.mark_done(run.path, (node.name for node in run.graph.nodes if node.name not in names))
    if unfinished:
        restage(run.analysis, run.path)
    return unfinished


def _set_aside_shallower(run: RunFolder) -> None:
    """What sums up fewer stages than the on-source asks for, or may yet, must not pass for done."""
    with suppress(DamagedFile):
        stages = run.files.read_json(paths.BACKGROUND_SUMMARY)["stages"]
        if stages < len(run.analysis.stages) and run.deepens_at(paths.stage_decision(stages)) is not False:
            run.set_aside(run.graph.outdated_with({"background"}))


def taken_over(run: RunFolder) -> RunFolder:
    """Ready to go on: after an upgrade this version's jobs must accept it, and after an opening it may deepen."""
    if run.analysis.depth and run.box_opened_utc:
        _set_aside_shallower(run)
    run = with_todays_algorithms(run)
    return run.rewrite("the DAG was written anew") if run.is_of_another_version and run.unfinished_nodes() else run


def change_site(run: RunFolder, changes: Sequence[Mapping[str, Any]]) -> RunFolder:
    site = changed_site(run.site, *changes)
    names = [name for name, value in site if value != getattr(run.site, name)]
    with engines.sole_use(run.path):
        run = settled(run)
        return replace(run, site=site).rewrite(f"the site's {', '.join(names)} changed") if names else run


def prepare_rerun(
    run: RunFolder, memory_factor: float = 1, bank_is_coming: bool = False
) -> tuple[list[str], list[Node]]:
    """Set damaged files aside and tell DAGMan what is done. Returns those files, and the nodes that are left to run."""
    with engines.sole_use(run.path):
        engines.keep_raised_memory(run.path, run.graph.parents)  # before a new DAG puts the old one's log away
        run = settled(run)
        run.set_aside(damaged := damaged_files(run))
        unfinished = mark_finished_nodes(taken_over(run))
        require_inputs(run, unfinished, bank_is_coming)
        if memory_factor != 1:
            engines.raise_memory(run.path, (node.name for node in unfinished), memory_factor)
    return damaged, unfinished


def run_here(run: RunFolder, jobs: int) -> None:
    with engines.sole_use(run.path):
        run_unfinished(taken_over(settled(run)), jobs)
