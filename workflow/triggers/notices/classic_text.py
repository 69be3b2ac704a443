"""GCN's classic text notices."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from datetime import timedelta

from grbcoh.reading.text import plain
from grbcoh.triggers import units
from grbcoh.triggers.notices.fields import (
    Notice,
    burst_from,
    error_of,
    instrument_in,
    issued_at,
    map_url_of,
    position_of,
    role_of,
    stated_radius_deg,
    wrong_kind,
)
from grbcoh.triggers.notices.kinds import Timing, kind_of
from grbcoh_jobs.errors import BadInput

_TJD_ZERO = units.MJD_ZERO + timedelta(days=40_000)


def _text_time(day: str | None, seconds: str | None) -> str | None:
    if not (day and seconds):
        return None
    if not (day.isdecimal() and len(day) <= 6 and 0 <= float(seconds) < math.inf):
        raise wrong_kind("date or time")
    minutes = min(int(float(seconds) // 60), 1439)
    minute = _TJD_ZERO + timedelta(days=int(day), minutes=minutes)
    return f"{minute:%Y-%m-%dT%H:%M}:{float(seconds) - 60 * minutes:06.3f}"


def from_classic_text(text: str) -> Notice:
    fields, comments = dict[str, str](), ""
    for key, value in re.findall(r"^[ \t>]*([A-Za-z_0-9]+)[ \t]*:[ \t]*(.*)$", plain(text), re.MULTILINE):
        if key.upper() == "NOTICE_TYPE" and "NOTICE_TYPE" in fields:
            raise BadInput("it holds several notices")
        fields.setdefault(key.upper(), value.strip() if key.upper().endswith("URL") else value.strip().upper())
        comments += f" {value.upper()}" if key.upper() == "COMMENTS" else ""
    if "NOTICE_TYPE" not in fields:
        raise BadInput("it is neither XML nor JSON, and has no NOTICE_TYPE line")

    def number(key: str, unit: str) -> str | None:
        found = re.match(rf"([+-]?\d+(?:[.,]\d+)?) *{unit}", fields.get(key, ""))
        if key in fields and not found:
            raise BadInput(f"its {key} line is {fields[key][:40]!r}")
        return found[1].replace(",", ".") if found else None

    title, stated = fields["NOTICE_TYPE"], fields.get("GRB_ERROR", "")
    instrument, kind, error = instrument_in(title), kind_of(title, title.partition(" ")[0]), None
    if radius := number("GRB_ERROR", r"\[(?:DEG|ARCMIN|ARCSEC)"):
        has_systematic = "SYS" in stated if "STAT" in stated else kind.has_systematic
        error = error_of(
            stated_radius_deg(f"{radius} {re.findall('DEG|ARCMIN|ARCSEC', stated)[0]}"), instrument, has_systematic
        )
    event = "GRB" if "GRB_DATE" in fields else "IMG_START"  # afterglow notices date their image
    time = _text_time(number(f"{event}_DATE", "TJD"), number(f"{event}_TIME", "SOD"))
    kind = replace(kind, timing=Timing.NONE) if time and event != "GRB" else kind
    likeliest = re.match(r"\d+% +(.*)", fields.get("MOST_LIKELY", ""))
    role = role_of(
        "TEST" in title,
        "RETRACT" in title or "RETRACTION" in comments,
        "NOT A GRB" in comments
        or kind.is_of_known_source
        or bool(likeliest and not re.search("GRB|UNRELIABLE|UNCERTAIN|ERROR", likeliest[1])),
    )
    position = position_of(number("GRB_RA", "D"), number("GRB_DEC", "D"))
    url = map_url_of(*map(fields.get, ("HEALPIX_URL", "LOC_URL")))
    date = re.sub(r"^\w+ (\d+ \w+) (\d\d) ", r"\1 20\2 ", fields.get("NOTICE_DATE", ""))
    return Notice(
        role,
        instrument,
        (number("TRIGGER_NUM", "") or "").partition(".")[0],
        burst_from(time, instrument, kind, position, error, map_url=url),
        "LONG GRB" in comments,
        "SHORT GRB" in comments,
        kind,
        issued_at(date, fields.get("RECORD_NUM")),
    )
