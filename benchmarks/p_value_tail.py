"""Whether the smallest p-values hold under the stopping rule, which runs of one on-source each are too few to show.

Every trial of a run, slid or not, is as good as an on-source, if it is ranked against the trials that hold none of its
data. So one run gives the share of its thousands of trials that would stop at a p-value of 1e-3. Each run has a bank of
its own, and if the noise is simulated, its own noise.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.resuming import kept_json
from benchmarks.stopping import StagedBackground
from benchmarks.studies import run_nodes, run_planned
from benchmarks.uniformity import CASES, PREPARING, SMALL, Case, write_bank
from benchmarks.validate import settings
from benchmarks.volumes import THIRDS_DEG
from grbcoh.runs.extension import extend
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.background.significance import p_value_of

KINDS = (*PREPARING, "prior", "floor", "fit", "search", "merge", "background")
# In the last, Virgo is the weaker but adds to the odds, so that the depth lies between its extremes.
TAIL_CASES = [*CASES, Case("simulated-L1V1", ("L1", "V1"), THIRDS_DEG["mid"])]
LEVELS = (0.3, 0.1, 1e-2, 1e-3, 1e-4)
WAYS = ("with stopping", "with every stage", "and without the event's depth")


def mock_p_values(background: StagedBackground, row: int) -> tuple[float, ...]:
    """In each of the `WAYS`."""
    stopped = background.stopped(row)
    whole = stopped if stopped["stages"] == background.last else background.ranked(row, background.last)
    return stopped["p_value"], whole["p_value"], p_value_of(whole["louder_trials"], whole["trials"])


def measure(case: Case, args: argparse.Namespace, number: int) -> dict[str, Any]:
    (folder := args.out.absolute() / f"{case.name}-{number}").mkdir(parents=True, exist_ok=True)
    write_bank(folder / "bank.hdf", case, number + 1)
    words = [*case.words_at(folder, args.samples, number, 0), "--bank", str(folder / "bank.hdf"), "--injections", "0"]
    words += [*SMALL, *settings({"data.span_s": min(args.span, case.joined_s or args.span)})]
    slides = run_nodes(folder / "run", (), words).analysis.settings.slides
    extend(RunFolder.open(folder / "run"), slides.long, None)
    background = StagedBackground(run_planned(folder / "run", KINDS))
    rows, shares = background.sample()
    p_values = np.array([mock_p_values(background, row) for row in rows])
    return {"trials": len(background.sources), "shares": [(shares @ (p_values <= level)).tolist() for level in LEVELS]}


def result(task: tuple[Case, int], args: argparse.Namespace) -> dict[str, Any]:
    case, number = task
    return dict(kept_json(args.out / f"{case.name}-{args.span}-s-{number}.json", partial(measure, case, args, number)))


def report(found: list[dict[str, Any]]) -> Iterator[str]:
    """Trials that share data reach a level together, so the errors come from the scatter of the runs."""
    trials = [each["trials"] for each in found]
    yield f"{len(found)} runs, {sum(trials):,} trials"
    for index, level in enumerate(LEVELS):
        if level * min(trials) >= 1:
            ratios = np.array([each["shares"][index] for each in found]) / level
            cells = map("{:.2f} ± {:.2f} {}".format, ratios.mean(axis=0), stats.sem(ratios), WAYS)
            yield f"  trials that reach {level:g}, over that share: {', '.join(cells)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cases", nargs="+", default=[case.name for case in TAIL_CASES])
    parser.add_argument("--runs", type=int, default=3, help="of each case")
    parser.add_argument("--span", type=int, default=1500, metavar="S", help="the cost grows as its square")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    tasks = [*product((case for case in TAIL_CASES if case.name in args.cases), range(args.runs))]
    with ProcessPoolExecutor(args.jobs) as pool:
        found = [*pool.map(partial(result, args=args), tasks)]
    for first in range(0, len(tasks), args.runs):
        print(f"{tasks[first][0].name}:", "\n".join(report(found[first : first + args.runs])))
    print("together:", "\n".join(report(found)))


if __name__ == "__main__":
    main()
