"""Show how far a run has come, and why any node failed or is held."""

from __future__ import annotations

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

from grbcoh.commands import CommandParser, add_folder, positive
from grbcoh_jobs.errors import GrbcohError

CLEAR_SCREEN = "\x1b[H\x1b[2J"


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(
        prog="grbcoh status", description=__doc__, epilog="example:\n  grbcoh status GRB100928A --watch"
    )
    add_folder(parser)
    parser.add_argument("--watch", action="store_true", help="follow it to its end; exit status 1 unless it finishes")
    parser.add_argument("--every", type=positive, default=5, metavar="S", help="seconds between looks (default: 5)")
    parser.add_argument("--json", action="store_true", help="one line of JSON for each look")
    return parser


def _look(folder: Path) -> tuple[dict[str, Any], str]:
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.operations import campaign_status, campaign_status_text
    from grbcoh.runs.run_folder import RunFolder
    from grbcoh.runs.status import run_status, status_text

    if campaign := Campaign.find(folder):
        return (status := campaign_status(campaign)), campaign_status_text(status)
    return (status := run_status(RunFolder.open(folder))), status_text(status)


def main(args: argparse.Namespace) -> None:
    shown = None
    while True:
        status, text = _look(args.folder)
        if status != shown:
            clear = CLEAR_SCREEN if args.watch and sys.stdout.isatty() else ""
            print(json.dumps(status) if args.json else clear + text, flush=True)
        if not (args.watch and status["state"] == "running"):
            break
        shown = status
        time.sleep(args.every)
    if args.watch and status["state"] != "finished":
        raise GrbcohError(f"nothing is running in {args.folder}, and its state is: {status['state']}")
