"""Tables of bursts: ours, GRBweb's, Swift's, Fermi's and the user's own, told apart by their headings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from grbcoh.reading.tables import Row, bare_heading, finite_numbers, numbered_lines, separator_of, split, without_remark
from grbcoh.reading.text import read_text
from grbcoh.triggers import units
from grbcoh.triggers.burst import WIDTH_PER_68_RADIUS, Burst, ErrorRadius, burst_label, is_unofficial
from grbcoh.triggers.gbm import gbm_map_url
from grbcoh.triggers.sky_files.point_lists import is_box
from grbcoh_jobs.errors import BadInput, placing_faults
from grbcoh_jobs.report.wording import utc
from grbcoh_jobs.settings import SkySettings
from grbcoh_jobs.sky.sphere import to_vectors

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
    "t90_error": ("(bat)?t90err(or)?s?",),
    "time_doubt": ("timedoubts?",),
    "emission": ("t90starts?",),
    "corners": ("corners(deg)?",),
    "region_caution": ("regioncaution",),
    "time_source": ("timesource",),
    "remark": ("resolveddisagreement",),
    "by_gbm": ("gbmlocated",),
}
_MISSING = re.compile(r"|-+|-999(\.0*)?|none|null|nan|n/?a|-?inf", re.IGNORECASE)
_NO_ERROR = "the table has no column named error, so unless --sky-error is given the position is taken as exact"
# Up to this T90 a burst may be short, and begins where its T90 does. A long one can have a faint lead-in.
SHORT_T90_S = 4
GBM_LEAST_ERROR_DEG = 1
# Boxes are often over ten times as long as the error that a catalogue gives them.
LEAST_BOX_SIGMA_DEG = 1
# Konus-Wind, near L1, is the furthest spacecraft whose own time the IPN's circulars, and so GRBweb, give for a burst.
WIND_LIGHT_TIME_S = 6
MAYBE_BOX = (
    "its position may be the centre of an IPN box whose corners are not at hand, so a disc is searched, "
    "which may miss a part of it; give the box or its map with --skymap"
)
BOX_OF_NO_SIZE = "its position is probably the centre of an IPN box, whose size no catalogue gives"
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d?(\.\d*)?")


@dataclass(frozen=True)
class Layout:
    """Which column holds which fact."""

    headings: list[str]
    columns: dict[str, int]

    @classmethod
    def of(cls, cells: list[str], separator: str) -> Layout | None:
        headings = [cell for cell in cells if separator != " " or not cell.startswith(("(", "["))]
        columns, bare = {}, [bare_heading(heading) for heading in headings]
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
        if bare_heading(self.heading(fact)) == "imagepositionerr":
            return 1 / 60
        return units.unit_deg_in(self.heading(fact))

    def number(self, row: Row, fact: str) -> float | None:
        numbers = finite_numbers([self.cell(row, fact).lstrip("~<> ").rstrip("sec ")])
        return numbers[0] if numbers else None

    @property
    def is_fermi(self) -> bool:
        bare = set(map(bare_heading, self.headings))
        return "triggertime" in bare and bool({"errorradius", "t90start"} & bare) and "instrument" not in self.columns

    @property
    def is_grbweb(self) -> bool:
        return {"grbname", "t0"} <= set(map(bare_heading, self.headings))


def _gps(layout: Layout, row: Row, name: str) -> float:
    time, day = layout.cell(row, "time"), layout.cell(row, "date")
    if not time:
        raise BadInput("it has no time")
    if not _TIME_OF_DAY.fullmatch(time):
        return units.parse_time(time)
    if day and bare_heading(layout.heading("date")) == "mjd":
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
        return ErrorRadius(radius_deg, lacks_gbm_systematic=True)
    if bare_heading(heading) == "imagepositionerr":
        return ErrorRadius(radius_deg, 0.9)
    if layout.cell(row, "meaning") and meaning.replace(" ", "") != "1sigma":
        raise BadInput(f"cannot read the error's meaning {meaning!r}; give 1 sigma, a percentage like 90%, or GBM")
    return ErrorRadius(radius_deg)


def _emission_start_gps(layout: Layout, row: Row, gps: float) -> float | None:
    """Fermi counts it from the trigger, and GRBweb gives its time of day."""
    if not _TIME_OF_DAY.fullmatch(text := layout.cell(row, "emission")):
        offset_s = layout.number(row, "emission")
        return gps + offset_s if offset_s is not None and abs(offset_s) < 1e4 else None
    days = (utc(gps + later_s)[:10] for later_s in (0, 43_200, -43_200))
    return min((units.parse_time(f"{day} {text}") for day in days), key=lambda each: abs(each - gps))


def _corners_deg(text: str) -> tuple[tuple[float, float], ...]:
    pairs = [pair.split() for pair in text.split("/") if text]
    if any(len(pair) != 2 for pair in pairs):
        raise BadInput("cannot read the corners; write them like 10.1 20.2/10.3 20.4/10.5 20.1")
    corners = tuple((units.parse_ra_deg(ra), units.parse_dec_deg(dec)) for ra, dec in pairs)
    if corners and not is_box(to_vectors(*np.transpose(corners)), None):
        raise BadInput("the corners make no box; give 3 to 8, within 60 deg of their middle")
    return corners


def _burst(layout: Layout, row: Row) -> Burst:
    name, ra, dec, source = (layout.cell(row, fact) for fact in ("name", "ra", "dec", "time_source"))
    texts = _name_cells(layout, row)
    label = _label(name) if name else ""
    official = [_label(text) for text in texts if not is_unofficial(text)]
    label = official[0] if official and is_unofficial(name) else label
    gps, has_errors = _gps(layout, row, label), "error" in layout.columns or layout.is_fermi
    position = None
    if ra and dec:
        position = units.parse_ra_deg(ra, layout.unit_deg("ra")), units.parse_dec_deg(dec, layout.unit_deg("dec"))
    return Burst(
        name=label or units.date_label(gps),
        gps=gps,
        position_deg=position,
        error=_error(layout, row) if has_errors else ErrorRadius(0),
        t90_s=layout.number(row, "t90"),
        instrument=layout.cell(row, "instrument") or ("Fermi GBM" if layout.is_fermi else ""),
        aliases=tuple(each for each in official if each != label),
        cautions=tuple(filter(None, [layout.cell(row, "caution"), _NO_ERROR * (not has_errors)])),
        corners_deg=_corners_deg(layout.cell(row, "corners")),
        no_region=layout.cell(row, "region_caution"),
        region_cautions=tuple(filter(None, [layout.cell(row, "region_caution")])),
        notes=tuple(filter(None, [source and f"the table's time is from {source}", layout.cell(row, "remark")])),
        emission_start_gps=_emission_start_gps(layout, row, gps),
        t90_error_s=layout.number(row, "t90_error"),
        time_doubt_s=abs(layout.number(row, "time_doubt") or 0),
        unofficial_names=tuple(_label(text) + text.strip()[-1] for text in texts if is_unofficial(text)),
    )


def _name_cells(layout: Layout, row: Row) -> list[str]:
    return [text for text in (layout.cell(row, "name"), *layout.cell(row, "alias").split("/")) if text]


def _label(text: str) -> str:
    return burst_label(text if text.upper().startswith("GRB") else text.strip().replace(" ", "_"))


def may_be_box(burst: Burst) -> bool:
    """GRBweb has the IPN's positions with an error in whole minutes of arc, or with none."""
    arcmin = 60 * burst.error.radius_deg if burst.error else 1
    return bool(burst.position_deg) and arcmin >= 0.99 and (arcmin > 2.99 or abs(arcmin - round(arcmin)) < 1e-3)


def as_unknown_box(burst: Burst) -> Burst:
    if not burst.error:
        return replace(burst, no_region=BOX_OF_NO_SIZE, region_cautions=(BOX_OF_NO_SIZE,))
    return replace(
        burst, error=ErrorRadius(max(burst.error.radius_deg, LEAST_BOX_SIGMA_DEG)), region_cautions=(MAYBE_BOX,)
    )


def _as_grbweb_means_it(burst: Burst, is_gbms: bool) -> Burst:
    """T0 is the earliest time that any spacecraft gave, and GBM's error is a width on each axis with the core in it."""
    is_ipns = not is_gbms and may_be_box(burst)
    if burst.emission_start_gps is None or (is_ipns and not (burst.aliases or burst.name.isdecimal())):
        burst = replace(burst, time_doubt_s=WIND_LIGHT_TIME_S)
    elif (burst.t90_s or 0) <= SHORT_T90_S and (late_s := burst.emission_start_gps - burst.gps) > 0.01:
        moved = (
            f"the time is the start of the T90, {late_s:.1f} s after GRBweb's T0, which may be a distant spacecraft's"
        )
        burst = replace(burst, gps=burst.emission_start_gps, notes=(moved,))
    if is_gbms and burst.error:
        squared = (burst.error.radius_deg / WIDTH_PER_68_RADIUS) ** 2 - SkySettings().gbm_systematic_deg ** 2
        error = ErrorRadius(round(math.sqrt(max(squared, GBM_LEAST_ERROR_DEG**2)), 2), None, True)
        return replace(burst, error=error, instrument="Fermi GBM")
    return as_unknown_box(burst) if is_ipns else burst


@dataclass(frozen=True)
class Entry:
    """A row, which is read in full only when it is wanted: one bad row of a large table stops no other."""

    layout: Layout
    row: Row
    separator: str

    @property
    def is_official_by_name(self) -> dict[str, bool]:
        """Official names first."""
        found: dict[str, bool] = {}
        for text in sorted(_name_cells(self.layout, self.row), key=is_unofficial):
            try:
                found.setdefault(burst_label(text), not is_unofficial(text))
            except BadInput:
                found.setdefault(text.replace(" ", "_"), True)
        return found

    @property
    def names(self) -> list[str]:
        return list(self.is_official_by_name)

    def burst(self) -> Burst:
        burst = self.as_written()
        if self.layout.is_grbweb:
            burst = _as_grbweb_means_it(burst, self.layout.cell(self.row, "by_gbm").lower() == "true")
        is_gbms = burst.error and burst.error.lacks_gbm_systematic
        return replace(burst, map_url=max(map(gbm_map_url, (burst.name, *burst.aliases)))) if is_gbms else burst

    def as_written(self) -> Burst:
        count, wanted = len(self.row.cells), len(self.layout.headings)
        if count > wanted or (self.separator == " " and count < wanted):
            raise self.row.fault(f"it has {count} cells under {wanted} headings; quote cells that hold the separator")
        with placing_faults(self.row.place):
            return _burst(self.layout, self.row)


def read_table(path: Path) -> Iterator[Entry]:
    layout, separator = None, ""
    for number, line in numbered_lines(read_text(path)):
        if layout is None:
            separator = separator_of(line := line.lstrip("# "))
            layout = Layout.of(split(path, number, line, separator).cells, separator)
        elif line.startswith("Number of "):  # HEASARC's footer
            continue
        elif without_remark(line).strip() and (row := split(path, number, line, separator)).cells != layout.headings:
            yield Entry(layout, row, separator)
    if layout is None:
        raise BadInput(
            f"{path} has no row of headings that names time, ra and dec; add one, like name,time,ra,dec,error"
        )
