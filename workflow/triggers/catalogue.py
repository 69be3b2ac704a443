"""The built-in table of bursts."""

from __future__ import annotations

import csv
import re
from difflib import get_close_matches
from importlib.resources import files

from grbcoh.triggers.units import parse_time
from grbcoh_jobs.analysis import Trigger
from grbcoh_jobs.errors import BadInput


def burst_label(name: str) -> str:
    """A name without its prefix. It becomes part of a folder's name, so it is kept plain.

    >>> burst_label("GRB 100928a"), burst_label("my-test")
    ('100928A', 'my-test')
    """
    if dated := re.fullmatch(r"(?:GRB)?[ _-]*(\d{6,9}[A-Z]?)", name.strip(), re.IGNORECASE | re.ASCII):
        return dated[1].upper()
    if not re.fullmatch(r"\w[\w.+-]{0,63}", name, re.ASCII):
        raise BadInput(f"the burst's name {name!r} is not plain; use up to 64 letters, digits and . _ + -")
    return name


def look_up(name: str) -> tuple[Trigger, str]:
    """A burst of the table, and any caution about its values."""
    lines = (files("grbcoh.triggers") / "bursts.csv").read_text(encoding="utf-8").splitlines()
    rows = {row["name"]: row for row in csv.DictReader(line for line in lines if not line.startswith("#"))}
    label = burst_label(name)
    if label not in rows:
        similar = get_close_matches(label, rows, 3)
        hint = f"did you mean {' or '.join(similar)}? Else give" if similar else "give"
        raise BadInput(f"GRB {label} is not in the built-in table; {hint} its --time, --ra and --dec")
    row = rows[label]
    position = {key: float(row[key]) for key in ("ra_deg", "dec_deg", "error_deg")}
    return Trigger(name=label, gps=parse_time(row["utc"]), **position), row["caution"]
