"""PyCBC's ways to state a localisation: angles, sky distributions written as calls, and sky-grid files."""

from __future__ import annotations

import ast
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from grbcoh.reading import limits
from grbcoh.triggers import units
from grbcoh.triggers.burst import WIDTH_PER_68_RADIUS, ErrorRadius
from grbcoh_jobs.errors import BadInput, Malformed, cannot_read
from grbcoh_jobs.sky import sphere

RADIAN_DEG = math.degrees(1)
# So wide that injections are even over the sky.
WHOLE_SKY_SIGMA_DEG = 1000
_PARAMETERS = {
    "HealpixSky": ["healpix_file"],
    "FisherSky": ["mean_ra", "mean_dec", "sigma"],
    "UniformDiskSky": ["mean_ra", "mean_dec", "radius"],
    "UniformSky": [],
}


@dataclass(frozen=True)
class Distribution:
    """A position with its error, or else the name of a map."""

    position_deg: tuple[float, float] | None = None
    error: ErrorRadius | None = None
    map_name: str = ""


@dataclass(frozen=True)
class SkyGridFile:
    points: np.ndarray
    gps: float | None
    distribution: Distribution


def _parsed_call(text: str) -> tuple[str, dict[str, str]]:
    """A call's name and keywords; no name for other text."""
    faults = SyntaxError, ValueError, TypeError, RecursionError, MemoryError  # those that the ast module documents
    with suppress(*faults):
        call = ast.parse(text.strip(), mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            return call.func.id, {str(each.arg).lower(): str(ast.literal_eval(each.value)) for each in call.keywords}
    return "", {}


def parse_distribution(text: str) -> Distribution:
    """PyCBC evaluates this text; here it is only parsed.

    >>> parse_distribution("UniformDiskSky(mean_ra='10 deg', mean_dec=0, radius='6deg')").error.sigma_deg(3.7)
    2.0
    """
    name, given = _parsed_call(text)
    kind = next((each for each in _PARAMETERS if each.lower() == name.lower()), None)
    if not kind or not given.keys() >= set(_PARAMETERS[kind]):
        forms = ", ".join(f"{kind}({', '.join(f'{key}=...' for key in keys)})" for kind, keys in _PARAMETERS.items())
        raise BadInput(f"cannot read the distribution {text[:80]!r}; give one of {forms}")
    values = [given[key] for key in _PARAMETERS[kind]]
    if kind == "HealpixSky":
        return Distribution(map_name=values[0])
    if kind == "UniformSky":
        return Distribution((0, 0), ErrorRadius(WHOLE_SKY_SIGMA_DEG))
    position = units.parse_ra_deg(values[0], RADIAN_DEG), units.parse_dec_deg(values[1], RADIAN_DEG)
    size_deg = units.parse_error_deg(values[2], RADIAN_DEG)
    is_fisher = kind == "FisherSky"
    return Distribution(
        position, ErrorRadius(WIDTH_PER_68_RADIUS * size_deg) if is_fisher else ErrorRadius(size_deg, sigmas=3)
    )


def _stored_grid(path: Path) -> tuple[list[np.ndarray], np.ndarray | None, object]:
    """The angles, the time and the distribution, of whatever kind the file has them."""
    from grbcoh_jobs.store.hdf5 import open_hdf5

    with open_hdf5(path) as file:
        found = [each for each in (file.get("ra"), file.get("dec")) if each is not None]
        size = max((math.prod(each.shape) for each in found), default=0)
        limits.require_within(size, limits.SKY_POINTS, f"points in {path}", "give a coarser grid")
        angles = [np.ravel(each[()]) for each in found]
        gps, made_from = file.attribute("ref_gps_time"), file.attribute("input_distribution", "")
    return angles, None if gps is None else np.ravel(gps), made_from


def read_sky_grid(path: Path) -> SkyGridFile:
    """As ``pycbc_make_sky_grid`` writes it."""
    with cannot_read(f"the sky grid {path}", "give PyCBC's, or a HEALPix FITS file"):
        angles, times, made_from = _stored_grid(path)
        if len(angles) < 2:
            raise Malformed("it has no datasets ra and dec")
        are_numbers = all(each.dtype.kind in "iuf" for each in angles) and len(angles[0]) == len(angles[1]) > 0
        ra_deg, dec_deg = map(np.degrees, angles) if are_numbers else np.full((2, 1), np.nan)
        if not np.all((np.abs(ra_deg) <= 360) & (np.abs(dec_deg) <= 90)):
            raise Malformed("its ra and dec are not equally many angles in radians")
        if times is not None and not (len(times) == 1 and re.fullmatch(r"[0-9]+\.?[0-9]*", str(times[0]))):
            raise Malformed("its ref_gps_time is no GPS time")
    gps = None if times is None else float(times[0])
    try:
        distribution = parse_distribution(str(made_from))
    except BadInput:  # the points alone will do
        distribution = Distribution()
    return SkyGridFile(sphere.to_vectors(ra_deg, dec_deg), gps, distribution)
