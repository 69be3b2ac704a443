"""Each burst has a DAGMan of its own, so a site's throttles are divided among those that run together."""

from __future__ import annotations

from typing import Any

from grbcoh.sites.site import Site


def _divisible(site: Site) -> dict[str, int]:
    """Downloads take turns by themselves, across all runs."""
    return {kind: count for kind, count in site.max_jobs_by_kind.items() if kind != "fetch"}


def most_at_once(site: Site, wanted: int) -> int:
    """Each burst needs one job at least."""
    return min(wanted, site.max_jobs or wanted, *_divisible(site).values())


def share_of_each(site: Site, at_once: int) -> dict[str, Any]:
    """
    >>> share_of_each(Site(max_jobs=50, max_jobs_by_kind={"fetch": 2, "inject": 25}), 10)
    {'max_jobs': 5, 'max_idle': 100, 'max_jobs_by_kind': {'fetch': 2, 'inject': 2}}
    """
    by_kind = {kind: max(count // at_once, 1) for kind, count in _divisible(site).items()}
    return {
        "max_jobs": site.max_jobs and max(site.max_jobs // at_once, 1),
        "max_idle": max(site.max_idle // at_once, 1),
        "max_jobs_by_kind": site.max_jobs_by_kind | by_kind,
    }
