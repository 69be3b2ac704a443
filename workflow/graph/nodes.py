"""A node declares its files, and the edges follow from those."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

from grbcoh_jobs import streams
from grbcoh_jobs.cli import SUBMIT_HOST_KINDS
from grbcoh_jobs.store import paths

# The first p-value and what it needs go first, then the rest of the p-value, then the distances.
FIRST, SECOND, LAST = 2, 1, 0


@dataclass(frozen=True)
class Node:
    """One call of ``grbcoh-job``. Every node also reads ``analysis.json``. Its name starts with its kind.

    With ``only_if``, it runs only if that decision is made and says yes. ``optional`` are inputs that
    such nodes make, and that it does without if they are skipped.
    """

    kind: str
    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    options: tuple[str, ...] = ()
    long_slides: tuple[int, ...] = ()
    priority: int = FIRST
    only_if: str = ""
    optional: Sequence[str] = ()

    @property
    def awaited(self) -> list[str]:
        return [*self.inputs, *self.optional, *[self.only_if] * bool(self.only_if)]

    @property
    def arguments(self) -> list[str]:
        slides = ["--long-slides", *map(str, self.long_slides)] if self.long_slides else []
        return [self.kind, *self.options, *slides]

    @property
    def on_submit_host(self) -> bool:
        """Workers may have no network, and see neither the cache of downloads nor the folder in OSDF."""
        return self.kind in SUBMIT_HOST_KINDS


@dataclass(frozen=True)
class Graph:
    """Nodes, each after its parents."""

    nodes: list[Node]
    parents: dict[str, list[str]]

    @classmethod
    def of(cls, nodes: list[Node]) -> Graph:
        maker = {output: node.name for node in nodes for output in node.outputs}
        return cls(
            nodes, {node.name: list(dict.fromkeys(maker[n] for n in node.awaited if n in maker)) for node in nodes}
        )

    @property
    def outputs(self) -> list[str]:
        return [name for node in self.nodes for name in node.outputs]

    def without(self, names: Container[str]) -> Graph:
        return Graph.of([node for node in self.nodes if node.name not in names]) if names else self

    def outdated_with(self, kinds: Container[str]) -> list[str]:
        """The outputs of these kinds of node, and of all that depend on them."""
        nodes = self.with_descendants({node.name for node in self.nodes if node.kind in kinds})
        return [name for node in nodes for name in node.outputs]

    def with_descendants(self, names: set[str]) -> list[Node]:
        found: dict[str, Node] = {}
        for node in self.nodes:
            if node.name in names or any(parent in found for parent in self.parents[node.name]):
                found[node.name] = node
        return list(found.values())

    def with_makers(self, names: set[str], is_lacking: Callable[[str], bool]) -> list[Node]:
        """Some nodes, and in turn those that make the inputs that they lack."""
        found, wanted = [], set[str]()
        for node in reversed(self.nodes):
            if node.name in names or not wanted.isdisjoint(node.outputs):
                found.append(node)
                wanted |= set(filter(is_lacking, node.inputs))
        return found[::-1]


def gather_nodes(
    like: Sequence[streams.Stream], options: tuple[str, ...], priority: int, long_slides: tuple[int, ...] = ()
) -> Iterator[Node]:
    """The inner nodes of the tree for some streams of one family."""
    for leaves in streams.inner_branches(range(like[0].count)):
        inputs, outputs = [name for each in like for name in each.inputs(leaves)], [each.file(leaves) for each in like]
        words = ("--stream", *options, "--first", str(leaves.start), "--end", str(leaves.stop))
        yield Node("gather", like[0].maker(leaves), inputs, outputs, words, long_slides, priority)


def alert_node(stage: str, inputs: list[str], other_outputs: Sequence[str] = ()) -> Node:
    outputs = [paths.alert(stage, "json"), paths.alert(stage, "txt"), *other_outputs]
    return Node("alert", f"alert_{stage}", inputs, outputs, ("--stage", stage))
