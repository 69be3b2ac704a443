"""DAGMan's scripts: ``held FOLDER NODE`` when a job is held, and ``usage FOLDER NODE`` before a report."""

from __future__ import annotations

import sys
from pathlib import Path

from grbcoh.backends.engines import raise_memory
from grbcoh.backends.events import condor_jobs
from grbcoh.backends.layout import NODES_LOG


def main(action: str, folder: Path, node: str) -> None:
    if action == "usage":
        from grbcoh.provenance import record_usage

        record_usage(folder)
        return
    # The held job doubles its own request; a retry is a new job, and would start low again.
    jobs = [job for job in condor_jobs(folder / NODES_LOG).values() if job.node == node]
    if jobs and "memory" in jobs[-1].last_hold.lower():
        raise_memory(folder, [node], 2)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
