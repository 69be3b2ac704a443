"""The graph as a DAGMan workflow, written with PyCondor."""

from __future__ import annotations

import re
import shlex
import sys
import tempfile
from pathlib import Path

import pycondor

from grbcoh.graph import Graph, memory_mb
from grbcoh.sites import Site
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.storage import write_text

DAG = "grbcoh.dag"
DAG_LOCK = f"{DAG}.lock"
SUBMIT_FOLDER = "submit"
LOG_FOLDER = "logs"
# Neither DAG nor submit files have an escape that works in every place where a path stands.
_UNSAFE_IN_PATH = re.compile(r"""[\s"'$\\#,;]""")
_SAFE_ARGUMENT = re.compile(r"[\w-]+", re.ASCII)


def require_safe_path(path: Path) -> None:
    if unsafe := _UNSAFE_IN_PATH.search(str(path)):
        raise BadInput(f"HTCondor cannot take the {unsafe[0]!r} in the path {str(path)!r}; choose another with --out")


def job_executable() -> Path:
    """This installation's ``grbcoh-job``, which need not be on the PATH."""
    import sysconfig

    folders = sysconfig.get_path("scripts"), sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    for folder in (Path(sys.argv[0]).absolute().parent, *map(Path, folders)):
        if (folder / "grbcoh-job").is_file():
            return folder / "grbcoh-job"
    raise BadInput("grbcoh-job is not installed beside this Python; run `make install`")


def submit_command(folder: Path) -> str:
    return f"condor_submit_dag {shlex.quote(str(folder / DAG))}"


def _is_temporary(folder: Path) -> bool:
    return any(str(folder).startswith(root) for root in ("/tmp", "/var/tmp", tempfile.gettempdir()))


def write_dag(graph: Graph, analysis: Analysis, site: Site, folder: Path, staging: Path) -> None:
    """Write into ``staging`` a DAG that will run in ``folder``, wherever it is submitted from.

    PyCondor gets one job for each kind of node. Its own edges join whole jobs and cost quadratic time, so the edges
    between nodes are given to it as extra lines.
    """
    lines = [f"PARENT {' '.join(parents)} CHILD {name}" for name, parents in graph.parents.items() if parents]
    lines.append(f"RETRY ALL_NODES {site.retries} UNLESS-EXIT {BadInput.exit_status}")
    (staging / LOG_FOLDER).mkdir(exist_ok=True)
    if _is_temporary(folder):
        # DAGMan warns of a node log there, and by default takes any warning as fatal.
        write_text(staging / SUBMIT_FOLDER / "dagman.config", "DAGMAN_USE_STRICT = 0\n")
        lines.append(f"CONFIG {folder / SUBMIT_FOLDER / 'dagman.config'}")
    submit_folder = str(staging / SUBMIT_FOLDER)
    dag, jobs = pycondor.Dagman("workflow", submit=submit_folder, extra_lines=lines), {}
    for node in graph.nodes:
        if node.kind not in jobs:
            logs = str(staging / LOG_FOLDER)
            jobs[node.kind] = pycondor.Job(
                node.kind,
                str(job_executable()),
                submit=submit_folder,
                output=logs,
                error=logs,
                initialdir=str(folder),
                universe="vanilla",
                request_cpus=1,
                request_memory=f"{memory_mb(node.kind, analysis)}MB",
                request_disk="16MB",
                extra_lines=["should_transfer_files = NO", "transfer_executable = False", *site.submit_lines],
                dag=dag,
            )
        # PyCondor does not escape VARS, so nothing that would need it may reach them.
        if not all(_SAFE_ARGUMENT.fullmatch(word) for word in (node.label, *node.arguments)):
            raise ValueError(f"node {node.name} has an argument that is unsafe in a DAG")
        jobs[node.kind].add_arg(" ".join(node.arguments), name=node.label)
    dag.build(fancyname=False)

    Path(dag.submit_file).replace(staging / DAG)
    for written in (staging / DAG, *(Path(job.submit_file) for job in jobs.values())):
        write_text(written, written.read_text().replace(str(staging), str(folder)) + "\n")
