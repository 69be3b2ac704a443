"""The graph on this machine's cores: a convenience for one machine, where DAGMan is the engine."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from grbcoh.backends.condor import LOG_FOLDER
from grbcoh.graph import Graph, Node
from grbcoh_jobs.errors import GrbcohError


def unfinished_nodes(graph: Graph, folder: Path) -> list[Node]:
    """Nodes that lack an output, and all that depend on them. Outputs appear whole or not at all."""
    unfinished: dict[str, Node] = {}
    for node in graph.nodes:
        has_outputs = all((folder / output).exists() for output in node.outputs)
        if not has_outputs or any(parent in unfinished for parent in graph.parents[node.name]):
            unfinished[node.name] = node
    return list(unfinished.values())


def _share_passes(ready: Sequence[Node]) -> list[list[Node]]:
    """Group nodes that differ only in their long slides: one process serves them all, from one filter pass."""
    groups: dict[object, list[Node]] = {}
    for node in ready:
        groups.setdefault((node.kind, node.options) if node.long_slides else node.name, []).append(node)
    return list(groups.values())


def _execute(group: Sequence[Node], folder: Path) -> str | None:
    """Run some nodes as one job, and return why it failed, if it did."""
    node = replace(group[0], long_slides=tuple(slide for each in group for slide in each.long_slides))
    output_log, error_log = (folder / LOG_FOLDER / f"{node.name}.{ending}" for ending in ("output", "error"))
    output_log.parent.mkdir(exist_ok=True)
    with output_log.open("w") as output, error_log.open("w") as error:
        command = [sys.executable, "-P", "-m", "grbcoh_jobs", *node.arguments]
        status = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=error).returncode
    if status == 0:
        return None
    last_words = error_log.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("grbcoh-job: error: ")
    return f"{node.name} failed: {last_words or f'exit status {status}'} (log: {error_log})"


def run_graph(graph: Graph, folder: Path, jobs: int) -> int:
    """Run what is unfinished, and return how many nodes that was. A failure stops only what depends on it."""
    waiting, failures = unfinished_nodes(graph, folder), []
    not_done, total = {node.name for node in waiting}, len(waiting)
    running: dict[Future[str | None], list[Node]] = {}
    pool = ThreadPoolExecutor(jobs)
    try:
        with tqdm(total=len(graph.nodes), initial=len(graph.nodes) - total, unit="node", disable=not total) as progress:
            while True:
                ready = {node.name: node for node in waiting if not_done.isdisjoint(graph.parents[node.name])}
                waiting = [node for node in waiting if node.name not in ready]
                running.update(
                    {pool.submit(_execute, group, folder): group for group in _share_passes([*ready.values()])}
                )
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    group = running.pop(future)
                    if failure := future.result():
                        failures.append(failure)
                    else:
                        not_done -= {node.name for node in group}
                        progress.set_postfix_str(group[0].kind, refresh=False)
                        progress.update(len(group))
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        others = f", as did {len(failures) - 1} more" if len(failures) > 1 else ""
        raise GrbcohError(f"{failures[0]}{others}; once that is mended, `grbcoh run` goes on from here")
    return total
