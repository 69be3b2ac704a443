"""Which grbcoh this is, whether it gives the planner's results, and what a job ran on."""

from __future__ import annotations

import hashlib
import json
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from grbcoh_jobs import __version__
from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.store import paths

# Those that jobs compute with.
LIBRARIES = ("numpy", "scipy", "lalsuite", "pycbc", "h5py", "astropy")


@cache
def full_version() -> str:
    """The release's number and a digest of the jobs' source, since checkouts that differ can share a number."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    names = (path.relative_to(package).as_posix() for path in package.rglob("*") if path.suffix in (".py", ".c", ".h"))
    for name in sorted(name for name in names if name != "__init__.py" and not name.startswith("templates/")):
        digest.update(name.encode() + (package / name).read_bytes())
    return f"{__version__}+{digest.hexdigest()[:10]}"


def give_same_results(first: str, second: str) -> bool:
    """Releases of one series do, if they differ only in the planner or in the pages' templates.

    >>> [give_same_results("1.2.0+abc", other) for other in ("1.2.7+abc", "1.2.0+abd", "1.3.0+abc")]
    [True, False, False]
    """
    return len({(*version.split(".")[:2], version.partition("+")[2]) for version in (first, second)}) == 1


def require_planners_version(folder: Path) -> None:
    """Another version's analysis may not load, so this comes first. It is no bad input: a retry may go elsewhere."""
    try:
        planned = str(json.loads((folder / paths.ANALYSIS).read_bytes())["planner_version"])
    except (OSError, ValueError, KeyError, TypeError):  # loading will name any fault
        return
    if planned and not give_same_results(planned, full_version()):
        raise GrbcohError(
            f"wrong version: {platform.node()} has grbcoh {full_version()}, whose results may differ from those of the "
            f"planner's {planned}; give the workers and the submit host one version, and run `grbcoh resubmit`"
        )


@cache
def library_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # conda splits LALSuite into its parts
        return "unknown"


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as described:
        if named := re.search(r"^model name\s*: (.+)", described.read(4096), re.MULTILINE):
            return named[1]
    return platform.machine()


def software_versions(*other_libraries: str) -> dict[str, str]:
    libraries = {name: library_version(name) for name in (*LIBRARIES, *other_libraries)}
    return {"grbcoh": full_version(), "python": platform.python_version()} | libraries


def describe_worker() -> dict[str, Any]:
    """``vector_bits`` is None unless the kernels have been loaded."""
    return {
        "versions": software_versions(),
        "processor": _processor(),
        "vector_bits": getattr(sys.modules.get("grbcoh_jobs.kernels"), "VECTOR_BITS", None),
    }
