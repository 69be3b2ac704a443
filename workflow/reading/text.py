"""The one place where users' text files are decoded: plain text, TOML, JSON and XML, gzipped or not."""

from __future__ import annotations

import codecs
import gzip
import json
import math
import re
import tomllib
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from charset_normalizer import CharsetMatch, from_bytes

from grbcoh.reading import limits
from grbcoh_jobs.errors import BadInput, Malformed, cannot_read, refusal_means

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_STRING_OR_BOOLEAN = re.compile(
    r"""(?P<string>"(?:[^"\\\n]|\\.)*"|'[^'\n]*')|(?<==)[ \t]*(?:true|false)\b""", re.IGNORECASE
)
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


def _as_code_page(error: Any) -> tuple[str, int]:
    """What is no UTF-8 is taken for Windows' code page.

    Others differ from that only in letters, and no number, unit or burst's name holds one of those. charset-normalizer
    tells them apart by likeness to prose, and so misreads `10° 20°`.
    """
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("grbcoh.code_page", _as_code_page)


def read_start(path: Path, count: int) -> bytes:
    """A file's first bytes, unpacked if it is gzipped."""
    with path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        with refusal_means("its gzip packing is damaged", gzip.BadGzipFile, EOFError, zlib.error):
            return source.read(count)


def _is_text(match: CharsetMatch) -> bool:
    """Nearly any bytes are UTF-16 of some script, so without a byte-order mark that must start in Latin letters."""
    is_unmarked, text = match.encoding.endswith(("_le", "_be")), str(match)
    return "\0" not in text and not (is_unmarked and max(text[:2], default="") > "\xff")


def read_text(path: Path, limit_mb: int = limits.TEXT_FILE_MB) -> str:
    """Unicode, Windows' code page or a mix of that and UTF-8, with any line ending."""
    with cannot_read(path, "check the file"):
        raw = read_start(path, limit_mb * 10**6 + 1)
    if len(raw) > limit_mb * 10**6:
        raise BadInput(f"{path} is past the limit of {limit_mb} MB; check that it is the right file")
    if b"\0" not in raw and not raw.startswith(codecs.BOM_UTF16_LE):
        text = raw.decode("utf-8", "grbcoh.code_page")
    elif matches := [*filter(_is_text, from_bytes(raw, cp_isolation=_WIDE_ENCODINGS, threshold=math.inf))]:
        text = str(matches[0])
    else:
        raise BadInput(f"{path} is not text; check that it is the right file, and save it as UTF-8")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def plain(text: str) -> str:
    """Papers and web pages print minus signs and spaces that `float` does not know."""
    return text.translate(_TYPOGRAPHY)


def number_in(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None


def parse_toml(text: str) -> dict[str, Any]:
    """Python and spreadsheets write True and TRUE, where TOML has only true."""
    text = _STRING_OR_BOOLEAN.sub(lambda found: found["string"] or found[0].lower(), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise Malformed(f"is not TOML{_place_of(error)}") from error


def read_toml(path: Path) -> dict[str, Any]:
    text = plain(read_text(path))
    try:
        return parse_toml(text)
    except Malformed as error:
        mend = 'write [section] and key = value, with "quotes" on text, decimal points, and # before remarks'
        raise BadInput(f"{path} {error}; {mend}") from error


def _place_of(error: Exception) -> str:
    """Where a parser stopped, without the parser's own words."""
    place = re.search(r"line (\d+),? column (\d+)", str(error))
    return f" at line {place[1]}, column {place[2]}" if place else ""


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is not JSON{_place_of(error)}; give the whole file") from error


def parse_xml(text: str, path: Path) -> ElementTree.Element:
    """The root, with namespaces dropped from the tags."""
    if "<!ENTITY" in text:
        raise BadInput(f"{path} declares XML entities, which are never expanded; remove its <!ENTITY> lines")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise BadInput(f"{path} is not well-formed XML{_place_of(error)}; give the whole file") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
