"""One short search job, sent through a site's own submit file and compared with the same job on this machine."""

from __future__ import annotations

import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from grbcoh.backends import condor, engines, events
from grbcoh.backends.layout import last_words, node_log
from grbcoh.backends.local import run_nodes
from grbcoh.backends.usage import JobLog, read_job_log
from grbcoh.graph import Graph, Node
from grbcoh.planner.request import Request, plan_burst
from grbcoh.runs.run_folder import RunFolder, create_run_folder
from grbcoh.sites.delivery import restage
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import StrainFile

# The paper's bank on a short span, with a threshold that fills most trials: about twenty seconds of filtering.
SHORT_SEARCH = {
    "data": {"span_s": 1200},
    "bank": {"chunks": 1},
    "search": {"coherent_threshold": 5.5},
    "slides": {"long": 0},
}
LOOK_EVERY_S = 1
# Another processor changes the last digits, and so, rarely, which side of the prefilter a trigger falls.
SAME_STATISTIC = 1e-3


@dataclass(frozen=True)
class Trial:
    """``analysis`` of ``run`` lists the files that a job was only to get. ``same_share`` is of the filled trials.

    ``carried`` runs before ``node`` where only some jobs use file transfer, and the search is not among them.
    """

    run: RunFolder
    node: Node
    here: JobLog
    job: events.Job | None = None
    there: JobLog | None = None
    last_words: str = ""
    same_share: float | None = None
    waited_s: float = 0
    carried: Node | None = None

    @property
    def nodes(self) -> list[Node]:
        return [self.carried, self.node] if self.carried else [self.node]


def _statistics(run: RunFolder) -> dict[int, float]:
    found = run.files.read_arrays(paths.triggers(0, 0))
    return dict(zip(found["rows"].tolist(), found["triggers"]["statistic"].tolist(), strict=True))


def _with_probes(run: RunFolder, node: Node, sources: list[str]) -> tuple[RunFolder, Node]:
    """As if they were strain that the node reads, so that they get the link, prefix and token that strain would."""
    files = [StrainFile(source=s, path=f"probe-{n}", ifo="H1", start_gps=0, end_gps=0) for n, s in enumerate(sources)]
    for file in files:
        if "://" not in file.source:
            (run.path / file.path).symlink_to(file.source)
    analysis = run.analysis.model_copy(update={"strain_files": tuple(files)})
    return replace(run, analysis=analysis), replace(node, inputs=[*node.inputs, *(file.path for file in files)])


def prepare(request: Request, folder: Path, urls: list[str]) -> tuple[Trial, dict[int, float]]:
    """Run the job here, and leave a DAG of what is to be sent. Returns its trials' statistics too."""
    request = replace(request, grb="100928A", data="simulated", ifos=["H1", "L1"], injections=0, defaults=SHORT_SEARCH)
    site = request.resolved_site().model_copy(update={"retries": 0})
    for url in urls:
        condor.require_fetchable(url)
    site.require_transfer_for(urls)
    engines.require_program("condor_submit_dag")
    run = create_run_folder(plan_burst(request, site, request.burst()), site, folder, open_box=False)
    node = next(node for node in run.graph.nodes if node.kind == "search")
    needed = run.graph.with_makers({node.name}, lambda _: True)
    run_nodes(run, needed, 1)
    here, expected = read_job_log(node_log(run.path, node.name, "output")), _statistics(run)
    restage(run.analysis, run.path)
    if site.container_image and not site.transfer_files:
        split = next(each for each in needed if each.kind == "split")
        run, split = _with_probes(run, split, [__file__])  # any small file outside the run folder
        trial = Trial(run, node, here, carried=split)
    else:
        trial = Trial(*_with_probes(run, node, urls), here)
    for sent in trial.nodes:
        for path in *(run.path / name for name in sent.outputs), node_log(run.path, sent.name, "output"):
            path.unlink()
    condor.write_dag(Graph.of(trial.nodes), trial.run.analysis, site, run.path, run.path)
    return trial, expected


def _latest_job(trial: Trial) -> events.Job | None:
    """That of the first node that has not ended, or else the search's."""
    jobs = events.last_jobs(trial.run.path)
    in_order = [jobs.get(node.name) for node in trial.nodes]
    return next((job for job in in_order if not job or job.state != "ended"), in_order[-1])


def _await_job(trial: Trial, patience_s: float) -> events.Job | None:
    """A hold ends the trial: the workflow would release the job and try again, but the user should hear of it."""
    folder, deadline = trial.run.path, time.monotonic() + patience_s
    try:
        while True:
            is_active, job = engines.dagman_is_active(folder), _latest_job(trial)
            if job and job.last_hold:
                return replace(job, state="held", reason=job.last_hold)
            if not is_active or time.monotonic() > deadline or (job and job.state == "failed"):
                return job
            time.sleep(LOOK_EVERY_S)
    finally:
        engines.stop(folder)


def send(trial: Trial, expected: dict[int, float], patience_s: float) -> Trial:
    run, began_s = trial.run, time.monotonic()
    try:
        engines.submit_dag(run.path)
        trial = replace(trial, job=_await_job(trial, patience_s), waited_s=time.monotonic() - began_s)
    finally:
        if run.analysis.staging_folder:
            shutil.rmtree(run.analysis.staging_folder, ignore_errors=True)
    there = read_job_log(node_log(run.path, trial.node.name, "output"))
    latest_node = trial.job.node if trial.job else trial.node.name
    errors = node_log(run.path, latest_node, "error").read_text(errors="replace").strip()
    trial = replace(trial, there=there, last_words=last_words(errors))
    if not (trial.job and trial.job.state == "ended"):
        return trial
    found = _statistics(run)
    same = [
        np.isclose(found.get(row, 0), expected.get(row, 0), SAME_STATISTIC) for row in found.keys() | expected.keys()
    ]
    return replace(trial, same_share=float(sum(same) / max(len(same), 1)))
