"""The graph as a DAGMan workflow, written with PyCondor."""

from __future__ import annotations

import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pycondor

from grbcoh import resources
from grbcoh.backends import submit_commands
from grbcoh.backends.layout import DAG, LOG_FOLDER, OUTBOX, RAISED_MEMORY, SUBMIT_FOLDER
from grbcoh.graph import Graph, Node
from grbcoh.sites import Site
from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.errors import CHECKPOINT_EXIT_STATUS, BadInput
from grbcoh_jobs.storage import write_text

# Neither DAG nor submit files have an escape that works in every place where a path stands.
_UNSAFE_IN_PATH = re.compile(r"""[\s\x00-\x1f"'$\\#,;]""")
_SAFE_WORD = re.compile(r"[\w/.:+~%=@-]+", re.ASCII)


def require_safe_path(path: Path, mend: str = "choose another with --out") -> None:
    if unsafe := _UNSAFE_IN_PATH.search(str(path)):
        raise BadInput(f"HTCondor cannot take the {unsafe[0]!r} in the path {str(path)!r}; {mend}")


def python_command(module: str) -> str:
    require_safe_path(Path(sys.executable), "install grbcoh in another folder")
    return f"{sys.executable} -P -m {module}"


def submit_command(folder: Path) -> str:
    return f"condor_submit_dag {shlex.quote(str(folder / DAG))}"


def dagman_configuration(site: Site, folder: Path) -> str:
    settings = {"DAGMAN_MAX_JOBS_SUBMITTED": site.max_jobs, "DAGMAN_MAX_JOBS_IDLE": site.max_idle}
    if any(str(folder).startswith(root) for root in ("/tmp", "/var/tmp", tempfile.gettempdir())):
        settings["DAGMAN_USE_STRICT"] = 0  # DAGMan warns of a node log there, and by default takes a warning as fatal
    return "".join(f"{key} = {value}\n" for key, value in settings.items())


def _safe(words: list[str]) -> list[str]:
    """PyCondor does not escape VARS, so nothing that would need it may reach them."""
    if unsafe := [word for word in words if not _SAFE_WORD.fullmatch(word)]:
        raise ValueError(f"{unsafe[0]!r} is unsafe in a DAG")
    return words


def _arguments(node: Node, site: Site) -> list[str]:
    checkpoints = ["--checkpoint-s", str(site.checkpoint_s)] + ["--exit-at-checkpoint"] * site.transfer_files
    outbox = ["--outbox", OUTBOX] if site.transfer_files and not node.on_submit_host else []
    return outbox + node.arguments + (checkpoints if node.kind == "search" else [])


def _transfer_commands(kind: str, analysis: Analysis, site: Site) -> dict[str, str]:
    commands = {
        "should_transfer_files": "YES",
        "transfer_input_files": f"{OUTBOX},$(node_inputs)",
        "preserve_relative_paths": "True",
        # Naming the outputs would hold a failed job for their absence, and ON_SUCCESS loses its error log on 23.9.
        "when_to_transfer_output": "ON_EXIT",
        "transfer_output_files": f"{OUTBOX}/",
        "transfer_output_remaps": f'"{OUTBOX}=."',
    }
    if kind == "search":
        commands |= {
            "checkpoint_exit_code": str(CHECKPOINT_EXIT_STATUS),
            "transfer_checkpoint_files": paths.CHECKPOINTS,
        }
    if kind == "condition" and any(file.is_remote for file in analysis.strain_files):
        commands |= submit_commands.tokens(site)
    return commands


def _submit_lines(node: Node, analysis: Analysis, site: Site, folder: Path) -> list[str]:
    memory_mb = resources.memory_mb(node.kind, analysis, site)
    commands = {"transfer_executable": "False", "request_disk": f"{resources.disk_mb(node.kind, analysis, site)}MB"}
    commands |= submit_commands.accounting(site)
    if node.on_submit_host:
        commands |= {"request_memory": str(memory_mb), "getenv": "HOME, *_PROXY, *_proxy, REQUESTS_CA_BUNDLE"}
        return [f"{key} = {value}" for key, value in commands.items()]
    commands |= submit_commands.growing_memory(f"{memory_mb} * $(memory_factor_$(job_name):1)", site)
    commands |= (
        _transfer_commands(node.kind, analysis, site) if site.transfer_files else {"should_transfer_files": "NO"}
    )
    if site.container_image:
        commands |= {"container_image": site.container_image}
        commands |= {"transfer_container": "False"} if site.container_image.startswith("/cvmfs/") else {}
    lines = [f"{key} = {value}" for key, value in (commands | submit_commands.own_lines(site)).items()]
    return [f"include : {folder / RAISED_MEMORY}", *lines]


def _dag_lines(graph: Graph, analysis: Analysis, site: Site, folder: Path) -> Iterator[str]:
    """PyCondor's own edges join whole jobs and cost quadratic time, so the edges between nodes are written here."""
    urls = {
        file.path: submit_commands.transfer_url(file.source, site) for file in analysis.strain_files if file.is_remote
    }
    scripts = python_command("grbcoh.backends.dag_scripts")
    yield f"CONFIG {folder / SUBMIT_FOLDER / 'dagman.config'}"
    yield f"RETRY ALL_NODES {site.retries} UNLESS-EXIT {BadInput.exit_status}"
    yield f"SCRIPT HOLD ALL_NODES {scripts} held {folder} $JOB"
    for kind in site.max_jobs_by_kind.keys() & {node.kind for node in graph.nodes}:
        yield f"MAXJOBS {kind} {site.max_jobs_by_kind[kind]}"
    for node in graph.nodes:
        if parents := graph.parents[node.name]:
            yield f"PARENT {' '.join(parents)} CHILD {node.name}"
        yield f"PRIORITY {node.name} {site.priority + node.priority}"
        if node.kind in site.max_jobs_by_kind:
            yield f"CATEGORY {node.name} {node.kind}"
        if node.kind == "report":
            yield f"SCRIPT PRE {node.name} {scripts} usage {folder} $JOB"
        if site.transfer_files:
            inputs = ",".join(_safe([urls.get(name, name) for name in dict.fromkeys([paths.ANALYSIS, *node.inputs])]))
            yield f'VARS {node.name} node_inputs="{inputs}"'


def write_dag(graph: Graph, analysis: Analysis, site: Site, folder: Path, staging: Path) -> None:
    """Write into ``staging`` a DAG that will run in ``folder``, wherever it is submitted from."""
    logs, submit_folder = staging / LOG_FOLDER, staging / SUBMIT_FOLDER
    logs.mkdir(exist_ok=True)
    (staging / OUTBOX).mkdir(parents=True)
    write_text(submit_folder / "dagman.config", dagman_configuration(site, folder))
    dag, jobs = (
        pycondor.Dagman(
            "workflow", submit=str(submit_folder), extra_lines=[*_dag_lines(graph, analysis, site, folder)]
        ),
        {},
    )
    for node in graph.nodes:
        if node.kind not in jobs:
            executable = (
                submit_commands.installed_job_executable()
                if node.on_submit_host
                else submit_commands.worker_executable(site)
            )
            jobs[node.kind] = pycondor.Job(
                node.kind,
                str(executable),
                submit=str(submit_folder),
                output=str(logs),
                error=str(logs),
                initialdir=str(folder),
                universe="local" if node.on_submit_host else "container" if site.container_image else "vanilla",
                request_cpus=1,
                extra_lines=_submit_lines(node, analysis, site, folder),
                dag=dag,
            )
        label, *arguments = _safe([node.name.removeprefix(f"{node.kind}_"), *_arguments(node, site)])
        jobs[node.kind].add_arg(" ".join(arguments), name=label)
    dag.build(fancyname=False)

    Path(dag.submit_file).replace(staging / DAG)
    for written in (staging / DAG, *(Path(job.submit_file) for job in jobs.values())):
        # PyCondor defines job_name as itself, which leaves it undefined outside a DAG.
        text = written.read_text().replace("job_name = $(job_name)\n", "")
        write_text(written, text.replace(str(staging), str(folder)) + "\n")
