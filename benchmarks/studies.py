"""Checks of our own methods: how often the p-value's intervals cover, and what a bank's spins gain."""

from __future__ import annotations

import argparse
import io
import shutil
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from pathlib import Path

import h5py
import numpy as np

from benchmarks.validate import settings
from grbcoh import cli
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.background.significance import significance
from grbcoh_jobs.injections.efficiency import surviving_statistic
from grbcoh_jobs.nodes.inject import injection_search
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths

# All that injections need.
PREPARATION = ("condition", "bank", "split", "reuse", "prior", "fit", "floor", "draw")
REALISATIONS = 150
# About the loudest short-slide trial of the paper's search.
FOUND_SNR = 7.5


def run_planned(folder: Path, kinds: tuple[str, ...]) -> Run:
    """Run some kinds of node in this process, but for those of stages that are not needed."""
    with redirect_stdout(io.StringIO()), chdir(folder):
        for node in (run := RunFolder.open(Path())).graph.nodes:
            is_needed = node.kind in kinds and (not node.only_if or run.deepens_at(node.only_if))
            if is_needed and job_cli.main(node.arguments):
                raise RuntimeError(f"the run in {folder} failed")
    return Run.open(folder)


def run_nodes(folder: Path, kinds: tuple[str, ...], words: list[str]) -> Run:
    """The same, planned afresh."""
    shutil.rmtree(folder, ignore_errors=True)
    with redirect_stdout(io.StringIO()):
        if cli.main(["plan", "--grb", "100928A", "--out", str(folder), *words]):
            raise RuntimeError(f"planning {folder} failed")
    return run_planned(folder, kinds)


def lend(lender: Run, borrower: Run, name: str) -> None:
    """A file that would come out the same, or as good as."""
    if name.endswith(".json"):
        borrower.files.write_json(name, lender.files.read_json(name) | borrower.files.stamp)
    else:
        borrower.files.write_arrays(name, **lender.files.read_arrays(name))


def interval_coverage(out: Path, glitches_per_hour: int) -> str:
    """The true rate is that of all realisations together."""
    folder = out / f"coverage-{glitches_per_hour}"
    with h5py.File(folder.with_suffix(".hdf"), "w") as bank:
        bank.update(mass1=[6.0, 18.0], mass2=[2.0, 3.0])
    words = [
        "--bank",
        str(folder.with_suffix(".hdf")),
        "--bank-chunks",
        "1",
        "--injections",
        "0",
        "--slides-per-job",
        "all",
    ]
    words += settings({"data.span_s": 400, "data.buffer_trials": 2, "slides.short": 20})
    words += settings({"search.coherent_threshold": 5, "search.single_threshold": 3})
    words += settings({"simulation.glitches_per_hour": glitches_per_hour, "simulation.glitch_snr_max": 30})
    backgrounds = []
    for seed in range(REALISATIONS):
        run = run_nodes(
            folder, ("condition", "split", "search", "merge", "background"), words + settings({"simulation.seed": seed})
        )
        stored = run.files.read_arrays(paths.BACKGROUND_TRIALS)
        backgrounds.append((stored["trial_statistic"], stored["sources"]))
    pooled, lines = np.concatenate([statistic for statistic, _ in backgrounds]), []
    for wanted in 0.03, 0.01, 0.002:
        threshold = max(float(np.quantile(pooled, 1 - wanted)), 5.0)
        truth, results = np.mean(pooled >= threshold), [significance(threshold, *each, 21) for each in backgrounds]
        intervals = np.array([(result.p_interval_jeffreys, result.p_interval_correlated) for result in results])
        jeffreys, correlated = np.mean((intervals[..., 0] <= truth) & (truth <= intervals[..., 1]), axis=0)
        lines.append(
            f"{glitches_per_hour} glitches an hour, {results[0].trials} trials, true rate "
            f"{truth:.2g}: Jeffreys covers {jeffreys:.0%}, the correlated interval {correlated:.0%}"
        )
    return "\n".join(lines)


def spinning_bank_gain(out: Path) -> str:
    """The same aligned NSBH injections, in O3 noise, against a bank with spins and one without."""
    limits = {"mass1_min": 9, "mass1_max": 11, "mass2_min": 1.35, "mass2_max": 1.45}
    shared = {f"bank.{name}": value for name, value in limits.items()} | {
        "data.span_s": 600,
        "simulation.observing_run": "O3",
        "injections.cosmology": "none",
        "injections.sets.nsbh_aligned.em_bright": "false",
    }
    shared |= {
        "injections.sets.nsbh_aligned.primary": "{mass_sigma=1, mass_min=9, mass_max=11}",
        "injections.sets.nsbh_aligned.count": 40,
    }
    shared |= {
        "injections.sets.nsbh_aligned.secondary": "{mass_sigma=0.05, mass_min=1.35, mass_max=1.45, spin_max=0.05}"
    }
    lines = []
    for name, spin in ("spinning", 0.998), ("non-spinning", 0):
        words = [
            "--preset",
            "advanced",
            "--ifos",
            "H1",
            "L1",
            *settings(
                shared | {"search.ranking": "reweighted_snr", "bank.bh_spin_max": spin, "bank.ns_spin_max": spin / 20}
            ),
        ]
        run = run_nodes(out / name, (*PREPARATION, "verify"), [*words, *settings({"bank.verify_precessing": 0})])
        search, drawn = (
            injection_search(run),
            run.files.read_arrays(paths.drawn_injections("nsbh_aligned", 0))["injections"],
        )
        drawn["distance_mpc"] = np.geomspace(100, 400, len(drawn))
        recovered = search.recover_together([search.matched(search.signal(each, "IMRPhenomXAS")) for each in drawn])
        statistic, optimal = surviving_statistic(recovered), np.linalg.norm(recovered["optimal_snr"], axis=1)
        matches, loud = run.files.read_arrays(paths.BANK_CHECK)["fitting_factor"], optimal > 10
        lines.append(
            f"{name}, {len(run.bank())} templates, "
            f"{np.mean(matches > 0.97):.1%} of {len(matches)} of its own signals above 0.97: "
            f"{np.sum(statistic[loud] > FOUND_SNR)} of {loud.sum()} with optimal SNR above 10 found, "
            f"median re-weighted over optimal SNR {np.median(statistic[loud] / optimal[loud]):.2f}"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out.absolute()
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(2) as pool:
        studies = [pool.submit(interval_coverage, out, rate) for rate in (0, 120)]
        studies.append(pool.submit(spinning_bank_gain, out))
        for study in studies:
            print(study.result(), flush=True)


if __name__ == "__main__":
    main()
