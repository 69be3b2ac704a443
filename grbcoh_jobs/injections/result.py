"""The result for one window: its event, p-value, verdict and exclusion distances. Mock on-sources get the same."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from grbcoh_jobs.background.depth import event_depth
from grbcoh_jobs.background.significance import Significance, significance
from grbcoh_jobs.background.verdict import NONE, verdict_of, with_verdict
from grbcoh_jobs.injections.efficiency import distances_of, undetermined
from grbcoh_jobs.search.triggers import describe_trigger
from grbcoh_jobs.store.analysis import Analysis


def event_result(
    analysis: Analysis,
    event: np.void,
    background: np.ndarray,
    sources: np.ndarray,
    exclusions_at: Callable[[float], Mapping[str, dict[str, Any]]] = lambda threshold: {},
    not_searched: str | None = None,
) -> dict[str, Any]:
    """An empty window has the statistic 0, so every injection that survives the cuts is louder.

    ``exclusions_at`` gives each set's exclusion for a threshold. ``not_searched`` is why the search was blind in the
    window, as a clause. That leaves no p-value and no distances, unless a candidate came through all the same.
    """
    statistic, search = float(event["statistic"]), analysis.settings.search
    depth, limited_by = None, None
    if search.ranks_by_odds:
        of_event = event_depth(event, sources, search, is_staged=bool(analysis.depth))
        depth = of_event.trials if statistic else len(sources)
        limited_by = analysis.ifos[of_event.detector] if depth < len(sources) else None
    found = {"event": describe_trigger(event, analysis.ifos) if statistic else None}
    found |= asdict(significance(statistic, background, sources, analysis.timeline.trials_per_block, depth))
    exclusions = exclusions_at(statistic)
    if not_searched and verdict_of(found, analysis.settings.source.p_below) == NONE:
        found, limited_by = found | asdict(Significance(trials=len(background))), None
        exclusions = {name: undetermined(not_searched) for name in exclusions}
    else:
        not_searched = None
    result = {
        "not_searched": not_searched,
        "ranking": search.ranking,
        "depth_limited_by": limited_by,
        "ifos": analysis.ifos,
        "single_detector": len(analysis.ifos) == 1,
        **found,
        **distances_of(exclusions),
        "exclusion": exclusions,
        "cosmology": analysis.settings.injections.cosmology,
    }
    return with_verdict(result, analysis)
