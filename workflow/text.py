"""The one place where users' text files are decoded."""

from __future__ import annotations

import codecs
import tomllib
from pathlib import Path
from typing import Any

from grbcoh_jobs.errors import BadInput

_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark declares, with any line ending."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise BadInput(f"cannot read {path} ({error.strerror}); check the path") from error
    encoding = next((name for marks, name in _MARKED_ENCODINGS if raw.startswith(marks)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise BadInput(f"{path} is not UTF-8 text (at byte {error.start}); save it as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(
            f'{path} is not TOML ({error}); write [section] and key = value, with "quotes" on text'
        ) from error


def plain_minus(text: str) -> str:
    """Papers and web pages print a minus sign that `float` does not know."""
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
