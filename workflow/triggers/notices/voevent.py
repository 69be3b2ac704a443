"""GCN notices in VOEvent 1.1 and 2.0."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

from grbcoh.triggers.notices.fields import (
    OTHER_SOURCES,
    Notice,
    burst_from,
    error_of,
    instrument_in,
    is_unreal,
    issued_at,
    map_url_of,
    number_of,
    position_of,
    role_of,
    stated_radius_deg,
    word_of,
)
from grbcoh.triggers.notices.kinds import Kind, kind_of
from grbcoh_jobs.errors import BadInput

# GBM's on-board classes that are, or may be, a burst: error, unreliable location, GRB, and uncertain.
_GBM_BURST_CLASSES = ("0", "1", "4", "20")
# INTEGRAL counts a trigger's notices in the bits above these.
_INTEGRAL_TRIGGERS = 2**16
LONGEST_EXACT_WINDOW_S = 4.1


def _window_cautions(window_s: str | None) -> tuple[str, ...]:
    if not window_s or number_of(window_s, "detection window") <= LONGEST_EXACT_WINDOW_S:
        return ()
    return (
        f"the notice's time starts a detection window of {float(window_s):g} s, in which the burst may begin later",
    )


def _known_source(given: dict[str, str], kind: Kind) -> str:
    in_catalogue = "true" in (given.get("target_in_flt_catalog"), given.get("target_in_gnd_catalog"))
    if kind.is_of_known_source or (in_catalogue and given.get("grb_identified") == "false"):
        return given.get("source_name", "").upper() or "in the mission's catalogue"
    return ""


def _voevent_trigger_id(given: dict[str, str], kind: Kind) -> str:
    text = next(filter(None, map(given.get, ("trigid", "burst_id", "trigger_number", "trans_num"))), "")
    if kind.series == "INTEGRAL" and text:
        return str(int(number_of(text, "trigger number")) % _INTEGRAL_TRIGGERS)
    return text


def from_voevent(root: Element) -> Notice:
    if root.tag != "VOEvent":
        raise BadInput(f"its root is <{root.tag}>, not <VOEvent>")
    as_written = {each.get("name", "").lower(): each.get("value", "").strip() for each in root.iter("Param")}
    given = {name: value.lower() for name, value in as_written.items()}
    stream = re.sub(r"^\s*ivo://(nasa\.gsfc\.gcn/)?", "", root.get("ivorn", ""), flags=re.IGNORECASE)
    instrument = instrument_in(stream)
    kind = kind_of(f"{stream} {given.get('instrument', '')}", stream.partition("#")[0])

    def text(tag: str) -> str:
        return root.findtext(f".//WhereWhen//{tag}", "").strip()

    for element in root.iterfind(".//WhereWhen//*"):
        system = element.get("coord_system_id", "UTC-FK5")
        if not any(frame <= set(system.upper().split("-")) for frame in ({"UTC", "FK5"}, {"UTC", "ICRS"})):
            raise BadInput(f"its coordinates are {system}, not UTC with FK5 or ICRS")
        if element.tag == "Position2D" and element.get("unit", "deg").lower() != "deg":
            raise BadInput(f"its position is in {element.get('unit')}, not deg")
    # GCN's types 0 and 2 are no position, and where the spacecraft points.
    position = None if given.get("coords_type") in ("0", "2") else position_of(text("C1"), text("C2"))
    error = error_of(stated_radius_deg(text("Error2Radius")), instrument, kind.has_systematic)
    known_source = _known_source(given, kind)
    role = role_of(
        is_unreal("role", root.get("role", "observation"), ("observation",), ("test", "prediction", "utility"))
        or given.get("test_submission") == "true",
        any(word_of(each.get("cite")) == "retraction" for each in root.iter("EventIVORN")),
        given.get("def_not_a_grb") == "true"
        or given.get("most_likely_index", "4") not in _GBM_BURST_CLASSES
        or bool(known_source or OTHER_SOURCES.search(given.get("src_class", "").upper())),
    )
    cautions = _window_cautions(given.get("integ_time" if given.get("target_imag_trig") == "true" else "timescale"))
    if given.get("startrack_lost_lock") == "true":
        cautions += ("Swift's star tracker had lost lock, so the trigger may be false",)
    url = map_url_of(as_written.get("healpix_url"), as_written.get("locationmap_url"))
    duration = given.get("long_short") or given.get("duration_class")
    return Notice(
        role,
        instrument,
        _voevent_trigger_id(given, kind),
        burst_from(text("ISOTime"), instrument, kind, position, error, cautions=cautions, map_url=url),
        duration == "long",
        duration == "short",
        kind,
        issued_at(root.findtext("Who/Date"), given.get("sequence_num")),
        known_source,
    )
