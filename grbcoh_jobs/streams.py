"""Partial results that many nodes make and one needs. Wide ones are gathered by a tree of nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from grbcoh_jobs.errors import DamagedFile
from grbcoh_jobs.search.triggers import loudest_in_each_row
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.migrations import require_todays_injections
from grbcoh_jobs.store.storage import RunFiles

FAN_IN = 50


def branches(leaves: range) -> list[range]:
    """
    >>> branches(range(120))
    [range(0, 50), range(50, 100), range(100, 120)]
    """
    size = 1
    while size * FAN_IN < len(leaves):
        size *= FAN_IN
    return [leaves[first : first + size] for first in range(0, len(leaves), size)]


def inner_branches(leaves: range) -> Iterator[range]:
    """Each branch that needs a node of its own, after those that it gathers."""
    for branch in branches(leaves):
        if len(branch) > 1:
            yield from inner_branches(branch)
            yield branch


def search_node(first_long_slide: int, chunk: int) -> str:
    return f"search_slide{first_long_slide:03d}_chunk{chunk:03d}"


def stage_search_node(stage: int, part: int) -> str:
    return f"search_stage{stage}_part{part:03d}"


def merge_node(first_long_slide: int) -> str:
    return f"merge_slide{first_long_slide:03d}"


def inject_node(set_name: str, part: int) -> str:
    return f"inject_{set_name}_part{part:03d}"


@dataclass(frozen=True)
class Stream:
    """Files of like arrays, which are joined end to end. ``family`` is shared by streams that one node gathers."""

    name: str
    family: str
    count: int
    leaf: Callable[[int], str]
    leaf_maker: Callable[[int], str]

    def file(self, leaves: range) -> str:
        return self.leaf(leaves[0]) if len(leaves) == 1 else paths.gathered(self.name, leaves)

    def maker(self, leaves: range) -> str:
        return self.leaf_maker(leaves[0]) if len(leaves) == 1 else f"gather_{self.family}_{leaves[0]}to{leaves[-1]}"

    def inputs(self, leaves: range | None = None) -> list[str]:
        return [self.file(branch) for branch in branches(leaves or range(self.count))]

    def read(self, files: RunFiles, leaves: range | None = None) -> dict[str, np.ndarray]:
        """Of triggers only each trial's loudest is kept, so memory follows the trials."""
        joined: dict[str, np.ndarray] = {}
        for branch in branches(leaves or range(self.count)):
            try:
                require_todays_injections(part := files.read_arrays(self.file(branch)))
            except DamagedFile as error:
                raise DamagedFile(f"the result of node {self.maker(branch)}, {error}") from error
            joined = {key: np.concatenate([joined[key], part[key]]) for key in part} if joined else part
            if "rows" in joined:
                kept = loudest_in_each_row(joined["rows"], joined["triggers"])
                joined = {key: values[kept] for key, values in joined.items()}
        return joined


def _first_of_group(analysis: Analysis, long_slide: int) -> int:
    return next(group[0] for group in analysis.long_slide_groups if long_slide in group)


def chunk_triggers(analysis: Analysis, long_slide: int) -> Stream:
    first, chunks = _first_of_group(analysis, long_slide), analysis.settings.bank.chunks
    leaf = partial(paths.triggers, long_slide)
    return Stream(f"slide{long_slide:03d}", f"slide{first:03d}", chunks, leaf, partial(search_node, first))


def stage_parts(analysis: Analysis, stage: int) -> Stream:
    name, parts = f"stage{stage}", analysis.stages[stage].parts
    return Stream(name, name, parts, partial(paths.stage_part, stage), partial(stage_search_node, stage))


def sealed_events(analysis: Analysis) -> Stream:
    if analysis.depth:
        parts = analysis.stages[1].parts
        return Stream("sealed", "sealed", parts, paths.sealed_on_source, partial(stage_search_node, 1))
    return Stream("sealed", "sealed", analysis.settings.bank.chunks, paths.sealed_on_source, partial(search_node, 0))


def slide_trials(analysis: Analysis) -> Stream:
    count = analysis.settings.slides.long + 1
    return Stream("trials", "trials", count, paths.merged_triggers, lambda n: merge_node(_first_of_group(analysis, n)))


def recovered_injections(analysis: Analysis, set_name: str) -> Stream:
    name, parts = f"set_{set_name}", len(analysis.injection_parts(set_name))
    return Stream(name, name, parts, partial(paths.recovered_injections, set_name), partial(inject_node, set_name))


def sealed_scans(analysis: Analysis, set_name: str) -> Stream:
    name, parts = f"ladders_{set_name}", len(analysis.injection_parts(set_name))
    return Stream(name, name, parts, partial(paths.sealed_scans, set_name), partial(inject_node, set_name))
