"""GCN notices: VOEvent 1.1 and 2.0, the JSON of GCN's Kafka streams, and classic text."""

from __future__ import annotations

import base64
import re
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from grbcoh.text import parse_json, parse_xml, plain, read_text
from grbcoh.triggers import units
from grbcoh.triggers.burst import Burst, ErrorRadius, burst_label
from grbcoh_jobs.errors import BadInput

# GBM's on-board classes that are, or may be, a burst: error, unreliable location, GRB, and uncertain.
_GBM_BURST_CLASSES = ("0", "1", "4", "7")
_UNREAL_TENSES = ("test", "injection", "mock", "planned", "commanded")
_INSTRUMENTS = {
    "GBM": "Fermi GBM",
    "LAT": "Fermi LAT",
    "BAT": "Swift BAT",
    "XRT": "Swift XRT",
    "UVOT": "Swift UVOT",
    "SVOM": "SVOM",
}
_TJD_ZERO = units.MJD_ZERO + timedelta(days=40_000)


@dataclass(frozen=True)
class Notice:
    """``role`` is observation, test, retraction or "not a GRB". ``burst`` is None if the notice has no time."""

    role: str
    instrument: str
    trigger_id: str
    burst: Burst | None
    is_long: bool = False


def _instrument(text: str) -> str:
    words = re.split(r"[^A-Z]+", text.upper())
    return next(
        (name for word, name in _INSTRUMENTS.items() if word in words), re.sub(r"[^\w -]+", " ", text)[:40].strip()
    )


def _position_deg(ra: object, dec: object) -> tuple[float, float] | None:
    """Notices without a position leave it out, or fill it with zeros."""
    if ra in (None, "") or dec in (None, ""):
        return None
    position = units.parse_ra_deg(str(ra)), units.parse_dec_deg(str(dec))
    return position if any(position) else None


def _is_unreal(field: str, value: object, real: tuple[str, ...], unreal: tuple[str, ...]) -> bool:
    """An unknown word is an error: taken for a test, it would lose a burst unnoticed."""
    if (word := _word(value)) not in real + unreal:
        raise BadInput(f"its {field} is {word[:40]!r}, not one of {', '.join(real + unreal)}")
    return word in unreal


def _word(value: object) -> str:
    return str(value).strip().lower()


def _role(is_test: bool, is_retraction: bool, is_no_burst: bool) -> str:
    return "test" if is_test else "retraction" if is_retraction else "not a GRB" if is_no_burst else "observation"


def _burst(
    time: str | None, instrument: str, position: tuple[float, float] | None, error: ErrorRadius | None, **more: Any
) -> Burst | None:
    if not time:
        return None
    gps = units.parse_time(time)
    return Burst(more.pop("name", None) or units.date_label(gps), gps, position, error, instrument=instrument, **more)


def _from_voevent(root: Element) -> Notice:
    if root.tag != "VOEvent":
        raise BadInput(f"its root is <{root.tag}>, not <VOEvent>")
    given = {each.get("name", "").lower(): each.get("value", "").strip().lower() for each in root.iter("Param")}
    instrument = _instrument(root.get("ivorn", "").removeprefix("ivo://").replace("nasa.gsfc.gcn/", ""))

    def text(tag: str) -> str:
        return root.findtext(f".//WhereWhen//{tag}", "").strip()

    for element in root.iterfind(".//WhereWhen//*"):
        system = element.get("coord_system_id", "UTC-FK5")
        if not any(frame <= set(system.upper().split("-")) for frame in ({"UTC", "FK5"}, {"UTC", "ICRS"})):
            raise BadInput(f"its coordinates are {system}, not UTC with FK5 or ICRS")
        if element.tag == "Position2D" and element.get("unit", "deg").lower() != "deg":
            raise BadInput(f"its position is in {element.get('unit')}, not deg")
    position = None if given.get("coords_type") == "0" else _position_deg(text("C1"), text("C2"))
    radius = text("Error2Radius")
    error = (
        ErrorRadius.as_instrument_means_it(units.parse_error_deg(radius), instrument) if radius and position else None
    )
    role = _role(
        _is_unreal("role", root.get("role", "observation"), ("observation",), ("test", "prediction", "utility"))
        or given.get("test_submission") == "true",
        any(_word(each.get("cite")) == "retraction" for each in root.iter("EventIVORN")),
        given.get("def_not_a_grb") == "true" or given.get("most_likely_index", "4") not in _GBM_BURST_CLASSES,
    )
    trigger_id = given.get("trigid") or given.get("burst_id", "")
    return Notice(
        role,
        instrument,
        trigger_id,
        _burst(text("ISOTime"), instrument, position, error),
        given.get("long_short") == "long",
    )


def _first(value: Any) -> Any:
    return next(iter(value), None) if isinstance(value, list) else value


def _json_error(given: dict[str, Any], instrument: str) -> ErrorRadius | None:
    """Of an ellipse, the long axis is taken. The schema's containment is 90% unless stated."""
    if (radius := _first(given.get("ra_dec_error"))) is None:
        return None
    containment, is_gbm = float(given.get("containment_probability") or 0.9), instrument == _INSTRUMENTS["GBM"]
    if not 0.01 <= containment < 1:
        raise BadInput(f"its containment_probability, {containment}, is not between 0.01 and 1")
    is_gbm_sigma = is_gbm and round(containment, 2) == 0.68
    lacks_systematic = is_gbm and given.get("systematic_included") is not True
    return ErrorRadius(units.parse_error_deg(str(radius)), None if is_gbm_sigma else containment, lacks_systematic)


def _from_json(content: Any) -> Notice:
    given = {key.strip().lower(): value for key, value in content.items()}
    named = " ".join(str(given.get(key) or "") for key in ("mission", "instrument")).strip()
    instrument = "Swift BAT-GUANO" if "GUANO" in named.upper() else _instrument(named)
    classes = {str(name).upper(): float(chance) for name, chance in (given.get("classification") or {}).items()}
    role = _role(
        _is_unreal("alert_tense", given.get("alert_tense") or "current", ("current", "archival"), _UNREAL_TENSES)
        or _word(given.get("alert_type")) in ("test", "injected"),
        _word(given.get("alert_type")) == "retraction",
        bool(classes) and "GRB" not in max(classes, key=classes.__getitem__),
    )
    name = str(_first(given.get("event_name")) or "")
    burst = _burst(
        given.get("trigger_time") and str(given["trigger_time"]),
        instrument,
        _position_deg(given.get("ra"), given.get("dec")),
        _json_error(given, instrument),
        name=burst_label(name) if re.fullmatch(r"GRB ?\d{6}[A-Z]", name) else None,
        t90_s=None if given.get("t90") is None else float(given["t90"]),
        sky_map=base64.b64decode(given["healpix_file"]) if given.get("healpix_file") else None,
    )
    is_long = _word(given.get("duration_class")) == "long"
    return Notice(role, instrument, str(_first(given.get("id")) or ""), burst, is_long)


def _from_classic_text(text: str) -> Notice:
    fields, comments = dict[str, str](), ""
    for key, value in re.findall(r"^[ \t>]*([A-Za-z_0-9]+)[ \t]*:[ \t]*(.*)$", plain(text).upper(), re.MULTILINE):
        if key == "NOTICE_TYPE" and key in fields:
            raise BadInput("it holds several notices")
        fields.setdefault(key, value.strip())
        comments += f" {value}" if key == "COMMENTS" else ""
    if "NOTICE_TYPE" not in fields:
        raise BadInput("it is neither XML nor JSON, and has no NOTICE_TYPE line")

    def number(key: str, unit: str) -> str | None:
        found = re.match(rf"([+-]?\d+(?:[.,]\d+)?) *{unit}", fields.get(key, ""))
        if key in fields and not found:
            raise BadInput(f"its {key} line is {fields[key][:40]!r}")
        return found[1].replace(",", ".") if found else None

    kind, day, seconds = fields["NOTICE_TYPE"], number("GRB_DATE", "TJD"), number("GRB_TIME", "SOD")
    instrument, position, error, time = (
        _instrument(kind),
        _position_deg(number("GRB_RA", "D"), number("GRB_DEC", "D")),
        None,
        None,
    )
    if radius := number("GRB_ERROR", r"\[(?:DEG|ARCMIN|ARCSEC)"):
        unit = re.findall("DEG|ARCMIN|ARCSEC", fields["GRB_ERROR"])[0]
        error = ErrorRadius.as_instrument_means_it(units.parse_error_deg(f"{radius} {unit}"), instrument)
    if day and seconds:
        minutes = min(int(float(seconds) // 60), 1439)
        minute = _TJD_ZERO + timedelta(days=int(day), minutes=minutes)
        time = f"{minute:%Y-%m-%dT%H:%M}:{float(seconds) - 60 * minutes:06.3f}"
    likeliest = re.match(r"\d+% +(.*)", fields.get("MOST_LIKELY", ""))
    role = _role(
        "TEST" in kind,
        "RETRACT" in kind or "RETRACTION" in comments,
        "NOT A GRB" in comments or bool(likeliest and not re.search("GRB|UNRELIABLE|UNCERTAIN|ERROR", likeliest[1])),
    )
    trigger_id = number("TRIGGER_NUM", "") or ""
    return Notice(
        role,
        instrument,
        trigger_id.partition(".")[0],
        _burst(time, instrument, position, error),
        "LONG GRB" in comments,
    )


def read_notice(path: Path) -> Notice:
    if not (text := read_text(path).strip()):
        raise BadInput(f"the notice {path} is empty; give the whole file")
    content = parse_xml(text, path) if text.startswith("<") else parse_json(text, path) if text[:1] in "{[" else None
    try:
        if isinstance(content, Element):
            return _from_voevent(content)
        return _from_classic_text(text) if content is None else _from_json(content)
    except (BadInput, ValueError, TypeError, AttributeError, OverflowError) as error:
        cause = (
            error
            if isinstance(error, BadInput)
            else f"a field has the wrong kind of value ({error}); give it as GCN sent it"
        )
        raise BadInput(f"cannot read the notice {path}: {cause}") from error


def burst_of(notice: Notice, path: Path, as_test: bool = False) -> Burst:
    """The burst to search for. Tests, retractions and other sources are refused, by name."""
    if notice.role != "observation" and not (as_test and notice.role == "test"):
        said = {"test": "is a test notice", "retraction": "is a retraction", "not a GRB": "says that this is not a GRB"}
        raise BadInput(f"{path} {said[notice.role]}; to search all the same, give --time, --ra and --dec")
    if notice.burst is None:
        raise BadInput(f"the notice {path} gives no trigger time; give --time, --ra and --dec")
    return notice.burst
