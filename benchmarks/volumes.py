"""Measures what the rankings' sensitive volumes rest on: each one's background, and the same signals in each.

Every step keeps its result in the case's folder, so an interrupted measurement goes on where it stopped.
"""

from __future__ import annotations

import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.peers import PROGRAMS
from benchmarks.validate import settings
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.background.slides import off_source_trials, slid_trials, trial_starts_gps
from grbcoh_jobs.bank.precessing_signals import draw_precessing
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.injections.cosmology import redshifted
from grbcoh_jobs.injections.excerpts import Matched, window_around
from grbcoh_jobs.injections.population import draw_binaries, inspiral_snrs, is_bright, with_redshift_mpc
from grbcoh_jobs.nodes.inject import injection_search
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import Bank, CoherentSearch
from grbcoh_jobs.search.ranking.by_odds import OddsRanking
from grbcoh_jobs.search.ranking.contest import Contest, Ranking
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.settings import InjectionSet
from grbcoh_jobs.store import paths
from grbcoh_jobs.strain.series import TimeSeries

JOINED_GPS = 1245000000
# H1 and L1 hear the first place equally well, which is where a two-detector threshold costs least. The others stand
# for the thirds of the sky, by V1's antenna response over L1's: 0.5, 1.0 and 1.9, each with L1's median for that ratio.
EQUAL_PLACE_DEG, THIRDS_DEG = (0, 0), {"low": (94, 11), "mid": (16, 6), "high": (38, -25)}
# The median statistical error of GBM's short bursts.
GBM_ERROR_DEG = 10
VARIANTS = {
    "odds": [],
    "cleaned": settings({"search.ranking": "reweighted_snr", "conditioning.fit_glitches": "true"}),
    "plain": settings({"search.ranking": "reweighted_snr"}),
}
# Optimal network SNRs. A distance scan ends where a statistic can no longer reach a threshold, or is safely above all.
STEP_SNRS = np.concatenate([np.geomspace(4, 12, 13), [13.5, 16, 19, 23, 28, 36, 48, 64]])
FIRST_STEP, QUIET_STATISTIC, SAFE_STATISTIC, DRAWN_SNR, MATCHED_SNR = 7, 6.7, 9.0, 9, 12
PREPARING = ("condition", "split", "prior", "fit", "floor")
# The bank check's precessing signals, whether or not they leave a disc.
ALL_NSBH = "nsbh_all"
# Parts of the bank's region: ranges of the two masses, and of the first's spin.
PARTS: dict[str, tuple[tuple[float, float], ...]] = {
    "1 to 1.1 + 1": ((1, 1.1), (1, 1.05), (-0.05, 0.05)),
    "2 to 2.8 + 1 to 2": ((2, 2.8), (1, 2), (-0.05, 0.05)),
    "2.8 + 2.8": ((2.6, 2.8), (2.4, 2.8), (-0.05, 0.05)),
} | {
    f"{first[0]} to {first[1]} + {second[0]} to {second[1]}, spin {sign}": (first, second, spins)
    for first, second, (sign, spins) in product(
        [(3.6, 10), (10, 25)], [(1, 2), (2, 3.6)], [("down", (-0.998, -0.3)), ("up", (0.3, 0.998))]
    )
}


def burst_words(folder: Path, place_deg: tuple[float, float], gps: float = JOINED_GPS) -> list[str]:
    """Only a table can give a burst GBM's core and tail."""
    folder.mkdir(parents=True, exist_ok=True)
    row = ",".join(map(str, ("made-up", gps, *place_deg, GBM_ERROR_DEG, "GBM")))
    (folder / "burst.csv").write_text(f"name,gps,ra,dec,error,error_meaning\n{row}\n")
    return ["--preset", "advanced", "--catalog", str(folder / "burst.csv"), "--grb", "made-up"]


def joined_files(samples: Path, ifos: Sequence[str]) -> list[str]:
    return [str(next((samples.absolute() / "joined-noise").rglob(f"?-{ifo}_*.hdf5"))) for ifo in ifos]


@dataclass(frozen=True)
class Case:
    """In the joined real noise, on a GBM patch."""

    name: str
    ifos: tuple[str, str]
    place_deg: tuple[float, float]

    @property
    def is_in_full(self) -> bool:
        """With the parts of the bank, and with what the cleaning of glitches gains by itself."""
        return "H1" in self.ifos

    @property
    def variants(self) -> list[str]:
        return [*VARIANTS] if self.is_in_full else ["odds", "plain"]

    def words(self, out: Path, samples: Path) -> list[str]:
        whole = settings({"slides.staged": "false", "services.cache_folder": out.absolute() / "cache"})
        return [*burst_words(out / self.name, self.place_deg), "--strain", *joined_files(samples, self.ifos), *whole]


CASES = [Case("real-H1L1-patch", ("H1", "L1"), EQUAL_PLACE_DEG)]
CASES += [Case(f"real-L1V1-{third}", ("L1", "V1"), place_deg) for third, place_deg in THIRDS_DEG.items()]


def run_kinds(folder: Path, words: Sequence[str], kinds: Sequence[str]) -> Run:
    if not folder.exists():
        subprocess.run([PROGRAMS / "grbcoh-plan", "--out", folder, *words], check=True, stdout=subprocess.DEVNULL)
    for node in RunFolder.open(folder).unfinished_nodes():
        if node.kind in kinds:
            subprocess.run(
                [PROGRAMS / "grbcoh-job", *node.arguments], check=True, cwd=folder, stdout=subprocess.DEVNULL
            )
    return Run.open(folder)


class _KeepingAll(OddsRanking):
    """Tests every trigger that passes the prefilter, so that the ranking can be done again without a term."""

    def __init__(self, search: _SearchKeepingAll) -> None:
        super().__init__(search.settings, search.odds)
        self.found = search.found

    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        return np.zeros(len(statistic))

    def enter(self, contest: Contest) -> None:
        settings, tests, every = self._settings, contest.tests, np.arange(len(contest.triggers))
        contest.standings.floor = 0
        self._bound(contest)
        self._settle(contest, every)
        self._passing(contest, every, Cut.AUTOCORRELATION, "auto_chisq", tests.autocorrelation, settings.auto_cut)
        self._passing(contest, every, Cut.TEMPLATE_BANK, "bank_chisq", tests.template_bank, settings.bank_cut)
        passed = contest.triggers["cut"] == Cut.NONE
        self.found.append((contest.peaks.rows[passed], contest.triggers[passed]))


class _SearchKeepingAll(CoherentSearch):
    def __init__(self, search: CoherentSearch) -> None:
        vars(self).update(vars(search))
        self.found: list[tuple[np.ndarray, np.ndarray]] = []

    def _ranking(self) -> Ranking:
        return _KeepingAll(self) if self.settings.ranks_by_odds else super()._ranking()

    def triggers(self, whitened: list[TimeSeries], trials: Trials, bank: Bank) -> tuple[np.ndarray, np.ndarray]:
        """The rows and records of all that survive; or of the loudest in each row, if they are not ranked by odds."""
        self.found.clear()
        loudest = self.run_together([(whitened, trials)], bank).loudest
        filled = np.flatnonzero(loudest["statistic"])
        rows, triggers = zip((filled, loudest[filled]), *self.found, strict=True)
        return np.concatenate(rows), np.concatenate(triggers)


def background(run: Run, keeps_all: bool = True) -> dict[str, np.ndarray]:
    analysis, timeline, bank = run.analysis, run.analysis.timeline, run.bank()
    search = run.search(spread_sample(bank, analysis.settings.search.bank_chisq_templates), analysis.settings.search)
    sources = slid_trials(timeline, analysis.ifos, analysis.settings.slides).sources
    trials = Trials(timeline.first_trial_gps, timeline.trial_s, timeline.trials_with_data, sources)
    whitened = run.off_source_whitened(timeline.start_gps, timeline.end_gps)
    if not keeps_all:
        loudest = search.run(whitened, trials, bank).loudest
        return {"sources": sources, "rows": np.arange(len(sources)), "triggers": loudest}
    rows, triggers = _SearchKeepingAll(search).triggers(whitened, trials, bank)
    return {"sources": sources, "rows": rows, "triggers": triggers}


def draw(run: Run, name: str, count: int, redshifts: bool = True) -> tuple[np.ndarray, str]:
    """One of the run's sets, redshifted for about its reach; or a part of the bank. With the waveform's name."""
    everything, timeline, rng = run.analysis.settings, run.analysis.timeline, np.random.default_rng([*name.encode()])
    of_set = everything.injections.sets.get(name) or InjectionSet(aligned_spins=True, approximant="IMRPhenomXAS")
    of_set = everything.injections.sets["nsbh"] if name == ALL_NSBH else of_set
    drawn = draw_binaries(of_set, run.files.read_arrays(paths.SKY)["samples"], 20_000, rng)
    drawn["gps"] = rng.choice(trial_starts_gps(timeline)[off_source_trials(timeline)], len(drawn))
    drawn["gps"] += rng.uniform(0, timeline.trial_s, len(drawn))
    if name in PARTS:
        drawn["mass1"], drawn["mass2"], spin = (rng.uniform(low, high, len(drawn)) for low, high in PARTS[name])
        drawn["spin1"], drawn["tilt1_rad"], drawn["spin2"] = np.abs(spin), np.where(spin < 0, np.pi, 0), 0
        return drawn[:count], of_set.approximant
    if name == ALL_NSBH:
        bodies, drawn = draw_precessing(everything.bank, everything.search.f_low_hz, count, rng), drawn[:count]
        spins = bodies["twin"]["spin1z"] + 1j * bodies["in_plane_spin"]
        drawn["mass1"], drawn["mass2"], drawn["spin2"] = bodies["twin"]["mass1"], bodies["twin"]["mass2"], 0
        drawn["spin1"], drawn["tilt1_rad"] = np.abs(spins), np.angle(spins)
        return drawn, of_set.approximant
    drawn = (drawn[is_bright(drawn, everything.bank.ns_mass_max)] if of_set.em_bright else drawn)[:count]
    if not redshifts:
        return drawn, of_set.approximant
    reach_mpc = np.linalg.norm(inspiral_snrs(drawn, run.network, run.whiteners, everything.search), axis=1) / DRAWN_SNR
    cosmology = everything.injections.cosmology
    return redshifted(drawn, [with_redshift_mpc(each, cosmology) for each in reach_mpc], cosmology), of_set.approximant


def _scan(triggers_at: Callable[[float], np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Each distance step's triggers. Those beyond the last one inwards are like it."""
    for step in range(FIRST_STEP - 1, -1, -1):
        yield step, (triggers := triggers_at(STEP_SNRS[step]))
        if triggers["statistic"].max(initial=0) < QUIET_STATISTIC and triggers["coherent_snr"].max(initial=0) < 7.2:
            break
    is_safe = False
    for step in range(FIRST_STEP, len(STEP_SNRS)):
        triggers = triggers if is_safe else triggers_at(STEP_SNRS[step])
        is_safe = triggers["statistic"].max(initial=0) > SAFE_STATISTIC
        yield step, triggers


class Injector:
    """The runs have the same data, so they share each signal; and its best templates, where they have the same bank."""

    def __init__(self, runs: dict[str, Run]) -> None:
        self._runs, self._searches = runs, {name: injection_search(run) for name, run in runs.items()}
        self._keeping = {name: _SearchKeepingAll(each.search) for name, each in self._searches.items()}
        self._first = next(iter(self._searches.values()))
        by_size = {len(each.templates): each for each in reversed(self._searches.values())}
        self._matching = {name: by_size[len(each.templates)] for name, each in self._searches.items()}

    def _triggers(self, variant: str, matched: Matched, noise: list, snr: float) -> np.ndarray:
        search, signal = self._searches[variant], matched.signal
        whitened, _ = search.excerpts.conditioned(noise, signal, snr / np.linalg.norm(signal.optimal_snr))
        shortlist = self._matching[variant].bank.only(matched.shortlist)
        return self._keeping[variant].triggers(whitened, window_around(signal), shortlist)[1]

    def _fitting_factor(self, variant: str, matched: Matched) -> float:
        """The share of its optimal SNR that the search gets from the signal without noise; 0 if it finds nothing."""
        signal, shortlist = matched.signal, self._matching[variant].bank.only(matched.shortlist)
        scale = MATCHED_SNR / float(np.linalg.norm(signal.optimal_snr))
        alone = [each.with_samples(scale * each.samples) for each in signal.whitened]
        triggers = self._keeping[variant].triggers(alone, window_around(signal), shortlist)[1]
        return float(triggers["coherent_snr"].max(initial=0)) / MATCHED_SNR

    def scans(self, name: str, count: int) -> dict[str, np.ndarray]:
        """For each variant the triggers, and their ``rows``: one for each injection and distance step."""
        run, snrs, fitting_factors = next(iter(self._runs.values())), [], []
        found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {variant: [] for variant in self._runs}
        injections, approximant = draw(run, name, count)
        for index, injection in enumerate(injections):
            signal = self._first.signal(injection, approximant)
            matched = {each: each.matched(signal) for each in set(self._matching.values())}
            noise = self._first.excerpts.whitened(run.off_source_series("strain", *signal.span_gps))
            snrs.append(signal.optimal_snr)
            fitting_factors.append([self._fitting_factor(each, matched[self._matching[each]]) for each in self._runs])
            for variant, of_variant in found.items():
                scan = _scan(partial(self._triggers, variant, matched[self._matching[variant]], noise))
                of_variant += [(np.full(len(each), index * len(STEP_SNRS) + step), each) for step, each in scan]
        arrays = {"injections": injections, "optimal_snr": np.array(snrs)}
        arrays |= zip((f"{variant}_match" for variant in self._runs), np.transpose(fitting_factors), strict=True)
        for variant, of_variant in found.items():
            arrays[f"{variant}_rows"], arrays[f"{variant}_triggers"] = map(
                np.concatenate, zip(*of_variant, strict=True)
            )
        return arrays


def prepared(case: Case, out: Path, samples: Path, bank: Path, variant: str) -> Run:
    words = [*case.words(out, samples), "--bank", str(bank), *VARIANTS[variant]]
    return run_kinds(out / case.name / variant, words, PREPARING)


def placed_bank(out: Path, samples: Path, precession: bool = False) -> Path:
    """All cases share the first's."""
    words = [*CASES[0].words(out, samples), *settings({"bank.precession": str(precession).lower()})]
    run_kinds(out / "bank", words, ("bank", "split"))
    return out / "bank" / paths.PLACED_BANK
