"""A burst as a table or a notice gives it, and what its error radius means."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from grbcoh_jobs.errors import BadInput


@dataclass(frozen=True)
class ErrorRadius:
    """``containment`` is the probability inside the radius; None means a 1 sigma width."""

    radius_deg: float
    containment: float | None = None
    lacks_gbm_systematic: bool = False

    @classmethod
    def as_instrument_means_it(cls, radius_deg: float, instrument: str) -> ErrorRadius:
        """Fermi GBM gives 1 sigma without its systematic error; Swift, SVOM and the others give 90%."""
        return cls(radius_deg, None, True) if "GBM" in instrument.upper() else cls(radius_deg, 0.9)

    def sigma_deg(self, gbm_systematic_deg: float) -> float:
        """
        >>> round(ErrorRadius(2.3 / 60, 0.9).sigma_deg(3.7), 4), ErrorRadius(4, None, True).sigma_deg(3)
        (0.0179, 5.0)
        """
        sigma = self.radius_deg / math.sqrt(-2 * math.log1p(-self.containment)) if self.containment else self.radius_deg
        return math.hypot(sigma, gbm_systematic_deg) if self.lacks_gbm_systematic else sigma

    def conversion(self, gbm_systematic_deg: float) -> str:
        meaning = f"{self.containment:.0%} radius" if self.containment else "1 sigma"
        added = (
            f", with GBM's systematic {gbm_systematic_deg:g} deg in quadrature," if self.lacks_gbm_systematic else ""
        )
        sigma_deg = self.sigma_deg(gbm_systematic_deg)
        return f"the error of {self.radius_deg:.4g} deg ({meaning}){added} gives sigma {sigma_deg:.4g} deg"


@dataclass(frozen=True)
class Burst:
    """``position_deg`` is RA and Dec. ``sky_map`` is a FITS file's content, where a notice carries one."""

    name: str
    gps: float
    position_deg: tuple[float, float] | None = None
    error: ErrorRadius | None = None
    t90_s: float | None = None
    instrument: str = ""
    aliases: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    sky_map: bytes | None = None


def burst_label(name: str) -> str:
    """A name without its prefix. It becomes part of a folder's name, so it is kept plain.

    >>> burst_label("GRB 100928a"), burst_label("bn170817529"), burst_label("170817.529"), burst_label("my-test")
    ('100928A', '170817529', '170817529', 'my-test')
    """
    if dated := re.fullmatch(r"(?:GRB|BN)?[ _-]*(\d{6})[ .]?(\d{3}|[A-Z]?)\*?", name.strip(), re.IGNORECASE | re.ASCII):
        return dated[1] + dated[2].upper()
    if not re.fullmatch(r"\w[\w.+-]{0,63}", name, re.ASCII):
        raise BadInput(f"the burst's name {name[:70]!r} is not plain; use up to 64 letters, digits and . _ + -")
    return name
