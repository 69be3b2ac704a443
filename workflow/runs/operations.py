"""What can be done to a run once it is planned: run it, mend it, extend it, open its box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from grbcoh.backends import engines
from grbcoh.backends.condor import require_submittable
from grbcoh.backends.local import run_nodes
from grbcoh.graph import Node
from grbcoh.reading.config import changed
from grbcoh.runs.migrations import with_todays_algorithms
from grbcoh.runs.moving import settled
from grbcoh.runs.run_folder import NO_NODE_MAKES, RunFolder, record_opening
from grbcoh.sites.delivery import restage
from grbcoh.sites.site import changed_site
from grbcoh_jobs.errors import BadInput, DamagedFile
from grbcoh_jobs.store import paths

# These depend on every slide or injection, and so on any extension.
_SUMMING_KINDS = ("background", "sensitivity")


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
    shared, files = run.analysis.shared_bank, run.files
    if strain := [file for file in run.analysis.strain_files if file.path == name]:
        is_lost = not strain[0].is_remote and not (run.path / name).is_file()
        return f"the strain file {strain[0].source} is missing; put it back, or plan the run again" * is_lost
    is_shared = shared is not None and name == paths.PLACED_BANK
    try:
        (replace(files, run_id=shared.run_id) if shared and is_shared else files).verify(name)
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


def _run_unfinished(run: RunFolder, jobs: int) -> None:
    require_inputs(run, nodes := run.unfinished_nodes())
    run_nodes(run, nodes, jobs)


def _mark_finished_nodes(run: RunFolder) -> list[Node]:
    unfinished = run.unfinished_nodes()
    names = {node.name for node in unfinished}
    engines.mark_done(run.path, (node.name for node in run.graph.nodes if node.name not in names))
    if unfinished:
        restage(run.analysis, run.path)
    return unfinished


def _taken_over(run: RunFolder) -> RunFolder:
    """After an upgrade, so that this version's jobs accept it."""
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
        unfinished = _mark_finished_nodes(_taken_over(run))
        require_inputs(run, unfinished, bank_is_coming)
        if memory_factor != 1:
            engines.raise_memory(run.path, (node.name for node in unfinished), memory_factor)
    return damaged, unfinished


def run_here(run: RunFolder, jobs: int) -> None:
    with engines.sole_use(run.path):
        _run_unfinished(_taken_over(settled(run)), jobs)


def _opened(run: RunFolder) -> RunFolder:
    if (run := settled(run)).box_opened_utc:
        return _taken_over(run)
    if missing := [node.name for node in run.unfinished_nodes() if node.kind != "report"]:
        raise BadInput(
            f"the box stays closed while {len(missing)} nodes are unfinished, {missing[0]} first; "
            f"finish them with DAGMan or `grbcoh run {run.path}`"
        )
    opened = replace(run, box_opened_utc="now")
    require_inputs(opened, opened.unfinished_nodes())  # no opening is recorded that could show nothing
    return record_opening(run)


def open_box(run: RunFolder, jobs: int) -> RunFolder:
    with engines.sole_use(run.path):
        _run_unfinished(run := _opened(run), jobs)
    return run


def prepare_opening(run: RunFolder) -> list[Node]:
    """Record the opening, and leave its nodes, which are returned, to the next submission."""
    require_submittable(run.path)
    with engines.sole_use(run.path):
        return _mark_finished_nodes(_opened(run))


def extend(run: RunFolder, long_slides: int | None, injections: int | None) -> RunFolder:
    """Raise the totals of long slides and of each set's injections. Results that this outdates are set aside."""
    from grbcoh.planner.planning import most_slides, require_manageable

    with engines.sole_use(run.path):
        run = settled(run)
    analysis, settings = run.analysis, run.analysis.settings
    long = settings.slides.long if long_slides is None else long_slides
    most = most_slides(analysis.timeline, analysis.ifos)["long"]
    counts = {name: each.count if injections is None else injections for name, each in settings.injections.sets.items()}
    added = {name: count - settings.injections.sets[name].count for name, count in counts.items()}
    if not settings.slides.long <= long <= most:
        raise BadInput(
            f"the run has {settings.slides.long} long slides and its span allows {most}; give a total in that range"
        )
    if injections is not None and min(added.values(), default=-1) < 0:
        held = ", ".join(f"{each.count} {name}" for name, each in settings.injections.sets.items()) or "no set of"
        raise BadInput(f"the run has {held} injections; --injections gives a new, higher total for each planned set")
    if long == settings.slides.long and not any(added.values()):
        raise BadInput("that adds nothing; give a higher total with --long-slides or --injections")

    sets = changed(
        settings, {"injections": {"sets": {name: {"count": count} for name, count in counts.items()}}}
    ).injections.sets
    raised = {
        "slides": settings.slides.model_copy(update={"long": long}),
        "injections": settings.injections.model_copy(update={"sets": {name: sets[name] for name in counts}}),
    }
    changes = {
        "settings": settings.model_copy(update=raised),
        "long_slide_groups": analysis.long_slide_groups + settings.slides.grouped(settings.slides.long + 1, long),
        "injection_batches": {
            name: batches + (added[name],) * bool(added[name]) for name, batches in analysis.injection_batches.items()
        },
    }
    extended = replace(run, analysis=analysis.model_copy(update=changes), cleaned_utc=None)
    require_manageable(extended.analysis)
    kinds = _SUMMING_KINDS if long > settings.slides.long else ("sensitivity",)
    with engines.sole_use(run.path):
        run.set_aside(run.graph.outdated_with(kinds))
        what = f"the run was extended to {long} long slides and {sum(counts.values())} injections"
        extended = extended.rewrite(what, after_opening=bool(run.box_opened_utc))
        _mark_finished_nodes(extended := with_todays_algorithms(extended))
    return extended
