"""Whether the smallest p-values hold, which runs of one on-source each are too few to show.

Every trial of a run, slid or not, is as good as an on-source, if it is ranked against the trials that hold none of its
data. So one run gives the share of its thousands of trials that would get a p-value of 1e-3. Each run has a bank of its
own, and its own simulated noise, or its own part of the real noise if the span leaves a choice.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.constants import golden_ratio

from benchmarks.studies import run_nodes
from benchmarks.uniformity import CASES, PREPARING, SMALL, Case, tail_counts, whole_chance, write_bank
from benchmarks.validate import settings
from benchmarks.volumes import THIRDS_DEG
from grbcoh_jobs.background.depth import event_depth
from grbcoh_jobs.background.significance import p_value_of
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.store import paths

KINDS = (*PREPARING, "prior", "floor", "fit", "search", "merge", "background")
# In the last, Virgo is the weaker but adds to the odds, so that the depth lies between its extremes.
TAIL_CASES = [*CASES, Case("simulated-L1V1", ("L1", "V1"), THIRDS_DEG["mid"])]
LEVELS = (1e-2, 1e-3, 1e-4)


def mock_p_values(triggers: np.ndarray, sources: np.ndarray, search: SearchSettings, rows: np.ndarray) -> np.ndarray:
    """For each of some trials, the p-value that it would get as the on-source, and the plain share of louder trials."""
    found, statistic = np.ones((len(rows), 2)), triggers["statistic"].copy()
    for p_values, row in zip(found, rows, strict=True):
        others = np.all(sources != sources[row], axis=1)
        counts = int(np.sum(statistic[others] >= statistic[row])), int(others.sum())
        p_values[:] = (
            p_value_of(*counts, event_depth(triggers[row], sources[others], search).trials),
            p_value_of(*counts),
        )
    return found


def measure(case: Case, args: argparse.Namespace, number: int) -> dict[str, Any]:
    (folder := args.out.absolute() / case.name).mkdir(parents=True, exist_ok=True)
    write_bank(folder / "bank.hdf", case, number + 1)
    span_s = min(args.span, case.joined_s or args.span)
    delay_s = round(max(case.joined_s - span_s, 0) * (number * golden_ratio % 1 - 0.5))
    words = [*case.words_at(folder, args.samples, number, delay_s), "--bank", str(folder / "bank.hdf")]
    words += ["--injections", "0", *SMALL, *settings({"data.span_s": span_s, "slides.short": args.short_slides})]
    run = run_nodes(folder / "run", KINDS, words)
    stored, search = run.files.read_arrays(paths.BACKGROUND_TRIALS), run.analysis.settings.search
    triggers, sources = stored["triggers"], stored["sources"]
    # No quieter trial can reach a level, even if all that share its data are louder.
    most_sharing = sum(np.bincount(column).max() for column in sources.T)
    loudest = np.argsort(-triggers["statistic"])[: int(max(LEVELS) * len(sources)) + most_sharing]
    zero_lag = np.flatnonzero(stored["long_slide"] + stored["short_slide"] == 0)
    of_loudest, of_zero_lag = (mock_p_values(triggers, sources, search, rows) for rows in (loudest, zero_lag))
    return {
        "trials": len(sources),
        "filled": float(np.mean(triggers["statistic"] > 0)),
        "reaching": [np.sum(of_loudest <= level, axis=0).tolist() for level in LEVELS],
        "zero_lag": of_zero_lag[:, 0].tolist(),
    }


def results(case: Case, args: argparse.Namespace) -> list[dict[str, Any]]:
    """Kept in a file, so that an interrupted study goes on where it stopped."""
    args.out.mkdir(parents=True, exist_ok=True)
    (kept := args.out / f"{case.name}-{args.span}-s-{args.short_slides}-short.jsonl").touch()
    for number in range(len(kept.read_text().splitlines()), args.runs):
        line = json.dumps(measure(case, args, number))
        with kept.open("a") as file:
            print(line, file=file)
    return [*map(json.loads, kept.read_text().splitlines())]


def report(found: list[dict[str, Any]]) -> Iterator[str]:
    """Trials that share data reach a level together, so the errors come from the scatter of the runs."""
    trials, zero_lag = [each["trials"] for each in found], np.concatenate([each["zero_lag"] for each in found])
    filled = np.concatenate([np.full(len(each["zero_lag"]), each["filled"]) for each in found])
    yield f"{len(found)} runs, {sum(trials):,} trials"
    yield f"  of {len(zero_lag):,} at zero lag: {tail_counts(zero_lag)}"
    yield f"  their Kolmogorov-Smirnov p is {whole_chance(zero_lag, zero_lag == 1, filled):.2f}"
    for index, level in enumerate(LEVELS):
        if level * min(trials) >= 1:
            ratios = np.array([np.divide(each["reaching"][index], level * each["trials"]) for each in found])
            ours, plain = map("{:.2f} ± {:.2f}".format, ratios.mean(axis=0), stats.sem(ratios))
            yield f"  trials that reach {level:g}, over that share: {ours}; without the depth, {plain}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cases", nargs="+", default=[case.name for case in TAIL_CASES])
    parser.add_argument("--runs", type=int, default=4, help="of each case")
    parser.add_argument("--span", type=int, default=1050, metavar="S", help="the cost grows as its square")
    parser.add_argument("--short-slides", type=int, default=20)
    args, together = parser.parse_args(), []
    for case in (case for case in TAIL_CASES if case.name in args.cases):
        together += (found := results(case, args))
        print(f"{case.name}:", "\n".join(report(found)), flush=True)
    print("together:", "\n".join(report(together)))


if __name__ == "__main__":
    main()
