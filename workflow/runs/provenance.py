"""The record of how a run came about, which its report shows."""

from __future__ import annotations

import getpass
import os
import shlex
import sys
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grbcoh_jobs.store.versions import software_versions

if TYPE_CHECKING:
    from grbcoh.graph import Graph


def now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


def new_record(command: str, input_sha256: Mapping[str, str]) -> dict[str, Any]:
    """Without a ``command``, this process's own is recorded."""
    return {
        "command": command or shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "versions": software_versions("pycondor", "matplotlib"),
        "input_sha256": dict(input_sha256),
        "history": [],
        "usage": {},
        "workers": [],
    }


def with_event(record: dict[str, Any], what: str, after_opening: bool = False) -> dict[str, Any]:
    return record | {"history": [*record["history"], {"utc": now_utc(), "what": what, "after_opening": after_opening}]}


def describe_graph(graph: Graph) -> dict[str, Any]:
    """By kind of node. The inner nodes of merges are counted, and their edges passed through."""
    kinds: dict[str, set[str]] = {}
    edges = set()
    for node in graph.nodes:
        sources = {kind for parent in graph.parents[node.name] for kind in kinds[parent]}
        sources -= {"decide"} if node.only_if and node.kind != "alert" else set()
        kinds[node.name] = sources if node.kind == "gather" else {node.kind}
        # Stages and long slides may wait for a decision, and some kinds for their own, which would close loops.
        if node.kind != "gather":
            edges |= {
                (kind, node.kind) for kind in sources - {node.kind} if not (kind == "preliminary" and node.long_slides)
            }
    return {"node_counts": Counter(node.kind for node in graph.nodes), "edges": sorted(edges)}
