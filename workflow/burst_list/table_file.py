"""The table of bursts on disk."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from grbcoh.burst_list.merging import Row
from grbcoh.triggers.burst_tables import Entry
from grbcoh.triggers.catalogue import BUILT_ON
from grbcoh_jobs.report.wording import utc
from grbcoh_jobs.store.storage import write_text

HEADER = """ by `grbcoh update-bursts`; see docs/bursts.md. Times are at Earth, to within time_doubt_s.
# A name with * is GRBweb's own invention, and one with ? may be.
# The facts are from the catalogues of the Fermi GBM and Swift BAT teams, GRBweb (P. Coppin, IceCube), the
# InterPlanetary Network's GCN circulars, the PyCBC project's per-burst files, and LVK's table of O2 bursts.
"""


def _cells(row: Row) -> dict[str, object]:
    burst, error = row.burst, row.burst.error
    meaning = error and (
        "GBM" if error.lacks_gbm_systematic else f"{error.containment:.0%}" if error.containment else "1 sigma"
    )
    start_gps = burst.emission_start_gps
    marked = next((name for name in burst.unofficial_names if name[:-1] == burst.name), burst.name)
    return {
        "name": marked,
        "alias": "/".join((*burst.aliases, *(name for name in burst.unofficial_names if name != marked))),
        "utc": utc(burst.gps),
        "ra_deg": burst.position_deg and round(burst.position_deg[0], 4),
        "dec_deg": burst.position_deg and round(burst.position_deg[1], 4),
        "error_deg": error and f"{error.radius_deg:.5g}",
        "error_meaning": meaning,
        "t90_s": burst.t90_s,
        "instrument": burst.instrument,
        "caution": "; ".join(burst.cautions),
        "t90_start_s": None if start_gps is None else round(start_gps - burst.gps, 3) + 0.0,
        "time_source": row.time_source,
        "resolved_disagreement": row.resolved,
        "corners_deg": "/".join(f"{ra_deg:g} {dec_deg:g}" for ra_deg, dec_deg in burst.corners_deg),
        "region_caution": "; ".join(burst.region_cautions),
        "t90_error_s": burst.t90_error_s,
        "time_doubt_s": f"{burst.time_doubt_s:g}" if burst.time_doubt_s else "",
    }


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO(f"{BUILT_ON}{datetime.now(UTC):%Y-%m-%d}{HEADER}")
    text.seek(0, io.SEEK_END)
    writer = csv.DictWriter(text, _cells(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(map(_cells, rows))
    write_text(path, text.getvalue())


def rows_of(entries: Sequence[Entry]) -> list[Row]:
    return [
        Row(entry.as_written(), *(entry.layout.cell(entry.row, fact) for fact in ("time_source", "remark")))
        for entry in entries
    ]
