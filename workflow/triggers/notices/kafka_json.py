"""The JSON notices of GCN's Kafka streams."""

from __future__ import annotations

import base64
import re
from typing import Any

from grbcoh.triggers.burst import ErrorRadius, burst_label
from grbcoh.triggers.notices.fields import (
    INSTRUMENTS,
    OTHER_SOURCES,
    Notice,
    burst_from,
    instrument_in,
    is_unreal,
    issued_at,
    map_url_of,
    number_of,
    position_of,
    role_of,
    stated_radius_deg,
    word_of,
    wrong_kind,
)
from grbcoh.triggers.notices.kinds import Kind, kind_of
from grbcoh_jobs.errors import BadInput

_UNREAL_TENSES = ("test", "injection", "mock", "planned", "commanded")


def _first(value: Any) -> Any:
    return next(iter(value), None) if isinstance(value, list) else value


def _json_error(given: dict[str, Any], instrument: str, kind: Kind) -> ErrorRadius | None:
    """Of an ellipse, the longer axis is taken; a third number is its angle. The containment is 90% unless stated."""
    axes = given.get("ra_dec_error")
    radii_deg = [
        stated_radius_deg(str(axis)) for axis in (axes[:2] if isinstance(axes, list) else [axes]) if axis is not None
    ]
    if not (radius_deg := max(filter(None, radii_deg), default=None)):
        return None
    containment = number_of(given.get("containment_probability") or 0.9, "containment_probability")
    is_gbm = instrument == INSTRUMENTS["GBM"]
    if not 0.01 <= containment < 1:
        raise BadInput(f"its containment_probability, {containment}, is not between 0.01 and 1")
    is_gbm_sigma = is_gbm and round(containment, 2) == 0.68
    lacks_systematic = is_gbm and word_of(given.get("systematic_included", kind.has_systematic)) != "true"
    return ErrorRadius(radius_deg, None if is_gbm_sigma else containment, lacks_systematic)


def _classes(stated: object) -> dict[str, float]:
    if not isinstance(stated, dict):
        raise wrong_kind("classification")
    return {str(label).upper(): number_of(chance, "classification") for label, chance in stated.items()}


def _sky_map(encoded: Any) -> bytes:
    try:
        return base64.b64decode(encoded)
    except (TypeError, ValueError):
        raise wrong_kind("healpix_file") from None


def from_json(content: Any) -> Notice:
    if not isinstance(content, dict):
        raise wrong_kind("top level")
    given = {key.strip().lower(): value for key, value in content.items()}
    named = " ".join(str(given.get(key) or "") for key in ("mission", "instrument")).strip()
    instrument = "Swift BAT-GUANO" if "GUANO" in named.upper() else instrument_in(named)
    schema, name = str(given.get("$schema")).rpartition("/")[2], str(_first(given.get("event_name")) or "")
    subtype = given.get("subtype") or (given.get("alert_type") if instrument == "SVOM" else schema * ("MAXI" in named))
    kind = kind_of(f"{named} {subtype or ''}", named)
    is_burst_name = re.fullmatch(r"GRB ?\d{6}[A-Z]", name.strip().upper())
    # ECLAIRs names its event only where that is a source of its catalogue.
    is_known = kind.is_of_known_source or (
        instrument == "SVOM" and name and not re.match(r"(GRB|SB) ?\d", name.upper())
    )
    classes = _classes(given.get("classification") or {})
    against = sum(chance for label, chance in classes.items() if OTHER_SOURCES.search(label))
    role = role_of(
        is_unreal("alert_tense", given.get("alert_tense") or "current", ("current", "archival"), _UNREAL_TENSES)
        or word_of(given.get("alert_type")) in ("test", "injected"),
        word_of(given.get("alert_type")) == "retraction",
        bool(is_known) or against > sum(classes.values()) / 2,
    )
    likeliest = max(classes, key=classes.__getitem__, default="GRB")
    burst = burst_from(
        given.get("trigger_time") and str(given["trigger_time"]),
        instrument,
        kind,
        position_of(given.get("ra"), given.get("dec")),
        _json_error(given, instrument, kind),
        name=burst_label(name) if is_burst_name else None,
        t90_s=None if given.get("t90") is None else number_of(given["t90"], "t90"),
        sky_map=_sky_map(given["healpix_file"]) if given.get("healpix_file") else None,
        map_url=map_url_of(given.get("healpix_url")),
        cautions=(f"the notice classes the trigger as {likeliest[:40]}",) * ("GRB" not in likeliest),
    )
    duration = word_of(given.get("duration_class"))
    return Notice(
        role,
        instrument,
        str(_first(given.get("id")) or ""),
        burst,
        duration == "long",
        duration == "short",
        kind,
        issued_at(given.get("alert_datetime"), given.get("record_number")),
        (name or "in the mission's catalogue") if is_known else "",
    )
