"""Show how two runs differ: in their bursts, data, software, settings and results. A closed box stays closed."""

from __future__ import annotations

import argparse
from pathlib import Path

from grbcoh.commands import CommandParser


def parser() -> argparse.ArgumentParser:
    epilog = "example:\n  grbcoh compare GRB170817A from-25-hz"
    parser = CommandParser(prog="grbcoh compare", description=__doc__, epilog=epilog)
    parser.add_argument("folders", type=Path, nargs=2, metavar="DIR", help="a run folder")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.runs.comparison import comparison
    from grbcoh.runs.run_folder import RunFolder

    print(comparison(*map(RunFolder.open, args.folders)))
