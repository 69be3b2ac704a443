"""The burst that a name means, its time, its warnings, and the choice of bursts by duration."""

import csv
import html
import json
import re
from datetime import date

import numpy as np
import pytest

from grbcoh.campaigns.planning import select_bursts
from grbcoh.planner.locating import Locator
from grbcoh.planner.request import Request
from grbcoh.triggers import catalogue
from grbcoh.triggers.sky_files.point_lists import fill_box
from grbcoh.triggers.units import parse_time
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Settings
from grbcoh_jobs.sky.sphere import angle_between, to_vectors
from support.catalogues import BOX, FERMI, GRBWEB, SWIFT, WEB, stored
from support.runs import QUICK, grbcoh, plan, read_json, run_here, settings
from support.user_files import written

IPNS_170803B, GBMS_170803B = parse_time("2017-08-03 22:00:32"), parse_time("2017-08-03 04:07:15.748")
O3A = date(2019, 4, 1), date(2019, 9, 30)


@pytest.fixture(scope="module")
def lvk_o2(samples):
    return list(csv.DictReader((samples / "catalogues/lvk_o2_distances.csv").read_text().splitlines()))


@pytest.mark.parametrize("table", [None, GRBWEB])
def test_each_of_lvks_names_gives_lvks_burst(samples, lvk_o2, table):
    assert len(lvk_o2) == 31
    for row in lvk_o2:
        burst = catalogue.look_up(name := row["burst"], table and samples / table)
        assert abs(burst.gps - parse_time(f"20{name[:6]} {row['utc']}")) < 1.5, name
        assert name in burst.official_names
        assert not burst.time_doubt_s
        assert not any("invention" in caution for caution in burst.cautions)
        Locator(burst, Settings()).locate(None, None)
        lvks_deg = float(row["ra_deg"]), float(row["dec_deg"])
        if not burst.corners_deg:  # the sources disagree on one, which GBM knows only to 62 deg
            assert catalogue.apart_deg(burst.position_deg, lvks_deg) < (62 if name == "170430204" else 0.1), name
        elif row["satellite"] == "IPN" and not table:
            box = fill_box(to_vectors(*np.transpose(burst.corners_deg)), np.pi, 20_000, np.random.default_rng(0))[1]
            outside_deg = np.degrees(angle_between(box, to_vectors(*lvks_deg)).min())
            assert outside_deg < 0.05 or f"{outside_deg:.1f} deg outside this box" in burst.notes[-1], name


@pytest.mark.parametrize("table", [None, GRBWEB])
@pytest.mark.parametrize(
    ("name", "official_utc", "trigger"), [("170803B", "22:00:32", "170803172"), ("120701A", "07:50:41", "120701654")]
)
def test_an_official_name_wins(samples, table, name, official_utc, trigger):
    official, invented = (catalogue.look_up(each, table and samples / table) for each in (name, f"{name}*"))
    assert (official.name, official.gps) == (
        name,
        pytest.approx(parse_time(f"20{name[:6]} {official_utc}"), abs=1, rel=0),
    )
    assert trigger in " ".join((*official.notes, *official.cautions))
    assert invented.name == trigger


def test_every_name_that_grbweb_stars_is_called_invented_or_gives_way(samples):
    starred = re.findall(r"GRB(\w+)\* +GRB(\d+)", (samples / GRBWEB).read_text())
    held = [(name, trigger) for name, trigger in starred if catalogue.known_as(trigger)]
    assert len(held) >= 522
    for name, trigger in held:
        assert catalogue.look_up(trigger).name == trigger
        if name not in ("170803B", "120701A"):
            assert f"{name} is GRBweb's own invention" in catalogue.look_up(name).cautions[0]


def test_a_name_of_two_meanings_is_refused_with_both(samples):
    with pytest.raises(BadInput, match=r"2015-11-26T04:03:08 \(GRB 151126\).*2015-11-26T07:01:15 \(GRB 151126293\)"):
        catalogue.look_up("151126A", samples / GRBWEB)
    assert catalogue.look_up("151126", samples / GRBWEB).gps == parse_time("2015-11-26 04:03:08")


def test_a_time_says_which_meaning_is_wanted():
    burst = Request(grb="170803B", time=str(GBMS_170803B)).burst()
    assert burst.position_deg == (76.5, 23.97)
    assert [("invention" in each, "170803172" in each) for each in burst.cautions] == [(True, True)]
    assert Request(grb="170803B", time=str(IPNS_170803B)).burst().cautions == ()


def refreshed(tmp_path, web=WEB, swift=SWIFT, circulars=()):
    listed = [{"circularId": n, "subject": subject, "body": body} for n, (subject, body) in enumerate(circulars)]
    texts = {"grbweb": web, "fermi": FERMI, "swift": swift, "circulars": json.dumps(listed)}
    assert (
        grbcoh("update-bursts", *(w for kind in texts for w in (f"--{kind}", written(tmp_path, texts[kind], kind))))
        == 0
    )


def test_refreshing_keeps_official_and_invented_names_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    refreshed(tmp_path)
    assert "300102A is GRBweb's own invention" in catalogue.look_up("300102A").cautions[0]
    assert catalogue.look_up("170803B").gps == IPNS_170803B

    # The next edition passes the invention to another burst.
    passed_on = (
        WEB.replace("GRB300102A*", "GRB300102B*")
        + " GRB300102A* GRB300102100 2:24:00 5 5 5 0.5 0.1 2:24:00 True 62503.1\n"
    )
    refreshed(tmp_path, passed_on)
    with pytest.raises(BadInput, match=r"more than one burst.*300102100.*300102500"):
        catalogue.look_up("300102A")

    # Then Swift takes it for a long burst, and the IPN takes the other for one that no catalogue has.
    long = "GRB300102A | 2 | 2030-01-02T20:00:00.000 | 1.0e+02 | 1.0e+01 | 2.0e+00 | 9.0e+01 | 1.0e+00\n"
    circular = "IPN triangulation of GRB 300102B (short)", f"at about 82800 s UT (23:00:00).\n{BOX}"
    refreshed(tmp_path, passed_on, SWIFT + long, [circular])
    by_swift, by_ipn = catalogue.look_up("300102A"), catalogue.look_up("300102B")
    assert (by_swift.gps, by_swift.cautions) == (parse_time("2030-01-02 20:00:00"), ())
    assert (by_ipn.gps, by_ipn.time_doubt_s, len(by_ipn.corners_deg)) == (parse_time("2030-01-02 23:00:00"), 6, 4)
    assert catalogue.look_up("300102500").position_deg == (30, 40)


def test_a_fine_position_is_no_box_where_the_circulars_have_none(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    web = WEB.replace("50.0 60.0 0.0005", "50.0 60.0 0.033333").replace("GRB300103A", "GRB300103B")
    swift = SWIFT.replace("300103A", "291231A").replace("2030-01-03", "2029-12-31")
    for circulars in [("IPN triangulation of GRB 300110A", "An annulus.")], []:
        refreshed(tmp_path, web, swift, circulars)
        burst = catalogue.look_up("300103B")
        assert (burst.error.radius_deg, burst.region_cautions) == (0.033333, ())


OLDER_TABLE = """# Built on {day} by `grbcoh update-bursts`; see docs/bursts.md.
name,alias,utc,ra_deg,dec_deg,error_deg,error_meaning,t90_s,instrument,caution,t90_start_s,time_source,\
resolved_disagreement,corners_deg,region_caution
170803B,170803172,2017-08-03T04:07:15.748,76.5,23.97,13.3,GBM,6.656,Fermi GBM,,-0.768,Fermi GBM's trigger,,,
300102A,300102500,2030-01-02T12:00:00.300,30,40,6,GBM,0.5,Fermi GBM,,-0.3,Fermi GBM's trigger,,,\
"GRBweb has it 85.3 deg away, which is not searched"
300104A,,2030-01-04T12:00:00.000,70,10,1,1 sigma,,,"its time is GRBweb's T0, which may be that at a spacecraft some \
light-seconds from Earth; give the time at Earth with --time, or widen data.on_source_before_s",,GRBweb,,,
251016A,251016625,2025-10-16T15:00:00.000,10,20,0.4,1 sigma,0.5,IPN (GCN 1),,,Fermi GBM's trigger,,\
9 19/9.2 18.9/11 21/10.8 21.1,
"""


@pytest.mark.parametrize("day", ["2026-12-21", "2099-01-01"])
def test_a_table_that_an_earlier_release_refreshed_still_serves(tmp_path, monkeypatch, day):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    catalogue.refreshed_path().parent.mkdir()
    catalogue.refreshed_path().write_text(OLDER_TABLE.format(day=day))
    boxed = catalogue.look_up("251016625")
    assert (boxed.name, len(boxed.corners_deg), boxed.region_cautions) == ("251016A", 4, ())
    assert catalogue.look_up("170817A").t90_error_s == 0.466
    assert catalogue.look_up("300102A", catalogue.refreshed_path().parent / "../grbcoh/bursts.csv").t90_s == 0.5
    assert catalogue.look_up("170803B").gps == IPNS_170803B
    by_gbm, distant = catalogue.look_up("300102A"), catalogue.look_up("300104A")
    assert "may be GRBweb's own" in by_gbm.cautions[0]
    assert by_gbm.region_cautions == ()
    assert (distant.time_doubt_s, distant.cautions) == (6, ())
    refreshed(tmp_path)
    assert "300102A is GRBweb's own" in catalogue.look_up("300102A").cautions[0]


def test_a_campaign_takes_each_burst_once_and_by_its_official_name(samples, tmp_path):
    assert [each.name for each in select_bursts(["170430204", "170430A"], None, (None, None), None)] == ["170430204"]
    lines = [line for line in (samples / GRBWEB).read_text().splitlines() if line[:1] == "#" or "GRB1708" in line]
    for table in None, written(tmp_path, "\n".join(lines)):
        found = list(select_bursts([], table, (date(2017, 8, 3),) * 2, 4))
        assert {each.name for each in found} - {"170803B"} == {"170803172", "170803A"}
        assert all(each.gps == IPNS_170803B for each in found if each.name == "170803B")


@pytest.mark.parametrize(("name", "utc"), [("170805A", "14:38:11"), ("170805B", "14:18:49")])
def test_published_times_are_taken(name, utc):
    assert catalogue.look_up(name).gps == parse_time(f"2017-08-05 {utc}")


def window_of(analysis):
    start_s = round(analysis["timeline"]["on_source_start_gps"] - analysis["trigger"]["gps"], 3)
    said = [kind for kind in ("notes", "warnings") for line in analysis[kind] if "light-seconds" in line]
    return start_s, start_s + analysis["timeline"]["trial_s"], *said


@pytest.mark.parametrize(
    ("words", "window"),
    [
        ((), (-11, 7, "notes")),
        (settings(data__on_source_before_s=5), (-5, 1, "warnings")),
        (settings(data__on_source_before_s=12, data__on_source_after_s=8), (-12, 8, "notes")),
        (("--time", "2019-09-06T01:04:52"), (-5, 1)),
    ],
)
def test_the_window_holds_a_times_doubt_unless_the_user_names_one(tmp_path, words, window):
    analysis = stored(tmp_path, "--grb", "190906A", *words)
    assert window_of(analysis) == window
    assert not any("from the given time" in warning for warning in analysis["warnings"])


def test_the_doubt_holds_what_grbweb_has_of_bursts_that_were_timed_at_earth():
    offsets_s = [
        abs(float(found[1]))
        for entry in catalogue.entries(None)
        if (found := re.search(r"T0 is (\S+) s", entry.layout.cell(entry.row, "remark")))
    ]
    assert len(offsets_s) > 60
    assert sum(each > catalogue.look_up("190906A").time_doubt_s for each in offsets_s) == 4


def test_a_merger_seconds_after_a_doubtful_time_is_found(tmp_path):
    signal = settings(simulation__signal_snr=20, simulation__signal_mass1=6, simulation__signal_mass2=2.5)
    words = "--grb", "190906A", *QUICK, *signal, *settings(simulation__signal_lead_s=-4, source__enabled="false")
    result = read_json(run_here(plan(tmp_path / "run", *words, "--open-box")), "results/open-box.json")
    assert result["event"]["gps"] - catalogue.look_up("190906A").gps == pytest.approx(4, abs=0.05)
    assert result["p_is_upper_limit"]


def test_an_invented_name_is_called_so_in_the_plan_and_the_result(tmp_path, capsys):
    words = "--grb", "170430A", "--sky-error", 0, *QUICK, *settings(source__enabled="false"), "--open-box"
    folder = run_here(plan(tmp_path / "run", *words))
    for text in capsys.readouterr().out, *read_json(folder, "results/open-box.json")["warnings"][:1]:
        assert re.search("170430A is GRBweb's own invention.*officially GRB 170430204", text)


def test_a_duration_is_judged_with_its_error(lvk_o2):
    august = date(2017, 8, 1), date(2017, 8, 31)
    assert "170817A" in [each.name for each in select_bursts([], None, august, 2)]
    names = [row["burst"] for row in lvk_o2]
    assert len(list(select_bursts(names, None, (None, None), 4))) == 31


@pytest.mark.slow
def test_the_table_has_every_burst_of_grbweb_that_lvk_would_choose(samples):
    chosen = select_bursts([], samples / GRBWEB, (date(2005, 1, 1), None), 4)
    timed = [each for each in chosen if getattr(each, "t90_s", None) and each.position_deg]
    assert len(timed) > 1000
    assert [each.name for each in timed if not catalogue.known_as(each.name, each.gps)] == []


def test_a_campaign_lists_what_it_left_out(tmp_path, capsys):
    names = "170817A", "170803172", "211211A", "100928A"
    words = *names, "--from", "2017-01-01", *QUICK, "--out"
    assert grbcoh("campaign", "--max-t90", 2, *words, tmp_path / "short") == 0
    said, content = capsys.readouterr().out, read_json(tmp_path / "short", "campaign.json")
    assert [each["name"] for each in content["bursts"]] == ["170817A"]
    assert [each["name"] for each in content["left_out"]] == list(names[1:])
    assert "6.656 +- 3.338 s" in content["left_out"][0]["reason"]
    assert grbcoh("campaign", "--page", tmp_path / "short") == 0
    page = html.unescape((tmp_path / "short/report/index.html").read_text())
    assert all(each["reason"] in text for each in content["left_out"] for text in (said, page))
    assert grbcoh("campaign", "--short-and-ambiguous", *words, tmp_path / "lvk") == 0
    assert [each["name"] for each in read_json(tmp_path / "lvk", "campaign.json")["bursts"]] == list(names[:2])
    assert grbcoh("campaign", "--max-t90", "nan", *words, tmp_path / "none") == 2


def test_no_burst_of_o3a_warns_of_its_position_or_name():
    bursts = list(select_bursts([], None, O3A, 4))
    assert len(bursts) > 26
    assert [burst.name for burst in bursts if burst.cautions or burst.region_cautions] == []


@pytest.mark.parametrize("table", [None, GRBWEB])
def test_fine_positions_are_searched_as_they_are(samples, table):
    for name, most_deg in ("231115A", 0.02), ("081226B", 0.05), ("140619B", 0.06):
        locator = Locator(catalogue.look_up(name, table and samples / table), Settings())
        assert 0 < locator.locate(None, None)[0].error_deg <= most_deg
        assert locator.warnings == []


def test_grb_170817a_is_planned_without_a_word_of_doubt(tmp_path):
    assert not any("GRBweb" in warning for warning in stored(tmp_path, "--grb", "170817A")["warnings"])
