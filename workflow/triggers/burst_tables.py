"""Tables of bursts: ours, GRBweb's, Swift's, Fermi's and the user's own, told apart by their headings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from grbcoh.tables import Row, numbered_lines, separator_of, split, without_remark
from grbcoh.text import read_text
from grbcoh.triggers import units
from grbcoh.triggers.burst import Burst, ErrorRadius, burst_label
from grbcoh_jobs.errors import BadInput

# For each fact, patterns of headings, best first. Headings are matched in lower case, without units or punctuation.
HEADINGS = {
    "name": ("name", "grb", "grbname", "burst", "burstname", "triggername", "id"),
    "alias": ("grbnamefermi", "ferminame", "alias", "triggername"),
    "time": (
        "gps(time)?",
        "trigtimeutc",
        "(time)?utc?(time)?",
        "trigger(time|gps)(utc)?",
        "datetime",
        "time",
        "t0",
        "mjd",
    ),
    "date": ("date", "mjd"),
    "ra": ("(bat)?ra(deg|ground|j2000|rad|hours)?", "rightascension"),
    "dec": ("(bat)?decl?(deg|ground|j2000|rad)?", "declination"),
    "error": (
        "(sky|pos|position)?err(or)?(radius)?(deg|arcmin|arcsec)?",
        "sigma(deg)?",
        "uncertainty",
        "radius",
        "imagepositionerr",
        "bat90errorradius",
    ),
    "meaning": ("errormeaning",),
    "t90": ("(bat)?t90s?", "durations?"),
    "instrument": ("instrument", "mission"),
    "caution": ("caution",),
}
_MISSING = re.compile(r"|-+|-999(\.0*)?|none|null|nan|n/?a", re.IGNORECASE)
_NO_ERROR = "the table has no column named error, so unless --sky-error is given the position is taken as exact"
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d?(\.\d*)?")


def _bare(heading: str) -> str:
    return re.sub(r"\([^)]*\)|\[[^]]*]|[\W_]", "", heading.lower())


@dataclass(frozen=True)
class Layout:
    """Which column holds which fact."""

    headings: list[str]
    columns: dict[str, int]

    @classmethod
    def of(cls, cells: list[str], separator: str) -> Layout | None:
        headings = [cell for cell in cells if separator != " " or not cell.startswith(("(", "["))]
        columns, bare = {}, [_bare(heading) for heading in headings]
        for fact, patterns in HEADINGS.items():
            if found := [n for pattern in patterns for n, heading in enumerate(bare) if re.fullmatch(pattern, heading)]:
                columns[fact] = found[0]
        if "time" not in columns and "date" in columns:
            columns["time"] = columns["date"]
        return cls(headings, columns) if {"time", "ra", "dec"} <= columns.keys() else None

    def heading(self, fact: str) -> str:
        return self.headings[self.columns[fact]].lower()

    def cell(self, row: Row, fact: str) -> str:
        """Empty for a value that is missing."""
        text = "".join(row.cells[self.columns[fact] :][:1]) if fact in self.columns else ""
        return "" if _MISSING.fullmatch(text) else text

    def unit_deg(self, fact: str) -> float:
        if _bare(self.heading(fact)) == "imagepositionerr":
            return 1 / 60
        named = re.findall(r"(?<![a-z])(arcmin|arcsec|rad|hours)(?![a-z])", self.heading(fact))
        return units.DEGREES_PER_UNIT[named[0].upper()] if named else 1

    @property
    def is_fermi(self) -> bool:
        return {"triggertime", "errorradius"} <= set(map(_bare, self.headings)) and "instrument" not in self.columns


def _gps(layout: Layout, row: Row, name: str) -> float:
    time, day = layout.cell(row, "time"), layout.cell(row, "date")
    if not _TIME_OF_DAY.fullmatch(time):
        return units.parse_time(time)
    if day and _bare(layout.heading("date")) == "mjd":
        return units.parse_time(day)
    if not day and re.match(r"\d{6}", name):
        day = ("19" if name[0] == "9" else "20") + name[:6]
    return units.parse_time(f"{day} {time}")


def _error(layout: Layout, row: Row) -> ErrorRadius | None:
    if not (text := layout.cell(row, "error")):
        return None
    radius_deg, heading = units.parse_error_deg(text, layout.unit_deg("error")), layout.heading("error")
    meaning = layout.cell(row, "meaning").lower() or heading
    if percent := re.search(r"(?<![\d.])([1-9]\d(\.\d+)?) *%", meaning):
        return ErrorRadius(radius_deg, float(percent[1]) / 100)
    if "gbm" in meaning or (layout.is_fermi and radius_deg):  # Fermi's 0 marks another instrument's position
        return ErrorRadius.as_instrument_means_it(radius_deg, "GBM")
    if _bare(heading) == "imagepositionerr":
        return ErrorRadius(radius_deg, 0.9)
    if layout.cell(row, "meaning") and meaning.replace(" ", "") != "1sigma":
        raise BadInput(f"cannot read the error's meaning {meaning!r}; give 1 sigma, a percentage like 90%, or GBM")
    return ErrorRadius(radius_deg)


def _burst(layout: Layout, row: Row) -> Burst:
    name, ra, dec, alias, t90 = (layout.cell(row, fact) for fact in ("name", "ra", "dec", "alias", "t90"))
    label = burst_label(name.replace(" ", "_") if not name.upper().startswith("GRB") else name) if name else ""
    gps, instrument = (
        _gps(layout, row, label),
        layout.cell(row, "instrument") or ("Fermi GBM" if layout.is_fermi else ""),
    )
    duration = Row(row.path, row.line, [t90.lstrip("~<> ")]).numbers
    position = (
        (units.parse_ra_deg(ra, layout.unit_deg("ra")), units.parse_dec_deg(dec, layout.unit_deg("dec")))
        if ra and dec
        else None
    )
    return Burst(
        name=label or units.date_label(gps),
        gps=gps,
        position_deg=position,
        error=_error(layout, row) if "error" in layout.columns else ErrorRadius(0),
        t90_s=duration[0] if duration else None,
        instrument=instrument,
        aliases=(burst_label(alias),) if alias else (),
        cautions=tuple(filter(None, [layout.cell(row, "caution"), _NO_ERROR * ("error" not in layout.columns)])),
    )


@dataclass(frozen=True)
class Entry:
    """A row, which is read in full only when it is wanted: one bad row of a large table stops no other."""

    layout: Layout
    row: Row
    separator: str

    @property
    def names(self) -> list[str]:
        found = []
        for text in filter(None, (self.layout.cell(self.row, fact) for fact in ("name", "alias"))):
            try:
                found.append(burst_label(text))
            except BadInput:
                found.append(text.replace(" ", "_"))
        return found

    def burst(self) -> Burst:
        count, wanted = len(self.row.cells), len(self.layout.headings)
        if count > wanted or (self.separator == " " and count < wanted):
            raise self.row.fault(f"it has {count} cells under {wanted} headings; quote cells that hold the separator")
        try:
            return _burst(self.layout, self.row)
        except BadInput as error:
            raise self.row.fault(str(error)) from error


def read_table(path: Path) -> Iterator[Entry]:
    layout, separator = None, ""
    for number, line in numbered_lines(read_text(path)):
        if layout is None:
            separator = separator_of(line := line.lstrip("# "))
            layout = Layout.of(split(path, number, line, separator).cells, separator)
        elif without_remark(line).strip() and (row := split(path, number, line, separator)).cells != layout.headings:
            yield Entry(layout, row, separator)
    if layout is None:
        raise BadInput(
            f"{path} has no row of headings that names time, ra and dec; add one, like name,time,ra,dec,error"
        )
