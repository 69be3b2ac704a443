"""Whether p-values are uniform with the `advanced` preset: each is a run of its own, through the planner and the jobs.

To afford hundreds, the span is short and the bank small, and the coherent threshold is low enough to let the floor
decide, as it does with the whole bank. So small a bank has its own few chance peaks in a record of real noise, so a
case's runs take turns among several banks. Those of one bank share the templates' weights and the floor, which owe
nothing to the data but their spectra.
"""

from __future__ import annotations

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import stats

from benchmarks.studies import lend, run_nodes, run_planned
from benchmarks.validate import settings
from benchmarks.volumes import EQUAL_PLACE_DEG, JOINED_GPS, THIRDS_DEG, burst_words, joined_files
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths

PREPARING, SEARCHING = ("condition", "split"), ("fit", "search", "merge", "decide", "background", "open_box")
SPAN_S, EDGE_S, SIDEREAL_DAY_S = 600, 100, 86164
SMALL = settings({"data.span_s": SPAN_S, "search.coherent_threshold": 4.5, "bank.chunks": 1, "source.enabled": "false"})
# The bank is the study's own, and has no place in the user's cache.
SMALL += settings({"slides.staged": "true", "bank.noise": "measured"})
UNSTEADY = settings(
    {"simulation.glitches_per_hour": 120, "simulation.drift_amplitude": 0.2, "simulation.drift_period_s": 170}
)
# One of each class of length that the noise is fitted for: two masses and a spin.
BINARIES = ((1.5, 1.4, 0), (5, 1.4, 0), (10, 2, 0), (25, 3.5, 0.99), (25, 3.5, -0.99))
# A bank's masses lie up to this share below those: far enough for its templates to meet other peaks of noise.
TEMPLATES_OF_EACH, MASS_SPREAD = 16, 0.2
LEVELS = (0.5, 0.1, 0.03, 0.01)


@dataclass(frozen=True)
class Case:
    """``joined_s`` is the length of the joined real noise, or 0 for simulated noise."""

    name: str
    ifos: tuple[str, ...]
    place_deg: tuple[float, float]
    joined_s: int = 0

    def words(self, folder: Path, samples: Path, number: int, count: int) -> list[str]:
        delay_s = round(EDGE_S + (self.joined_s - EDGE_S - 15) * number / count - self.joined_s / 2, 3)
        return self.words_at(folder, samples, number, delay_s)

    def words_at(self, folder: Path, samples: Path, seed: int, delay_s: float) -> list[str]:
        """``seed`` chooses simulated noise, and ``delay_s`` the burst's time from the middle of real noise."""
        if not self.joined_s:
            simulated = ["--ifos", *self.ifos, *UNSTEADY, *settings({"simulation.seed": seed})]
            return [*burst_words(folder, self.place_deg), *simulated]
        place_deg = (self.place_deg[0] + 360 * delay_s / SIDEREAL_DAY_S) % 360, self.place_deg[1]
        files = joined_files(samples, self.ifos)
        return [*burst_words(folder, place_deg, JOINED_GPS + delay_s), "--strain", *files]

    def runs(self, wanted: int) -> int:
        """No two on-sources share real noise."""
        return min(wanted, (self.joined_s - EDGE_S - 15) // 6) if self.joined_s else wanted


CASES = [
    Case("simulated-H1L1V1", ("H1", "L1", "V1"), EQUAL_PLACE_DEG),
    Case("simulated-L1K1", ("L1", "K1"), THIRDS_DEG["low"]),
    Case("real-H1L1", ("H1", "L1"), EQUAL_PLACE_DEG, 1500),
    Case("real-L1V1", ("L1", "V1"), THIRDS_DEG["low"], 1050),
]


def write_bank(path: Path, case: Case, number: int, precession: bool = False) -> None:
    """Bank 0 is the same for all cases. With ``precession``, every other black hole has a spin in the orbit's plane."""
    shares = np.random.default_rng([*f"{case.name} {number}".encode()]).random(len(BINARIES)) * bool(number)
    rows = [
        (mass1 * scale * (1 - 1e-3 * mass1 * step), mass2 * scale, spin)
        for (mass1, mass2, spin), scale in zip(BINARIES, 1 - MASS_SPREAD * shares, strict=True)
        for step in np.linspace(0, 4, TEMPLATES_OF_EACH)
    ]
    with h5py.File(path, "w") as bank:
        bank.update(zip(("mass1", "mass2", "spin1z"), np.transpose(rows), strict=True))
        if precession:
            (mass1, _, spin), steps = np.transpose(rows), np.arange(len(rows)) % TEMPLATES_OF_EACH
            is_tilted, size = (mass1 > 3) & (steps % 2 == 1), (steps + 1) / (TEMPLATES_OF_EACH + 1)
            bank["spin1x"] = is_tilted * size
            bank["spin1z"][:] = spin * np.sqrt(1 - (is_tilted * size) ** 2)


def results(case: Case, args: argparse.Namespace) -> list[dict[str, Any]]:
    """Kept in a file, so that an interrupted study goes on where it stopped."""
    folder, count = args.out.absolute() / case.name, case.runs(args.runs)
    folder.mkdir(parents=True, exist_ok=True)
    (kept := folder / f"results-of-{count}-with-{args.banks}-banks.jsonl").touch()

    def words(number: int) -> list[str]:
        write_bank(folder / "bank.hdf", case, number % args.banks, args.precession)
        shared = ["--bank", str(folder / "bank.hdf"), "--injections", "0", "--open-box", *SMALL]
        shared += settings({"bank.precession": str(args.precession).lower()})
        return [*case.words(folder, args.samples, number, count), *shared]

    @cache
    def first_of(bank: int) -> Run:
        return run_nodes(folder / f"first-{bank}", (*PREPARING, "prior", "floor"), words(bank))

    for number in range(len(kept.read_text().splitlines()), count):
        run = run_nodes(folder / "run", PREPARING, words(number))
        for name in paths.TEMPLATE_PRIOR, paths.FLOOR:
            lend(first_of(number % args.banks), run, name)
        run = run_planned(folder / "run", SEARCHING)
        summary = run.files.read_json(paths.BACKGROUND_SUMMARY)
        counts = {"filled": summary["trials_with_trigger"], "stretches": summary["trials"]["zero_lag"]}
        counts["stages"] = summary["stages"]
        with kept.open("a") as file:
            print(json.dumps(run.files.read_json(paths.OPEN_BOX) | counts), file=file)
    return [*map(json.loads, kept.read_text().splitlines())]


def whole_chance(p_values: np.ndarray, is_empty: np.ndarray, filled: np.ndarray) -> float:
    """Kolmogorov and Smirnov's. An empty on-source ties with the empty trials, so it gets a random place among them."""
    untied = np.where(is_empty, np.random.default_rng(0).uniform(filled, 1), p_values)
    return float(stats.kstest(untied, "uniform").pvalue)


def tail_counts(p_values: np.ndarray) -> str:
    """The test of the whole is blind to the tail, so each count comes with the chance of as many or more."""
    seen = {level: int(np.sum(p_values <= level)) for level in LEVELS}
    return ", ".join(
        f"{count} at {level} or less (chance {stats.binom.sf(count - 1, len(p_values), level):.2g})"
        for level, count in seen.items()
    )


def report(found: list[dict[str, Any]]) -> str:
    p_values = np.array([each["p_value"] for each in found])
    filled = np.array([each["filled"] / each["trials"] for each in found])
    is_empty = np.array([each["event"] is None for each in found])
    least = found[int(np.argmin(p_values))]
    return (
        f"{len(found)} runs: {tail_counts(p_values)}; {is_empty.sum()} empty, for {np.sum(1 - filled):.0f} expected; "
        f"Kolmogorov-Smirnov p {whole_chance(p_values, is_empty, filled):.2f}; the least is {least['p_value']:.2g}, "
        f"from {least['trials']} trials and {least['stretches']} stretches; "
        f"{sum(each['stages'] > 1 for each in found)} went beyond the first stage"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cases", nargs="+", default=[case.name for case in CASES])
    parser.add_argument("--runs", type=int, default=60, help="of each case")
    parser.add_argument("--banks", type=int, default=4, help="that each case's runs take turns among")
    parser.add_argument("--precession", action="store_true", help="with precessing templates in the bank")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    cases = [case for case in CASES if case.name in args.cases]
    with ProcessPoolExecutor(args.jobs) as pool:
        found = list(pool.map(partial(results, args=args), cases))
    for case, of_case in zip(cases, found, strict=True):
        print(f"{case.name}, {report(of_case)}")
    print(f"together, {report([each for of_case in found for each in of_case])}")


if __name__ == "__main__":
    main()
