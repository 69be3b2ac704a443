"""Searching for injections, each in a private copy of the strain around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.background.slides import touches_veto
from grbcoh_jobs.bank.templates import chirp_masses_of
from grbcoh_jobs.injections.excerpts import OWN_TRIGGER_GAIN, Excerpts, Matched, Signal, window_around
from grbcoh_jobs.injections.expected import found_loud
from grbcoh_jobs.injections.linear import as_levelled, is_clean
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.matches import SignalMatcher
from grbcoh_jobs.search.ranking.contest import Standings
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.search.triggers import Cut, trigger_dtype
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

# Half-width, in log chirp mass, of the templates that are near a 1.4 + 1.4 binary. It grows as chirp time shrinks.
NARROW_HALF_WIDTH = 0.02
NARROW_HALF_WIDTH_MAX = 0.6
FEWEST_TEMPLATES, SHORTLIST = 50, 32
# A signal this loud rings in, and would have to be tested in, many templates; the far ones do not win.
LOUD_SNR = 12
# The odds of so loud a signal grow far slower than its SNR, and bound little. So its shortlist's SNR does: the rest of
# the bank must reach this share of it.
LOUD_SHARE = 0.93
# The whole bank is tried for every injection up to this size. In a larger one it is for the sample, and for one of
# this optimal SNR or more that its shortlist does not find.
MOST_FOR_WHOLE, SURELY_FOUND_SNR = 20_000, 10


def recovery_dtype(detectors: int) -> np.dtype:
    """``trigger`` is the survivor; failing that the loudest that was cut; failing that zeros."""
    flags = [(name, np.bool_) for name in ("vetoed", "gated")]
    return np.dtype([("optimal_snr", np.float32, (detectors,)), *flags, ("trigger", trigger_dtype(detectors))])


def _near_width(chirp_mass: float) -> float:
    return min(NARROW_HALF_WIDTH * (chirp_mass / 1.22) ** (5 / 3), NARROW_HALF_WIDTH_MAX)


@dataclass(frozen=True)
class _Attempt:
    """A signal in its noise, with the result that is still to get a trigger."""

    signal: Signal
    shortlist: np.ndarray
    whitened: list[TimeSeries]
    result: np.void

    @property
    def excerpt(self) -> tuple[list[TimeSeries], Trials]:
        return self.whitened, window_around(self.signal)


class InjectionSearch:
    """Adds a signal to off-source strain, then gates, whitens and searches it as the background was."""

    def __init__(
        self,
        analysis: Analysis,
        search_with: Callable[[SearchSettings], CoherentSearch],
        whiteners: Sequence[Whitener],
        read_strain: Callable[[int, int], list[TimeSeries]],
        bank: GroupedBank,
    ) -> None:
        self._analysis, self._read_strain, self.bank, self.templates = analysis, read_strain, bank, bank.templates
        settings = analysis.settings.search
        self.search = search_with(settings)
        lenient = search_with(settings.model_copy(update={"detectors_above_threshold": 1, "single_threshold": 0}))
        self._without_thresholds = lenient.with_floor(0)
        # To say why an injection left no trigger: each lacks one more of the things that can stand in the way.
        self._lenient = {Cut.FLOOR: self.search.with_floor(0)} if self.search.floor else {}
        if not settings.ranks_by_odds:
            self._lenient[Cut.SINGLE_DETECTOR] = self._without_thresholds
        self.excerpts = Excerpts(analysis, self.search.network, whiteners)
        self._matchers = [*map(SignalMatcher, whiteners)]
        masses = [chirp_masses_of(each.templates) for each in bank.groups]
        self._lightest = np.array(
            [group.templates[np.argmin(own)] for group, own in zip(bank.groups, masses, strict=True)]
        )
        self._log_masses = np.log([(each.min(), each.max()) for each in masses]).T

    def _near_groups(self, injection: np.void) -> np.ndarray:
        """The indices of those with templates near its chirp mass."""
        mass, sizes = float(chirp_masses_of(injection)), np.array([*map(len, self.bank.groups)])
        gaps = np.maximum(self._log_masses[0] - math.log(mass), math.log(mass) - self._log_masses[1])
        order = np.argsort(gaps, kind="stable")
        return np.sort(
            order[(gaps[order] <= _near_width(mass)) | (np.cumsum(sizes[order]) - sizes[order] < FEWEST_TEMPLATES)]
        )

    def near(self, injection: np.void) -> GroupedBank:
        return GroupedBank([self.bank.groups[index] for index in self._near_groups(injection)])

    def matched(self, signal: Signal) -> Matched:
        """With the near templates that match it best, in the detector that hears it loudest; best first."""
        detector, window = int(np.argmax(signal.optimal_snr)), window_around(signal, detectors=1)
        near = self.near(signal.injection)
        shortlist = self._matchers[detector].best(signal.whitened[detector], window, near, SHORTLIST)
        return Matched(signal.between(*self.excerpts.span_gps(signal.injection["gps"], shortlist)), shortlist)

    def signal(self, injection: np.void, approximant: str) -> Signal:
        return self.excerpts.signal(injection, approximant, self._lightest[self._near_groups(injection)])

    def _conditioned(self, signal: Signal, amplitude: float = 1) -> tuple[list[TimeSeries], np.void]:
        result = np.zeros(1, recovery_dtype(len(self._analysis.ifos)))[0]
        noise = self.excerpts.whitened(self._read_strain(*signal.span_gps))
        whitened, result["gated"] = self.excerpts.conditioned(noise, signal, amplitude)
        result["optimal_snr"] = signal.optimal_snr
        return whitened, result

    def is_vetoed(self, injection: np.void) -> bool:
        vetoes = [veto for ifo in self._analysis.ifos for veto in self._analysis.timeline.vetoes.get(ifo, ())]
        return bool(touches_veto(injection["gps"][None], 0, vetoes)[0])

    def _attempt(self, matched: Matched, in_whole_bank: bool) -> _Attempt:
        signal = matched.signal
        whitened, result = self._conditioned(
            self.excerpts.lengthened(signal, self._lightest) if in_whole_bank else signal
        )
        result["vetoed"] = self.is_vetoed(signal.injection)
        return _Attempt(signal, matched.shortlist, whitened, result)

    def _shortlisted(self, attempt: _Attempt) -> Standings:
        bank, optimal_snr = self.bank.only(attempt.shortlist), np.linalg.norm(attempt.signal.optimal_snr)
        return found_loud(self.search, attempt.excerpt, bank, optimal_snr) or self.search.run(*attempt.excerpt, bank)

    def recover_near(self, matched: Matched) -> np.void | None:
        """With its shortlist alone. None where that settles nothing: for a signal that is loud, and not found so."""
        if (attempt := self._attempt(matched, in_whole_bank=False)).result["vetoed"]:
            return attempt.result
        trigger, optimal_snr = self._shortlisted(attempt).best(0), math.hypot(*matched.signal.optimal_snr)
        is_own = self._is_own(attempt, trigger)
        if optimal_snr >= SURELY_FOUND_SNR and (trigger["cut"] or not is_own):
            return None
        attempt.result["trigger"] = trigger if is_own else self._why_missed(attempt)
        return attempt.result

    def recover_together(self, signals: Sequence[Matched]) -> np.ndarray:
        """With the whole bank. Each result is as it would be alone, but the signals share the bank's filters."""
        attempts = [self._attempt(matched, in_whole_bank=True) for matched in signals]
        searched = [each for each in attempts if not each.result["vetoed"]]
        for attempt, trigger in zip(searched, self._in_whole_bank(searched) if searched else (), strict=True):
            attempt.result["trigger"] = trigger if trigger["coherent_snr"] else self._why_missed(attempt)
        return np.array([each.result for each in attempts])

    def _in_whole_bank(self, attempts: Sequence[_Attempt]) -> Iterator[np.void]:
        """The shortlists go first to raise the thresholds, so that a loud signal is not tested in every template."""
        short, standings = [*map(self._shortlisted, attempts)], Standings(len(attempts), len(self._analysis.ifos))
        standings.loudest[:] = [each.loudest[0] for each in short]
        if self.search.settings.ranks_by_odds:
            is_loud = standings.loudest["statistic"] >= LOUD_SNR
            standings.least_snr[is_loud] = LOUD_SHARE * standings.loudest["lead_snr"][is_loud]
        self.search.run_together([each.excerpt for each in attempts], self.bank, standings)
        for row, (attempt, shortlisted) in enumerate(zip(attempts, short, strict=True)):
            # The bank's best may be the noise's own, and hide the signal's.
            own = (each for each in (standings.best(row), shortlisted.best(0)) if self._is_own(attempt, each))
            yield next(own, attempt.result["trigger"])

    def _without_signal(self, attempt: _Attempt) -> list[TimeSeries]:
        signal = attempt.signal.between(attempt.whitened[0].start_gps, attempt.whitened[0].end_gps)
        if not all(map(is_clean, attempt.whitened)):
            return self._conditioned(signal, amplitude=0)[0]
        noise = [as_levelled(self.excerpts.within_data(signal, n, -1), each) for n, each in enumerate(attempt.whitened)]
        for series, summed in zip(noise, attempt.whitened, strict=True):
            series.add(summed)
        return noise

    def _is_own(self, attempt: _Attempt, trigger: np.void) -> bool:
        """A large bank finds something in much of the noise alone. Such a trigger is there without the signal too."""
        snr = float(trigger["coherent_snr"])
        if snr == 0 or min(snr, math.hypot(*attempt.signal.optimal_snr)) >= LOUD_SNR:
            return snr > 0
        template = self.bank.only(np.array([trigger["template"]], [("id", int)]))
        without = self._without_thresholds.run(self._without_signal(attempt), window_around(attempt.signal), template)
        return snr > OWN_TRIGGER_GAIN * float(without.best(0)["coherent_snr"])

    def _why_missed(self, attempt: _Attempt) -> np.void:
        for cut, search in self._lenient.items():
            trigger = search.run(*attempt.excerpt, self.bank.only(attempt.shortlist)).best(0)
            if trigger["coherent_snr"] and self._is_own(attempt, trigger):
                trigger["cut"] = trigger["cut"] if cut is Cut.FLOOR and trigger["cut"] else cut
                return trigger
        return attempt.result["trigger"]
