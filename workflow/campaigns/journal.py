"""A campaign's table for a paper: in LaTeX for its pages, and in ECSV for its machine-readable version."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from grbcoh.campaigns.rows import Row, distance_of, is_counted
from grbcoh_jobs import __version__
from grbcoh_jobs.background.verdict import SIGNIFICANT
from grbcoh_jobs.injections.cosmology import describe_cosmology
from grbcoh_jobs.report.statements import limit_digits
from grbcoh_jobs.report.wording import counted, describe_hardware_injection
from grbcoh_jobs.store.storage import HARDWARE_INJECTION

# Each column's type, unit and description.
_COLUMNS: dict[str, tuple[type, str | None, str]] = {
    "name": (str, None, "Name of the burst"),
    "utc": (str, None, "Time of the burst"),
    "gps": (float, "s", "The same as a GPS time"),
    "ra_deg": (float, "deg", "Right ascension of the localisation's centre, J2000"),
    "dec_deg": (float, "deg", "Its declination"),
    "state": (str, None, "Only a burst whose box is open has a p-value and exclusion distances"),
    "ifos": (str, None, "Detectors searched"),
    "simulated": (bool, None, "Whether the noise is simulated"),
    "trials": (int, None, "Background trials"),
    "p_value": (float, None, "Share of trials as loud as the on-source; 1 if it is empty"),
    "p_is_upper_limit": (bool, None, "Whether the background cannot show a smaller one"),
    "verdict": (str, None, "Of the burst on its own: none, candidate, or significant, which has no exclusion distance"),
    "campaign_p_value": (float, None, "Chance of so small a p-value in any of the bursts that count"),
    "campaign_verdict": (str, None, "The verdict, allowing for the number of bursts"),
    "not_searched": (str, None, "Why the on-source window was not searched"),
    "data_mark": (str, None, "SIMULATED or HARDWARE INJECTION, where an event would not be astrophysical"),
    "cosmology": (str, None, "Cosmology that redshifts the injections' masses"),
    "distances_in_on_source": (bool, None, "Whether the distances are those of the on-source's own noise"),
    "noise_is_typical": (bool, None, "Whether the noise at the burst is like that of the rest of the span"),
    "reason": (str, None, "Why a burst has no result"),
    "far_hz": (float, "Hz", "A weak trigger's own false-alarm rate"),
    "joint_far_hz": (
        float,
        "Hz",
        "Rate of chance pairs of a trigger and an event that are as good; an upper limit if p is",
    ),
    "joint_rank": (int, None, "By that rate; of overlapping windows only the best has one"),
    "chance_pairs": (float, None, "That rate times the list's live time"),
    "joint_p_value": (float, None, "At most the chance that noise in the detectors gives any trigger so good a pair"),
    "overlaps": (str, None, "Bursts that share its on-source window"),
    "host_distance_mpc": (float, "Mpc", "Luminosity distance of its host, as given"),
    "p_astro": (
        float,
        None,
        "Probability that the event is a merger, under the run's prior; a lower limit if p is an upper",
    ),
    "is_known_detection": (bool, None, "Whether it is left out of the binomial tests"),
}
_DISTANCES = {
    "conservative_exclusion_mpc": "exclusion distance, conservative: the one to quote",
    "exclusion_mpc": "exclusion distance, best estimate",
    "reach_mpc": "distance at the loudest short-slide trial, in off-source noise",
}
_LATEX_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"°": r"\textdegree{}", "±": r"\textpm{}", "`": r"\textasciigrave{}"}
)
_MARKS = {
    r"\ast": "On its own, this burst's event is significant, so it has no exclusion distance.",
    r"\dagger": "The noise at the burst is unlike that around it.",
    r"\ddagger": "The distances are those of off-source noise.",
}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _latex(text: str) -> str:
    r"""
    >>> print(_latex("#1 is 5% off;\n\nuse --ra"))
    \#1 is 5\% off; use -{}-ra
    """
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX_ESCAPES))


def ecsv_text(rows: Sequence[Row], sets: Sequence[str]) -> str:
    from astropy.table import MaskedColumn, Table

    def column(values: list[Any], kind: type, unit: str | None, description: str) -> MaskedColumn:
        filled, mask = [kind() if value is None else value for value in values], [value is None for value in values]
        filled = [*map(_one_line, filled)] if kind is str else filled
        return MaskedColumn(filled, dtype=kind, mask=mask, unit=unit, description=description)

    columns = {key: column([row[key] for row in rows], *how) for key, how in _COLUMNS.items()}
    for key, meaning in _DISTANCES.items():
        for name, level in product(sets, ("90", "50")):
            values = [distance_of(row, key, name, level) for row in rows]
            columns[f"{name}_{level}_{key}"] = column(values, float, "Mpc", f"{name}: {level}% {meaning}")
    for name in sets if any(row["host_excluded"] for row in rows) else ():
        meaning = f"{name}: conservative confidence with which a merger in the host is excluded, for a jet of 30 deg"
        columns[f"{name}_host_excluded"] = column(
            [row["host_excluded"].get(name) for row in rows], float, None, meaning
        )
    columns["warnings"] = column([". ".join(row["warnings"]) for row in rows], str, None, "What to know of the result")
    meta = {"software": f"grbcoh {__version__}", "distances": "luminosity distances"}
    Table(columns, meta=meta).write(text := io.StringIO(), format="ascii.ecsv")
    lines = text.getvalue().splitlines(keepends=True)
    # Astropy leaves a name that starts with # bare, and readers then take its row for a comment.
    first_row = len(lines) - len(rows)
    return "".join([*lines[:first_row], *(re.sub(r"^#\S*", r'"\g<0>"', line) for line in lines[first_row:])])


def _latex_limit(distance_mpc: float | None) -> str:
    return "--" if distance_mpc is None else limit_digits(distance_mpc)


def _latex_number(value: float | None, is_upper_limit: bool) -> str:
    r"""
    >>> _latex_number(3.7e-6, True)
    '$<3.7\\times10^{-6}$'
    """
    if value is None:
        return "--"
    digits, _, power = f"{value:.2g}".partition("e")
    return f"${'<' * is_upper_limit}{digits}" + (rf"\times10^{{{int(power)}}}$" if power else "$")


def _marks(row: Row) -> list[str]:
    is_off_source = row["exclusion_mpc"] and not row["distances_in_on_source"]
    applies = row["verdict"] == SIGNIFICANT, row["noise_is_typical"] is False, is_off_source
    return [mark for mark, holds in zip(_MARKS, applies, strict=True) if holds]


def _notes(row: Row) -> list[str]:
    injected = [describe_hardware_injection(row["hardware_injections"])] if row["hardware_injections"] else []
    return [*injected, *[row["reason"]] * bool(row["not_searched"]), *row["warnings"]]


def _latex_cells(row: Row, sets: Sequence[str], notes: Mapping[str, int], has_rates: bool) -> list[str]:
    marks = ",".join([*_marks(row), *map(str, sorted({notes[each] for each in _notes(row)}))])
    verdict = "--" if row["not_searched"] else row["campaign_verdict"]
    return [
        f"{{{_latex(row['name'])}}}" + f"$^{{{marks}}}$" * bool(marks),  # braced, or a leading [ would join the last \\
        row["utc"][:19].replace("T", " "),
        f"${row['ra_deg']:.2f}$",
        f"${row['dec_deg']:+.2f}$",
        row["ifos"].replace(" ", ""),
        "not searched" if row["not_searched"] else _latex_number(row["p_value"], row["p_is_upper_limit"]),
        *[_latex_number(row["joint_far_hz"], row["p_is_upper_limit"])] * has_rates,
        HARDWARE_INJECTION if row["hardware_injections"] else verdict,
        *(_latex_limit(distance_of(row, "conservative_exclusion_mpc", name, "90")) for name in sets),
    ]


def _caption(rows: Sequence[Row], shown: Sequence[Row]) -> str:
    sentences = ["SIMULATED data."] * any(row["simulated"] for row in rows)
    sentences += ["Each burst's $p$-value, and the conservative 90\\% exclusion distance $D_{90}$ for each population."]
    sentences += [f"The verdicts allow for {counted(sum(map(is_counted, rows)), 'searched burst')}."] * bool(shown)
    frames = "; or ".join(dict.fromkeys(describe_cosmology(row["cosmology"]) for row in shown))
    sentences += [
        f"Distances are luminosity distances, for {frames}. A dash is a value that is not determined."
    ] * bool(shown)
    if left_out := len(rows) - len(shown):
        sentences.append(
            f"Of {len(rows)} bursts, {left_out} without an open box {'is' if left_out == 1 else 'are'} left out."
        )
    sentences += ["Numbers refer to the notes below the table."] * any(map(_notes, shown))
    used = {mark for row in shown for mark in _marks(row)}
    return " ".join(sentences + [f"$^{mark}${meaning}" for mark, meaning in _MARKS.items() if mark in used])


def latex_text(rows: Sequence[Row], sets: Sequence[str]) -> str:
    """The open boxes, in order of time, with their warnings as numbered notes."""
    shown = sorted((row for row in rows if row["state"] == "open"), key=lambda row: row["gps"])
    notes = {note: n for n, note in enumerate(dict.fromkeys(note for row in shown for note in _notes(row)), start=1)}
    has_rates = any(row["joint_far_hz"] for row in shown)
    names = [
        "GRB",
        "UTC",
        "RA",
        "Dec",
        "Network",
        "$p$-value",
        *["Joint FAR"] * has_rates,
        "Verdict",
        *["$D_{90}$ (Mpc)"] * len(sets),
    ]
    units = [
        "",
        "",
        "(deg)",
        "(deg)",
        "",
        "",
        *["(Hz)"] * has_rates,
        "",
        *(_latex(name.upper().replace("_", " ")) for name in sets),
    ]

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    head = [r"\hline", line(names), line(units), r"\hline"]
    lines = [r"% Needs \usepackage{longtable}.", rf"\begin{{longtable}}{{llrrlr{'r' * has_rates}l{'r' * len(sets)}}}"]
    lines += [rf"\caption{{{_caption(rows, shown)}}} \label{{tab:bursts}} \\", *head, r"\endfirsthead"]
    lines += [
        *head,
        r"\endhead",
        r"\hline",
        r"\endfoot",
        *(line(_latex_cells(row, sets, notes, has_rates)) for row in shown),
    ]
    lines.append(r"\end{longtable}")
    if notes:
        items = (rf"\item {{{_latex(note)}.}}" for note in notes)
        lines += [r"\begin{enumerate}\footnotesize", *items, r"\end{enumerate}"]
    return "\n".join([*lines, ""])
