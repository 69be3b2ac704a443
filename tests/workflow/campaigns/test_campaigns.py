"""Campaigns on this machine, and the population test."""

import csv
import math
from datetime import date

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

from grbcoh.campaigns.planning import select_bursts
from grbcoh.campaigns.population import binomial_test, relative_volumes, weighted_binomial_test
from grbcoh.runs.run_folder import RunFolder, record_opening
from grbcoh_jobs.report.rendering import csv_text
from support.runs import LOW_THRESHOLD, QUICK, grbcoh, read_json, run_here, run_without_pictures, settings, write_bank


def test_a_date_range_of_the_catalogue():
    found = list(select_bursts([], None, (date(2017, 8, 16), date(2017, 8, 17)), 2.1))
    assert "170817A" in [burst.name for burst in found]
    assert all(burst.name[:6] in ("170816", "170817") and burst.t90_s <= 2.1 for burst in found)


@pytest.mark.slow
def test_closed_boxes_stay_closed_and_the_bank_is_shared(tmp_path, capsys):
    folder = tmp_path / "all"
    assert grbcoh("campaign", "100928A", "100816A", "grb100928a", "<b>nope", *QUICK, "--out", folder) == 0
    assert grbcoh("campaign", "100928A", *QUICK, "--out", folder) == 2
    assert (folder / "grbcoh.dag").read_text().count("SUBDAG EXTERNAL") == 3
    for name in "bank-1-S6", "GRB100928A", "GRB100816A":
        run_without_pictures(folder / name)
    assert "bank" not in {node["kind"] for node in read_json(folder / "GRB100816A", "plan.json")["nodes"]}
    assert (
        grbcoh("open-box", folder / "GRB100816A")
        == grbcoh("campaign", "--page", folder)
        == grbcoh("status", folder)
        == 0
    )

    rows = list(csv.DictReader((folder / "results/bursts.csv").open()))
    assert [(row["state"], bool(row["p_value"])) for row in rows] == [
        ("closed", False),
        ("open", True),
        ("not analysed", False),
    ]
    assert read_json(folder, "results/population.json")["binomial_test"]["bursts"] == 1
    page = (folder / "report/index.html").read_text()
    assert "&lt;b&gt;nope" in page
    assert "<b>nope" not in page


@pytest.mark.slow
def test_staged_bursts_share_one_bank_and_each_goes_as_deep_as_it_needs(tmp_path):
    (table := tmp_path / "bursts.csv").write_text("name,gps,ra,dec\na,1245000000,0,0\nb,1246000000,40,10")
    region = settings(bank__mass1_min=9, bank__mass1_max=10, bank__mass2_min=2.4, bank__mass2_max=2.6)
    small = settings(bank__bh_spin_max=0.1, bank__verify_signals=10, bank__verify_precessing=0, bank__chunks=1)
    words = "--preset", "advanced", "--ifos", "H1", "L1", "--injections", 0, *region, *small, *LOW_THRESHOLD
    folder = tmp_path / "all"
    assert grbcoh("campaign", "--catalog", table, *words, "--open-box", "--out", folder) == 0
    run_here(folder / "bank-1-O3", skip=())
    for run in map(RunFolder.open, map(run_without_pictures, folder.glob("GRB*"))):
        assert "bank" not in {node.kind for node in run.graph.nodes}
        decisions = [read_json(run.path, path) for path in sorted(run.path.glob("results/stages/*"))]
        assert [each["deepens"] for each in decisions] == [True] * (len(decisions) - 1) + [False]
        assert read_json(run.path, "results/open-box.json")["trials"] == decisions[-1]["trials"] < 30_000
        assert grbcoh("clean", run.path) == 0
        assert not RunFolder.open(run.path).unfinished_nodes()
    assert grbcoh("campaign", "--page", folder) == 0
    assert read_json(folder, "results/population.json")["binomial_test"]["bursts"] == 2


def test_a_bursts_warnings_reach_the_terminal_the_table_and_the_page(tmp_path, capsys):
    assert grbcoh("campaign", "201016A", *QUICK, "--out", tmp_path / "all") == 0
    (row,) = csv.DictReader((tmp_path / "all/results/bursts.csv").open())
    for text in capsys.readouterr().out, row["warnings"], (tmp_path / "all/report/index.html").read_text():
        assert "the emission starts +6.3 s" in text


def test_a_campaign_of_nothing_leaves_nothing(tmp_path):
    assert grbcoh("campaign", "100928A", "--set", "data.span_s=100", "--out", tmp_path / "all") == 3
    assert grbcoh("campaign", "--from", "2003-01-01", "--to", "2003-02-01", "--out", tmp_path / "all") == 2
    assert not any(tmp_path.iterdir())


def test_text_in_csv_is_never_a_formula():
    assert csv_text([["=1+1", "@a", -1.5, "a,b"]]) == "'=1+1,'@a,-1.5,\"a,b\"\n"


def test_the_binomial_test_is_calibrated_and_finds_an_excess(monkeypatch):
    monkeypatch.setattr("grbcoh.campaigns.population.SIMULATIONS", 400)
    rng, trials = np.random.default_rng(0), np.full(30, 10**5)
    by_chance = [binomial_test(rng.random(30), trials, trials).p_value for _ in range(150)]
    assert stats.kstest(by_chance, "uniform").pvalue > 0.001
    excess = binomial_test(np.append([0.002, 0.003, 0.004], np.ones(27)), trials, trials)
    assert (excess.rank, excess.probability) == (3, pytest.approx(stats.binom.sf(2, 30, 0.004)))
    assert excess.p_value < 0.01
    assert binomial_test(np.ones(30), trials, trials // 50).p_value == 1


def null_campaign(rng, bursts=40):
    """Reaches that differ as antenna patterns make them, and backgrounds of unlike depth that are not all filled."""
    volumes = relative_volumes(rng.uniform(0.2, 1, (bursts, 1)) * [200, 400] * rng.uniform(0.9, 1.1, (bursts, 2)))
    trials = rng.choice([3000, 250_000], bursts)
    filled = (trials * rng.uniform(0.3, 1, bursts)).astype(int)
    louder = rng.binomial(trials, rng.random(bursts))
    return np.where(louder <= filled, np.maximum(louder, 1) / trials, 1), trials, filled, volumes


def test_the_weighted_statistic_is_the_least_product_of_penalised_p_values():
    p_values, volumes, trials = np.ones(20), np.ones(20), np.full(20, 10**5)
    p_values[:4], volumes[:4] = (0.5, 1e-3, 1e-4, 2e-3), (1, 0.5, 0.01, 1)
    found = weighted_binomial_test(p_values, trials, trials, volumes)
    assert (found.rank, found.statistic) == (3, pytest.approx(-math.log(math.comb(20, 3) * 2e-3 * 2e-3 * 1e-2)))
    assert weighted_binomial_test(np.ones(20), trials, trials // 50, volumes).p_value == 1


def test_the_weighted_test_is_uniform_without_signals(monkeypatch):
    monkeypatch.setattr("grbcoh.campaigns.population.SIMULATIONS", 1000)
    rng = np.random.default_rng(0)
    uniformity = stats.kstest([weighted_binomial_test(*null_campaign(rng)).p_value for _ in range(500)], "uniform")
    print(f"Kolmogorov-Smirnov p {uniformity.pvalue:.2f}")
    assert uniformity.pvalue > 0.01


@pytest.mark.parametrize("signals", [2, 4])
def test_the_weighted_test_finds_a_population_sooner(monkeypatch, signals):
    """Weak signals, with p-values from 1e-3 to 0.1, fall to bursts in proportion to their volumes."""
    monkeypatch.setattr("grbcoh.campaigns.population.SIMULATIONS", 1000)
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        p_values, trials, filled, volumes = null_campaign(rng)
        hit = rng.choice(len(volumes), signals, replace=False, p=volumes / volumes.sum())
        p_values[hit] = np.minimum(p_values[hit], 10 ** rng.uniform(-3, -1, signals))
        tests = weighted_binomial_test(p_values, trials, filled, volumes), binomial_test(p_values, trials, filled)
        found.append([test.p_value < 0.05 for test in tests])
    weighted, plain = np.transpose(found)
    print(f"{signals} signals: the weighted test finds {weighted.mean():.0%}, the plain one {plain.mean():.0%}")
    only_weighted, only_plain = np.sum(weighted & ~plain), np.sum(plain & ~weighted)
    assert stats.binomtest(only_weighted, only_weighted + only_plain, alternative="greater").pvalue < 0.01


def test_a_campaign_skips_bursts_of_short_reach(tmp_path, capsys):
    assert grbcoh("campaign", "100928A", "100816A", *QUICK, "--out", tmp_path / "all") == 0
    reaches = {
        name: read_json(tmp_path / f"all/GRB{name}", "plan.json")["expected_reach_mpc"]["bns"]
        for name in ("100928A", "100816A")
    }
    words = "campaign", *reaches, *QUICK, "--min-reach"
    assert grbcoh(*words, np.mean([*reaches.values()]), "--out", tmp_path / "some") == 0
    reasons = {burst["name"]: burst["reason"] for burst in read_json(tmp_path / "some", "campaign.json")["bursts"]}
    assert not reasons[max(reaches, key=reaches.get)]
    assert f"{min(reaches.values()):g} Mpc, is below --min-reach" in reasons[min(reaches, key=reaches.get)]
    assert [grbcoh(*words, reach, "--out", tmp_path / "none") for reach in (1000, "nan", -1)] == [3, 2, 2]


@pytest.mark.slow
def test_empty_on_sources_are_in_the_tables_for_a_paper(tmp_path):
    (table := tmp_path / "bursts.csv").write_text(
        "name,gps,ra,dec,error\nfirst_a,969675607,223,-28.5,0\nsecond,969695607,10,40,0\nthird,969715607,10,40,0\n"
    )
    body = "{{mass_mean={}, mass_sigma=0, mass_max=20, spin_max=0}}".format
    words = "--bank", write_bank(tmp_path / "bank.hdf", [9.0], [7.0], approximant=[b"IMRPhenomD"]), "--ifos", "H1", "L1"
    words += "--injections", 24, "--long-slides", 0, *settings(data__span_s=300)
    words += (*settings(injections__sets__nsbh__primary=body(9), injections__sets__nsbh__secondary=body(7)),)
    words += (*settings(injections__sets__nsbh__approximant="IMRPhenomD", injections__sets__bns__count=0),)
    folder, results = tmp_path / "all", {}
    assert grbcoh("campaign", "--catalog", table, *words, "--out", folder) == 0
    for run in sorted(folder.glob("GRB*"))[:2]:
        run_here(record_opening(RunFolder.open(run)).path)
        for node in RunFolder.open(run).unfinished_nodes():  # the pages, which no table reads
            for name in node.outputs:
                (run / name).parent.mkdir(exist_ok=True, parents=True)
                (run / name).touch()
        results[run.name[3:]] = read_json(run, "results/open-box.json")
    assert grbcoh("campaign", "--page", folder) == 0

    machine, latex = Table.read(folder / "results/bursts.ecsv"), (folder / "results/bursts.tex").read_text()
    column = machine["nsbh_90_conservative_exclusion_mpc"]
    assert (column.unit, column.mask.tolist()) == ("Mpc", [False, False, True])
    for row, (name, result) in zip(machine, results.items(), strict=False):
        assert (row["name"], row["p_value"], result["event"]) == (name, 1, None)
        assert row[column.name] == result["conservative_exclusion_mpc"]["nsbh"]["90"]
        (line,) = (line for line in latex.splitlines() if line.startswith("{" + name.replace("_", r"\_")))
        assert 0.99 * row[column.name] < float(line.removesuffix(r"\\").split("&")[-1]) <= row[column.name]
    assert "SIMULATED" in latex and "1 without an open box" in latex
    population = read_json(folder, "results/population.json")
    reaches = np.array(machine["nsbh_50_reach_mpc"][:2])
    assert [*population["relative_volumes"].values()] == pytest.approx((reaches / reaches.max()) ** 3)
    assert population["weighted_binomial_test"]["p_value"] == 1
    assert population["weights_from"] == "the 50% distances of NSBH in off-source noise"
    assert "No p-value is small, so there is no excess" in (folder / "report/index.html").read_text()
