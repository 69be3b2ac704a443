"""``grbcoh`` and ``grbcoh-plan``."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

from grbcoh.commands import CommandParser
from grbcoh_jobs import __version__
from grbcoh_jobs.errors import exit_status_of

COMMANDS = {
    "plan": "turn a burst into a run folder with a DAG",
    "run": "run a planned folder on this machine",
    "status": "show how far a run has come, and why nodes failed",
    "resubmit": "run again only what failed or was damaged",
    "extend": "add long slides or injections to a run",
    "open-box": "reveal the on-source result of a finished run",
    "compare": "show how two runs differ",
    "clean": "free the space of a finished run, and keep its results",
    "try-site": "send one short job through a site's settings",
    "campaign": "plan many bursts as one workflow",
    "listen": "search bursts as their notices arrive",
    "update-bursts": "refresh the table of bursts from the public catalogues",
}
EXAMPLE = "example:\n  grbcoh plan --grb 100928A --preset demo && grbcoh run GRB100928A && grbcoh open-box GRB100928A"


def parser() -> CommandParser:
    listing = "\n".join(f"  {name:<15}{purpose}" for name, purpose in COMMANDS.items())
    parser = CommandParser(
        prog="grbcoh",
        description="Coherent search for gravitational waves from a short gamma-ray burst.",
        epilog=f"commands:\n{listing}\n\n{EXAMPLE}\n\n`grbcoh COMMAND --help` says more.",
    )
    parser.add_argument("--version", action="version", version=f"grbcoh {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)

    def run_command() -> None:
        name = parser().parse_args(words[:1]).command
        command = import_module(f"grbcoh.commands.{name.replace('-', '_')}")
        command.main(command.parser().parse_args(words[1:]))

    return exit_status_of("grbcoh", run_command, ends_with_reader="--watch" in words)


def plan_main(argv: Sequence[str] | None = None) -> int:
    return main(["plan", *(sys.argv[1:] if argv is None else argv)])
