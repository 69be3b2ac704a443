"""The record of how a run came about, which its report shows."""

from __future__ import annotations

import getpass
import json
import os
import platform
import re
import shlex
import sys
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grbcoh.backends.layout import LOG_FOLDER
from grbcoh_jobs import __version__, paths
from grbcoh_jobs.cli import KINDS, USAGE_PREFIX
from grbcoh_jobs.storage import write_text

if TYPE_CHECKING:
    from grbcoh.graph import Graph

LIBRARIES = ("numpy", "scipy", "lalsuite", "pycbc", "h5py", "astropy", "pycondor", "matplotlib")


def now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:  # conda splits LALSuite into its parts
        return "unknown"


def new_record(command: str, input_sha256: Mapping[str, str]) -> dict[str, Any]:
    """Without a ``command``, this process's own is recorded."""
    return {
        "command": command or shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "versions": {"grbcoh": __version__, "python": platform.python_version()}
        | {name: _version(name) for name in LIBRARIES},
        "input_sha256": dict(input_sha256),
        "history": [],
        "usage": {},
    }


def describe_graph(graph: Graph) -> dict[str, Any]:
    """By kind of node. The inner nodes of merges are counted, and their edges passed through."""
    kinds: dict[str, set[str]] = {}
    edges = set()
    for node in graph.nodes:
        sources = {kind for parent in graph.parents[node.name] for kind in kinds[parent]}
        kinds[node.name] = sources if node.kind == "gather" else {node.kind}
        # Long slides may wait for the preliminary result, which would close a loop of kinds.
        edges |= {
            (kind, node.kind)
            for kind in sources
            if node.kind != "gather" and not (kind == "preliminary" and node.long_slides)
        }
    return {"node_counts": Counter(node.kind for node in graph.nodes), "edges": sorted(edges)}


def record_usage(folder: Path) -> None:
    """Add up what the jobs' logs say that they cost."""
    usage: dict[str, dict[str, float]] = {}
    for kind in KINDS:
        for log in (folder / LOG_FOLDER).glob(f"{kind}_*.output"):
            if runs := re.findall(
                rf"^{USAGE_PREFIX} ([\d.]+) s of CPU, (\d+) MB", log.read_text(errors="replace"), re.MULTILINE
            ):
                total = usage.setdefault(kind, {"jobs": 0, "cpu_s": 0, "peak_mb": 0})
                total["jobs"] += 1
                total["cpu_s"] += sum(float(cpu_s) for cpu_s, _ in runs)
                total["peak_mb"] = max(total["peak_mb"], *(int(peak_mb) for _, peak_mb in runs))
    record = json.loads((folder / paths.PROVENANCE).read_text(encoding="utf-8"))
    write_text(folder / paths.PROVENANCE, json.dumps(record | {"usage": usage}, indent=1) + "\n")
