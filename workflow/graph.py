"""The graph of nodes. A node declares its files, and the edges follow from those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis

# Python with LAL, and the fixed tables of a job.
BASE_MEMORY_MB = 600
# A search holds each second of each detector three times: whitened, as spectra and as SNR.
SEARCH_MB_PER_SAMPLE = 20e-6
MB_PER_TRIAL = 500e-6


@dataclass(frozen=True)
class Node:
    """One call of ``grbcoh-job``. Every node also reads ``analysis.json``."""

    kind: str
    label: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    options: tuple[str, ...] = ()
    long_slides: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.label}"

    @property
    def arguments(self) -> list[str]:
        slides = ["--long-slides", *map(str, self.long_slides)] if self.long_slides else []
        return [self.kind, *self.options, *slides]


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


def memory_mb(kind: str, analysis: Analysis) -> int:
    """What to ask of a pool for a kind of node."""
    timeline, settings = analysis.timeline, analysis.settings
    samples = (timeline.end_gps - timeline.start_gps) * settings.search.sample_rate_hz
    trials = timeline.trials * (settings.slides.short + 1) * (settings.slides.long + 1)
    held = {"condition": 2 * samples, "search": len(analysis.ifos) * samples}.get(kind, 0)
    return round(BASE_MEMORY_MB + SEARCH_MB_PER_SAMPLE * held + MB_PER_TRIAL * trials)


def _spectra(analysis: Analysis) -> list[str]:
    return [paths.spectrum(ifo) for ifo in analysis.ifos]


def _search_inputs(analysis: Analysis) -> list[str]:
    return [paths.SKY, *_spectra(analysis), *map(paths.conditioned, analysis.ifos)]


def _preparation_nodes(analysis: Analysis) -> Iterator[Node]:
    for ifo in analysis.ifos:
        strain = sorted({file.path for file in analysis.strain_files if file.ifo == ifo})
        yield Node("condition", ifo, strain, [paths.conditioned(ifo), paths.spectrum(ifo)], ("--ifo", ifo))
    if analysis.bank_file == paths.PLACED_BANK:
        yield Node("bank", "place", [paths.SKY, *_spectra(analysis)], [paths.PLACED_BANK])
    yield Node("split", "bank", [analysis.bank_file], [*map(paths.bank_chunk, range(analysis.settings.bank.chunks))])


def _background_nodes(analysis: Analysis) -> Iterator[Node]:
    slides, chunks, data = analysis.settings.slides, range(analysis.settings.bank.chunks), _search_inputs(analysis)
    every = range(slides.long + 1)
    for group in slides.long_slides_by_job:
        first = group[0]
        for chunk in chunks:
            outputs = [paths.triggers(slide, chunk) for slide in group]
            outputs += [paths.sealed_on_source(chunk)] if first == 0 else []
            label, options = f"slide{first:03d}_chunk{chunk:03d}", ("--chunk", str(chunk))
            yield Node("search", label, [*data, paths.bank_chunk(chunk)], outputs, options, group)
        found = [paths.triggers(slide, chunk) for slide in group for chunk in chunks]
        yield Node("merge", f"slide{first:03d}", found, [*map(paths.merged_triggers, group)], long_slides=group)
    yield Node(
        "background", "all", [*map(paths.merged_triggers, every)], [paths.BACKGROUND_TRIALS, paths.BACKGROUND_SUMMARY]
    )


def _injection_nodes(analysis: Analysis) -> Iterator[Node]:
    sets, gathered = analysis.settings.injections.sets, [paths.BACKGROUND_TRIALS]
    for name in sets:
        drawn, options = paths.drawn_injections(name), ("--set-name", name)
        yield Node("draw", name, [paths.SKY, *_spectra(analysis)], [drawn], options)
        gathered.append(drawn)
        for part in range(len(analysis.injection_parts(name))):
            inputs, recovered = (
                [*_search_inputs(analysis), analysis.bank_file, drawn],
                paths.recovered_injections(name, part),
            )
            yield Node("inject", f"{name}_part{part:03d}", inputs, [recovered], (*options, "--part", str(part)))
            gathered.append(recovered)
    yield Node("sensitivity", "all", gathered, [paths.SENSITIVITY, *map(paths.injection_results, sets)])


def _result_nodes(analysis: Analysis, box_open: bool) -> Iterator[Node]:
    off_source = [paths.BACKGROUND_TRIALS, *map(paths.injection_results, analysis.settings.injections.sets)]
    shown = [
        *off_source,
        paths.BACKGROUND_SUMMARY,
        paths.SENSITIVITY,
        paths.SKY,
        analysis.bank_file,
        *_spectra(analysis),
    ]
    if box_open:
        sealed = map(paths.sealed_on_source, range(analysis.settings.bank.chunks))
        yield Node("open_box", "event", [*off_source, *sealed], [paths.OPEN_BOX])
        yield Node("report", "open", [*shown, paths.OPEN_BOX], [paths.REPORT], ("--box-open",))
    else:
        yield Node("report", "closed", shown, [paths.REPORT])


def build_graph(analysis: Analysis, box_open: bool) -> Graph:
    stages = _preparation_nodes, _background_nodes, _injection_nodes
    return Graph.of([*(node for stage in stages for node in stage(analysis)), *_result_nodes(analysis, box_open)])
