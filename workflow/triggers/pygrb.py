"""PyGRB's per-burst ini files, of the coh_PTF years and of today."""

from __future__ import annotations

import configparser
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from grbcoh.reading.text import number_in, plain, read_text
from grbcoh.triggers import catalogue, units
from grbcoh.triggers.burst import Burst, ErrorRadius, burst_label
from grbcoh.triggers.sky_files.pycbc_sky import RADIAN_DEG, parse_distribution
from grbcoh_jobs.errors import BadInput, placing_faults

SET_OF_PREFIX = {"nsns": "bns", "nsbh": "nsbh"}
ANGLES = ("workflow/ra", "workflow/dec", "workflow/sky-error")
IPN_LISTS = ("workflow-inspiral/ipn-search-points", "workflow-injections/ipn-sim-points")
FERMI_MARK = "jitter_skyloc/apply-fermi-error"
VETO_DEFINER = "workflow-segments/segments-veto-definer-url"
_BOTH_WAYS = "PyGRB once read degrees and a 1 sigma sky-error, and now reads radians and a 3 sigma radius"


@dataclass(frozen=True)
class PygrbFile:
    """``distances_mpc`` holds settings for each kind of injection set."""

    burst: Burst
    distances_mpc: dict[str, dict[str, Any]]
    note: str


def _values(path: Path) -> dict[str, str]:
    """By ``section/key``. References like ``${workflow|ra}`` stay as text."""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=(";", "#"), allow_no_value=True)
    text = plain(read_text(path))
    lines = [line.strip() for line in text.split("\n")]
    first = next((n for n, line in enumerate(lines) if line.startswith("[")), 0)
    try:
        parser.read_string("\n".join([""] * first + lines[first:]), str(path))
    except configparser.Error as error:
        line = getattr(error, "lineno", None) or getattr(error, "errors", [[1]])[0][0]
        is_repeat = isinstance(error, configparser.DuplicateOptionError | configparser.DuplicateSectionError)
        fault = "repeats a key or a section" if is_repeat else "is no key = value under a [section]"
        raise BadInput(
            f"{path} is not a PyGRB ini file (line {line} {fault}); check that it is the right file"
        ) from error
    return {
        f"{section.strip().lower()}/{key}": (value or "").strip("\"'")
        for section in parser
        for key, value in parser[section].items()
    }


def _position_deg(values: dict[str, str], unit_deg: float) -> tuple[float, float]:
    return units.parse_ra_deg(values["workflow/ra"], unit_deg), units.parse_dec_deg(values["workflow/dec"], unit_deg)


def _is_of_today(values: dict[str, str], gps: float) -> bool:
    """Only today's PyGRB takes units, and only the old one jittered. Bare angles that fit both need a known burst."""
    ra, dec = (number_in(values[key]) for key in ANGLES[:2])
    has_units = any(re.search("deg|rad", values.get(key, ""), re.IGNORECASE) for key in ANGLES)
    has_jitter = any(key.startswith("jitter_skyloc") for key in values)
    if (ra or 0) > 2 * math.pi or abs(dec or 0) > math.pi / 2 or not (has_units or ra is not None or dec is not None):
        if has_units and not has_jitter:
            raise BadInput(f"it mixes bare degrees with units, and {_BOTH_WAYS}; give all three angles units, or none")
        return False
    if has_units and has_jitter:
        raise BadInput(f"it has both units and [jitter_skyloc], and {_BOTH_WAYS}; remove the one that is out of place")
    if has_units:
        return True
    known = catalogue.at_time(gps)
    fits = [known is not None and catalogue.is_at(known, _position_deg(values, unit)) for unit in (1, RADIAN_DEG)]
    if fits[0] == fits[1]:
        raise BadInput(
            f"its angles could be degrees or radians: {_BOTH_WAYS}; "
            'if it is new, write them like ra = "3.4 rad", and else give --time, --ra, --dec and --sky-error'
        )
    return fits[1]


def _beside(path: Path, place: str) -> Path | None:
    """A file that the ini names: by its path, or by the last part of its URL, which is never fetched."""
    options = path.parent / place.removeprefix("file://"), Path(place), path.parent / place.rpartition("/")[2]
    with suppress(OSError):  # a name that is too long
        return next(filter(Path.is_file, options), None)
    return None


def _with_files(burst: Burst, path: Path, places: list[str]) -> Burst:
    """The localisation that the files hold; without them, the built-in table's box, if it has one."""
    found = {place: _beside(path, place) for place in places}
    missing = " and ".join(place.rpartition("/")[2] for place, file in found.items() if not file)
    lack = f"{path.name} names {missing}, which must lie beside it"
    if files := tuple(filter(None, found.values())):
        return replace(burst, error=None, region_files=files, region_cautions=(f"{lack} to be used",) * bool(missing))
    if (known := catalogue.at_time(burst.gps)) and known.corners_deg:
        instead = f"{lack}; the built-in table's region of GRB {known.name} is searched instead"
        return replace(burst, error=known.error, corners_deg=known.corners_deg, region_cautions=(instead,))
    return replace(burst, error=None, no_region=lack)


def _with_angles(burst: Burst, left: dict[str, str]) -> Burst:
    if missing := [key for key in ANGLES[:2] if not left.get(key)]:
        raise BadInput(
            f"there is no {missing[0].partition('/')[2]} or input-dist under [workflow]; give a per-burst file"
        )
    is_of_today = _is_of_today(left, burst.gps)
    unit_deg, position = (RADIAN_DEG, _position_deg(left, RADIAN_DEG)) if is_of_today else (1, _position_deg(left, 1))
    exact = ("the file has no sky-error, so its position is taken as exact",) * (not left.get(ANGLES[2]))
    radius_deg = units.parse_error_deg([left.pop(key, "") for key in ANGLES][-1] or "0", unit_deg)
    if is_of_today and radius_deg > 360:
        raise BadInput(f"its sky-error is {radius_deg / RADIAN_DEG:.3g} rad, as {_BOTH_WAYS}; give it its unit")
    is_gbm = left.pop(FERMI_MARK, None) is not None and radius_deg > 0  # Fermi's 0 marks another instrument's position
    style = "today's, with bare angles in radians" if is_of_today else "an old one, in degrees"
    error = ErrorRadius(radius_deg, None, is_gbm, 3 if is_of_today else 1)
    return replace(
        burst, position_deg=position, error=error, region_cautions=exact, notes=(f"the PyGRB file is read as {style}",)
    )


def _burst(left: dict[str, str], path: Path) -> Burst:
    """Takes what it reads out of ``left``."""
    gps, name = units.parse_time(left.pop("workflow/trigger-time")), left.pop("workflow/trigger-name", "")
    burst = Burst(burst_label(name) if name else units.date_label(gps), gps)
    if left.get("workflow/input-dist"):
        given = parse_distribution(left.pop("workflow/input-dist"))
        burst = replace(burst, position_deg=given.position_deg, error=given.error)
        places = [given.map_name] if given.map_name else []
    else:
        burst, places = _with_angles(burst, left), [left.pop(key) for key in IPN_LISTS if left.get(key)]
    if left.get(VETO_DEFINER):
        definer = left[VETO_DEFINER].rpartition("/")[2]
        burst = replace(burst, cautions=(f"the veto definer {definer} is applied only if you give it with --vetoes",))
    return _with_files(burst, path, places) if places else burst


def read_pygrb(path: Path) -> PygrbFile:
    left, distances = _values(path), dict[str, dict[str, Any]]()
    if not left.get("workflow/trigger-time"):
        raise BadInput(f"{path} has no trigger-time under [workflow]; give a PyGRB per-burst file")
    with placing_faults(path):
        burst = _burst(left, path)
    for prefix, kind in SET_OF_PREFIX.items():
        for end in "min", "max":
            if text := left.pop(f"workflow-injections/{prefix}-{end}-dist", None):
                if (kpc := number_in(text)) is None:
                    raise BadInput(f"{path}: its {prefix}-{end}-dist is {text[:40]!r}; give a number of kpc")
                distances.setdefault(kind, {})[f"distance_{end}_mpc"] = kpc / 1000
    return PygrbFile(burst, distances, f"not carried over from {path.name}: {', '.join(left) or 'nothing'}")
