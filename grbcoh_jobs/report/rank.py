"""Why an event has the rank that it has: the terms of its odds, in words and in one picture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from grbcoh_jobs.report.drawing import BLUE, GREEN, GREY, RED, Plot, new_axes

# Terms smaller than this, in the logarithm of the odds, get no sentence of their own.
NOTABLE = 0.4
SHOWN_PROBABILITIES = (0.1, 0.01, 0.001)


@dataclass(frozen=True)
class Term:
    """``subject`` and one of the two endings make a sentence."""

    label: str
    value: float
    subject: str
    if_gain: str
    if_loss: str

    @property
    def sentence(self) -> str:
        change, ending = ("raises", self.if_gain) if self.value > 0 else ("lowers", self.if_loss)
        return f"{self.subject} {change} the odds by a factor of {_factor(abs(self.value))}: {ending}."


def _factor(logarithm: float) -> str:
    """
    >>> _factor(1), _factor(6), _factor(50)
    ('2.7', '403', '10²²')
    """
    if logarithm > 9:
        return "10" + f"{logarithm / np.log(10):.0f}".translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{np.exp(logarithm):,.{int(logarithm < 2.3)}f}"


def _noise_term(event: Mapping[str, Any], ifo: str) -> Term:
    seen = f"an SNR of {event['snr'][ifo]:.1f} with a reduced χ² of {event['single_chisq'][ifo]:.2f}"
    cause = (
        f"with {seen} it was taken to be glitching, and the event is ranked without it"
        if event["left_out"][ifo]
        else f"a glitch gives {seen} more easily than Gaussian noise does, so not all of it counts"
    )
    return Term(f"{ifo}'s noise", event["noise_term"][ifo], f"{ifo}'s noise", cause, cause)


def _precession_terms(event: Mapping[str, Any]) -> list[Term]:
    if not event["in_plane_spin"]:
        return []
    cause = (
        f"its dominant harmonic alone has an SNR of {event['lead_snr']:.1f}, and the best of many orientations was "
        "chosen for the others, which noise gains from too"
    )
    return [Term("Precession", event["precession_term"], "The freedom of its precessing template", cause, cause)]


def _terms(event: Mapping[str, Any]) -> list[Term]:
    return [
        Term(
            "Template",
            event["template_term"],
            f"Its template, of masses {event['mass1']:.2f} and {event['mass2']:.2f},",
            "it finds more of the assumed population than the average one does",
            "it finds little of the assumed population",
        ),
        Term(
            "Sensitivity",
            event["sensitivity_term"],
            "The detectors' sensitivity",
            "they saw farther than usual at that time and in that direction",
            "they saw less far than usual at that time or in that direction",
        ),
        Term(
            "Sky and time",
            event["sky_term"],
            "The sum over the sky and time",
            "its peak is wide, and fits most of the localisation",
            "its peak is narrow in time, or fits only one handedness or part of the localisation",
        ),
        Term(
            "Coherence",
            event["null_term"],
            f"Its null SNR of {event['null_snr']:.1f}",
            "a signal this loud can leave that much, by its inclination and by errors of calibration",
            "a signal this loud usually leaves more",
        ),
        *_precession_terms(event),
        *(_noise_term(event, ifo) for ifo in event["noise_term"]),
    ]


def explanation(event: Mapping[str, Any], background: np.ndarray) -> list[str]:
    """Sentences, the greatest term first. ``background`` has the trials' statistics."""
    terms = sorted(_terms(event), key=lambda term: -abs(term.value))
    notable = [each for each in terms if abs(each.value) >= NOTABLE or "without it" in each.if_loss]
    sentences = [
        f"Its coherent SNR of {event['coherent_snr']:.1f} starts the logarithm of its odds at {event['snr_term']:.1f}.",
        *(term.sentence for term in notable),
        f"In all that makes {event['log_odds']:.1f}, an odds statistic of {event['statistic']:.2f}.",
    ]
    if len(background) and (median := float(np.median(background))):
        lead = event["log_odds"] - median**2 / 2
        sentences.append(
            f"Its odds are {_factor(abs(lead))} times {'higher' if lead > 0 else 'lower'} than the median trial's."
        )
    return sentences


def terms_plot(event: Mapping[str, Any], background: np.ndarray) -> Plot:
    terms = _terms(event)
    labels = ["Loudness", *(term.label for term in terms), "In all"]
    values = np.array([event["snr_term"], *(term.value for term in terms), event["log_odds"]])
    starts = np.concatenate([[0], np.cumsum(values[:-2]), [0]])
    figure, axes = new_axes("Logarithm of the odds", "")
    figure.subplots_adjust(left=0.2)
    colours = [BLUE, *(GREEN if term.value > 0 else RED for term in terms), BLUE]
    axes.barh(labels, values, 0.6, starts, color=colours)
    for row, (start, value) in enumerate(zip(starts, values, strict=True)):
        text = f"{value:.1f}" if row in (0, len(terms) + 1) else f"{round(value, 1) + 0:+.1f}"
        axes.annotate(text, (max(start, start + value), row), (4, 0), textcoords="offset points", va="center")
    levels = {
        each: np.quantile(background, 1 - each) ** 2 / 2 for each in SHOWN_PROBABILITIES if each * len(background) >= 1
    }
    for (probability, level), style in zip(levels.items(), (":", "--", "-"), strict=False):
        axes.axvline(level, color=GREY, ls=style, lw=1, label=f"{100 * probability:g}% of trials are louder")
    shown = [*(starts + values), *filter(None, levels.values())]
    margin = max(0.15 * np.ptp(shown), 1)
    axes.set(xlim=(max(min(shown) - margin, 0), max(shown) + margin), ylim=(len(labels) - 0.5, -0.5))
    if levels:
        figure.legend(loc="lower center", bbox_to_anchor=(0.5, 0.87), ncols=3, fontsize="x-small", frameon=False)
    return Plot(figure, {"terms": {"term": labels, "log_odds": values}})
