"""What the precessing templates gain and cost, with the whole `advanced` bank in the joined real noise."""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import lal
import lalsimulation
import numpy as np

from benchmarks import volumes
from benchmarks.ranking import Ranked, ratio
from benchmarks.resuming import kept_arrays
from benchmarks.validate import settings
from benchmarks.volumes import ALL_NSBH
from grbcoh_jobs.bank import precessing_signals, verification
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.injections.population import is_bright
from grbcoh_jobs.injections.prior import rescuers_shares
from grbcoh_jobs.nodes import prior
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.checks import describe_precession
from grbcoh_jobs.store import paths

CASE = volumes.CASES[0]
# The last is the aligned bank with the prior of the first, which tells the harmonics' gain from the prior's.
VARIANTS = ("with", "without", "weighted")
SETS = {ALL_NSBH: 1000, "nsbh": 200, "nsbh_aligned": 100, "bns": 100}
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


MODELS: dict[str, verification.Waveforms] = {
    precessing_signals.PRECESSING_MODEL: precessing_signals.precessing_waveform,
    "IMRPhenomTP": partial(time_domain_waveform, "IMRPhenomTP"),
}


def fitting_factors(run: Run, model: str, count: int) -> dict[str, np.ndarray]:
    """Of other signals than the bank check's own."""
    bank, everything = run.bank(), run.analysis.settings
    signals = precessing_signals.draw_precessing(
        everything.bank, everything.search.f_low_hz, count, np.random.default_rng(2)
    )
    matchers = verification.matchers_by_kind(bank, run.network_inverse_psd(verification.LENGTH_S), everything.search)
    return verification.precession_losses(matchers, signals, MODELS[model])


def _bank_without(bank: Path, path: Path) -> Path:
    with h5py.File(bank) as whole, h5py.File(path, "w") as file:
        file["templates"] = (templates := whole["templates"][()])[~precesses(templates)]
    return path


def _weigh_for_precession(run: Run, precessing_share: float) -> None:
    """The aligned templates that come nearest to the signals get the weight that precessing ones would."""
    prior.main(run)
    stored, bank, everything = run.files.read_arrays(paths.TEMPLATE_PRIOR), run.bank(), run.analysis.settings
    added, terms = everything.population.precessing_weight * precessing_share, stored["template_terms"]
    shares = rescuers_shares(bank, bank, everything.bank, everything, *run.network_noise())
    terms[bank["id"]] = np.log((np.exp(terms[bank["id"]]) + added * len(bank) * shares) / (1 + added))
    run.files.write_arrays(paths.TEMPLATE_PRIOR, **stored)


def _timed_background(run: Run) -> dict[str, np.ndarray]:
    start_s = time.process_time()
    return volumes.background(run, keeps_all=False) | {"cpu_s": np.array(time.process_time() - start_s)}


def _background(variant: str, args: argparse.Namespace, bank: Path) -> None:
    folder = args.out / CASE.name
    own = bank if variant == "with" else _bank_without(bank, args.out / f"{variant}-bank.h5")
    words = [*CASE.words(args.out, args.samples), "--bank", str(own), *settings({"bank.precession": "true"})]
    if variant == "weighted" and not (folder / variant / paths.FLOOR).exists():
        precessing_share = float(np.mean(precesses(Run.open(args.out / "bank").bank())))
        _weigh_for_precession(volumes.run_kinds(folder / variant, words, ("condition",)), precessing_share)
    run = volumes.run_kinds(folder / variant, words, volumes.PREPARING)
    kept_arrays(folder / f"{variant}.npz", partial(_timed_background, run))


def _signals(name: str, args: argparse.Namespace) -> None:
    folder = args.out / CASE.name
    if name in MODELS:
        kept_arrays(folder / f"{name}.npz", partial(fitting_factors, Run.open(args.out / "bank"), name, args.signals))
    else:
        injector = volumes.Injector({variant: Run.open(folder / variant) for variant in VARIANTS})
        kept_arrays(folder / f"inj-{name}.npz", partial(injector.scans, name, SETS[name]))


def _parts(stored: dict[str, np.ndarray], ns_mass_max: float) -> dict[str, np.ndarray]:
    """Of the set of all NSBH."""
    injections, matches = stored["injections"], stored["without_match"]
    in_plane = injections["spin1"] * np.sin(injections["tilt1_rad"])
    return {
        "that leave a disc": is_bright(injections, ns_mass_max),
        "fifth by spin in the plane": in_plane >= np.quantile(in_plane, 0.8),
        "fifth by aligned match": matches <= np.quantile(matches, 0.2),
        "aligned match below 0.9": matches < 0.9,
    }


def _gain(folder: Path, name: str, chosen: np.ndarray | None = None) -> str:
    """The ceiling is what perfect templates would gain in SNR, if they added no noise and had no Occam factor."""
    stored, counted = np.load(folder / f"inj-{name}.npz"), slice(None) if chosen is None else chosen
    at_snr_1 = ((stored["injections"]["distance_mpc"] * np.linalg.norm(stored["optimal_snr"], axis=1)) ** 3)[counted]
    ceiling = 1 / np.average(stored["without_match"][counted] ** 3, weights=at_snr_1)
    with_cones, without, weighted = ([Ranked(folder, variant, chosen=chosen)] for variant in VARIANTS)
    volume, distance = ratio(with_cones, without, name), ratio(with_cones, without, name, 1 / 3, digits=3)
    return (
        f"{len(at_snr_1):>5} signals   volume {volume}   distance {distance}   "
        f"volume at the same prior {ratio(with_cones, weighted, name)}   ceiling {ceiling:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--samples", type=Path, default=Path("../shared/data"))
    parser.add_argument("--signals", type=int, default=1000, help="for the fitting factors of each model")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    args = parser.parse_args()
    bank, folder = volumes.placed_bank(args.out, args.samples, precession=True), args.out / CASE.name
    with ProcessPoolExecutor(args.jobs) as pool:
        list(pool.map(partial(_background, args=args, bank=bank), VARIANTS))
        list(pool.map(partial(_signals, args=args), [*SETS, *MODELS]))
    for model in MODELS:
        print(f"{model}: {describe_precession(dict(np.load(folder / f'{model}.npz')))}")
    for variant in VARIANTS:
        cpu_min = np.load(folder / f"{variant}.npz")["cpu_s"] / 60
        print(f"{variant}: threshold {Ranked(folder, variant).thresholds[0]:.2f}, background in {cpu_min:.1f} CPU min")
    for name in SETS:
        print(f"{name:<30}{_gain(folder, name)}")
    ns_mass_max = Run.open(args.out / "bank").analysis.settings.bank.ns_mass_max
    for part, chosen in _parts(dict(np.load(folder / f"inj-{ALL_NSBH}.npz")), ns_mass_max).items():
        print(f"  {part:<28}{_gain(folder, ALL_NSBH, chosen)}")


if __name__ == "__main__":
    main()
