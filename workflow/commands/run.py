"""Run a planned folder on this machine, going on from where it stopped."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from grbcoh.commands import CommandParser
from grbcoh_jobs.errors import BadInput


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh run", description=__doc__, epilog="example:\n  grbcoh run GRB100928A -j 4")
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder made by grbcoh-plan")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    parser.add_argument("-j", "--jobs", type=int, default=cores, metavar="N", help="jobs at once (default: all cores)")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.backends.local import run_graph
    from grbcoh.run_folder import RunFolder, sole_use
    from grbcoh.summary import result_summary

    if args.jobs < 1:
        raise BadInput(f"-j {args.jobs} would run nothing; give 1 or more")
    run = RunFolder.open(args.folder)
    with sole_use(run.path):
        run_graph(run.graph, run.path, args.jobs)
    print(result_summary(run))
