"""``grbcoh-job``: runs one node of a planned analysis."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from grbcoh_jobs.errors import exit_status_of

_SET = ("--set-name", {"required": True})
_LONG_SLIDES = ("--long-slides", {"type": int, "nargs": "+", "required": True})
# Each kind's module in grbcoh_jobs.nodes has a main(run, ...) that takes these options.
KINDS: dict[str, list[tuple[str, dict]]] = {
    "condition": [("--ifo", {"required": True})],
    "bank": [],
    "split": [],
    "search": [("--chunk", {"type": int, "required": True}), _LONG_SLIDES],
    "merge": [_LONG_SLIDES],
    "background": [],
    "draw": [_SET],
    "inject": [_SET, ("--part", {"type": int, "required": True})],
    "sensitivity": [],
    "open_box": [],
    "report": [("--box-open", {"action": "store_true"})],
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="grbcoh-job", description="Run one node, in the run folder.")
    kinds = parser.add_subparsers(dest="kind", required=True)
    for kind, options in KINDS.items():
        kind_parser = kinds.add_parser(kind)
        for flag, how in options:
            kind_parser.add_argument(flag, **how)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    # A node asks for one core, and threaded sums would round differently from one machine to the next.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

    def run_node() -> None:
        from grbcoh_jobs.products import Run

        import_module(f"grbcoh_jobs.nodes.{options.pop('kind')}").main(Run.open(Path()), **options)

    return exit_status_of("grbcoh-job", run_node)
