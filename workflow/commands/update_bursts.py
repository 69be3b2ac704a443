"""Refresh the table of bursts that --grb looks in, from the catalogues' publishers or from copies of them."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from grbcoh.commands import CommandParser

EXAMPLES = """examples:
  grbcoh update-bursts
  grbcoh update-bursts --grbweb Summary_table.txt --fermi fermigbrst.txt --swift summary_general.txt --circulars none
Each source that is not named is downloaded. Nothing changes unless all of them can be read."""
SOURCES = {
    "grbweb": "GRBweb's summary table",
    "fermi": "Fermi GBM's burst catalogue, as text",
    "swift": "Swift BAT's catalogue",
    "circulars": "GCN's archive of circulars, for the IPN's boxes; or none",
}


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh update-bursts", description=__doc__, epilog=EXAMPLES)
    for name, meaning in SOURCES.items():
        parser.add_argument(f"--{name}", nargs="+", metavar="FILE|URL", help=meaning)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="default: ~/.local/share/grbcoh/bursts.csv, which --grb uses"
    )
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.burst_list.merging import merged_rows
    from grbcoh.burst_list.sources import PUBLISHED_AT, Sources, read_curated
    from grbcoh.burst_list.table_file import rows_of, write_rows
    from grbcoh.triggers import catalogue
    from grbcoh_jobs.report.wording import utc
    from grbcoh_jobs.settings import ServiceSettings
    from grbcoh_jobs.strain.download import download

    sources, out = Sources(), args.out or catalogue.refreshed_path()
    with tempfile.TemporaryDirectory() as folder:
        for kind in SOURCES:
            for number, place in enumerate(getattr(args, kind) or [PUBLISHED_AT[kind]]):
                path = Path(place)
                if place.startswith(("http://", "https://")):
                    print(f"Downloading {SOURCES[kind].partition(',')[0]}", flush=True)
                    download(place, path := Path(folder, f"{kind}-{number}"), ServiceSettings())
                if kind != "circulars":
                    sources.add_table(kind, path)
                elif place != "none":
                    sources.add_circulars(path)
    earlier = rows_of(catalogue.entries(catalogue.BUILT_IN if out.resolve() == catalogue.BUILT_IN.resolve() else None))
    write_rows(out, rows := merged_rows(sources, read_curated(), earlier))
    if sources.unreadable:
        print(f"{len(sources.unreadable)} rows of the sources are passed over, such as {sources.unreadable[0]}.")
    last_day = utc(rows[-1].burst.gps)[:10]
    print(f"{out} has {len(rows):,} bursts, {len(rows) - len(earlier):,} of them new; the last is of {last_day}.")
