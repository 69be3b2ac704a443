"""When a staged background is deep enough."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# A p-value is known once its standard error is this share of it.
PRECISION = 0.3


def is_known(result: Mapping[str, Any]) -> bool:
    """Eq. (25). An empty window has p = 1 at any depth, and one that was not searched has none."""
    if not result["event"] or result["not_searched"]:
        return True
    if result["p_value"] is None or result["p_is_upper_limit"]:
        return False
    return bool(1 - result["p_value"] <= PRECISION**2 * result["p_value"] * result["effective_trials"])
