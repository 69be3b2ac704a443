"""Opening a run's box. A staged run whose event needs more trials then deepens, through the engine that ran it."""

from __future__ import annotations

import shutil
import sys
import time
from dataclasses import replace

from grbcoh.backends import engines, events
from grbcoh.backends.condor import require_submittable
from grbcoh.graph import Node
from grbcoh.runs.moving import settled
from grbcoh.runs.operations import mark_finished_nodes, require_inputs, run_unfinished, taken_over
from grbcoh.runs.run_folder import RunFolder, record_opening
from grbcoh_jobs.errors import BadInput, GrbcohError
from grbcoh_jobs.report.wording import describe_p_value
from grbcoh_jobs.store import paths

LOOK_EVERY_S = 2


def _opened(run: RunFolder) -> RunFolder:
    if (run := settled(run)).box_opened_utc:
        return taken_over(run)
    if missing := [node.name for node in run.unfinished_nodes() if node.kind != "report"]:
        raise BadInput(
            f"the box stays closed while {len(missing)} nodes are unfinished, {missing[0]} first; "
            f"finish them with DAGMan or `grbcoh run {run.path}`"
        )
    opened = replace(run, box_opened_utc="now")
    require_inputs(opened, opened.unfinished_nodes())  # no opening is recorded that could show nothing
    run = record_opening(run)
    if depth := run.analysis.depth:
        _decide(run, depth.fixed)
    return taken_over(run)


def _decide(run: RunFolder, stage: int) -> None:
    """Here and now, since until it is made all that sums up the background counts as unfinished."""
    from grbcoh_jobs.nodes import decide
    from grbcoh_jobs.products import Run

    if stage < len(run.analysis.stages):
        decide.main(Run.open(run.path), stage)
        if (result := run.files.read_json(paths.stage_decision(stage)))["deepens"]:
            print(f"{run.path.name}: the p-value is {describe_p_value(result)}, so it deepens.", file=sys.stderr)


def _deepens_on_pool(run: RunFolder) -> bool:
    """Pegasus would plan all the jobs again, so the folder's own DAG goes on from it."""
    was_on_pool = events.ran_on_pool(run.path) or (run.backend == "pegasus" and not events.last_engine(run.path))
    is_deepening = any(node.only_if for node in run.unfinished_nodes())
    return is_deepening and was_on_pool and bool(shutil.which("condor_submit_dag"))


def _wait_for_dagman(run: RunFolder) -> RunFolder:
    print(
        f"Waiting for DAGMan, which goes on if you stop this; `grbcoh status {run.path}` follows it.", file=sys.stderr
    )
    while engines.dagman_is_active(run.path):
        time.sleep(LOOK_EVERY_S)
    if unfinished := run.unfinished_nodes():
        raise GrbcohError(f"DAGMan left {len(unfinished)} nodes unfinished; `grbcoh status {run.path}` says why")
    return run


def open_box(run: RunFolder, jobs: int, only_here: bool = False) -> RunFolder:
    """Returns once the result is there."""
    if run.box_opened_utc and run.analysis.depth and not only_here and engines.dagman_is_active(run.path):
        return _wait_for_dagman(run)
    with engines.sole_use(run.path):
        run = _opened(run)
        if only_here or not _deepens_on_pool(run):
            run_unfinished(run, jobs)
            return run
        require_submittable(run.path)
        mark_finished_nodes(run)
    engines.submit_dag(run.path)
    return _wait_for_dagman(run)


def prepare_opening(run: RunFolder) -> list[Node]:
    """Record the opening, and leave its nodes, which are returned, to the next submission."""
    require_submittable(run.path)
    with engines.sole_use(run.path):
        return mark_finished_nodes(_opened(run))
