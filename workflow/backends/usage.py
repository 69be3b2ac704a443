"""What jobs cost and where they ran, from their logs."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grbcoh.backends.layout import LOG_FOLDER
from grbcoh_jobs.cli import KINDS, USAGE_PREFIX, WORKER_PREFIX
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.storage import write_json


@dataclass(frozen=True)
class JobLog:
    """What a job printed as it ended. A search that was evicted may have had several workers."""

    cpu_s: float
    peak_mb: int
    workers: list[dict[str, Any]]


def read_job_log(path: Path) -> JobLog:
    text = path.read_text(errors="replace") if path.is_file() else ""
    runs = re.findall(rf"^{USAGE_PREFIX} ([\d.]+) s of CPU, (\d+) MB", text, re.MULTILINE)
    workers = dict.fromkeys(re.findall(rf"^{WORKER_PREFIX} (.*)\n{USAGE_PREFIX}", text, re.MULTILINE))
    return JobLog(
        sum(float(cpu_s) for cpu_s, _ in runs), max((int(mb) for _, mb in runs), default=0), [*map(json.loads, workers)]
    )


def record_usage(folder: Path) -> None:
    """Add up what the jobs' logs say that they cost, and list the jobs of each kind of worker."""
    usage: dict[str, dict[str, float]] = {}
    nodes_of_worker: dict[str, list[str]] = {}
    for kind in KINDS:
        for path in sorted((folder / LOG_FOLDER).glob(f"{kind}_*.output")):
            if (log := read_job_log(path)).peak_mb:
                total = usage.setdefault(kind, {"jobs": 0, "cpu_s": 0, "peak_mb": 0})
                total["jobs"] += 1
                total["cpu_s"] += log.cpu_s
                total["peak_mb"] = max(total["peak_mb"], log.peak_mb)
            for worker in log.workers:
                nodes_of_worker.setdefault(json.dumps(worker), []).append(path.stem)
    workers = [json.loads(worker) | {"nodes": nodes} for worker, nodes in nodes_of_worker.items()]
    record = json.loads((folder / paths.PROVENANCE).read_text(encoding="utf-8"))
    write_json(folder / paths.PROVENANCE, record | {"usage": usage, "workers": workers})
