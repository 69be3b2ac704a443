"""What became of each job, from the event logs that HTCondor and ``grbcoh run`` leave in the run folder."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from grbcoh.backends.layout import DAGMAN_OUTPUT, LOCAL_EVENTS, LOG_FOLDER, NODES_LOG

# Submitted, executing, evicted, terminated, shadow exception, aborted, held and released.
_STATE_AFTER = {0: "idle", 1: "running", 4: "idle", 5: "ended", 7: "idle", 9: "failed", 12: "held", 13: "idle"}
_EVENT = re.compile(r"^(\d{3}) \((\d+)\.\d+\.\d+\) [^\n]*\n(.*?)^\.\.\.$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Job:
    """``state`` is idle, running, held, failed or ended. ``last_hold`` is kept after a release."""

    node: str
    state: str
    reason: str = ""
    last_hold: str = ""
    memory_holds: int = 0


def condor_jobs(log: Path) -> dict[int, Job]:
    """By cluster number, oldest first."""
    jobs: dict[int, Job] = {}
    for number, cluster, body in _EVENT.findall(log.read_text(errors="replace") if log.exists() else ""):
        if state := _STATE_AFTER.get(int(number)):
            earlier, reason = jobs.get(int(cluster), Job("", "")), body.strip().partition("\n")[0]
            if state == "failed" and earlier.state in ("ended", "failed"):
                continue  # DAGMan's own exit removes a job that has ended and is still in the queue
            node = named[1] if (named := re.search(r"DAG Node: (\S+)", body)) else earlier.node
            if state == "ended" and (ending := re.search(r"\((return value|signal) ([1-9]\d*)\)", reason)):
                state, reason = "failed", f"{ending[1].replace('return value', 'exit status')} {ending[2]}"
            elif state == "failed":
                reason = f"removed while held: {earlier.reason}" if earlier.state == "held" else f"removed: {reason}"
            last_hold = reason if state == "held" else earlier.last_hold
            memory_holds = earlier.memory_holds + (state == "held" and "memory" in reason.lower())
            jobs[int(cluster)] = Job(node, state, reason, last_hold, memory_holds)
    return jobs


def refused_jobs(dagman_output: Path) -> dict[str, Job]:
    """Nodes whose last submission failed. No event log knows of those, since they never became jobs."""
    text = dagman_output.read_text(errors="replace") if dagman_output.exists() else ""
    _, *attempts = re.split(r"Submitting HTCondor Node (\S+) job", text.rpartition("STARTING UP")[2])
    refused = {}
    for node, report in dict(zip(attempts[::2], attempts[1::2], strict=True)).items():
        if failure := re.match(r"(.*?)Job submit (?:try \S+ )?failed", report, re.DOTALL):
            causes = re.findall(r"error:? *(.*)", failure[1], re.IGNORECASE)
            refused[node] = Job(
                node, "failed", f"not submitted: {'; '.join(causes)[:300] or f'see {dagman_output.name}'}"
            )
    return refused


def record_local(folder: Path, job: Job) -> None:
    with suppress(OSError), (folder / LOCAL_EVENTS).open("a") as log:  # a full disk must not hide the job's own error
        log.write(json.dumps(vars(job)) + "\n")


def last_engine(folder: Path) -> str | None:
    logs = {"dagman": folder / NODES_LOG, "local": folder / LOCAL_EVENTS}
    changed_ns = {engine: log.stat().st_mtime_ns for engine, log in logs.items() if log.exists()}
    return max(changed_ns, key=changed_ns.__getitem__, default=None)


def ran_on_pool(folder: Path) -> bool:
    """Whether DAGMan ran it last, even if the DAG has since been written anew, which puts its log away."""
    logs = (folder / name for name in (LOCAL_EVENTS, NODES_LOG, f"{LOG_FOLDER}/{NODES_LOG}"))
    latest = max(filter(Path.exists, logs), key=lambda log: log.stat().st_mtime_ns, default=None)
    return latest is not None and latest.name == NODES_LOG


def last_jobs(folder: Path) -> dict[str, Job]:
    """Each node's last job under the engine that ran last."""
    if last_engine(folder) != "local":
        submitted = {job.node: job for job in condor_jobs(folder / NODES_LOG).values()}
        return submitted | refused_jobs(folder / DAGMAN_OUTPUT)
    jobs = {}
    for line in (folder / LOCAL_EVENTS).read_text(errors="replace").splitlines():
        with suppress(json.JSONDecodeError):  # a line cut short by a kill
            job = Job(**json.loads(line))
            jobs[job.node] = job
    return jobs
