"""Starting and stopping the engine of a folder, and making sure that it has only one."""

from __future__ import annotations

import fcntl
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from grbcoh.backends.events import condor_jobs
from grbcoh.backends.layout import DAG, DAG_LOCK, DAGMAN_LOG, LOG_FOLDER, NODES_LOG, RAISED_MEMORY, RUN_LOCK
from grbcoh_jobs.errors import BadInput, GrbcohError
from grbcoh_jobs.store.storage import write_text

# Looking at a lock holds it for an instant.
LOCK_PATIENCE_S = 0.2


def _queued_dagman(folder: Path) -> int | None:
    cluster, job = next(reversed(condor_jobs(folder / DAGMAN_LOG).items()), (None, None))
    return cluster if job and job.state in ("idle", "running", "held") else None


def dagman_is_active(folder: Path) -> bool:
    """Its own log also knows of a DAGMan that is still queued, or that HTCondor will restart."""
    return _queued_dagman(folder) is not None if (folder / DAGMAN_LOG).exists() else (folder / DAG_LOCK).exists()


def _try_lock(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def local_holder(folder: Path) -> int | None:
    """The process id of the grbcoh command that is at work in a folder; 0 if it has not said yet."""
    with suppress(OSError), (folder / RUN_LOCK).open() as lock:
        if not _try_lock(lock, fcntl.LOCK_SH):
            return int(lock.read() or 0)
    return None


def is_active(folder: Path) -> bool:
    return dagman_is_active(folder) or local_holder(folder) is not None


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuse a folder in which DAGMan or another grbcoh command is at work."""
    if dagman_is_active(folder):
        raise BadInput(
            f"DAGMan is running in {folder}; wait for it, or if condor_q has lost it delete {DAGMAN_LOG} and {DAG_LOCK}"
        )
    with (folder / RUN_LOCK).open("a") as lock:
        if not _try_lock(lock, fcntl.LOCK_EX):
            time.sleep(LOCK_PATIENCE_S)
            if not _try_lock(lock, fcntl.LOCK_EX):
                raise BadInput(f"another grbcoh command is at work in {folder}; wait for it to end")
        with suppress(OSError):
            lock.truncate(0)
            os.write(lock.fileno(), str(os.getpid()).encode())
        yield


def require_program(name: str) -> None:
    if not shutil.which(name):
        raise GrbcohError(f"{name} is not on the PATH; use a submit host, or `grbcoh run`")


def _condor(*words: str, folder: Path) -> None:
    require_program(words[0])
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise GrbcohError(f"{words[0]} failed: {(done.stderr + done.stdout).strip()[:600]}")


def mark_done(folder: Path, names: Iterable[str]) -> None:
    """Leave one rescue DAG, so that the next ``condor_submit_dag`` runs all nodes but these."""
    for rescue in folder.glob(f"{DAG}.rescue*"):
        rescue.replace(folder / LOG_FOLDER / rescue.name)
    (folder / DAG_LOCK).unlink(missing_ok=True)
    write_text(folder / f"{DAG}.rescue001", "".join(["# Written by grbcoh.\n", *(f"DONE {name}\n" for name in names)]))


def raise_memory(folder: Path, nodes: Iterable[str], factor: float) -> None:
    """Multiply the memory that some nodes ask for, from their next submission on. A node's last line counts."""
    earlier = dict(re.findall(r"^memory_factor_(\w+) = (\S+)$", (folder / RAISED_MEMORY).read_text(), re.MULTILINE))
    with (folder / RAISED_MEMORY).open("a") as file:
        file.write("".join(f"memory_factor_{node} = {float(earlier.get(node, 1)) * factor:g}\n" for node in nodes))


def keep_raised_memory(folder: Path, nodes: Container[str]) -> None:
    """A held job doubles its own request, but the node's next job would start low again. Each job counts once."""
    for cluster, job in condor_jobs(folder / NODES_LOG).items():
        mark = f"# After the holds of job {cluster}.\n"
        if job.memory_holds and job.node in nodes and mark not in (folder / RAISED_MEMORY).read_text():
            raise_memory(folder, [job.node], 2**job.memory_holds)
            with (folder / RAISED_MEMORY).open("a") as file:
                file.write(mark)


def submit_dag(folder: Path) -> None:
    _condor("condor_submit_dag", DAG, folder=folder)


def stop(folder: Path) -> None:
    """An engine may end by itself between the look and the signal, which is no error."""
    if (cluster := _queued_dagman(folder)) is not None:
        try:
            _condor("condor_rm", str(cluster), folder=folder)
        except GrbcohError:
            if _queued_dagman(folder) == cluster:
                raise
    if holder := local_holder(folder):
        with suppress(ProcessLookupError):
            os.kill(holder, signal.SIGTERM)
