"""Automatic checks of a run. Only `on_source_noise` looks at the on-source, and it needs an open box."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr, bdtrc

from grbcoh_jobs.background.depth import FEWEST_DOMINATING, LOUDEST_TRIALS, dominant_stretches
from grbcoh_jobs.background.slides import off_source_trials, usable_trials
from grbcoh_jobs.background.stopping import PRECISION
from grbcoh_jobs.injections.efficiency import surviving_statistic
from grbcoh_jobs.report.wording import counted, set_title
from grbcoh_jobs.settings import BankSettings
from grbcoh_jobs.store.analysis import Analysis

WARNING_PROBABILITY = 0.01
COMPARED_RATE = 0.02
LOUD_SNR, MISSED_SHARE = 15, 0.01
GATED_SHARE, VETOED_SHARE = 0.01, 0.05
# No noise is quite the model's. Signals that then fall just short of the match cost under a hundredth of the volume.
UNCOVERED_SHARES = {"measured": 0.01, "model": 0.05}
ENOUGH_TRIALS = 1000
SHORT_PATH_ERROR, SHORT_PATH_APART = 0.01, 0.03
# Where three trials in four hold a trigger, half of so many are empty once in 400 times.
FEWEST_FOR_FLOOR = 30
# The level and the reach may be off by this share and by so many of their sampling errors, in quadrature.
UNLIKE_SHARE, SAMPLING_ERRORS = 0.1, 3
# Steady noise is not this loud for seconds, and the gate of one short glitch does not take this long.
LOUD_LEVEL, LONG_GATE_S = 1.5, 1.0
TRIALS, LOUDEST, FLOOR = (f"background.html#{anchor}" for anchor in ("trials", "loudest-trials", "floor"))
LOUD, SHORT_PATH = "injections.html#loud-injections", "injections.html#short-path"
SEGMENTS, BANK, NOISE = "data.html#segments-and-noise", "data.html#bank", "open-box.html#noise"


@dataclass(frozen=True)
class Check:
    """``evidence`` links to what it rests on. A check that could not be made has not passed."""

    title: str
    evidence: str
    passed: bool
    finding: str
    was_made: bool = True

    @classmethod
    def not_made(cls, title: str, evidence: str, reason: str) -> Check:
        return cls(title, evidence, False, f"Not checked: {reason}.", was_made=False)


def zero_lag_against_slides(background: Mapping[str, np.ndarray]) -> Check:
    """Compares the count of loud zero-lag trials, and the loudest one, with what the slid trials predict."""
    title, is_slid = "Zero lag agrees with the slides", background["long_slide"] + background["short_slide"] > 0
    unslid, slid = background["ranking_statistic"][~is_slid], background["ranking_statistic"][is_slid]
    if not len(unslid) or not slid.any():
        return Check.not_made(title, TRIALS, "there are no slid triggers, or no zero-lag trials")
    threshold = max(np.quantile(slid, 1 - COMPARED_RATE), slid[slid > 0].min())
    rate, seen = np.mean(slid >= threshold), int(np.sum(unslid >= threshold))
    count_chance = 2 * min(bdtr(seen, len(unslid), rate), bdtrc(seen - 1, len(unslid), rate))
    loudest_chance = 1 - (1 - np.mean(slid >= unslid.max())) ** len(unslid)
    # Topping all slides is common when they are few; then it counts only by a margin that noise does not give.
    stands_out = loudest_chance < WARNING_PROBABILITY and (
        len(unslid) / len(slid) < WARNING_PROBABILITY or unslid.max() > slid.max() + 1
    )
    loudest = f"The loudest is {unslid.max():.2f}, against" if unslid.any() else "None has a trigger; the loudest is"
    finding = (
        f"{counted(seen, 'zero-lag trial')} {'reaches' if seen == 1 else 'reach'} {threshold:.2f}, where the slides "
        f"predict {rate * len(unslid):.1f}. {loudest} {slid.max():.2f} in the slides."
    )
    return Check(title, TRIALS, bool(count_chance >= WARNING_PROBABILITY and not stands_out), finding)


def no_stretch_dominates(analysis: Analysis, background: Mapping[str, np.ndarray]) -> Check:
    """A lone peak that Gaussian noise can give is named too, but passes."""
    title, triggers = "No short stretch dominates the loudest trials", background["triggers"]
    if (filled := int(np.count_nonzero(triggers["statistic"]))) < FEWEST_DOMINATING:
        few = f"only {counted(filled, 'trial')} {'holds' if filled == 1 else 'hold'}" if filled else "no trial holds"
        return Check.not_made(title, LOUDEST, f"{few} a trigger")
    stretches = dominant_stretches(triggers, background["sources"], analysis.ifos, analysis.timeline.trial_s)
    findings = []
    for each in stretches:
        kind = " It is one peak that Gaussian noise can give, seen again in each slide." if each.is_one_peak else ""
        findings.append(
            f"{each.ifo} from GPS {each.start_gps} to {each.end_gps} gives {each.trials} of the {each.of_loudest} "
            f'loudest trials.{kind} The line "{each.veto_line}" in a file for --vetoes would remove it.'
        )
    if not findings:
        which = (
            f"The {LOUDEST_TRIALS} loudest trials"
            if filled >= LOUDEST_TRIALS
            else f"The {filled} trials that hold a trigger"
        )
        return Check(title, LOUDEST, True, f"{which} are spread over the span.")
    caution = "Veto only for a cause that would have vetoed the on-source too, or p-values come out too small."
    return Check(title, LOUDEST, all(each.is_one_peak for each in stretches), " ".join([*findings, caution]))


def loud_and_missed(recovered: np.ndarray) -> tuple[int, int]:
    is_loud = np.linalg.norm(recovered["optimal_snr"], axis=1) >= LOUD_SNR
    statistic = surviving_statistic(recovered[is_loud & ~recovered["vetoed"]])
    return len(statistic), int(np.sum(statistic == 0))


def loud_injections(recovered: np.ndarray) -> Check:
    title, (loud, missed) = "Loud injections are found", loud_and_missed(recovered)
    if not loud:
        return Check.not_made(title, LOUD, f"no injection has an optimal SNR of {LOUD_SNR} or more")
    finding = f"The search finds {loud - missed} of the {loud} with an optimal SNR from {LOUD_SNR}."
    return Check(title, LOUD, missed <= MISSED_SHARE * loud, finding)


def lost_time(analysis: Analysis, gated_gps: Mapping[str, np.ndarray]) -> Check:
    """``gated_gps`` has the start and end of each detector's off-source gates."""
    timeline = analysis.timeline
    lost_s, gates = max((float(np.diff(spans).sum()), len(spans)) for spans in gated_gps.values())
    gated, trials = lost_s / timeline.span_s, int(off_source_trials(timeline).sum())
    vetoed = (trials - usable_trials(timeline, analysis.ifos).all(axis=0).sum()) / max(trials, 1)
    of_gates = f"The most gated detector has {counted(gates, 'gate')}: {lost_s:.3g} s, {gated:.2%} of its time."
    finding = f"Vetoes remove {vetoed:.1%} of the off-source trials. "
    finding += of_gates if gates else "No detector has a gate away from the burst."
    return Check(
        "Little time is gated or vetoed", SEGMENTS, bool(gated <= GATED_SHARE and vetoed <= VETOED_SHARE), finding
    )


def bank_coverage(fitting_factors: np.ndarray, bank: BankSettings) -> Check:
    min_match, title, count = bank.min_match, "The bank covers its region", len(fitting_factors)
    if not count:
        return Check.not_made(title, BANK, "no fitting factor was measured")
    below, worst = int(np.sum(fitting_factors < min_match)), fitting_factors.min()
    finding = f"{count - below} of {count} random signals match above {min_match:g}; the worst is {worst:.3f}."
    passed = bool(bdtrc(below - 1, count, UNCOVERED_SHARES[bank.noise]) >= 0.05)
    mend = " It suits the model noise; bank.noise=measured places one for this burst's." * (bank.noise == "model")
    return Check(title, BANK, passed, finding + mend * (not passed))


def short_path_agrees(compared: Mapping[str, float]) -> Check:
    """``compared`` is a `short_path_check`. A step at the very threshold may be found by one path alone."""
    apart = compared["steps"] - compared["found_by_both"]
    finding = (
        f"Of {counted(int(compared['steps']), 'distance step')} that took both, {compared['found_by_both']} are found "
        f"by both, and the short path's statistic is {compared['ratio']:.1%} of the full one's."
    )
    is_alike = abs(compared["ratio"] - 1) <= SHORT_PATH_ERROR or not compared["found_by_both"]
    passed = is_alike and bdtrc(apart - 1, compared["steps"], SHORT_PATH_APART) >= WARNING_PROBABILITY
    return Check("The injections' short path agrees with the full one", SHORT_PATH, bool(passed), finding)


def describe_precession(checked: Mapping[str, np.ndarray]) -> str:
    """Of the bank check's precessing signals, if it has any."""

    def shares(matches: np.ndarray) -> str:
        return (
            f"{np.mean(matches > 0.97):.0%} match above 0.97, {np.mean(matches < 0.9):.0%} fall below 0.9, and the "
            f"mismatch costs {1 - np.mean(matches**3):.0%} of the volume."
        )

    if not len(matches := checked["precessing_fitting_factor"]):
        return ""
    without = checked.get("precessing_fitting_factor_without")
    rest = "" if without is None else f" Without the precessing templates, {shares(without)}"
    return f"Of {len(matches)} precessing NSBH signals within 30° of face-on, {shares(matches)}{rest}"


def enough_trials(
    trials: int, result: Mapping[str, Any] | None = None, lone_trials: int = 0, has_more: bool = False
) -> Check:
    """``lone_trials`` are those of one detector, if it can make an event by itself.

    An event whose p-value is an upper limit has met the smallest that it can, and the page must give no other.
    ``has_more`` is for a staged run that has not reached the end of its data.
    """
    if has_more:
        precisely = f"the event's p-value is known to {PRECISION:.0%}"
        rest = (
            f"are enough, since {precisely}"
            if result
            else f"serve the review; once the box is open, more are searched until {precisely}"
        )
        return Check("There are enough trials", TRIALS, True, f"The {trials:,} trials nearest the burst {rest}.")
    reach = f"{counted(trials, 'trial')} {'reaches' if trials == 1 else 'reach'} a p-value of"
    if not trials:
        reach = "There are none, so no p-value."
    elif result and result["p_is_upper_limit"]:
        reach += f" {result['p_value']:.2g} for this event."
    else:
        reach += f" {1 / trials:.2g}."
        if 0 < lone_trials < trials:
            reach += f" An event that one detector alone hears has only that one's {lone_trials:,} to compare with."
    return Check("There are enough trials", TRIALS, trials >= ENOUGH_TRIALS, reach)


def floor_is_low(summary: Mapping[str, Any]) -> Check:
    """The search is only shown to keep what ranks above the median trial, so that trial must not be empty."""
    title = "The floor is below the median trial"
    filled = summary["trials_with_trigger"] / max(summary["trials"]["total"], 1)
    if filled <= 0.5 and summary["trials"]["zero_lag"] < FEWEST_FOR_FLOOR:
        return Check.not_made(title, FLOOR, "there are too few trials")
    name = "an odds statistic" if summary["ranking"] == "likelihood" else "a re-weighted SNR"
    finding = f"Triggers below {name} of {summary['floor']:.2f} do not count; "
    finding += f"{filled:.0%} of trials have one above."
    advice = "" if filled > 0.5 else " Larger p-values than that read 1; lower search.empty_trial_share to have them."
    return Check(title, FLOOR, filled > 0.5, finding + advice)


def _is_typical(ratios: Mapping[str, float | None], errors: Mapping[str, float | None]) -> bool:
    return all(
        ratio is not None and abs(ratio - 1) <= np.hypot(UNLIKE_SHARE, SAMPLING_ERRORS * (errors.get(name) or 0))
        for name, ratio in ratios.items()
    )


def _percentages(
    ratios: Mapping[str, float | None], errors: Mapping[str, float | None], title: Callable[[str], str]
) -> str:
    def percentage(name: str, ratio: float | None) -> str:
        if ratio is None:
            return "not measured"
        return f"{ratio:.0%}" + (f" ± {error:.0%}" if (error := errors.get(name)) else "")

    return ", ".join(f"{title(name)} {percentage(name, ratio)}" for name, ratio in ratios.items())


def _disturbances(noise: Mapping[str, Any]) -> list[str]:
    place = "in or just before the window"
    loud = {ifo: level for ifo, level in noise["highest_level"].items() if level > LOUD_LEVEL}
    gated = {ifo: silent_s for ifo, silent_s in noise["silent_s"].items() if silent_s >= LONG_GATE_S}
    return [
        *(f"{ifo} is {level:.1f} times as loud for some seconds {place}." for ifo, level in loud.items()),
        *(f"About {silent_s:g} s of {ifo} are gated or missing {place}." for ifo, silent_s in gated.items()),
    ]


def on_source_noise(noise: Mapping[str, Any], analysis: Analysis) -> Check:
    """``noise`` has each detector's ``level`` and each set's ``reach_ratio``, both 1 where the on-source is typical."""
    reaches = {name: ratio for name, ratio in noise["reach_ratio"].items() if ratio is not None}
    level, reach = (noise["level"], noise["level_error"]), (reaches, noise["reach_ratio_error"])
    disturbances = _disturbances(noise)
    findings = [*disturbances, f"The noise's amplitude at the burst, against the span's: {_percentages(*level, str)}."]
    if reaches:
        findings.append(f"The reach, likewise: {_percentages(*reach, set_title)}. The exclusion distances count this.")
    elif noise["reach_ratio"]:
        findings.append("The reach is not compared; that needs found injections, and no likely signal beside them.")
    if not _is_typical(*level) and not analysis.settings.conditioning.drift_window_s:
        findings.append("The p-value assumes the span's level; set conditioning.drift_window_s to follow it.")
    passed = _is_typical(*level) and _is_typical(*reach) and not disturbances
    return Check("The noise at the burst is typical", NOISE, passed, " ".join(findings))
