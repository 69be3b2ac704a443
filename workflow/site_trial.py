"""One short search job, sent through a site's own submit file and compared with the same job on this machine."""

from __future__ import annotations

import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from grbcoh import provenance
from grbcoh.backends import condor, engines, events
from grbcoh.backends.layout import last_words, node_log
from grbcoh.backends.local import run_nodes
from grbcoh.delivery import restage
from grbcoh.graph import Graph, Node
from grbcoh.provenance import JobLog
from grbcoh.request import Request, plan_burst
from grbcoh.run_folder import RunFolder, create_run_folder
from grbcoh_jobs import paths
from grbcoh_jobs.analysis import StrainFile

# The paper's bank on a short span, with a threshold that fills most trials: about twenty seconds of filtering.
SHORT_SEARCH = {
    "data": {"span_s": 1200},
    "bank": {"chunks": 1},
    "search": {"coherent_threshold": 5.5},
    "slides": {"long": 0},
}
LOOK_EVERY_S = 1
# Another processor changes the last digits, and so, rarely, which side of the gate a trigger falls.
SAME_STATISTIC = 1e-3


@dataclass(frozen=True)
class Trial:
    """``analysis`` of ``run`` lists the URLs that the job was only to fetch. ``same_share`` is of the filled trials."""

    run: RunFolder
    node: Node
    here: JobLog
    job: events.Job | None = None
    there: JobLog | None = None
    last_words: str = ""
    same_share: float | None = None
    waited_s: float = 0


def _statistics(run: RunFolder) -> dict[int, float]:
    found = run.files.read_arrays(paths.triggers(0, 0))
    return dict(zip(found["rows"].tolist(), found["triggers"]["statistic"].tolist(), strict=True))


def _with_urls(run: RunFolder, node: Node, urls: list[str]) -> tuple[RunFolder, Node]:
    """As if they were strain that the node reads, so that they get the prefix and the token that strain would."""
    files = [StrainFile(source=url, path=f"probe-{n}", ifo="H1", start_gps=0, end_gps=0) for n, url in enumerate(urls)]
    analysis = run.analysis.model_copy(update={"strain_files": tuple(files)})
    return replace(run, analysis=analysis), replace(node, inputs=[*node.inputs, *(file.path for file in files)])


def prepare(request: Request, folder: Path, urls: list[str]) -> tuple[Trial, dict[int, float]]:
    """Run the job here, and leave a DAG of that job alone. Returns its trials' statistics too."""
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
    here, expected = provenance.read_job_log(node_log(run.path, node.name, "output")), _statistics(run)
    for path in *(run.path / name for name in node.outputs), node_log(run.path, node.name, "output"):
        path.unlink()
    restage(run.analysis, run.path)
    run, node = _with_urls(run, node, urls)
    condor.write_dag(Graph.of([node]), run.analysis, site, run.path, run.path)
    return Trial(run, node, here), expected


def _await_job(trial: Trial, patience_s: float) -> events.Job | None:
    """A hold ends the trial: the workflow would release the job and try again, but the user should hear of it."""
    folder, deadline = trial.run.path, time.monotonic() + patience_s
    try:
        while True:
            is_active, job = engines.dagman_is_active(folder), events.last_jobs(folder).get(trial.node.name)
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
    there = provenance.read_job_log(node_log(run.path, trial.node.name, "output"))
    errors = node_log(run.path, trial.node.name, "error").read_text(errors="replace").strip()
    trial = replace(trial, there=there, last_words=last_words(errors))
    if not (trial.job and trial.job.state == "ended"):
        return trial
    found = _statistics(run)
    same = [
        np.isclose(found.get(row, 0), expected.get(row, 0), SAME_STATISTIC) for row in found.keys() | expected.keys()
    ]
    return replace(trial, same_share=float(sum(same) / max(len(same), 1)))
