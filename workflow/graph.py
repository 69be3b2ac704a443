"""The graph of nodes. A node declares its files, and the edges follow from those."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, replace

from grbcoh_jobs import streams
from grbcoh_jobs.cli import SUBMIT_HOST_KINDS
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.migrations import has_distance_scans

# The unslid analysis and what it needs go first, then the rest of the p-value, then the distances.
FIRST, SECOND, LAST = 2, 1, 0


@dataclass(frozen=True)
class Node:
    """One call of ``grbcoh-job``. Every node also reads ``analysis.json``. Its name starts with its kind."""

    kind: str
    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    options: tuple[str, ...] = ()
    long_slides: tuple[int, ...] = ()
    priority: int = FIRST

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
            nodes, {node.name: list(dict.fromkeys(maker[n] for n in node.inputs if n in maker)) for node in nodes}
        )

    @property
    def outputs(self) -> list[str]:
        return [name for node in self.nodes for name in node.outputs]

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


def _noise_and_sky(analysis: Analysis) -> list[str]:
    return [paths.SKY, *map(paths.spectrum, analysis.ifos)]


def _floor(analysis: Analysis) -> list[str]:
    return [paths.FLOOR] if analysis.settings.search.empty_trial_share else []


def _prior(analysis: Analysis) -> list[str]:
    return [paths.TEMPLATE_PRIOR] if analysis.settings.search.ranks_by_odds else []


def _odds(analysis: Analysis) -> list[str]:
    return [*_prior(analysis), *map(paths.noise_fit, analysis.ifos)] if _prior(analysis) else []


def _conditioned(analysis: Analysis, ifo: str, *datasets: str) -> list[str]:
    return analysis.conditioned_files(ifo, datasets) + [paths.receipt(ifo)] * bool(analysis.staging_folder)


def _network_inputs(analysis: Analysis, *datasets: str) -> list[str]:
    """``datasets`` are those of the conditioned strain that the node reads."""
    strain = (name for ifo in analysis.ifos for name in _conditioned(analysis, ifo, *datasets))
    return [*_noise_and_sky(analysis), *strain]


def _search_inputs(analysis: Analysis, *datasets: str) -> list[str]:
    return [*_network_inputs(analysis, *datasets), *_floor(analysis), *_odds(analysis)]


def _gather_nodes(
    like: Sequence[streams.Stream], options: tuple[str, ...], priority: int, long_slides: tuple[int, ...] = ()
) -> Iterator[Node]:
    """The inner nodes of the tree for some streams of one family."""
    for leaves in streams.inner_branches(range(like[0].count)):
        inputs, outputs = [name for each in like for name in each.inputs(leaves)], [each.file(leaves) for each in like]
        words = ("--stream", *options, "--first", str(leaves.start), "--end", str(leaves.stop))
        yield Node("gather", like[0].maker(leaves), inputs, outputs, words, long_slides, priority)


def _preparation_nodes(analysis: Analysis) -> Iterator[Node]:
    for index, file in enumerate(analysis.strain_files):
        if file.is_download:
            yield Node("fetch", f"fetch_{file.ifo}_{index:03d}", [], [file.path], ("--index", str(index)))
    for ifo in analysis.ifos:
        strain = [file.path for file in analysis.strain_files if file.ifo == ifo]
        conditioned = analysis.conditioned_files(ifo)
        yield Node("condition", f"condition_{ifo}", strain, [*conditioned, paths.spectrum(ifo)], ("--ifo", ifo))
        if analysis.staging_folder:
            yield Node("stage", f"stage_{ifo}", conditioned, [paths.receipt(ifo)], ("--ifo", ifo))
    noise, chunks = _noise_and_sky(analysis), [*map(paths.bank_chunk, range(analysis.settings.bank.chunks))]
    if bands := [*map(paths.bank_band, range(len(analysis.bank_bands)))]:
        yield from (
            Node("bank", f"bank_band{n:03d}", noise, [name], ("--band", str(n))) for n, name in enumerate(bands)
        )
        yield Node("split", "split_bank", bands, [paths.PLACED_BANK, *chunks])
    else:
        if analysis.bank_file == paths.PLACED_BANK and not analysis.shared_bank:
            yield Node("bank", "bank_place", noise, [paths.PLACED_BANK])
        yield Node("split", "split_bank", [analysis.bank_file], chunks)
    yield Node("verify", "verify_bank", [*noise, analysis.bank_file], [paths.BANK_CHECK], priority=LAST)


def _ranking_nodes(analysis: Analysis) -> Iterator[Node]:
    inputs = [*_noise_and_sky(analysis), analysis.bank_file]
    if _prior(analysis):
        yield Node("prior", "prior_weigh", inputs, _prior(analysis))
        for ifo in analysis.ifos:
            strain = _conditioned(analysis, ifo, "whitened")
            yield Node("fit", f"fit_{ifo}", inputs + strain, [paths.noise_fit(ifo)], ("--ifo", ifo))
    if _floor(analysis):
        yield Node("floor", "floor_measure", inputs + _prior(analysis), [paths.FLOOR])


def _decision(analysis: Analysis) -> list[str]:
    return [paths.PRELIMINARY] if analysis.settings.slides.long_if_p_below else []


def _slide_nodes(analysis: Analysis, group: tuple[int, ...]) -> Iterator[Node]:
    is_unslid = group[0] == 0
    priority, decision = (FIRST, []) if is_unslid else (SECOND, _decision(analysis))
    data = _search_inputs(analysis, "whitened") + decision
    for chunk in range(analysis.settings.bank.chunks):
        outputs = [paths.triggers(slide, chunk) for slide in group] + [paths.sealed_on_source(chunk)] * is_unslid
        inputs, options = [*data, paths.bank_chunk(chunk)], ("--chunk", str(chunk))
        yield Node("search", streams.search_node(group[0], chunk), inputs, outputs, options, group, priority)
    found = [streams.chunk_triggers(analysis, slide) for slide in group]
    yield from _gather_nodes(found, ("triggers",), priority, group)
    inputs = [name for each in found for name in each.inputs()] + decision
    outputs = [*map(paths.merged_triggers, group)]
    yield Node("merge", streams.merge_node(group[0]), inputs, outputs, (), group, priority)


def _source(analysis: Analysis, name: str = paths.SOURCE) -> list[str]:
    return [name] if analysis.settings.source.enabled else []


def _source_nodes(analysis: Analysis, is_preliminary: bool) -> Iterator[Node]:
    if _source(analysis):
        background = paths.merged_triggers(0) if is_preliminary else paths.BACKGROUND_TRIALS
        inputs = [background, *streams.sealed_events(analysis).inputs(), *_network_inputs(analysis, "whitened")]
        outputs = [paths.SOURCE, paths.SOURCE_SAMPLES, paths.SOURCE_MAP, paths.COINC]
        yield Node("source", "source_event", inputs, outputs, ("--preliminary",) * is_preliminary)


def _alert_node(stage: str, inputs: list[str]) -> Node:
    outputs = [paths.alert(stage, "json"), paths.alert(stage, "txt")]
    return Node("alert", f"alert_{stage}", inputs, outputs, ("--stage", stage))


def _background_nodes(analysis: Analysis, rapid_result: bool) -> Iterator[Node]:
    yield from _slide_nodes(analysis, analysis.long_slide_groups[0])
    sealed, trials = streams.sealed_events(analysis), streams.slide_trials(analysis)
    on_source = [*sealed.inputs(), *_noise_and_sky(analysis)]  # the event, and whether its window was searched
    inputs, outputs = [paths.merged_triggers(0), *_floor(analysis)], [paths.PRELIMINARY, paths.page("preliminary")]
    preliminary = Node("preliminary", "preliminary_result", inputs, outputs)
    if rapid_result:
        yield from _gather_nodes([sealed], ("sealed",), FIRST)
        yield replace(preliminary, inputs=[*preliminary.inputs, *on_source], options=("--box-open",))
        yield from _source_nodes(analysis, is_preliminary=True)
        yield _alert_node("preliminary", [paths.PRELIMINARY, *_source(analysis)])
    else:
        yield preliminary
    for group in analysis.long_slide_groups[1:]:
        yield from _slide_nodes(analysis, group)
    yield from _gather_nodes([trials], ("trials",), SECOND)
    inputs = trials.inputs() + _decision(analysis) + _floor(analysis)
    yield Node("background", "background_all", inputs, [paths.BACKGROUND_TRIALS, paths.BACKGROUND_SUMMARY])
    if rapid_result:
        yield _alert_node("background", [paths.BACKGROUND_TRIALS, *on_source, *_source(analysis)])


def _injection_results(analysis: Analysis) -> list[str]:
    return [*map(paths.injection_results, analysis.injection_batches)]


def _injection_nodes(analysis: Analysis) -> Iterator[Node]:
    gathered, data = [paths.BACKGROUND_TRIALS], [*_search_inputs(analysis, "strain"), analysis.bank_file]
    for name, batches in analysis.injection_batches.items():
        for batch in range(len(batches)):
            drawn, options = paths.drawn_injections(name, batch), ("--set-name", name, "--batch", str(batch))
            yield Node(
                "draw", f"draw_{name}_batch{batch:03d}", _noise_and_sky(analysis), [drawn], options, priority=LAST
            )
        for part, (batch, _) in enumerate(analysis.injection_parts(name)):
            inputs, outputs = [*data, paths.drawn_injections(name, batch)], [paths.recovered_injections(name, part)]
            outputs += [paths.sealed_scans(name, part)] * has_distance_scans(analysis)
            options = ("--set-name", name, "--part", str(part))
            yield Node("inject", streams.inject_node(name, part), inputs, outputs, options, priority=LAST)
        recovered = streams.recovered_injections(analysis, name)
        yield from _gather_nodes([recovered], ("injections", "--set-name", name), LAST)
        gathered += [paths.drawn_injections(name, 0), *recovered.inputs()]
    yield Node("sensitivity", "sensitivity_all", gathered, [paths.SENSITIVITY, *_injection_results(analysis)])


def _open_box_nodes(analysis: Analysis) -> Iterator[Node]:
    inputs = [paths.BACKGROUND_TRIALS, *streams.sealed_events(analysis).inputs(), *_search_inputs(analysis, "whitened")]
    inputs, outputs = [*inputs, *_injection_results(analysis)], [paths.OPEN_BOX]
    inputs += _source(analysis)
    for name in analysis.injection_batches if has_distance_scans(analysis) else ():
        scans = streams.sealed_scans(analysis, name)
        yield from _gather_nodes([scans], ("ladders", "--set-name", name), LAST)
        inputs, outputs = inputs + scans.inputs(), [*outputs, paths.on_source_scans(name)]
    yield Node("open_box", "open_box_event", inputs, outputs)


def _result_nodes(analysis: Analysis, box_open: bool, rapid_result: bool) -> Iterator[Node]:
    injected, sealed = _injection_results(analysis), streams.sealed_events(analysis)
    subjects = {"trials": [paths.BACKGROUND_TRIALS]} | ({"missed": injected} if injected else {})
    shown = [
        paths.PROVENANCE,
        paths.BACKGROUND_SUMMARY,
        paths.BACKGROUND_TRIALS,
        paths.SENSITIVITY,
        paths.BANK_CHECK,
        *injected,
    ]
    if box_open:
        if not rapid_result:
            yield from _gather_nodes([sealed], ("sealed",), FIRST)
            yield from _source_nodes(analysis, is_preliminary=False)
        yield from _open_box_nodes(analysis)
        yield _alert_node("final", [paths.OPEN_BOX])
        subjects["event"], shown = sealed.inputs(), [*shown, paths.OPEN_BOX, *_source(analysis, paths.SOURCE_SAMPLES)]
    for subject, inputs in subjects.items():
        dataset = "strain" if subject == "missed" else "whitened"
        data = [*_search_inputs(analysis, dataset), analysis.bank_file, *inputs]
        options: tuple[str, ...] = ("--subject", subject)
        yield Node("follow_up", f"follow_up_{subject}", data, [paths.follow_ups(subject)], options, priority=LAST)
    shown += [*_noise_and_sky(analysis), *_odds(analysis), analysis.bank_file, *map(paths.follow_ups, subjects)]
    name, options = ("report_open", ("--box-open",)) if box_open else ("report_closed", ())
    yield Node("report", name, shown, [*map(paths.page, paths.pages(box_open))], options)


def build_graph(analysis: Analysis, box_open: bool, rapid_result: bool) -> Graph:
    """``rapid_result`` is for a box that was open from the start: each stage then gives a p-value and an alert."""
    nodes = list(_preparation_nodes(analysis))
    if not analysis.only_bank:
        nodes += [
            *_ranking_nodes(analysis),
            *_background_nodes(analysis, rapid_result),
            *_injection_nodes(analysis),
            *_result_nodes(analysis, box_open, rapid_result),
        ]
    return Graph.of(nodes)
