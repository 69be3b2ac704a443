"""Tunes one constant of the prefilter: for each value, the signals that it loses, and its CPU time on noise.

Run it through `make tune`, since it takes its scenes from the tests.
"""

from __future__ import annotations

import argparse
import ast
import time
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from grbcoh_jobs.background.slides import slide_offsets
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.prefilter.tuning import Tuning
from support import losses

CASES = {
    "aligned": losses.CASES,
    "odds": {name: case for name, case in losses.ODDS_CASES.items() if case.binaries and not case.gate_s},
    "weak": {name: case for name, case in losses.ODDS_CASES.items() if "weak" in name},
    "gated": {name: case for name, case in losses.ODDS_CASES.items() if case.gate_s},
    "precessing": {name: case for name, case in losses.ODDS_CASES.items() if not case.binaries},
}
NEIGHBOURS = 400


def noise_ms(search: CoherentSearch, staged: Any) -> float:
    """For each of many templates around the scene's own, in all slides of its simulated noise without the signals."""
    bank, count = np.repeat(staged.bank, NEIGHBOURS), staged.trials.count
    bank["mass2"] *= np.linspace(0.99, 1.01, NEIGHBOURS)
    sources = (np.arange(count)[:, None] + slide_offsets(count, len(staged.whiteners))[:, None]) % count
    trials = replace(staged.trials, sources=sources.reshape(-1, len(staged.whiteners)))
    whitened, grouped, start_s = staged.scene.whitened(), search.grouped(bank), time.process_time()
    search.run(whitened, trials, grouped)
    return 1000 * (time.process_time() - start_s) / NEIGHBOURS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[each.name for each in fields(Tuning)])
    parser.add_argument("values", nargs="+", type=ast.literal_eval)
    parser.add_argument("--cases", choices=CASES, default="aligned")
    parser.add_argument("--signals", type=int, default=200, help="of each case, above its median trial")
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"), help="holds joined-noise/")
    args = parser.parse_args()
    by_odds = args.cases != "aligned"
    print(f"| case | {args.name} | signals lost | ms a template |\n|---|---|---|---|")
    for name, case in CASES[args.cases].items():
        scenes, unpruned = losses.unpruned_scenes(case, by_odds, args.signals, args.samples)
        counts = unpruned["statistic"] >= case.median
        for value in args.values:
            searches = [*losses.prefiltered_searches(case, by_odds, scenes, unpruned, Tuning(**{args.name: value}))]
            kept = np.concatenate(
                [search.run(each.whitened, each.trials, each.bank).loudest for search, each in searches]
            )
            lost = np.sum(kept["statistic"][counts] < 0.99 * unpruned["statistic"][counts])
            print(f"| {name} | {value} | {lost} of {counts.sum()} | {noise_ms(*searches[0]):.2f} |", flush=True)


if __name__ == "__main__":
    main()
