"""Writing and opening run folders. A folder is complete or absent, and one with results is never planned over."""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from grbcoh.backends import condor
from grbcoh.graph import Graph, build_graph
from grbcoh.sites import Site
from grbcoh_jobs import __version__, paths
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.background.slides import trial_counts
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.storage import write_text

if TYPE_CHECKING:
    from grbcoh.planning import Plan

PLAN = "plan.json"
RUN_LOCK = ".run.lock"
# The planner's entries, with the one that marks a run folder last; and those that jobs make.
PLANNED = ("inputs", condor.SUBMIT_FOLDER, condor.LOG_FOLDER, condor.DAG, paths.ANALYSIS, PLAN)
PRODUCED = ("work", "results", "report")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    analysis: Analysis
    site: Site
    box_opened_utc: str | None

    @classmethod
    def open(cls, path: Path) -> RunFolder:
        analysis = Analysis.load(path)
        plan = analysis.files(path).read_json(PLAN)
        return cls(path.resolve(), analysis, Site.model_validate(plan["site"]), plan["box_opened_utc"])

    @property
    def graph(self) -> Graph:
        return build_graph(self.analysis, box_open=self.box_opened_utc is not None)

    def write_workflow(self, staging: Path) -> None:
        """Write the DAG and ``plan.json`` of this folder into ``staging``."""
        analysis, graph = self.analysis, self.graph
        condor.write_dag(graph, analysis, self.site, self.path, staging)
        plan = {
            "grbcoh_version": __version__,
            "trigger": analysis.trigger.model_dump(),
            "ifos": analysis.ifos,
            "span_gps": [analysis.timeline.start_gps, analysis.timeline.end_gps],
            "trials": trial_counts(analysis),
            "sky_points": analysis.sky_points,
            "site": self.site.model_dump(),
            "box_opened_utc": self.box_opened_utc,
            "nodes": [
                {"name": node.name, "kind": node.kind, "parents": graph.parents[node.name]} for node in graph.nodes
            ],
        }
        analysis.files(staging).write_json(PLAN, plan)


def now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuse a folder in which DAGMan or another grbcoh command is at work."""
    if (folder / condor.DAG_LOCK).exists():
        raise BadInput(f"DAGMan is running in {folder}; wait for it, or if it is gone delete {condor.DAG_LOCK}")
    with (folder / RUN_LOCK).open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(f"another grbcoh command is at work in {folder}; wait for it to end") from None
        yield


def require_plannable(folder: Path) -> None:
    condor.require_safe_path(folder)
    if folder.exists() and not folder.is_dir():
        raise BadInput(f"{folder} is a file; choose another folder with --out")
    if any(path.is_file() for name in PRODUCED for path in (folder / name).rglob("*")):
        raise BadInput(f"{folder} already has results; choose another folder with --out, or delete it")
    in_the_way = [name for name in PLANNED if (folder / name).exists()]
    if in_the_way and not all((folder / name).is_file() for name in (paths.ANALYSIS, condor.DAG)):
        raise BadInput(f"{folder} is not a run folder, and has its own {in_the_way[0]}; choose another with --out")


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A hidden folder whose content moves into ``folder`` only if the block succeeds."""
    is_new = not folder.exists()
    staging = (folder.parent if is_new else folder) / f".planning-{os.getpid()}"
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise BadInput(f"cannot write to {folder} ({error.strerror}); choose another folder with --out") from error
    try:
        yield staging
        if is_new:
            staging.rename(folder)
            return
        for name in PLANNED:
            for source in filter(Path.is_file, [staging / name, *(staging / name).rglob("*")]):
                os.renames(source, folder / source.relative_to(staging))
        (folder / condor.LOG_FOLDER).mkdir(exist_ok=True)
        # They describe the old DAG, and would mark nodes of the new one as done.
        for rescue in folder.glob(f"{condor.DAG}.rescue*"):
            rescue.replace(folder / condor.LOG_FOLDER / rescue.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def create_run_folder(plan: Plan, site: Site, folder: Path, open_box: bool) -> RunFolder:
    run = RunFolder(folder.resolve(), plan.analysis, site, now_utc() if open_box else None)
    require_plannable(run.path)
    with sole_use(run.path) if run.path.exists() else nullcontext(), _staging(run.path) as staging:
        files, grid = plan.analysis.files(staging), plan.patch.grid
        write_text(staging / paths.ANALYSIS, plan.analysis.model_dump_json(indent=1) + "\n")
        files.write_arrays(
            paths.SKY, points=grid.points, refine_radius_rad=grid.refine_radius_rad, samples=plan.patch.samples
        )
        if plan.user_bank is not None:
            files.write_arrays(paths.USER_BANK, templates=plan.user_bank)
        run.write_workflow(staging)
    return run


def record_opening(run: RunFolder) -> RunFolder:
    """Turn a closed run into an open one, whose graph has the on-source result in it."""
    opened = RunFolder(run.path, run.analysis, run.site, run.box_opened_utc or now_utc())
    (run.path / paths.REPORT).unlink(missing_ok=True)
    with _staging(run.path) as staging:
        opened.write_workflow(staging)
    return opened
