"""How a background is laid out in stages, and when it is not."""

import numpy as np
import pytest

from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.background.slides import stage_trials, trial_counts, trial_numbers, trial_starts_gps, usable_trials
from support.runs import STAGED_GPS, plan, read_json, settings, staged_run


def planned(tmp_path, *words):
    return RunFolder.open(plan(tmp_path / "run", *staged_run(tmp_path), *words))


@pytest.mark.parametrize("ifos", [("H1", "L1"), ("H1", "L1", "V1")])
def test_stages_go_outwards_and_hold_each_usable_stretch_once(tmp_path, ifos):
    (vetoes := tmp_path / "vetoes.txt").write_text(f"{STAGED_GPS - 130} {STAGED_GPS - 100}\n")
    analysis = planned(tmp_path, "--ifos", *ifos, "--vetoes", f"L1:{vetoes}").analysis
    timeline, rings = analysis.timeline, [trial_numbers(stage.trials) for stage in analysis.depth.stages]
    assert np.sort(np.concatenate(rings)).tolist() == np.flatnonzero(usable_trials(timeline, ifos).all(axis=0)).tolist()
    assert np.all(np.diff([np.median(np.abs(ring - timeline.on_source_trial)) for ring in rings]) > 0)
    for number, ring in enumerate(rings[:3], 1):
        sources = stage_trials(analysis, number).sources
        assert len(sources) == len(ring) ** 2
        assert len(np.unique(sources[:, :2], axis=0)) == len(np.unique(sources[:, -2:], axis=0)) == len(sources)
    assert trial_starts_gps(timeline)[rings[0]].max() < STAGED_GPS < analysis.depth.near_gps[1] <= STAGED_GPS + 30
    assert trial_counts(analysis)["total"] == sum(stage.trial_count for stage in analysis.depth.stages) > 200_000


def test_the_plan_says_how_deep_it_goes_and_when_to_expect_a_result(tmp_path, capsys):
    run, said = planned(tmp_path), capsys.readouterr().out
    assert "4,930 with the box closed" in said
    assert "needs strain until 30 s after the burst, and then about" in said
    assert not any(node.only_if or node.kind == "decide" for node in run.graph.nodes)


@pytest.mark.parametrize(
    "words",
    [settings(slides__staged="false"), settings(data__span_s=2000), ["--long-slides", 3], ["--preset", "paper"]],
)
def test_a_named_span_or_slides_are_searched_whole(tmp_path, words):
    run = planned(tmp_path, *words)
    assert run.analysis.depth is None
    searched = {slide for node in run.graph.nodes if node.kind == "search" for slide in node.long_slides}
    assert searched == {*range(run.analysis.settings.slides.long + 1)}


def test_a_named_span_can_be_staged_on_request(tmp_path):
    analysis = planned(tmp_path, *settings(data__span_s=2000, slides__staged="true")).analysis
    assert analysis.timeline.span_s == 2000
    assert len(analysis.stages) == 4


@pytest.mark.parametrize("box", [[], ["--open-box"]])
def test_pegasus_gets_no_node_that_may_be_skipped(tmp_path, box):
    run = planned(tmp_path, "--backend", "pegasus", *box)
    assert not any(node.only_if or node.optional for node in run.graph.nodes)
    assert run.analysis.depth.fixed == (4 if box else 2)
    assert (run.path / "pegasus/workflow.yml").exists()
    assert any("Pegasus" in note for note in read_json(run.path, "analysis.json")["notes"]) == bool(box)
