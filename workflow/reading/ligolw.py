"""Tables of LIGO_LW XML. Read here, because igwn-ligolw refuses the ``ilwd:char`` of every file written before 2020."""

from __future__ import annotations

import csv
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from grbcoh_jobs.errors import BadInput


def table(document: Element, name: str, path: Path) -> dict[str, np.ndarray]:
    """A table's columns, as text with "0" for an empty cell; no columns without the table."""
    for element in document.iter("Table"):
        if element.get("Name", "").removesuffix(":table").rpartition(":")[2] == name:
            names = [column.get("Name", "").rpartition(":")[2] for column in element.iter("Column")]
            stream = "".join(line.strip() for line in element.findtext("Stream", "").splitlines())
            fault = BadInput(f"the cells of the {name} table in {path} do not fill its columns; give the whole file")
            try:
                cells = next(csv.reader([stream], escapechar="\\", skipinitialspace=True))
            except csv.Error as error:
                raise fault from error
            if names and len(cells) % len(names) == 1 and not cells[-1]:
                cells.pop()
            if not names or len(cells) % len(names):
                raise fault
            columns = np.array([cell or "0" for cell in cells], object).reshape(-1, len(names)).T
            return dict(zip(names, columns, strict=True))
    return {}
