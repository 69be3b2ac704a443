"""PyGRB's per-burst ini files."""

from __future__ import annotations

import configparser
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grbcoh.text import plain, read_text
from grbcoh.triggers import units
from grbcoh.triggers.burst import Burst, ErrorRadius, burst_label
from grbcoh_jobs.errors import BadInput

SET_OF_PREFIX = {"nsns": "bns", "nsbh": "nsbh"}


@dataclass(frozen=True)
class PygrbFile:
    """``distances_mpc`` holds settings for each kind of injection set."""

    burst: Burst
    distances_mpc: dict[str, dict[str, Any]]
    note: str


def _values(path: Path) -> dict[str, str]:
    """By ``section/key``. References like ``${workflow|ra}`` stay as text."""
    parser, text = (
        configparser.ConfigParser(interpolation=None, inline_comment_prefixes=(";", "#"), allow_no_value=True),
        plain(read_text(path)),
    )
    lines = [line.strip() for line in text.split("\n")]
    first = next((n for n, line in enumerate(lines) if line.startswith("[")), 0)
    try:
        parser.read_string("\n".join([""] * first + lines[first:]), str(path))
    except configparser.Error as error:
        raise BadInput(f"{path} is not a PyGRB ini file ({error}); check that it is the right file") from error
    return {
        f"{section.strip().lower()}/{key}": (value or "").strip("\"'")
        for section in parser
        for key, value in parser[section].items()
    }


def read_pygrb(path: Path) -> PygrbFile:
    left = _values(path)
    if missing := [key for key in ("trigger-time", "ra", "dec") if not left.get(f"workflow/{key}")]:
        raise BadInput(f"{path} has no {missing[0]} under [workflow]; give a PyGRB per-burst file")
    try:
        gps, name = units.parse_time(left.pop("workflow/trigger-time")), left.pop("workflow/trigger-name", "")
        position = units.parse_ra_deg(left.pop("workflow/ra")), units.parse_dec_deg(left.pop("workflow/dec"))
        radius_deg = units.parse_error_deg(left.pop("workflow/sky-error", "") or "0")
        error = ErrorRadius(radius_deg, None, left.pop("jitter_skyloc/apply-fermi-error", None) is not None)
        burst, distances = (
            Burst(burst_label(name) if name else units.date_label(gps), gps, position, error),
            dict[str, dict[str, Any]](),
        )
        for prefix, kind in SET_OF_PREFIX.items():
            for end in "min", "max":
                if kpc := left.pop(f"workflow-injections/{prefix}-{end}-dist", None):
                    distances.setdefault(kind, {})[f"distance_{end}_mpc"] = float(kpc) / 1000
    except (BadInput, ValueError) as error:
        raise BadInput(f"{path}: {error}") from error
    return PygrbFile(burst, distances, f"not carried over from {path.name}: {', '.join(left) or 'nothing'}")
