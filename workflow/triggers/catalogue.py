"""Finding bursts in the built-in table, or in the user's."""

from __future__ import annotations

import math
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path

from grbcoh.triggers.burst import Burst, burst_label
from grbcoh.triggers.burst_tables import Entry, read_table
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.sky.sphere import angle_between, to_vectors

BUILT_IN = Path(__file__).with_name("bursts.csv")
SAME_TIME_S = 1


@lru_cache(maxsize=2)
def _entries(path: Path, _version: object) -> list[Entry]:
    return list(read_table(path))


def entries(table: Path | None) -> list[Entry]:
    path = table or BUILT_IN
    return _entries(path, path.stat().st_mtime_ns if path.exists() else None)


def _named(label: str, table: Path | None) -> list[Entry]:
    """The first burst of a day is written with or without its A."""
    for spelling in label, f"{label}A", label.removesuffix("A"):
        if found := [entry for entry in entries(table) if spelling.upper() in map(str.upper, entry.names)]:
            return found
    return []


def _compared_with_built_in(burst: Burst) -> Burst:
    """Public tables have known faults, which the built-in one mends."""
    cautions = []
    for ours in (entry.burst() for entry in _named(burst.name, None)):
        if abs(ours.gps - burst.gps) > SAME_TIME_S:
            cautions.append(f"the built-in table has this burst {ours.gps - burst.gps:+.1f} s from your table's time")
        if ours.position_deg and burst.position_deg and ours.error:
            apart_deg = math.degrees(angle_between(to_vectors(*ours.position_deg), to_vectors(*burst.position_deg)))
            if apart_deg > max(3 * ours.error.radius_deg, 0.5):
                cautions.append(f"the built-in table has this burst {apart_deg:.1f} deg from your table's position")
    return replace(burst, cautions=(*burst.cautions, *cautions))


def look_up(name: str, table: Path | None = None) -> Burst:
    label, where = burst_label(name), table or "the built-in table"
    if not (found := _named(label, table)):
        similar = get_close_matches(label.upper(), [each for entry in entries(table) for each in entry.names], 3)
        hint = f"did you mean {' or '.join(similar)}? Else give" if similar else "give"
        raise BadInput(f"GRB {label} is not in {where}; {hint} --catalog, --notice, or --time, --ra and --dec")
    if len({entry.burst() for entry in found}) > 1:
        raise BadInput(
            f"lines {found[0].row.line} and {found[-1].row.line} of {where} both give GRB {label}; remove one"
        )
    return _compared_with_built_in(found[0].burst()) if table else found[0].burst()
