"""The bytes that a `paper` burst moves through the access point, counted from its submit files and its real files."""

from __future__ import annotations

import argparse
import re
import subprocess
from pathlib import Path

from benchmarks.peers import PROGRAMS
from benchmarks.validate import settings
from grbcoh.backends.layout import DAG, SUBMIT_FOLDER
from grbcoh.runs.run_folder import RunFolder
from grbcoh.runs.volume import estimate_volume


def sizes_mb(finished: Path) -> dict[str, float]:
    return {
        str(path.relative_to(finished)): path.stat().st_size / 1e6 for path in finished.rglob("*") if path.is_file()
    }


def counted_mb(folder: Path, sizes: dict[str, float]) -> float:
    """What the DAG has HTCondor send, what comes back, and what is copied into OSDF. URLs bypass the access point."""
    dag, total = (folder / DAG).read_text(), 0.0
    inputs = dict(re.findall(r'^VARS (\S+) node_inputs="(.*)"', dag, re.MULTILINE))
    for node in RunFolder.open(folder).graph.nodes:
        submit = (folder / SUBMIT_FOLDER / f"{node.kind}.submit").read_text()
        if listed := re.search(r"^transfer_input_files = (.*)", submit, re.MULTILINE):
            sent = listed[1].replace("$(node_inputs)", inputs[node.name]).split(",")
            total += sum(sizes[name] for name in (*sent, *node.outputs) if "://" not in name and "outbox" not in name)
        elif node.kind == "stage":
            total += sum(sizes[name] for name in node.inputs)
    return total


def planned(folder: Path, *words: str) -> RunFolder:
    site = settings({"site.project": "A", "site.container_image": "osdf:///ospool/a.sif"})
    burst = ["--grb", "100928A", "--data", "simulated", "--site", "ospool", *site, *words]
    if not folder.exists():
        subprocess.run([PROGRAMS / "grbcoh-plan", "--out", folder, *burst], check=True, stdout=subprocess.DEVNULL)
    return RunFolder.open(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("-j", "--jobs", default="2")
    args = parser.parse_args()
    out = args.out.absolute()
    staged = planned(out / "staged", *settings({"site.osdf_mount": out, "site.staging_folder": out / "me"}))
    subprocess.run([PROGRAMS / "grbcoh", "run", staged.path, "-j", args.jobs], check=True, capture_output=True)
    sizes, apart = sizes_mb(staged.path), planned(out / "apart")
    for label, run in ("only what it reads", apart), ("through OSDF", staged):
        counted, estimate = counted_mb(run.path, sizes), estimate_volume(run).access_point_mb
        print(f"{label}: {counted:.0f} MB; the plan says {estimate:.0f} MB")


if __name__ == "__main__":
    main()
