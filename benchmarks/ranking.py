"""The likelihood ranking's sensitive volume over the re-weighted SNR's, with the whole `advanced` bank."""

from __future__ import annotations

import argparse
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import volumes
from benchmarks.resuming import kept_arrays
from benchmarks.volumes import CASES, PARTS, STEP_SNRS, THIRDS_DEG, Case
from grbcoh_jobs.injections.distance_scans import DISTANCE_SCAN, DISTANCE_STEPS, statistic_at
from grbcoh_jobs.products import Run

FALSE_ALARM_PROBABILITY, RESAMPLES = 1e-3, 200
SETS = ("bns", "nsbh", "nsbh_aligned")
Statistic = Callable[[np.ndarray], np.ndarray]


def _odds_without(*names: str) -> Statistic:
    def statistic(triggers: np.ndarray) -> np.ndarray:
        left = (triggers[name].reshape(len(triggers), -1).sum(axis=1) for name in names)
        return np.sqrt(2 * np.maximum(triggers["log_odds"] - sum(left), 0))

    return statistic


# Each row adds a term to the one before. The null and noise terms offset each other for loud signals.
STEPS = {
    "coherent SNR, no cuts": _odds_without("template_term", "sky_term", "sensitivity_term", "null_term", "noise_term"),
    "+ sky and time": _odds_without("template_term", "sensitivity_term", "null_term", "noise_term"),
    "+ sensitivity": _odds_without("template_term", "null_term", "noise_term"),
    "+ template": _odds_without("null_term", "noise_term"),
    "+ noise and null": _odds_without(),
}


def loudest_in_rows(rows: np.ndarray, statistic: np.ndarray, count: int) -> np.ndarray:
    loudest = np.zeros(count)
    np.maximum.at(loudest, rows, statistic)
    return loudest


def _between_steps(scan: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    """As the product reads its own distance scans: a step from found to lost is taken at its middle."""
    record = np.zeros(1, DISTANCE_SCAN)[0]
    for name, steps in ("distance_mpc", 1 / STEP_SNRS), ("statistic", scan):
        record[name] = np.pad(steps, (0, DISTANCE_STEPS - len(steps)), "edge")
    return statistic_at(record, 1 / snrs)


@dataclass(frozen=True)
class Ranked:
    """One variant of a case, by some statistic. Resamples are the same for all variants, so ratios are paired.

    ``chosen`` says which of a set's injections count, if not all.
    """

    folder: Path
    variant: str
    statistic: Statistic = lambda triggers: triggers["statistic"]
    chosen: np.ndarray | None = None

    @cached_property
    def thresholds(self) -> np.ndarray:
        """As measured, and then with each detector's stretches drawn again."""
        stored, rng = np.load(self.folder / f"{self.variant}.npz"), np.random.default_rng(0)
        sources = stored["sources"]
        loudest = loudest_in_rows(stored["rows"], self.statistic(stored["triggers"]), len(sources))
        order, found = np.argsort(-loudest), []
        for resample in range(RESAMPLES + 1):
            counts = (
                rng.poisson(1, (sources.shape[1], sources.max() + 1)) if resample else np.ones((2, sources.max() + 1))
            )
            weights = counts[np.arange(sources.shape[1]), sources[order]].prod(axis=1)
            found.append(loudest[order[np.searchsorted(np.cumsum(weights), FALSE_ALARM_PROBABILITY * weights.sum())]])
        return np.array(found)

    def volumes(self, name: str) -> np.ndarray:
        """In cubed luminosity distance, for each threshold; the resamples also draw the injections again."""
        stored, rng = np.load(self.folder / f"inj-{name}.npz"), np.random.default_rng(1)
        count, steps = len(stored["injections"]), len(STEP_SNRS)
        rows, triggers = stored[f"{self.variant}_rows"], stored[f"{self.variant}_triggers"]
        scans = loudest_in_rows(rows, self.statistic(triggers), count * steps).reshape(count, steps)
        at_snr_1 = (stored["injections"]["distance_mpc"] * np.linalg.norm(stored["optimal_snr"], axis=1)) ** 3
        fine = np.geomspace(STEP_SNRS[0], STEP_SNRS[-1], 600)
        between = np.array([_between_steps(each, fine) for each in scans])
        shells = -np.diff(np.append(fine**-3, 0))
        chosen = np.arange(count) if self.chosen is None else np.flatnonzero(self.chosen)
        draws = chosen[np.vstack([np.arange(len(chosen)), rng.integers(len(chosen), size=(RESAMPLES, len(chosen)))])]
        return np.array(
            [
                np.mean((at_snr_1 * ((between > level) @ shells))[draw])
                for level, draw in zip(self.thresholds, draws, strict=True)
            ]
        )


def ratio(first: Sequence[Ranked], second: Sequence[Ranked], name: str, power: float = 1, digits: int = 2) -> str:
    """Of the volumes of some cases, added up; with its standard error."""
    ratios = (sum(each.volumes(name) for each in first) / sum(each.volumes(name) for each in second)) ** power
    return f"{ratios[0]:.{digits}f} ± {np.ptp(np.quantile(ratios[1:], [0.16, 0.84])) / 2:.{digits}f}"


def report(title: str, cases: Sequence[Case], out: Path) -> None:
    def ranked(variant: str, statistic: Statistic = Ranked.statistic) -> list[Ranked]:
        return [Ranked(out / case.name, variant, statistic) for case in cases]

    def row(label: str, first: list[Ranked], second: list[Ranked]) -> None:
        cells = (f"{name} {ratio(first, second, name)}" for name in SETS)
        thresholds = (
            f"{one.thresholds[0]:.2f}/{other.thresholds[0]:.2f}" for one, other in zip(first, second, strict=True)
        )
        print(f"  {label:<24}", *cells, "thresholds", *thresholds, sep="   ")

    odds, others = ranked("odds"), {variant: ranked(variant) for variant in cases[0].variants[1:]}
    print(title)
    for variant, other in others.items():
        row(f"odds over {variant}", odds, other)
    for label, statistic in STEPS.items():
        row(label, ranked("odds", statistic), others["plain"])
    for name in PARTS if cases[0].is_in_full else ():
        cells = (f"over {variant} {ratio(odds, other, name, 1 / 3)}" for variant, other in others.items())
        print(f"  distance, {name:<34}", *cells, sep="   ")
    sys.stdout.flush()


def _background(task: tuple[Case, str], args: argparse.Namespace, bank: Path) -> None:
    case, variant = task
    run = volumes.prepared(case, args.out, args.samples, bank, variant)
    kept_arrays(args.out / case.name / f"{variant}.npz", partial(volumes.background, run))


def _signals(task: tuple[Case, dict[str, int]], out: Path) -> None:
    case, counts = task
    injector = volumes.Injector({variant: Run.open(out / case.name / variant) for variant in case.variants})
    for name, count in counts.items():
        kept_arrays(out / case.name / f"inj-{name}.npz", partial(injector.scans, name, count))


def measure(cases: Sequence[Case], args: argparse.Namespace, bank: Path) -> None:
    """In tasks of a few minutes, which keep every process busy."""
    sets = [(case, dict.fromkeys(PARTS, args.injections // 6)) for case in cases if case.is_in_full]
    for case, name in product(cases, SETS):
        sets.append((case, {name: args.injections // (len(THIRDS_DEG) if "V1" in case.ifos else 1)}))
    variants = [(case, variant) for case in cases for variant in case.variants]
    with ProcessPoolExecutor(args.jobs) as pool:
        deque(pool.map(partial(_background, args=args, bank=bank), variants))
        deque(pool.map(partial(_signals, out=args.out), sets))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--bank", type=Path, help="a placed `advanced` bank, to spare placing one")
    parser.add_argument("--cases", nargs="+", default=[case.name for case in CASES])
    parser.add_argument("--injections", type=int, default=150, help="in each set; the thirds of the sky share them")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    cases, bank = (
        [case for case in CASES if case.name in args.cases],
        args.bank or volumes.placed_bank(args.out, args.samples),
    )
    measure(cases, args, bank)
    for case in cases:
        report(case.name, [case], args.out)
    if len(thirds := [case for case in cases if "V1" in case.ifos]) == len(THIRDS_DEG):
        report("real-L1V1, the whole sky", thirds, args.out)


if __name__ == "__main__":
    main()
