"""Tables, notices and PyGRB files, real and self-made."""

import base64

import numpy as np
import pytest
from scipy.spatial import KDTree

from grbcoh.triggers import catalogue
from grbcoh.triggers.notices.reading import read_notice
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.sky import sphere
from support.notices import classic, kafka_json, voevent
from support.runs import assert_refused, plan, read_arrays, read_json
from support.scenes import DEC_DEG, GPS, RA_DEG
from support.user_files import TABLES, write_map, written

BAT_SIGMA_DEG = 0.05 / 2.146


def facts(burst):
    return [burst.gps - GPS, *burst.position_deg, burst.error.sigma_deg(3.7)]


@pytest.mark.parametrize("name", ["GRB 170817A", "grb170817a", "bn170817529", "170817529", "GRB170817.529", "170817"])
def test_names_match_in_any_spelling(name):
    burst = catalogue.look_up(name)
    assert (burst.name, burst.gps, burst.position_deg) == ("170817A", 1187008884.475, (197.45, -23.381))


def test_the_built_in_table():
    bursts = [entry.burst() for entry in catalogue.entries(None)]
    assert len({burst.name for burst in bursts}) == len(bursts) > 1000
    corrected = {"150906B": 1125564162, "070201": 854378604.78, "051103": 815045156.785, "100928A": GPS}
    assert {name: catalogue.look_up(name).gps for name in corrected} == pytest.approx(corrected, abs=1e-4, rel=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("kind", TABLES)
def test_tables(tmp_path, kind, encoding):
    burst = catalogue.look_up("100928A", written(tmp_path, TABLES[kind].replace("\n", "\r\n"), encoding=encoding))
    assert facts(burst) == pytest.approx([0, RA_DEG, DEC_DEG, BAT_SIGMA_DEG], abs=5e-4)


def test_fermis_table_gets_the_systematic_error(tmp_path):
    text = "Results\n|name|trigger_name|ra|dec|trigger_time|error_radius|t90|\n+--+--+\n"
    text += "|GRB100928097|bn100928097|14 52 08.88|-28 32 31.2|2010-09-28 02:19:52.757|4.0|0.5|"
    burst = catalogue.look_up("bn100928097", written(tmp_path, text))
    assert [*facts(burst), burst.t90_s] == pytest.approx([0, RA_DEG, DEC_DEG, np.hypot(4, 3.7), 0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,01/02/2010 02:19:52,1,2,3", "line 2 .* day or its month"),
        ("a,969675607,223,037,-28,542,1", "line 2 .* 7 cells"),
        ("a,969675607,1,2,3\na,969675608,1,2,3", "lines 2 and 3"),
        ("a,969675607,400,2,3", "line 2 .* out of range"),
    ],
)
def test_unclear_rows_are_named(tmp_path, row, cause):
    with pytest.raises(BadInput, match=cause):
        catalogue.look_up("a", written(tmp_path, f"name,time,ra,dec,error\n{row}"))


def test_real_grbweb_table_and_its_known_faults(samples):
    table = samples / "catalogues/GRBweb_Summary_table.txt"
    assert len([entry.burst() for entry in catalogue.entries(table)]) == 8512
    assert facts(catalogue.look_up("100928A", table)) == pytest.approx([-0.757, RA_DEG, DEC_DEG, 0.017863], abs=1e-3)
    assert catalogue.look_up("240821A", table).error is None
    assert "17.1 deg" in catalogue.look_up("bn170817529", table).cautions[0]
    assert "+4.4 s" in catalogue.look_up("150906B", table).cautions[0]


@pytest.mark.parametrize(
    "text", [voevent(), voevent(version="1.1"), kafka_json(), kafka_json(ra_dec_error=[0.05, 0.01, 30]), classic()]
)
def test_notices_of_each_form(tmp_path, text):
    notice = read_notice(written(tmp_path, text, encoding="utf-16"))
    assert (notice.role, notice.instrument, notice.trigger_id) == ("observation", "Swift BAT", "435160")
    assert facts(notice.burst) == pytest.approx([0, RA_DEG, DEC_DEG, BAT_SIGMA_DEG], abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        voevent("Fermi#GBM_Fin_Pos", radius=5),
        kafka_json(mission="Fermi", instrument="GBM", ra_dec_error=5, containment_probability=0.68),
        classic("Fermi-GBM Final Position", "5.00 [deg radius, statistical only]"),
    ],
)
def test_gbm_errors_get_the_systematic_and_the_planner_says_so(tmp_path, capsys, text):
    folder = plan(tmp_path / "run", "--notice", written(tmp_path, text), "--grb", "mine", "--preset", "demo")
    trigger = read_json(folder, "plan.json")["trigger"]
    assert (trigger["name"], trigger["error_deg"]) == ("mine", pytest.approx(np.hypot(5, 3.7)))
    assert (
        "5 deg (1 sigma), with GBM's systematic 3.7 deg in quadrature, gives sigma 6.22 deg" in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (voevent(at=(0, 0), radius=0), "no position"),
        (voevent(Coords_Type=0), "no position"),
        (kafka_json(ra=None, dec=None), "no position"),
        (kafka_json(ra_dec_error=None), "no position error"),
        (voevent(role="test"), "test notice"),
        (kafka_json(alert_tense="injection"), "test notice"),
        (kafka_json(alert_type="test"), "test notice"),
        (kafka_json(alert_tense=" Current ", alert_type=" Retraction"), "is a retraction"),
        (kafka_json(alert_tense="curent"), "alert_tense is 'curent', not one of"),
        (voevent(role="observed"), "role is 'observed', not one of"),
        (" ", "is empty"),
        (classic("Swift-BAT GRB Test Position"), "test notice"),
        (voevent(cite="retraction"), "retraction"),
        (kafka_json(alert_type="retraction"), "retraction"),
        (voevent(Def_NOT_a_GRB="true"), "not a GRB"),
        (voevent("Fermi#GBM_Flt_Pos", Most_Likely_Index=8), "not a GRB"),
        (kafka_json(classification={"GRB": 0.1, "SGR": 0.9}), "not a GRB"),
        (classic(comment="This is definitely NOT a GRB."), "not a GRB"),
        (voevent().replace("UTC-FK5", "UTC-GALACTIC"), "coordinates"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><VOEvent>&b;</VOEvent>', "never expanded"),
    ],
    ids=lambda value: value[:12],
)
def test_notices_that_cannot_be_searched_say_why(tmp_path, capsys, text, cause):
    assert_refused(capsys, tmp_path / "run", ["--notice", written(tmp_path, text)], 2, cause)


def test_a_map_inside_a_notice_is_searched(tmp_path):
    packed = base64.b64encode(write_map(tmp_path / "map.fits", "NUNIQ").read_bytes()).decode()
    notice = written(tmp_path, kafka_json(ra=None, dec=None, ra_dec_error=None, healpix_file=packed))
    assert read_json(plan(tmp_path / "run", "--notice", notice), "plan.json")["trigger"]["dec_deg"] == pytest.approx(
        10, abs=1
    )


@pytest.mark.parametrize(
    ("name", "role", "gps", "position", "sigma_deg"),
    [
        ("bat_guano.json", "observation", 1356558383.13, (336.26, 25.139), 0.5 / 2.146),
        ("bat_guano_retraction.json", "retraction", 1356558383.13, None, None),
        ("bat_position.xml", "observation", 1055903573.29, (308.3495, 41.2825), BAT_SIGMA_DEG),
        ("bat_test_role.xml", "test", 1454493168, (36, -35), BAT_SIGMA_DEG),
        ("gbm_alert_no_position_180116A.xml", "observation", 1200098230.81, None, None),
        ("gbm_final.json", "observation", 1408500898.43, (29.24, -63.62), np.hypot(1, 3.7)),
        ("gbm_final_180116A.xml", "observation", 1200098230.81, (212.77, 27.05), np.hypot(5.2, 3.7)),
        ("gbm_flight_180116A.xml", "observation", 1200098230.81, (216.3833, 18.7), 19.8333),
        ("gbm_flight_voevent11.xml", "observation", 999143691.02, (193, -31.75), 17.4333),
        ("gbm_ground_170817A.xml", "observation", 1187008884.47, (186.62, -48.84), np.hypot(17.45, 3.7)),
        ("svom_eclairs.xml", "observation", 1454873086.734, (86.9994, -0.4306), 0.0947 / 2.146),
    ],
)
def test_real_notices(samples, name, role, gps, position, sigma_deg):
    notice = read_notice(samples / "notices" / name)
    assert (notice.role, notice.burst.position_deg) == (role, position)
    assert notice.burst.gps == pytest.approx(gps, abs=1e-4, rel=0)
    assert (notice.burst.error and notice.burst.error.sigma_deg(3.7)) == (
        sigma_deg and pytest.approx(sigma_deg, rel=1e-4)
    )


def test_the_180116a_map_and_its_final_notice_give_grids_that_agree(samples, tmp_path):
    notice = "--notice", samples / "notices/gbm_final_180116A.xml", "--preset", "demo"
    disc = read_arrays(plan(tmp_path / "disc", *notice), "inputs/sky.h5")
    mapped = read_arrays(
        plan(tmp_path / "map", *notice, "--skymap", samples / "skymaps/glg_healpix_all_bn180116026.fit"),
        "inputs/sky.h5",
    )
    assert np.degrees(sphere.angle_between(disc["points"][0], mapped["points"][0])) < 1.5
    assert 0.5 < len(disc["points"]) / len(mapped["points"]) < 2
    for grid, other in (disc, mapped), (mapped, disc):
        assert np.mean(KDTree(grid["points"]).query(other["samples"])[0] < grid["refine_radius_rad"]) > 0.95


def test_pygrb_file(tmp_path, capsys):
    text = f"[workflow]\ntrigger-name = 100928A\ntrigger-time = {GPS}\n"
    text += "RA = 3.89273 rad\ndec = -28.542\nsky-error = 4 deg\nend-time = 1\n"
    text += "[jitter_skyloc]\nsigma = ${workflow|sky-error}\napply-fermi-error =\n"
    text += "[workflow-injections]\nnsns-max-dist = 35000.0\n"
    stored = read_json(plan(tmp_path / "run", "--config", written(tmp_path, text, "burst.ini")), "analysis.json")
    assert list(stored["trigger"].values()) == [
        "100928A",
        GPS,
        pytest.approx(RA_DEG, abs=1e-3),
        DEC_DEG,
        np.hypot(4, 3.7),
    ]
    assert stored["settings"]["injections"]["sets"]["bns"]["distance_max_mpc"] == 35
    assert "not carried over from burst.ini: workflow/end-time, jitter_skyloc/sigma" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "trigger", "farthest_mpc"),
    [
        ("151022577", [1129557079, 92.14, 79.08, np.hypot(16.56, 3.7)], 700),
        ("151114A", [1131530391, 120.9374, -61.0422, 0.05], 600),
    ],
)
def test_real_pygrb_files(samples, tmp_path, name, trigger, farthest_mpc):
    stored = read_json(plan(tmp_path / "run", "--config", samples / f"pygrb/GRB{name}.ini"), "analysis.json")
    assert list(stored["trigger"].values()) == [name, *trigger]
    assert stored["settings"]["injections"]["sets"]["nsbh_aligned"]["distance_max_mpc"] == farthest_mpc
