"""The nodes for injections, the open box and the report."""

from __future__ import annotations

from collections.abc import Iterator

from grbcoh.graph import inputs as needs
from grbcoh.graph.background import source_nodes
from grbcoh.graph.nodes import FIRST, LAST, Node, alert_node, gather_nodes
from grbcoh_jobs import streams
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.migrations import has_distance_scans


def _injection_results(analysis: Analysis) -> list[str]:
    return [*map(paths.injection_results, analysis.injection_batches)]


def injection_nodes(analysis: Analysis) -> Iterator[Node]:
    gathered, data = [paths.BACKGROUND_TRIALS], [*needs.search(analysis, "strain"), *needs.grouped_bank(analysis)]
    for name, batches in analysis.injection_batches.items():
        for batch in range(len(batches)):
            drawn, options = paths.drawn_injections(name, batch), ("--set-name", name, "--batch", str(batch))
            yield Node(
                "draw", f"draw_{name}_batch{batch:03d}", needs.noise_and_sky(analysis), [drawn], options, priority=LAST
            )
        for part, (batch, _) in enumerate(analysis.injection_parts(name)):
            inputs, outputs = [*data, paths.drawn_injections(name, batch)], [paths.recovered_injections(name, part)]
            outputs += [paths.sealed_scans(name, part)] * has_distance_scans(analysis)
            options = ("--set-name", name, "--part", str(part))
            yield Node("inject", streams.inject_node(name, part), inputs, outputs, options, priority=LAST)
        recovered = streams.recovered_injections(analysis, name)
        yield from gather_nodes([recovered], ("injections", "--set-name", name), LAST)
        gathered += [paths.drawn_injections(name, 0), *recovered.inputs()]
    yield Node("sensitivity", "sensitivity_all", gathered, [paths.SENSITIVITY, *_injection_results(analysis)])


def _open_box_nodes(analysis: Analysis) -> Iterator[Node]:
    inputs = [paths.BACKGROUND_TRIALS, *streams.sealed_events(analysis).inputs(), *needs.search(analysis, "whitened")]
    inputs, outputs = [*inputs, *_injection_results(analysis)], [paths.OPEN_BOX]
    inputs += [*needs.source(analysis), analysis.bank_file]
    for name in analysis.injection_batches if has_distance_scans(analysis) else ():
        scans = streams.sealed_scans(analysis, name)
        yield from gather_nodes([scans], ("ladders", "--set-name", name), LAST)
        inputs, outputs = inputs + scans.inputs(), [*outputs, paths.on_source_scans(name)]
    yield Node("open_box", "open_box_event", inputs, outputs)


def result_nodes(analysis: Analysis, box_open: bool, rapid_result: bool) -> Iterator[Node]:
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
            yield from gather_nodes([sealed], ("sealed",), FIRST)
            yield from source_nodes(analysis, is_preliminary=False)
        yield from _open_box_nodes(analysis)
        yield alert_node("final", [paths.OPEN_BOX, paths.BACKGROUND_SUMMARY], [paths.CIRCULAR] * analysis.has_circular)
        subjects["event"] = [paths.OPEN_BOX]
        shown += [paths.OPEN_BOX, *needs.source(analysis, paths.SOURCE_SAMPLES)]
    for subject, inputs in subjects.items():
        dataset = {"trials": "far", "missed": "strain", "event": "whitened"}[subject]
        data = [*needs.search(analysis, dataset), analysis.bank_file, *inputs]
        options: tuple[str, ...] = ("--subject", subject)
        yield Node("follow_up", f"follow_up_{subject}", data, [paths.follow_ups(subject)], options, priority=LAST)
    shown += [
        *needs.noise_and_sky(analysis),
        *needs.odds(analysis),
        analysis.bank_file,
        *map(paths.follow_ups, subjects),
    ]
    shown += needs.far_gates(analysis)
    name, options = ("report_open", ("--box-open",)) if box_open else ("report_closed", ())
    yield Node("report", name, shown, [*map(paths.page, paths.pages(box_open))], options)
