"""What a burst cost before it was searched in stages: that commit is built from this repository's history."""

from __future__ import annotations

import io
import json
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.peers import measure
from benchmarks.resuming import kept_json

COMMIT = "b5f657c"
_AS_INSTALLED = {"grbcoh": "workflow", "workflow/site_configs": "site-configs", "grbcoh_jobs/templates": "templates"}
# Its whole burst takes hours. So each of these chunks stands for so many of the 16, of which the first two cost most.
SAMPLED_CHUNKS = {1: 2, 4: 14 / 3, 9: 14 / 3, 13: 14 / 3}
SETS, INJECTIONS = ("bns", "nsbh", "nsbh_aligned"), 500


class Release:
    def __init__(self, out: Path, jobs: int) -> None:
        self._out, self._jobs, self._source, self._run = out, jobs, out / "source", out / "run"
        self._python = ["env", f"PYTHONPATH={self._source}", sys.executable, "-P", "-m"]

    def _build(self) -> None:
        shutil.rmtree(self._source, ignore_errors=True)
        here = Path(__file__).parents[1]
        archive = subprocess.run(["git", "archive", COMMIT], cwd=here, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(self._source, filter="data")
        measure([sys.executable, "setup.py", "build_ext", "--inplace"], self._source)
        for link, target in _AS_INSTALLED.items():
            (self._source / link).symlink_to(self._source / target)

    def _node_s(self, words: Sequence[object]) -> float:
        kept, command = self._out / f"{' '.join(map(str, words))[:40]}.json", [*self._python, "grbcoh_jobs", *words]
        return float(kept_json(kept, lambda: measure(command, self._run).cpu_s))

    def _nodes_s(self, nodes: Iterable[Sequence[object]]) -> list[float]:
        with ThreadPoolExecutor(self._jobs) as pool:
            return [*pool.map(self._node_s, nodes)]

    @property
    def _planned(self) -> Any:
        return json.loads((self._run / "plan.json").read_text())

    def _count(self, kind: str) -> int:
        return sum(node["kind"] == kind for node in self._planned["nodes"])

    def _preparing_s(self, burst: Sequence[object]) -> float:
        plan = [*self._python, "grbcoh", "plan", "--out", self._run, *burst]
        planning_s = kept_json(self._out / "plan.json", lambda: measure(plan, self._out).cpu_s)
        rounds: list[list[Sequence[object]]] = [
            [("condition", "--ifo", ifo) for ifo in self._planned["ifos"]],
            [("bank", "--band", band) for band in range(self._count("bank"))],
            [("split",)],
            [("prior",), *(("fit", "--ifo", ifo) for ifo in self._planned["ifos"])],
            [("floor",)],
        ]
        return float(planning_s) + sum(sum(self._nodes_s(nodes)) for nodes in rounds)

    def _searching_s(self, long_slides: range) -> float:
        nodes = (("search", "--chunk", chunk, "--long-slides", *long_slides) for chunk in SAMPLED_CHUNKS)
        return sum(share * cpu_s for share, cpu_s in zip(SAMPLED_CHUNKS.values(), self._nodes_s(nodes), strict=True))

    def cpu_s(self, burst: Sequence[object]) -> dict[str, float]:
        """Its merges and pages, which take a minute, are left out. ``first`` is the pass that its alerts wait for."""
        self._out.mkdir(parents=True, exist_ok=True)
        kept_json(self._out / "built.json", self._build)
        found = {"preparing": self._preparing_s(burst), "first": self._searching_s(range(1))}
        found["searching"] = self._searching_s(range(31))
        found["checking"], *drawing_s = self._nodes_s([("verify",), *_first_of_each_set("draw", "--batch")])
        injecting_s = sum(self._nodes_s(_first_of_each_set("inject", "--part"))) * self._count("inject") / len(SETS)
        return found | {"injecting": sum(drawing_s) + injecting_s}


def _first_of_each_set(kind: str, numbered_by: str) -> list[Sequence[object]]:
    return [(kind, "--set-name", name, numbered_by, 0) for name in SETS]
