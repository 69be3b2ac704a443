"""Times real search and injection nodes, and how their cost grows. Run it on an otherwise idle machine."""

from __future__ import annotations

import argparse
import json
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from benchmarks.filter_rate import filter_rates
from benchmarks.peers import PROGRAMS, Cost, measure
from grbcoh.planner.cost import search_time_s
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.settings import InjectionSettings
from grbcoh_jobs.store import paths

OURS = [PROGRAMS / "grbcoh-job"]
# GRB 190425A's position, at the time of the joined real noise.
BURST: tuple[object, ...] = (
    "--time",
    1245000000,
    "--ra",
    315.43,
    "--dec",
    -15.21,
    "--ifos",
    "H1",
    "L1",
    "V1",
    "--preset",
    "advanced",
)
# As the codes that it is compared with rank.
BURST += ("--set", "search.ranking=reweighted_snr")
# These give about 500 and 5,000 points.
PATCH, WIDE_PATCH = ("--sky-error", 8.7), ("--sky-error", 8.7, "--set", "sky.timing_tolerance_s=0.000158")
SHORT_SPAN, LONG_SPAN = ("--set", "data.span_s=1050"), ("--set", "data.span_s=52640")
STRETCHES = 4


def dense_stretches(ordered: np.ndarray, count: int) -> np.ndarray:
    """Runs of neighbouring templates, as a chunk has, from four places through the bank."""
    starts = ((np.arange(STRETCHES) + 0.5) / STRETCHES * len(ordered)).astype(int)
    return np.concatenate([ordered[start : start + count // STRETCHES] for start in starts])


@dataclass(frozen=True)
class Marginal:
    """From two sizes of one node: the CPU time of each further template or injection, and what is left over."""

    each_s: float
    start_s: float
    peak_mb: float

    @classmethod
    def of(cls, sizes: Sequence[int], costs: Sequence[Cost]) -> Marginal:
        each_s = (costs[1].cpu_s - costs[0].cpu_s) / (sizes[1] - sizes[0])
        return cls(each_s, costs[0].cpu_s - sizes[0] * each_s, costs[1].peak_memory_mb)


class Bench:
    def __init__(self, out: Path) -> None:
        self._out = out
        self.nodes: dict[str, tuple[Path, Marginal]] = {}
        self.point = self.prepared("point", *BURST)
        self.bank = self.ordered_bank(self.point)
        with h5py.File(out / "bank.hdf", "w") as file:
            file.update({name: self.bank[name] for name in ("mass1", "mass2", "spin1z", "spin2z", "approximant")})

    @staticmethod
    def ordered_bank(folder: Path) -> np.ndarray:
        run = Run.open(folder)
        return GroupedBank.of(run.bank(), run.analysis.settings.search).templates

    def prepared(self, name: str, *words: object, strain_of: Path | None = None, floor_of: Path | None = None) -> Path:
        """A run that is ready to search. Files that would come out the same are taken from other runs."""
        folder = self._out / name
        measure([PROGRAMS / "grbcoh-plan", "--out", name, *words], self._out)
        run = RunFolder.open(folder)
        for node in run.graph.nodes:
            lender = {"condition": strain_of, "floor": floor_of}.get(node.kind)
            for output in node.outputs if lender else ():
                files = Run.open(Path(str(lender))).files
                if node.kind == "floor":
                    run.files.write_json(output, {"floor": files.read_json(output)["floor"]})
                else:
                    run.files.write_arrays(output, **files.read_arrays(output))
            is_needed = node.kind != "split" or bool(run.analysis.bank_bands)
            if node.kind in ("condition", "bank", "split", "floor", "draw") and is_needed and not lender:
                measure([*OURS, *node.arguments], folder)
        print(f"prepared {name}", file=sys.stderr)
        return folder

    def like_point(self, name: str, *words: object, **lenders: Path) -> Path:
        return self.prepared(name, *BURST, "--bank", self._out / "bank.hdf", *words, **lenders)

    def _copy(self, folder: Path, **injection_settings: object) -> Path:
        copy = self._out / "copy"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(
            folder, copy, symlinks=True, copy_function=os.link, ignore=shutil.ignore_patterns(paths.ANALYSIS)
        )
        content = json.loads((folder / paths.ANALYSIS).read_text())
        content["settings"]["injections"] |= injection_settings
        (copy / paths.ANALYSIS).write_text(json.dumps(content))
        return copy

    def search(self, folder: Path, bank: np.ndarray, sizes: Sequence[int], packed: bool = True) -> Marginal:
        run, costs = Run.open(folder), []
        slides = range(run.analysis.settings.slides.long + 1) if packed else [1]
        for size in sizes:
            chunk = {"templates": dense_stretches(bank, size), "test_templates": spread_sample(bank, 10)}
            run.files.write_arrays(paths.bank_chunk(0), **chunk)
            command = [*OURS, "search", "--chunk", 0, "--long-slides", *slides]
            costs.append(measure(command, self._copy(folder)))
        print(folder.name, found := Marginal.of(sizes, costs), file=sys.stderr)
        return found

    def listed_search(self, name: str, folder: Path, sizes: Sequence[int]) -> Marginal:
        """Of the whole bank's stretches, kept in ``nodes``."""
        self.nodes[name] = folder, self.search(folder, self.bank, sizes)
        return self.nodes[name][1]

    def inject(self, folder: Path, set_name: str, count: int) -> Cost:
        """For each of a node's injections, with its share of the start."""
        command = [*OURS, "inject", "--set-name", set_name, "--part", 0]
        cost = measure(command, self._copy(folder, per_job=count))
        print(folder.name, set_name, cost, file=sys.stderr)
        return Cost(cost.cpu_s / count, cost.peak_memory_mb)


def _row(case: str, measured: str, against: str, ratio: float) -> str:
    return f"| {case} | {measured} | {against} | {ratio:.3g} |"


def _ms(cost: Marginal) -> str:
    return f"{1e3 * cost.each_s:.3g} ms"


def _sets(folder: Path) -> list[str]:
    return list(Run.open(folder).analysis.settings.injections.sets)


def advanced_costs(bench: Bench, patch: Path) -> Iterator[str]:
    point = bench.listed_search("a point", bench.point, (200, 2200))
    on_patch = bench.listed_search("the patch", patch, (200, 2200))
    points = Run.open(patch).analysis.sky_points
    yield _row(f"a patch of {points} points", _ms(on_patch), f"a point: {_ms(point)}", on_patch.each_s / point.each_s)
    for name in _sets(patch):
        yield f"| an injection of {name} | {bench.inject(patch, name, InjectionSettings().per_job).cpu_s:.3g} s | | |"


def real_noise_ratios(bench: Bench, patch: Path, samples: Path) -> Iterator[str]:
    files = sorted((samples / "joined-noise").rglob("*.hdf5"))
    for name, sky, like in [("a point", (), bench.point), ("the patch", PATCH, patch)] * bool(files):
        on_files, simulated = (
            bench.like_point(f"{like.name}-{kind}", *sky, *data, floor_of=like)
            for kind, data in (("real", ("--strain", *files)), ("gaussian", SHORT_SPAN))
        )
        real = bench.listed_search(f"{name} in real noise", on_files, (400, 6400))
        gaussian = bench.search(simulated, bench.bank, (400, 6400))
        yield _row(
            f"{name} in 1050 s of joined real noise",
            _ms(real),
            f"Gaussian: {_ms(gaussian)}",
            real.each_s / gaussian.each_s,
        )


def paper_costs(bench: Bench) -> Iterator[str]:
    folder = bench.prepared("paper", "--grb", "100928A", "--preset", "paper")
    bank, injections_s = bench.ordered_bank(folder), sum(500 * bench.inject(folder, n, 64).cpu_s for n in _sets(folder))
    for name, passes in ("all slides in one pass", 1), ("a job for each long slide", 31):
        search_s = passes * len(bank) * bench.search(folder, bank, (200, 1000), packed=passes == 1).each_s
        yield f"| the `paper` preset, {name} | {(search_s + injections_s) / 60:.0f} min | | |"


def growth(bench: Bench, patch: Path) -> Iterator[str]:
    wide, long = (
        bench.like_point("wide", *WIDE_PATCH, strain_of=patch),
        bench.like_point("long", *LONG_SPAN, floor_of=bench.point),
    )
    bench.listed_search("ten times the templates", bench.point, (2000, 22000))
    bench.listed_search("ten times the sky points", wide, (200, 1200))
    bench.listed_search("ten times the span", long, (40, 240))
    yield "| search node | for each template | the planner's estimate | start | peak memory |\n|---|---|---|---|---|"
    for name, (folder, cost) in bench.nodes.items():
        analysis = Run.open(folder).analysis
        estimate_ms = 1e3 * search_time_s(analysis, len(bench.bank), passes=1) / len(bench.bank)
        yield f"| {name} | {_ms(cost)} | {estimate_ms:.3g} ms | {cost.start_s:.1f} s | {cost.peak_mb:.0f} MB |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a scratch folder, which is emptied first")
    parser.add_argument("--samples", type=Path, default=os.environ.get("GRBCOH_SAMPLES", "../shared/data"))
    args = parser.parse_args()
    shutil.rmtree(args.out, ignore_errors=True)
    args.out.mkdir(parents=True)
    if not (args.samples / "joined-noise").is_dir():
        print(f"There is no joined-noise in {args.samples}, so real noise is left out.")

    bench = Bench(args.out.absolute())
    patch = bench.like_point("patch", *PATCH, strain_of=bench.point)
    tables = (
        ["| case | CPU | against | ratio |\n|---|---|---|---|"],
        advanced_costs(bench, patch),
        real_noise_ratios(bench, patch, args.samples.absolute()),
        paper_costs(bench),
        [""],
        growth(bench, patch),
        ["\nSeconds of one detector's data, times templates, for each second of CPU:\n"],
        filter_rates(Run.open(bench.point), bench.bank[len(bench.bank) // 2 :][:2048]),
    )
    for table in tables:
        for line in table:
            print(line, flush=True)


if __name__ == "__main__":
    main()
