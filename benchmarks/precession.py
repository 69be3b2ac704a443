"""What the precessing templates gain and cost, with the whole `advanced` bank in the joined real noise."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import lal
import lalsimulation
import numpy as np

from benchmarks import volumes
from benchmarks.ranking import Ranked, ratio
from benchmarks.validate import settings
from benchmarks.volumes import ALL_NSBH, STRONG_NSBH
from grbcoh_jobs.bank import precessing_signals, verification
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.checks import describe_precession

CASE = volumes.CASES[0]
VARIANTS = ("with", "without")
SETS = (STRONG_NSBH, ALL_NSBH, "nsbh", "nsbh_aligned", "bns")
TIME_DOMAIN_RATE_HZ, START_FRACTION = 4096, 0.9


def time_domain_waveform(model: str, signal: np.void, length_s: int, f_high_hz: float) -> np.ndarray:
    """As `precessing_signals.precessing_waveform` gives one. Wrapping a signal round samples its spectrum exactly."""
    f_low_hz = float(signal["twin"]["f_lower_hz"])
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        *precessing_signals.source_arguments(signal),
        *(1 / TIME_DOMAIN_RATE_HZ, START_FRACTION * f_low_hz, f_low_hz, lal.CreateDict()),
        getattr(lalsimulation, model),
    )
    seen, size = (
        plus.data.data * np.cos(signal["psi_rad"]) + cross.data.data * np.sin(signal["psi_rad"]),
        length_s * TIME_DOMAIN_RATE_HZ,
    )
    spectrum = np.fft.rfft(np.pad(seen, (0, -len(seen) % size)).reshape(-1, size).sum(axis=0))[
        : int(f_high_hz * length_s)
    ]
    spectrum[: int(f_low_hz * length_s)] = 0
    return spectrum / np.abs(spectrum).max()


MODELS: dict[str, Callable[[np.void, int, float], np.ndarray]] = {
    precessing_signals.PRECESSING_MODEL: precessing_signals.precessing_waveform,
    "IMRPhenomTP": partial(time_domain_waveform, "IMRPhenomTP"),
}


def fitting_factors(run: Run, model: str, count: int) -> dict[str, np.ndarray]:
    """Of other signals than the bank check's own."""
    bank, everything = run.bank(), run.analysis.settings
    signals = precessing_signals.draw_precessing(
        everything.bank, everything.search.f_low_hz, count, np.random.default_rng(2)
    )
    noise = run.network_inverse_psd(verification.LENGTH_S), everything.search
    aligned, precessing = (
        verification.Matcher(bank[precesses(bank) == kind], *noise).precessing_fitting_factors(signals, MODELS[model])
        for kind in (False, True)
    )
    return {"precessing_fitting_factor": np.maximum(aligned, precessing), "precessing_fitting_factor_without": aligned}


def _bank_without(bank: Path, path: Path) -> Path:
    with h5py.File(bank) as whole, h5py.File(path, "w") as file:
        file["templates"] = (templates := whole["templates"][()])[~precesses(templates)]
    return path


def _background(variant: str, args: argparse.Namespace, bank: Path) -> None:
    folder = args.out / CASE.name
    own = bank if variant == "with" else _bank_without(bank, args.out / "aligned-bank.h5")
    words = [*CASE.words(args.out, args.samples), "--bank", str(own), *settings({"bank.precession": "true"})]
    run = volumes.run_kinds(folder / variant, words, ("condition", "prior", "fit", "floor"))
    volumes.kept(folder / f"{variant}.npz", partial(volumes.background, run, keeps_all=False))


def _signals(name: str, args: argparse.Namespace) -> None:
    folder = args.out / CASE.name
    if name in MODELS:
        volumes.kept(folder / f"{name}.npz", partial(fitting_factors, Run.open(args.out / "bank"), name, args.signals))
    else:
        injector = volumes.Injector({variant: Run.open(folder / variant) for variant in VARIANTS})
        volumes.kept(folder / f"inj-{name}.npz", partial(injector.ladders, name, args.injections))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--injections", type=int, default=200, help="in each set")
    parser.add_argument("--signals", type=int, default=1000, help="for the fitting factors of each model")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    bank, folder = volumes.placed_bank(args.out, args.samples, precession=True), args.out / CASE.name
    with ProcessPoolExecutor(args.jobs) as pool:
        list(pool.map(partial(_background, args=args, bank=bank), VARIANTS))
        list(pool.map(partial(_signals, args=args), [*SETS, *MODELS]))
    for model in MODELS:
        print(f"{model}: {describe_precession(dict(np.load(folder / f'{model}.npz')))}")
    with_cones, without = ([Ranked(folder, variant)] for variant in VARIANTS)
    print(f"thresholds: {with_cones[0].thresholds[0]:.2f} with, {without[0].thresholds[0]:.2f} without")
    for name in SETS:
        volume, distance = ratio(with_cones, without, name), ratio(with_cones, without, name, 1 / 3, digits=3)
        print(f"{name:<14} volume {volume}   distance {distance}")


if __name__ == "__main__":
    main()
