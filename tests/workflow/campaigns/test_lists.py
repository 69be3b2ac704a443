"""Lists of weak triggers: their joint rates, their ranks, and what makes a long one affordable."""

import csv
import re
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table

from grbcoh import api
from grbcoh.campaigns import planning
from grbcoh.campaigns.folder import Campaign, Member
from grbcoh.campaigns.joint import RatedList
from grbcoh.campaigns.page import write_results
from grbcoh.campaigns.rows import burst_row
from grbcoh.campaigns.tidying import tidy
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.background.joint import joint_far_hz
from grbcoh_jobs.background.slides import trial_counts, trials_of
from grbcoh_jobs.background.verdict import merits_follow_up
from grbcoh_jobs.cli import KINDS
from support.runs import (
    LOW_THRESHOLD,
    QUICK,
    STAGED_GPS,
    assert_refused,
    grbcoh,
    plan,
    read_json,
    run_here,
    run_without_pictures,
    settings,
    staged_run,
)
from support.servers import stock_gwosc
from support.strain_files import T
from support.user_files import written

THRESHOLD_HZ = 1e-4


@pytest.mark.parametrize(("pipeline", "threshold_hz"), [("Fermi", 1e-4), ("Swift", 1e-3)])
def test_the_joint_rate_is_ravens(pipeline, threshold_hz):
    """RAVEN takes the event's own rate, which is our p-value over the window, and every p-value counts."""
    from ligo.raven.search import coinc_far

    rng, no_server = np.random.default_rng(0), SimpleNamespace()
    for p_value, share in 10 ** rng.uniform(-6, 0, (20, 2)):
        event = {"superevent_id": "S1", "preferred_event": "G1", "far": p_value / 6, "t_0": 0}
        trigger = {"graceid": "E1", "pipeline": pipeline, "gpstime": 0, "search": "SubGRBTargeted"}
        options = {"far_grb": share * threshold_hz, "far_gw_thresh": 1 / 6, "se_dict": event, "ext_dict": trigger}
        theirs = coinc_far("S1", "E1", -5, 1, "SubGRBTargeted", gracedb=no_server, **options)["temporal_coinc_far"]
        assert joint_far_hz(p_value, share * threshold_hz, threshold_hz) == pytest.approx(theirs, rel=1e-12, abs=0)


def quiet_list(rng, live_time_s, real_bursts=0):
    """False triggers as a Poisson process; and p-values from 961 trials each, a quarter of them empty."""
    fars_hz = THRESHOLD_HZ * (1 - rng.random(rng.poisson(THRESHOLD_HZ * live_time_s)))
    fars_hz = np.append(fars_hz, [1e-12] * real_bursts)
    louder = rng.integers(0, 962, len(fars_hz))
    return np.where(louder > 720, 1, np.maximum(louder, 1) / 961), fars_hz


@pytest.mark.parametrize("is_live_time_given", [True, False])
def test_without_signals_the_count_of_pairs_is_the_rate_times_the_live_time(is_live_time_given):
    rng, live_time_s, expected, lists = np.random.default_rng(0), 2e6, np.array([0.3, 1, 10, 50]), 3000
    counts = np.zeros(len(expected))
    for _ in range(lists):
        p_values, fars_hz = quiet_list(rng, live_time_s)
        listed = RatedList.of(fars_hz, THRESHOLD_HZ, live_time_s if is_live_time_given else None)
        counts += np.sum(
            listed.chance_pairs(joint_far_hz(p_values, fars_hz, THRESHOLD_HZ))[:, None] <= expected, axis=0
        )
    # Empty on-sources and the least p-value take a few pairs away, and must add none.
    scatter = 3 / np.sqrt(expected * lists)
    assert np.all(counts / lists / expected < 1 + scatter)
    assert np.all(counts / lists / expected > 0.9 - scatter)


@pytest.mark.parametrize("real_bursts", [0, 5])
def test_real_bursts_without_gravitational_waves_make_no_claim(real_bursts):
    rng, claims, observed, expected = np.random.default_rng(0), [], [], []
    for _ in range(2000):
        p_values, fars_hz = quiet_list(rng, 2e6, real_bursts)
        listed = RatedList.of(fars_hz, THRESHOLD_HZ)
        claims.append(listed.list_p_values(p_values).min() <= 0.2)
        observed.append(np.sum(p_values * fars_hz <= 1e-6))
        expected.append(listed.pairs_with_these_triggers(np.array([1e-6]))[0])
    assert 0.1 < np.mean(claims) < 0.2
    assert np.mean(observed) == pytest.approx(np.mean(expected), rel=0.03)


def test_a_pair_merits_a_closer_look_only_with_an_event():
    result = {"verdict": "none", "event": {"gps": 0}, "joint_far_hz": 9e-7, "far_threshold_hz": THRESHOLD_HZ}
    assert merits_follow_up(result, 0.01)
    assert not merits_follow_up(result | {"joint_far_hz": 2e-6}, 0.01)
    assert not merits_follow_up(result | {"event": None}, 0.01)


def rows_of(folder):
    with (folder / "results/bursts.csv").open(newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """A signal with a second trigger 2 s later, a quiet trigger, and two rows that cannot be searched."""
    folder = tmp_path_factory.mktemp("list")
    rows = [
        "name,gps,ra,dec,error,far,planted_snr",
        f"quiet,{STAGED_GPS + 50_000},0,0,0,8e-5,",
        f"echo,{STAGED_GPS + 2},0,0,0,5e-5,",
        f"signal,{STAGED_GPS},0,0,0,1e-6,12",
        f"weak,{STAGED_GPS + 90_000},0,0,0,3e-4,",
        f"bad,{STAGED_GPS + 70_000},0,95,0,1e-6,",
    ]
    words = [word for word in staged_run(folder)[8:] if word not in ("--injections", 0)]
    words += "--preset", "advanced", "--injections", 4, *LOW_THRESHOLD, "--far-threshold", THRESHOLD_HZ
    words += settings(
        simulation__signal_mass1=6, simulation__signal_mass2=2.5, slides__staged="true", data__span_s=2000
    )
    words += settings(injections__sets__bns__count=0, injections__sets__nsbh__count=0)
    table = written(folder, "\n".join(rows))
    assert (
        grbcoh("campaign", "--catalog", table, *words, "--open-box", "--candidates-only", "--out", folder / "all") == 0
    )
    for name in Campaign.find(folder / "all").node_of_folder:
        tidy(run_without_pictures(folder / "all" / name))
    assert grbcoh("campaign", "--page", folder / "all", "--require-finished") == 0
    return folder / "all"


@pytest.mark.slow
def test_a_list_is_ranked_and_overlapping_windows_count_once(searched):
    rows = rows_of(searched)
    assert {name: row["joint_rank"] for name, row in rows.items()} == {
        "quiet": "2",
        "echo": "",
        "signal": "1",
        "bad": "",
    }
    assert (rows["echo"]["overlaps"], rows["signal"]["overlaps"], rows["quiet"]["overlaps"]) == ("signal", "echo", "")
    for row in Table.read(searched / "results/bursts.ecsv")[:3]:
        product_hz = row["p_value"] * row["far_hz"]
        assert row["joint_far_hz"] == pytest.approx(
            product_hz * (1 + np.log(THRESHOLD_HZ / product_hz)), rel=1e-9, abs=0
        )
        assert row["chance_pairs"] == pytest.approx(row["joint_far_hz"] * 3 / THRESHOLD_HZ)
    population = read_json(searched, "results/population.json")
    assert (population["binomial_test"]["bursts"], population["binomial_test"]["windows"]) == (3, 2)
    assert population["joint"]["ranked"] == ["signal", "quiet"]
    assert [each["name"] for each in read_json(searched, "campaign.json")["left_out"]] == ["weak"]
    page = (searched / "report/index.html").read_text()
    assert "GRB signal</a> and its event make a pair that stands out" in page
    assert re.findall(r'html">(\w+)</a></td>', page)[0] == "signal"
    assert all((searched / "report" / link).is_file() for link in re.findall(r'href="(\.\./[^"]*)', page))
    assert "Joint FAR" in (searched / "results/bursts.tex").read_text()


@pytest.mark.slow
def test_only_a_candidate_gets_injections_and_another_can_be_given_them(searched):
    signal, quiet = (RunFolder.open(searched / f"GRB{name}") for name in ("signal", "quiet"))
    assert len(api.load(signal.path).injections("nsbh_aligned")) == 4
    assert (signal.path / "report/index.html").is_file()
    assert quiet.is_brief
    assert not quiet.unfinished_nodes()
    assert not {"draw", "inject", "report"} & {node.kind for node in quiet.needed_graph().nodes}
    assert not any(name.endswith("_far") for name in quiet.needed_graph().parents)
    assert not (quiet.path / "work/strain/H1.h5").exists()
    brief = api.load(quiet.path).result()
    assert brief["trials"] < 1000

    assert grbcoh("extend", quiet.path, "--in-full") == 0
    full = api.load(run_without_pictures(quiet.path)).result()
    assert [full[key] for key in ("p_value", "event", "joint_far_hz")] == [
        brief[key] for key in ("p_value", "event", "joint_far_hz")
    ]
    assert [*full["exclusion"]] == ["nsbh_aligned"]
    assert grbcoh("extend", quiet.path, "--in-full") == 2


@pytest.mark.slow
def test_thousands_of_rows_take_pages_with_the_best_first(searched, tmp_path, monkeypatch):
    row = burst_row(Campaign.find(searched), Member("quiet", STAGED_GPS, "GRBecho"))
    p_values, fars_hz = quiet_list(np.random.default_rng(0), 2.2e7)
    joint_hz = joint_far_hz(p_values, fars_hz, THRESHOLD_HZ)

    def made_up(_, member):
        n = int(member.name)
        rates = {"p_value": p_values[n], "far_hz": fars_hz[n], "joint_far_hz": joint_hz[n]}
        return row | rates | {"name": member.name, "folder": member.name, "window_gps": (10 * n, 10 * n + 6)}

    monkeypatch.setattr("grbcoh.campaigns.rows.burst_row", made_up)
    monkeypatch.setattr("grbcoh.campaigns.population.SIMULATIONS", 200)
    write_results(Campaign(tmp_path, [Member(str(n)) for n in range(len(p_values))]))
    first = (tmp_path / "report/index.html").read_text()
    pages = [(tmp_path / "report" / name).read_text() for name in re.findall(r'<a href="([\w-]+\.html)"', first)]
    assert len(pages) == 5
    assert max(map(len, pages)) < 1e6
    shown = [int(name) for page in pages for name in re.findall(r'html">(\d+)</a></td>', page)]
    assert shown == np.argsort(joint_hz).tolist()


def test_a_table_without_rows_is_refused_as_that(tmp_path, capsys):
    (table := tmp_path / "empty.csv").write_text("name,time,ra,dec,error,far\n")
    assert grbcoh("campaign", "--catalog", table, "--out", tmp_path / "all") == 2
    assert "empty.csv has headings but no rows" in capsys.readouterr().err


def test_candidates_only_needs_an_open_box_and_an_engine_that_can_skip(tmp_path, capsys):
    for more in [], ["--open-box", "--backend", "pegasus"]:
        assert_refused(capsys, tmp_path / "run", ["--grb", "170817A", "--candidates-only", *more], 2, "give --open-box")


@pytest.mark.parametrize("words", [[], ["--open-box"], ["--ifos", "H1"]])
def test_a_staged_runs_trials_are_counted_without_laying_them_out(tmp_path, words):
    analysis = RunFolder.open(plan(tmp_path / "run", *staged_run(tmp_path), *words)).analysis
    assert trial_counts(analysis) == trials_of(analysis).counts


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_many_processes_plan_what_one_does_and_a_faulty_row_stops_no_other(tmp_path, monkeypatch, capsys):
    """The rows have no names, four share a thousandth of a day, and the last need a bank of their own."""
    times_gps = [T + 10 * n for n in range(4)] + [T + 10_000 * n for n in range(1, 4)] + [STAGED_GPS, STAGED_GPS + 999]
    table = written(tmp_path, "gps,ra,dec,error\n" + "".join(f"{gps},{n},10,1\n" for n, gps in enumerate(times_gps)))
    real = planning.plan_burst
    monkeypatch.setattr(
        planning, "plan_burst", lambda *each: {}["bug"] if each[2].position_deg[0] == 5 else real(*each)
    )
    for name, per_task in ("one", 100), ("many", 2):
        monkeypatch.setattr(planning, "BURSTS_PER_TASK", per_task)
        assert grbcoh("campaign", "--catalog", table, *QUICK, "--out", tmp_path / name) == 0
    one, many = (read_json(tmp_path / name, "campaign.json")["bursts"] for name in ("one", "many"))
    assert one == many
    assert len({each["name"] for each in one}) == len(times_gps)
    assert [each["bank"] for each in one] == [*["bank-1-S6"] * 5, None, "bank-1-S6", *["bank-2-O3"] * 2]
    assert "a fault in grbcoh itself (KeyError: 'bug')" in one[5]["reason"]
    for folder in filter(None, (each["folder"] for each in one)):
        assert read_json(tmp_path / "one" / folder, "analysis.json") == read_json(
            tmp_path / "many" / folder, "analysis.json"
        )


def test_neighbours_share_their_questions_and_their_downloads(server, tmp_path):
    stock_gwosc(server, tmp_path)
    table = written(tmp_path, "name,gps,ra,dec,error\n" + "".join(f"n{n},{T + 9 * n},0,10,0\n" for n in range(4)))
    words = "--catalog", table, *QUICK, "--data", "gwosc"
    assert grbcoh("campaign", *words, "--out", tmp_path / "all") == 0
    for run in (tmp_path / "all").glob("GRB*"):
        run_here(run, skip=set(KINDS) - {"fetch"})
    asked = [path for path, _ in server.requests]
    assert len(asked) == len(set(asked))
    assert sum("archive" in path for path in asked) == 4
    alone = read_json(plan(tmp_path / "alone", *words, "--grb", "n2"), "analysis.json")
    listed = read_json(tmp_path / "all/GRBn2", "analysis.json")
    assert [listed[key] for key in ("timeline", "strain_files", "warnings")] == [
        alone[key] for key in ("timeline", "strain_files", "warnings")
    ]
