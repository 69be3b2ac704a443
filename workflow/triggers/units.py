"""Times and angles as people write them."""

from __future__ import annotations

import re
import warnings
from datetime import UTC, datetime

import lal

from grbcoh.text import plain_minus
from grbcoh_jobs.errors import BadInput

# From 1999, before any of these detectors ran, to where LAL's 32-bit seconds end.
GPS_RANGE = (600_000_000, 2_100_000_000)
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[T ]+(\d\d:\d\d):(\d\d(?:\.\d*)?) *(Z|UTC?|[+-]\d\d:?\d\d)?", re.ASCII)


def _utc_to_gps(text: str) -> float:
    if not (parts := _DATE_AND_TIME.fullmatch(text.upper())):
        raise ValueError(text)
    zone = parts[4] if parts[4] and parts[4][0] in "+-" else "Z"
    minute = datetime.fromisoformat(f"{parts[1]}T{parts[2]}{zone}")
    if not 1999 <= minute.year <= 2045:
        return 0.0
    minute_gps = lal.UTCToGPS(minute.astimezone(UTC).timetuple())
    # Second 60 exists only in a minute that ends in a leap second.
    if float(parts[3]) >= 60 + lal.GPSLeapSeconds(minute_gps + 61) - lal.GPSLeapSeconds(minute_gps):
        raise ValueError(text)
    return float(minute_gps + float(parts[3]))


def parse_time(text: str) -> float:
    """GPS seconds, from GPS or from a UTC date and time.

    >>> parse_time("2010-09-28T02:19:52.757")
    969675607.757
    """
    try:
        gps = _utc_to_gps(text.strip()) if ":" in text else float(text)
    except ValueError:
        raise BadInput(
            f"cannot read the time {text!r}; give GPS seconds, or UTC like 2017-08-17T12:41:06.475"
        ) from None
    if not GPS_RANGE[0] <= gps <= GPS_RANGE[1]:
        raise BadInput(f"the time {text!r} is not between 1999 and 2045; give GPS seconds or UTC")
    return gps


def _degrees(text: str, what: str, sexagesimal_unit: str) -> float:
    text = plain_minus(text).strip()
    try:
        return float(text)
    except ValueError:
        from astropy.coordinates import Angle
    try:
        with warnings.catch_warnings(action="error"):  # astropy only warns of 60 minutes or seconds
            return float(Angle(text, unit=sexagesimal_unit).degree)
    except (ValueError, TypeError, Warning):
        raise BadInput(f"cannot read the {what} {text!r}; give degrees, or sexagesimal like 14:52:08.9") from None


def parse_ra_deg(text: str) -> float:
    """Degrees; or hours, if sexagesimal without units."""
    if not 0 <= (ra_deg := _degrees(text, "right ascension", "hourangle")) <= 360:
        raise BadInput(f"the right ascension {text!r} is out of range; give 0 to 360 degrees, or hours as hh:mm:ss")
    return ra_deg % 360


def parse_dec_deg(text: str) -> float:
    if not -90 <= (dec_deg := _degrees(text, "declination", "deg")) <= 90:
        raise BadInput(f"the declination {text!r} is out of range; give -90 to 90 degrees")
    return dec_deg


def date_label(gps: float) -> str:
    """The date and the thousandths of the day, as Fermi GBM names its triggers.

    >>> date_label(1187008884.475)
    '170817529'
    """
    year, month, day, hour, minute, second = lal.GPSToUTC(int(gps))[:6]
    return f"{year % 100:02d}{month:02d}{day:02d}{min(round((hour * 3600 + minute * 60 + second) / 86.4), 999):03d}"
