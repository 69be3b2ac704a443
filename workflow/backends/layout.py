"""Where the engines keep their files in a run folder or a campaign's."""

from __future__ import annotations

from pathlib import Path

DAG = "grbcoh.dag"
DAG_LOCK, DAGMAN_LOG, NODES_LOG = (f"{DAG}.{ending}" for ending in ("lock", "dagman.log", "nodes.log"))
DAGMAN_OUTPUT = f"{DAG}.dagman.out"
SUBMIT_FOLDER, LOG_FOLDER, PEGASUS_FOLDER = "submit", "logs", "pegasus"
LOCAL_EVENTS = f"{LOG_FOLDER}/local-events.jsonl"
# Every submit file includes this, where a node that needs more memory gets a line.
RAISED_MEMORY = f"{SUBMIT_FOLDER}/raised-memory.txt"
# Always empty here. Jobs that get their files by transfer take it along, and put their outputs in it.
OUTBOX = f"{SUBMIT_FOLDER}/outbox"
BEFORE_TRY = f"{SUBMIT_FOLDER}/before-try.sh"
RUN_LOCK = ".run.lock"


def node_log(folder: Path, node: str, ending: str) -> Path:
    return folder / LOG_FOLDER / f"{node}.{ending}"


def last_words(error_log: str) -> str:
    """
    >>> last_words("reading\\ngrbcoh-job: error: no data\\n")
    'no data'
    """
    return error_log.strip().rpartition("\n")[2].removeprefix("grbcoh-job: error: ")
