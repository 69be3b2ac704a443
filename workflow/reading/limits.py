"""Sizes past which the planner refuses at once. Each is well above real use; docs/inputs.md lists them."""

from __future__ import annotations

from grbcoh_jobs.errors import BadInput

TEXT_FILE_MB = 64
BANK_OR_MAP_MB = 2048
LISTED_FILES = 100_000
TEMPLATES = 10_000_000
SKY_POINTS = 200_000
NODES = 500_000
TRIALS = 50_000_000
BURSTS = 10_000


def require_within(count: float, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise BadInput(f"{what}: {count:,.0f} is past the limit of {limit:,}; {mend}")
