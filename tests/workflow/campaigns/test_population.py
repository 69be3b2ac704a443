"""What a campaign says of the mergers behind its bursts; and its pages and its bursts', as a reader meets them."""

import base64
import csv
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from grbcoh import api
from grbcoh.campaigns import tidying
from grbcoh.campaigns.mergers import largest_shares
from grbcoh.campaigns.population import chance_quantiles
from grbcoh_jobs.store import paths
from support import ROOT
from support.browsing import crawl
from support.runs import QUICK, grbcoh, read_json, run_here, settings

QUIET = {"distance_mpc": [10, 100, 200], "value": [0, 0, 1]}
FOUND_AT_20_MPC = {"distance_mpc": [10, 20, 30, 200], "value": [0, 1e6, 1, 1]}


@pytest.mark.parametrize("bursts", [1, 10, 3000])
def test_quiet_bursts_give_the_binomial_bound_and_none_beyond_their_reach(bursts):
    within, beyond = largest_shares([QUIET] * bursts, np.array([50, 300]))
    assert (within, beyond) == (pytest.approx(stats.beta(1, bursts + 1).ppf(0.9), rel=0.01), 1)


def test_mergers_that_were_found_nearer_count_within_every_greater_distance():
    shares = largest_shares([QUIET] * 10 + [FOUND_AT_20_MPC] * 10, np.array([25, 100]))
    assert shares == pytest.approx(stats.beta(11, 11).ppf(0.9), rel=0.01)


def test_the_band_of_chance_allows_for_empty_on_sources():
    trials, ranks = np.full(30, 100_000), np.arange(1, 31)
    uniform = stats.beta(ranks, ranks[::-1]).median()
    assert chance_quantiles(trials, trials, [0.5])[0] == pytest.approx(uniform, rel=0.1)
    low, median = chance_quantiles(trials, trials // 5, [0.025, 0.5])
    assert median[:4] == pytest.approx(uniform[:4], rel=0.1)
    assert set(low[14:]) == {1}


def test_a_known_detection_must_be_one_of_the_bursts(tmp_path, capsys):
    assert grbcoh("campaign", "100928A", *QUICK, "--known-detections", "170817A", "--out", tmp_path / "all") == 2
    assert "no burst of the campaign" in capsys.readouterr().err
    assert not (tmp_path / "all").exists()


BURSTS = """name,gps,ra,dec,error,planted_snr,host_distance,host_distance_error
loud,1245000000,70,40,2,25,,
faint,1245010000,100,30,0,8,,
quiet_one,1245020000,170,-40,0,,300,30
"""
BODY = "{{mass_mean={0}, mass_sigma=0, mass_min={0}, mass_max={0}, spin_max=0}}"


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """A detection, a candidate, and a quiet burst with a host. The last one's box is opened by itself."""
    (table := (folder := tmp_path_factory.mktemp("campaign")) / "bursts.csv").write_text(BURSTS)
    words = *QUICK, "--injections", 27, *settings(simulation__signal_mass1=6, simulation__signal_mass2=2.5)
    words += (
        *settings(injections__sets__bns__primary=BODY.format(6), injections__sets__bns__secondary=BODY.format(2.5)),
    )
    words += (*settings(search__coherent_threshold=4.5, slides__mock_on_sources=1),)
    assert grbcoh("campaign", "--catalog", table, *words, "--known-detections", "LOUD", "--out", folder / "O2") == 0
    run_here(folder / "O2/bank-1-O3", skip=())
    for name in "loud", "faint", "quiet_one":
        run_here(folder / f"O2/GRB{name}", skip=("report",))
        assert grbcoh("open-box", folder / f"O2/GRB{name}") == 0
    return folder / "O2"


def text_of(browser, page):
    browser.get(page.as_uri())
    return " ".join(browser.find_element("tag name", "main").text.split())


@pytest.mark.slow
def test_every_link_and_anchor_leads_somewhere(browser, campaign):
    reached = {
        path.relative_to(campaign).as_posix() for path in crawl(browser, campaign / "GRBquiet_one" / paths.REPORT)
    }
    pages = {f"GRB{name}/{paths.page(page)}" for name in ("loud", "faint", "quiet_one") for page in paths.pages(True)}
    handed_on = {f"GRBloud/{name}" for name in (paths.COINC, paths.SOURCE_SAMPLES, paths.SOURCE_MAP, paths.CIRCULAR)}
    assert reached >= pages | handed_on | {paths.REPORT, "results/bursts.tex"}

    browser.get((campaign / "GRBquiet_one" / paths.REPORT).as_uri())
    checks = [link.get_attribute("href") for link in browser.find_elements("css selector", "#checks ~ .scroll a")]
    assert len(checks) > 5
    for link in checks:
        browser.get(link)
        assert 0 <= browser.execute_script("return document.querySelector(':target').getBoundingClientRect().top") < 800
    assert "follow-ups.html#bns-injection-" in (campaign / "GRBloud" / paths.page("injections")).read_text()


@pytest.mark.slow
def test_the_pages_lead_with_what_matters_and_explain_their_terms(browser, campaign):
    assert re.search(
        r"candidate\. The probability that it is a merger is .*, if 1% of bursts",
        text_of(browser, campaign / "GRBfaint" / paths.REPORT)[:300],
    )
    assert "host galaxy, at 300 +- 30 Mpc, is excluded" in text_of(browser, campaign / "GRBquiet_one" / paths.REPORT)
    (term := browser.find_element("xpath", "//span[@class='term'][.='p-value']")).click()
    assert "share of trials" in browser.execute_script("return getComputedStyle(arguments[0], '::after').content", term)

    assert "3 bursts: 3 open" in (text := text_of(browser, campaign / paths.REPORT))
    assert "BNS 90% exclusion" in text
    lines = "const range = new Range(); range.selectNodeContents(arguments[0]); return range.getClientRects().length"
    assert browser.execute_script(lines, browser.find_element("xpath", "//td[starts-with(., '2019-')]")) == 1


@pytest.mark.slow
def test_the_preliminary_page_gives_way_to_the_report(browser, campaign, tmp_path):
    page = campaign / "GRBloud" / paths.page("preliminary")
    assert "This page is out of date. Read the full report" in text_of(browser, page)
    assert (
        browser.find_element("link text", "the full report").get_attribute("href").endswith("GRBloud/report/index.html")
    )
    assert "out of date" not in text_of(browser, shutil.copy(page, tmp_path / page.name))


@pytest.mark.slow
def test_the_latex_table_compiles(campaign, tmp_path):
    shutil.copy(campaign / "results/bursts.tex", tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{longtable}\begin{document}\input{bursts}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"], cwd=tmp_path, check=True)
    assert (tmp_path / "paper.pdf").stat().st_size


@pytest.mark.slow
def test_a_known_detection_leaves_the_tests_but_not_the_bound(campaign):
    known = read_json(campaign, "results/population.json")
    assert grbcoh("campaign", "--page", campaign, "--known-detections") == 0
    every = read_json(campaign, "results/population.json")
    (table,) = re.findall(r'download="p-values[^"]*csv" href="[^,]*,([^"]*)', (campaign / paths.REPORT).read_text())
    assert grbcoh("campaign", "--page", campaign, "--known-detections", "loud") == 0

    assert (known["known_detections"], every["known_detections"]) == (["loud"], [])
    assert [
        each[test]["bursts"] for each in (known, every) for test in ("binomial_test", "weighted_binomial_test")
    ] == [2, 2, 3, 3]
    assert known["nearby_mergers"] == every["nearby_mergers"]
    assert known["nearby_mergers"]["bns"]["bursts"] == 3
    limits = {
        row["name"]: row["p_is_upper_limit"] for row in csv.DictReader(base64.b64decode(table).decode().splitlines())
    }
    assert (limits["loud"], limits["quiet_one"]) == ("True", "False")


@pytest.mark.slow
def test_the_page_is_written_anew_as_bursts_end_but_not_too_often(campaign):
    written_s = (page := campaign / paths.REPORT).stat().st_mtime
    os.utime(page)
    size, fresh_s = page.stat().st_ino, page.stat().st_mtime
    tidying.tidy(campaign / "GRBloud")
    assert (page.stat().st_ino, page.stat().st_mtime) == (size, fresh_s)
    page.write_text("stale")
    os.utime(page, (written_s - 1000, written_s - 1000))
    tidying.tidy(campaign / "GRBloud")
    assert "3 open" in page.read_text()


@pytest.mark.slow
def test_the_circular_states_its_window_populations_and_jet(campaign):
    texts = {name: (campaign / f"GRB{name}" / paths.CIRCULAR).read_text() for name in ("loud", "faint", "quiet_one")}
    assert all(text.isascii() and "SIMULATED" in text.splitlines()[0] for text in texts.values())
    loud, faint, quiet = (" ".join(text.split()) for text in texts.values())
    for words in (
        "No gravitational-wave candidate",
        "from T0 - 5 s to T0 + 1 s",
        "one body of 6 solar masses",
        "half-angle 30 deg",
        "host galaxy at 300",
    ):
        assert words in quiet
    limit_mpc = api.load(campaign / "GRBquiet_one").result()["conservative_exclusion_mpc"]["bns"]["90"]
    assert 0.99 * limit_mpc < float(re.search(r"BNS: ([\d.]+) Mpc", quiet)[1]) <= limit_mpc
    assert "This is not a detection" in faint
    assert "we exclude" not in loud


@pytest.mark.slow
def test_the_likelihood_finds_the_detections_distance(campaign):
    bursts, distances_mpc = api.Campaign(campaign), np.geomspace(30, 3000, 200)
    assert bursts.bursts() == ["loud", "faint", "quiet_one"]
    in_jet = api.load(campaign / "GRBloud").result()["source"]["distance_mpc"]["jet"]["median"]
    assert distances_mpc[np.argmax(bursts.bayes_factors(distances_mpc)[0])] == pytest.approx(in_jet, rel=0.25)
    assert bursts.log_likelihood([in_jet], [0]) == bursts.log_likelihood([1e5], [1]) == 0
    own = bursts.log_likelihood([in_jet], [[1], [0], [0]])
    assert own == pytest.approx(np.log(bursts.bayes_factors(in_jet)[0, 0]))
    assert own > bursts.log_likelihood([in_jet], [0.3]) > 0
    for probabilities, cause in ([0.7, 0.7], "add up to 1"), ([-0.1, 0.2], "negative"), ([1], "shaped"):
        with pytest.raises(api.BadInput, match=cause):
            bursts.log_likelihood([10, 20], probabilities)


@pytest.mark.slow
def test_the_manuals_luminosity_function_runs_as_written(campaign, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/publishing.md").read_text(), re.DOTALL)
    monkeypatch.chdir(campaign.parent)
    exec(code, names := {})
    assert names["posterior"].sum() == pytest.approx(1)
    assert np.ptp(names["log_likelihoods"]) > 0.1
