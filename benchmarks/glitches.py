"""Puts each real glitch into one detector's on-source, alone and before a BNS merger, and searches the whole bank.

It uses a case that `benchmarks.ranking` has measured, for its noise and its thresholds.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from benchmarks import volumes
from benchmarks.ranking import loudest_in_rows
from benchmarks.resuming import kept_json
from grbcoh_jobs.injections.excerpts import Signal
from grbcoh_jobs.kernels import C
from grbcoh_jobs.nodes.inject import injection_search
from grbcoh_jobs.nodes.search import on_source_trial
from grbcoh_jobs.products import Run
from grbcoh_jobs.strain.series import TimeSeries

FALSE_ALARM_PROBABILITY, SIGNAL_SNR, LEAD_S, FADE_S = 1e-2, 15, 1, 0.5


@dataclass(frozen=True)
class Glitch:
    """Whitened, in its own noise, and near the middle."""

    kind: str
    samples: np.ndarray

    def put_into(self, whitened: TimeSeries, gps: float, band_hz: tuple[float, float]) -> None:
        """The noises are faded into each other at constant variance."""
        count = len(self.samples)
        hz = np.fft.rfftfreq(count, 1 / whitened.rate_hz)
        in_band = np.fft.irfft(np.fft.rfft(self.samples) * (hz - band_hz[0] + 2).clip(0, 2) / 2 * (hz < band_hz[1]))
        angle = (
            np.pi / 2 * (np.minimum(np.arange(count), np.arange(count)[::-1]) / (FADE_S * whitened.rate_hz)).clip(0, 1)
        )
        held = whitened.samples[whitened.index(gps) - count // 2 :][:count]
        held[:] = held * np.cos(angle) + in_band * np.sin(angle)


def read_glitches(path: Path) -> list[Glitch]:
    with h5py.File(path) as file:
        return [Glitch(kind, each[()]) for kind, group in file.items() for each in group.values()]


def loudest_events(run: Run, glitches: list[Glitch], with_signal: bool) -> Iterator[tuple[float, bool]]:
    """The statistic, and whether the event is at the merger. Glitches take turns between the detectors."""
    search, window, settings = injection_search(run), on_source_trial(run), run.analysis.settings.search
    injections, approximant = volumes.draw(run, "bns", len(glitches))
    injections["gps"] = window.start_gps + np.random.default_rng(0).uniform(
        LEAD_S + 0.5, window.duration_s - 0.1, len(glitches)
    )

    def conditioned(index: int) -> list[TimeSeries]:
        signal: Signal = search.excerpts.signal(injections[index], approximant, search.templates)
        noise = search.excerpts.whitened(run.on_source_strain(*signal.span_gps))
        glitches[index].put_into(noise[index % len(noise)], injections["gps"][index] - LEAD_S, settings.band_hz)
        return search.excerpts.conditioned(
            noise, signal, with_signal * SIGNAL_SNR / float(np.linalg.norm(signal.optimal_snr))
        )[0]

    for first in range(0, len(glitches), C.TILE):
        batch = range(first, min(first + C.TILE, len(glitches)))
        events = search.search.run_together([(conditioned(index), window) for index in batch], search.bank).loudest
        is_own = np.abs(events["gps"] - injections["gps"][batch]) < 0.25
        yield from zip(events["statistic"].tolist(), is_own.tolist(), strict=True)


def _events(task: tuple[str, bool], case: Path, glitches: list[Glitch]) -> list[tuple[float, bool]]:
    variant, with_signal = task
    path = case / f"glitches-{variant}-{'with-signals' if with_signal else 'alone'}.json"
    return [*kept_json(path, lambda: [*loudest_events(Run.open(case / variant), glitches, with_signal)])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, help="its folder")
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--variants", nargs="+", default=["odds"])
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    glitches = read_glitches(args.samples / "glitches.hdf5")
    tasks = [*product(args.variants, (False, True))]
    with ProcessPoolExecutor(args.jobs) as pool:
        events = dict(zip(tasks, pool.map(partial(_events, case=args.case, glitches=glitches), tasks), strict=True))
    for variant in args.variants:
        stored = np.load(args.case / f"{variant}.npz")
        trials = loudest_in_rows(stored["rows"], stored["triggers"]["statistic"], len(stored["sources"]))
        threshold = np.quantile(trials, 1 - FALSE_ALARM_PROBABILITY)
        alone, with_signal = (zip(glitches, events[variant, each], strict=True) for each in (False, True))
        above = Counter(glitch.kind for glitch, (statistic, _) in alone if statistic > threshold)
        lost = Counter(
            glitch.kind for glitch, (statistic, is_own) in with_signal if statistic <= threshold or not is_own
        )
        print(
            f"{variant}, threshold {threshold:.2f}: {above.total()} of {len(glitches)} pass it alone {dict(above)}; "
            f"{len(glitches) - lost.total()} signals are found, not after {dict(lost)}"
        )


if __name__ == "__main__":
    main()
