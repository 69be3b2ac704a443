"""Searching for injections, each in a private copy of the strain around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grbcoh_jobs.background.slides import touches_veto
from grbcoh_jobs.bank.templates import chirp_masses_of
from grbcoh_jobs.injections.excerpts import OWN_TRIGGER_GAIN, Excerpts, Matched, Signal, window_around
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


def recovery_dtype(detectors: int) -> np.dtype:
    """``trigger`` is the survivor; failing that the loudest that was cut; failing that zeros."""
    flags = [(name, np.bool_) for name in ("vetoed", "gated")]
    return np.dtype([("optimal_snr", np.float32, (detectors,)), *flags, ("trigger", trigger_dtype(detectors))])


def templates_near(injection: np.void, bank: np.ndarray) -> np.ndarray:
    """The templates near an injection's chirp mass, nearest first."""
    mass = float(chirp_masses_of(injection))
    distance = np.abs(np.log(chirp_masses_of(bank) / mass))
    half_width = min(NARROW_HALF_WIDTH * (mass / 1.22) ** (5 / 3), NARROW_HALF_WIDTH_MAX)
    fewest = min(FEWEST_TEMPLATES, len(bank))
    near = np.flatnonzero(distance <= max(half_width, np.partition(distance, fewest - 1)[fewest - 1]))
    return bank.take(near[np.argsort(distance[near], kind="stable")[: max(fewest, np.sum(distance <= half_width))]])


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
        bank: np.ndarray,
        read_grouped: Callable[[], GroupedBank] | None = None,
    ) -> None:
        self._read_grouped = read_grouped
        self._analysis, self._read_strain, self.templates = analysis, read_strain, bank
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
        self._lightest = bank[[np.argmin(chirp_masses_of(bank))]]

    @cached_property
    def bank(self) -> GroupedBank:
        return self._read_grouped() if self._read_grouped else self.search.grouped(self.templates)

    def matched(self, signal: Signal) -> Matched:
        """With the near templates that match it best, in the detector that hears it loudest; best first."""
        detector, near = int(np.argmax(signal.optimal_snr)), self.bank.only(signal.templates)
        window = window_around(signal, detectors=1)
        return Matched(signal, self._matchers[detector].best(signal.whitened[detector], window, near, SHORTLIST))

    def signal(self, injection: np.void, approximant: str) -> Signal:
        return self.excerpts.signal(injection, approximant, templates_near(injection, self.templates))

    def _conditioned(self, signal: Signal, amplitude: float = 1) -> tuple[list[TimeSeries], np.void]:
        result = np.zeros(1, recovery_dtype(len(self._analysis.ifos)))[0]
        noise = self.excerpts.whitened(self._read_strain(*signal.span_gps))
        whitened, result["gated"] = self.excerpts.conditioned(noise, signal, amplitude)
        result["optimal_snr"] = signal.optimal_snr
        return whitened, result

    def conditioned(self, injection: np.void, approximant: str, templates: np.ndarray) -> list[TimeSeries]:
        """Whitened strain around an injection."""
        return self._conditioned(self.excerpts.signal(injection, approximant, templates))[0]

    def recover_together(self, signals: Sequence[Matched]) -> np.ndarray:
        """Each result is as it would be alone, but the signals share the bank's filters."""
        analysis, attempts = self._analysis, []
        vetoes = [veto for ifo in analysis.ifos for veto in analysis.timeline.vetoes.get(ifo, ())]
        for matched in signals:
            signal = matched.signal
            whitened, result = self._conditioned(self.excerpts.lengthened(signal, self._lightest))
            result["vetoed"] = touches_veto(np.array([signal.injection["gps"]]), 0, vetoes)[0]
            attempts.append(_Attempt(signal, matched.shortlist, whitened, result))
        searched = [each for each in attempts if not each.result["vetoed"]]
        for attempt, trigger in zip(searched, self._in_whole_bank(searched) if searched else (), strict=True):
            attempt.result["trigger"] = trigger if trigger["coherent_snr"] else self._why_missed(attempt)
        return np.array([each.result for each in attempts])

    def _in_whole_bank(self, attempts: Sequence[_Attempt]) -> Iterator[np.void]:
        """The shortlists go first to raise the thresholds, so that a loud signal is not tested in every template."""
        short = [self.search.run(*each.excerpt, self.bank.only(each.shortlist)) for each in attempts]
        standings = Standings(len(attempts), len(self._analysis.ifos))
        standings.loudest[:] = [each.loudest[0] for each in short]
        if self.search.settings.ranks_by_odds:
            is_loud = standings.loudest["statistic"] >= LOUD_SNR
            standings.least_snr[is_loud] = LOUD_SHARE * standings.loudest["lead_snr"][is_loud]
        self.search.run_together([each.excerpt for each in attempts], self.bank, standings)
        for row, (attempt, shortlisted) in enumerate(zip(attempts, short, strict=True)):
            # The bank's best may be the noise's own, and hide the signal's.
            own = (each for each in (standings.best(row), shortlisted.best(0)) if self._is_own(attempt, each))
            yield next(own, attempt.result["trigger"])

    def _is_own(self, attempt: _Attempt, trigger: np.void) -> bool:
        """A large bank finds something in much of the noise alone. Such a trigger is there without the signal too."""
        snr = float(trigger["coherent_snr"])
        if snr == 0 or min(snr, math.hypot(*attempt.signal.optimal_snr)) >= LOUD_SNR:
            return snr > 0
        template = self.templates[self.templates["id"] == trigger["template"]]
        noise, _ = self._conditioned(self.excerpts.lengthened(attempt.signal, template), amplitude=0)
        without = self._without_thresholds.run(noise, window_around(attempt.signal), self.bank.only(template))
        return snr > OWN_TRIGGER_GAIN * float(without.best(0)["coherent_snr"])

    def _why_missed(self, attempt: _Attempt) -> np.void:
        for cut, search in self._lenient.items():
            trigger = search.run(*attempt.excerpt, self.bank.only(attempt.shortlist)).best(0)
            if trigger["coherent_snr"] and self._is_own(attempt, trigger):
                trigger["cut"] = trigger["cut"] if cut is Cut.FLOOR and trigger["cut"] else cut
                return trigger
        return attempt.result["trigger"]
