"""Reveal the on-source result of a finished run. The time of opening is recorded."""

from __future__ import annotations

import argparse
from pathlib import Path

from grbcoh.commands import CommandParser
from grbcoh_jobs.errors import BadInput


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh open-box", description=__doc__, epilog="example:\n  grbcoh open-box GRB100928A")
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder whose nodes have all finished")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.backends.local import run_graph, unfinished_nodes
    from grbcoh.run_folder import RunFolder, record_opening, sole_use
    from grbcoh.summary import result_summary

    run = RunFolder.open(args.folder)
    with sole_use(run.path):
        missing = [
            node.name for node in unfinished_nodes(run.graph, run.path) if node.kind not in ("open_box", "report")
        ]
        if missing:
            raise BadInput(
                f"the box stays closed while {len(missing)} nodes are unfinished, {missing[0]} first; "
                f"finish them with `grbcoh run {args.folder}` or DAGMan"
            )
        if not run.box_opened_utc:
            run = record_opening(run)
        run_graph(run.graph, run.path, jobs=1)
    print(result_summary(run))
