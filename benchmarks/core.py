"""Times this version's nodes against the released commit's, on the same files. Run it on an otherwise idle machine."""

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
from benchmarks.released import Release
from grbcoh.cost import search_time_s
from grbcoh.run_folder import RunFolder
from grbcoh_jobs import paths
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.references import GroupedBank
from grbcoh_jobs.settings import InjectionSettings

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
# The release has only this ranking.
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
        self._out, self.release = out, Release(out / "released")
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

    def _copy(self, folder: Path, released: bool, **injection_settings: object) -> Path:
        copy = self._out / "copy"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(
            folder, copy, symlinks=True, copy_function=os.link, ignore=shutil.ignore_patterns(paths.ANALYSIS)
        )
        content = json.loads((folder / paths.ANALYSIS).read_text())
        content["settings"]["injections"] |= injection_settings
        (copy / paths.ANALYSIS).write_text(json.dumps(content))
        if released:
            self.release.adopt(copy)
        return copy

    def search(
        self, folder: Path, bank: np.ndarray, sizes: Sequence[int], released: bool = False, packed: bool = True
    ) -> Marginal:
        run, costs = Run.open(folder), []
        slides = range(run.analysis.settings.slides.long + 1) if packed else [1]
        for size in sizes:
            chunk = {"templates": dense_stretches(bank, size), "test_templates": spread_sample(bank, 10)}
            run.files.write_arrays(paths.bank_chunk(0), **chunk)
            command = [*(self.release.job if released else OURS), "search", "--chunk", 0, "--long-slides", *slides]
            costs.append(measure(command, self._copy(folder, released)))
        print(folder.name, "released" * released, found := Marginal.of(sizes, costs), file=sys.stderr)
        return found

    def listed_search(self, name: str, folder: Path, sizes: Sequence[int]) -> Marginal:
        """Of the whole bank's stretches, kept in ``nodes``."""
        self.nodes[name] = folder, self.search(folder, self.bank, sizes)
        return self.nodes[name][1]

    def inject(self, folder: Path, set_name: str, count: int, released: bool = False, ladders: bool = False) -> Cost:
        """For each of a node's injections, with its share of the start."""
        command = [*(self.release.job if released else OURS), "inject", "--set-name", set_name, "--part", 0]
        cost = measure(command, self._copy(folder, released, per_job=count, ladders=ladders))
        print(folder.name, set_name, "released" * released, "with ladders" * ladders, cost, file=sys.stderr)
        return Cost(cost.cpu_s / count, cost.peak_memory_mb)


def _row(case: str, measured: str, against: str, ratio: float) -> str:
    return f"| {case} | {measured} | {against} | {ratio:.3g} |"


def _ms(cost: Marginal) -> str:
    return f"{1e3 * cost.each_s:.3g} ms"


def _sets(folder: Path) -> list[str]:
    return list(Run.open(folder).analysis.settings.injections.sets)


def advanced_ratios(bench: Bench, patch: Path, injections: int) -> Iterator[str]:
    costs = {}
    for name, folder, sizes in ("a point", bench.point, (8, 88)), ("the patch", patch, (4, 24)):
        costs[name], old = (
            bench.listed_search(name, folder, (200, 2200)),
            bench.search(folder, bench.bank, sizes, released=True),
        )
        yield _row(name, _ms(costs[name]), f"released: {_ms(old)}", old.each_s / costs[name].each_s)
    patch_s, point_s = costs["the patch"].each_s, costs["a point"].each_s
    yield _row(
        f"the patch, of {Run.open(patch).analysis.sky_points} points",
        _ms(costs["the patch"]),
        "a point",
        patch_s / point_s,
    )
    new = [bench.inject(patch, name, InjectionSettings().per_job).cpu_s for name in _sets(patch)]
    old_s = [bench.inject(patch, name, injections, released=True).cpu_s for name in _sets(patch)]
    each, old_each = (", ".join(f"{seconds:.3g}" for seconds in times) + " s" for times in (new, old_s))
    yield _row(f"an injection of {', '.join(_sets(patch))}", each, f"released: {old_each}", sum(old_s) / sum(new))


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


def paper_ratios(bench: Bench) -> Iterator[str]:
    folder = bench.prepared("paper", "--grb", "100928A", "--preset", "paper")
    bank, totals_s = bench.ordered_bank(folder), []
    for released, sizes, count in (False, (200, 1000), 64), (True, (8, 88), 16):
        packed, single = (
            bench.search(folder, bank, sizes, released, packed).each_s * len(bank) for packed in (True, False)
        )
        injections_s = sum(500 * bench.inject(folder, name, count, released).cpu_s for name in _sets(folder))
        totals_s.append({"packed": packed + injections_s, "a job for each long slide": 31 * single + injections_s})
    for name, new_s in totals_s[0].items():
        old_s = totals_s[1][name]
        yield _row(
            f"the `paper` preset, {name}", f"{new_s / 60:.0f} min", f"released: {old_s / 60:.0f} min", old_s / new_s
        )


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
    parser.add_argument("--released-injections", type=int, default=10, help="of each set; some take minutes")
    args = parser.parse_args()
    shutil.rmtree(args.out, ignore_errors=True)
    args.out.mkdir(parents=True)
    if not (args.samples / "joined-noise").is_dir():
        print(f"There is no joined-noise in {args.samples}, so real noise is left out.")

    bench = Bench(args.out.absolute())
    patch = bench.like_point("patch", *PATCH, strain_of=bench.point)
    tables = (
        ["| case | CPU | against | ratio |\n|---|---|---|---|"],
        advanced_ratios(bench, patch, args.released_injections),
        real_noise_ratios(bench, patch, args.samples.absolute()),
        paper_ratios(bench),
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
