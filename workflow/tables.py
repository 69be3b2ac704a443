"""Rows of cells from text tables, however they were saved."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from grbcoh.text import plain, read_text
from grbcoh_jobs.errors import BadInput

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])([+-]?\d+),(\d+)(?![\d.,])")
# A spreadsheet's #DIV/0! or #N/A is a damaged cell, not a remark.
_REMARK = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")
_RULE = re.compile(r"[-=+|_:,;\"\s]*")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: list[str]

    def fault(self, cause: str) -> BadInput:
        return BadInput(f"line {self.line} of {self.path}: {cause}")

    @property
    def numbers(self) -> list[float] | None:
        """All cells as finite numbers, or None."""
        values = [float(cell) for cell in self.cells if _NUMBER.fullmatch(cell)]
        return values if len(values) == len(self.cells) and all(map(math.isfinite, values)) else None


def separator_of(line: str) -> str:
    """A space stands for any run of blanks. Commas between digits alone separate only where nothing else does."""
    bare = re.sub(r'"[^"]*"|\([^)]*\)|\[[^]]*]', "x", line).strip(" ")
    if found := [separator for separator in "|;\t" if separator in bare.strip()]:
        return found[0]
    return " " if "," not in bare or (" " in bare and "," not in _DECIMAL_COMMA.sub("", bare)) else ","


def split(path: Path, number: int, line: str, separator: str) -> Row:
    """Where commas do not separate cells, they are decimal marks."""
    line = (
        line.strip().strip("|") if separator == "|" else line.replace("\t", " ").strip() if separator == " " else line
    )
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error as error:
        raise Row(path, number, []).fault(f"{error}; check that it is the right file") from error
    while cells and not cells[-1]:
        cells.pop()
    return Row(path, number, cells if separator == "," else [_DECIMAL_COMMA.sub(r"\1.\2", cell) for cell in cells])


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Without blank rows, rules and a spreadsheet's ``sep=`` line."""
    for number, line in enumerate(plain(text).split("\n"), start=1):
        if not _RULE.fullmatch(line) and not line.lower().startswith("sep="):
            yield number, line


def without_remark(line: str) -> str:
    return _REMARK.sub("", line)


def _is_heading(row: Row, separator: str) -> bool:
    """Words first; and no number that would make it a row of data with a damaged cell."""
    starts_with_word = re.match(r"(?!nan$|inf$)[^\W\d]", "".join(row.cells[:1]), re.IGNORECASE)
    numbers = [float(cell) for cell in row.cells if _NUMBER.fullmatch(cell)]
    only_in_prose = separator == " " and len(numbers) < len(row.cells) - 1 and max(numbers, default=0) < 1e8
    return bool(starts_with_word) and (not numbers or only_in_prose)


def numeric_rows(path: Path, example: str, text: str | None = None) -> tuple[list[Row], list[str]]:
    """Rows of equally many numbers; and the cells of the last heading above them, in lower case."""
    rows, heading = list[Row](), list[str]()
    for number, line in numbered_lines(read_text(path) if text is None else text):
        if not (data := without_remark(line)).strip():
            continue
        separator = separator_of(data).replace("\t", " ")
        row = Row(path, number, [cell for cell in split(path, number, data, separator).cells if cell])
        if not rows and _is_heading(row, separator):
            heading = [cell.lower() for cell in row.cells]
        elif [cell.lower() for cell in row.cells] != heading:
            if row.numbers is None:
                raise row.fault(f"cannot read {data.strip()[:60]!r}; give rows of numbers like {example}")
            if rows and len(row.cells) != len(rows[0].cells):
                first = f"line {rows[0].line} has {len(rows[0].cells)}"
                raise row.fault(f"it has {len(row.cells)} values, and {first}; give rows like {example}")
            rows.append(row)
    return rows, heading


def listed_words(path: Path) -> list[str]:
    """The first cell of each row, without remarks or a heading."""
    lines = ((number, without_remark(line).strip()) for number, line in numbered_lines(read_text(path)))
    words = [
        split(path, number, line, ";" if ";" in line else ",").cells[0] for number, line in lines if line.strip(',;"')
    ]
    return words[1:] if words and words[0].lower() in ("name", "grb", "burst") else words
