"""GBM's error, maps of the right burst, boxes as they are written, and PyGRB's ways to give a position."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from grbcoh.planner.localisation import read_localisation
from grbcoh.triggers.burst import ErrorRadius
from grbcoh.triggers.gbm import gbm_error
from grbcoh.triggers.notices.reading import read_notice
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import SkySettings
from grbcoh_jobs.sky import sphere
from grbcoh_jobs.sky.network import Network
from support import TEST_DATA
from support.catalogues import BOX
from support.notices import classic, kafka_json, voevent
from support.runs import assert_refused, plan, read_arrays, read_json, settings
from support.scenes import DEC_DEG, GPS, HLV, RA_DEG
from support.user_files import CENTRE, TOLERANCE_S, timing_errors_s, write_map, written


def planned(tmp_path, *words):
    folder = plan(tmp_path / "run", *words, "--preset", "demo")
    return read_json(folder, "analysis.json") | read_arrays(folder, "inputs/sky.h5")


@pytest.mark.parametrize("statistical_deg", [1, 5, 15])
def test_gbm_bursts_are_searched_and_injected_over_core_and_tail(tmp_path, statistical_deg):
    found = planned(tmp_path, "--notice", written(tmp_path, voevent("Fermi#GBM_Fin_Pos", radius=statistical_deg)))
    core, tail = (
        stats.vonmises_fisher(CENTRE, np.radians(0.66 * np.hypot(statistical_deg, systematic)) ** -2).rvs(
            count, random_state=0
        )
        for systematic, count in ((3.7, 9000), (14.3, 1000))
    )
    truths = np.concatenate([core, tail])
    assert stats.ks_2samp(*(sphere.angle_between(each, CENTRE) for each in (truths, found["samples"]))).pvalue > 0.001
    assert np.mean(timing_errors_s(Network.at(HLV, GPS), found["points"], truths) <= TOLERANCE_S) > 0.987


def test_that_model_fits_real_gbm_positions():
    _, statistical_deg, offsets_deg = np.loadtxt(TEST_DATA / "gbm_offsets.txt").T
    levels = np.array(
        [
            gbm_error(ErrorRadius(error, None, True), SkySettings()).probability_within(np.radians(offset))
            for error, offset in zip(statistical_deg, offsets_deg, strict=True)
        ]
    )
    assert [len(levels), *(np.sum(levels < level) for level in (0.5, 0.68, 0.9, 0.99))] == [113, 53, 75, 100, 110]
    assert stats.kstest(levels, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "text",
    [
        voevent("Fermi#GBM_Flt_Pos", radius=5),
        voevent("Fermi#GBM_SubThresh", radius=5),
        classic("Fermi-GBM Flight Position", "5.00 [deg radius, statistical plus systematic]"),
        classic("Fermi-GBM Ground Position", "5.00 [deg radius, stat+sys]"),
        kafka_json(
            mission="Fermi", instrument="GBM", ra_dec_error=5, containment_probability=0.68, systematic_included=True
        ),
    ],
    ids=range(5),
)
def test_a_systematic_error_that_is_included_is_not_added(tmp_path, text):
    assert read_notice(written(tmp_path, text)).burst.error.sigma_deg(3.7) == 5


@pytest.mark.parametrize(("axes", "longer"), [([0.5, 0.6, 170], 0.6), ([0.6, 0.5], 0.6), ([0.4], 0.4)])
def test_an_ellipses_longer_axis_counts(tmp_path, axes, longer):
    assert read_notice(written(tmp_path, kafka_json(ra_dec_error=axes))).burst.error.radius_deg == longer


def dated_map(path, **header):
    with fits.open(write_map(path, "NESTED"), mode="update") as parts:
        parts[0].header.update({key.replace("_", "-"): value for key, value in header.items()})
    return path


def test_a_notices_map_is_fetched_only_if_allowed(server, tmp_path):
    server.replies["/glg_healpix_all_bn1.fit"] = dated_map(tmp_path / "map.fit").read_bytes()
    text = voevent("Fermi#GBM_Fin_Pos", radius=5, LocationMap_URL=f"{server.url}/glg_locplot_all_bn1.png")
    words = "--notice", written(tmp_path, text)
    assert "core and tail" in planned(tmp_path, *words)["sky_description"]
    assert server.requests == []
    assert planned(tmp_path, *words, "--download-map")["trigger"]["dec_deg"] == pytest.approx(10, abs=1)
    server.replies.clear()
    without = planned(tmp_path, *words, "--download-map")
    assert "core and tail" in without["sky_description"]
    assert "map is not used" in without["warnings"][0]
    assert "404" in without["warnings"][0]


@pytest.mark.parametrize(
    ("header", "is_its_own"),
    [
        ({"DATE_OBS": "2010-09-28T02:17:40", "DATE_END": "2010-09-28T02:27:55"}, True),
        ({"DATE_OBS": "2010-09-28"}, True),
        ({"MJDREFI": 51910, "TRIGTIME": 307333194.757}, True),
        ({"MJDREFI": 51910, "TRIGTIME": 307343194.757, "DATE_OBS": "2010-09-28"}, False),
        ({"DATE_OBS": "2010-09-28T14:00:00"}, False),
        ({"DATE_OBS": "2010-09-29"}, False),
        ({"MJD_OBS": 55467.5}, False),
    ],
)
def test_a_map_of_another_burst_is_refused(tmp_path, capsys, header, is_its_own):
    words = "--time", GPS, "--skymap", dated_map(tmp_path / "map.fit", **header)
    if not is_its_own:
        assert_refused(capsys, tmp_path / "run", words, 2, "by its header")
    warnings = planned(tmp_path, *words, *settings(sky__check_map_time="False"))["warnings"]
    assert len(warnings) == (not is_its_own)


def test_a_map_without_a_time_is_checked_by_name_and_place(tmp_path):
    named = planned(tmp_path, "--time", GPS, "--skymap", dated_map(tmp_path / "map.fit", OBJECT="GRB220617A"))
    assert "is of GRB220617A" in named["warnings"][0]
    far = planned(tmp_path, "--grb", "100928A", "--skymap", written(tmp_path, BOX))
    assert "from the burst's own position" in far["warnings"][0]


CORNERS = [(100, -0.5), (100.2, -0.55), (101, 4), (101.2, 3.95)]
SEXAGESIMAL = ["06 40 00 -00 30 00", "06 40 48 -00 33 00", "06 44 00 +04 00 00", "06 44 48 +03 57 00"]
IN_CIRCULARS = [
    f"{ra:8.3f} ({h}h {m}m {s}s) {dec:+.3f} ({d}d {am}' {sec}\")"
    for (ra, dec), (h, m, s, d, am, sec) in zip(CORNERS, map(str.split, SEXAGESIMAL), strict=True)
]


@pytest.mark.parametrize(
    "rows",
    [
        SEXAGESIMAL,
        ["RA Dec", *SEXAGESIMAL],
        [row.replace(" ", ",") for row in SEXAGESIMAL],
        [f"{row[:8]},{row[9:]}" for row in SEXAGESIMAL],
        [f"{row[:8]}\t{row[9:]}".replace(" ", ":") for row in SEXAGESIMAL],
        IN_CIRCULARS,
        [
            "We have triangulated it to a 3 sigma box:",
            " Center:",
            "100.600 (06h 42m 24s) +1.725 (+1d 43' 30\")",
            " Corners:",
            *IN_CIRCULARS,
            "The area is 3 sq. deg.",
        ],
        [f"ERROR BOX CORNER {n}: {ra:.3f} {dec:.3f}" for n, (ra, dec) in enumerate(CORNERS)],
        ["Center:", "100.600 1.725", "Corners:", *(f"{ra:.3f} {dec:+.3f}" for ra, dec in CORNERS)],
        [f"{ra} {dec} corner number {n}" for n, (ra, dec) in enumerate(CORNERS)],
        [f"corner {'abcd'[n]},{ra},{dec}" for n, (ra, dec) in enumerate(CORNERS)],
        ["id,dec,note,ra", *(f"{n},{dec},7,{ra}" for n, (ra, dec) in enumerate(CORNERS))],
        ["# dec (rad) ra (rad)", *(f"{np.radians(dec)} {np.radians(ra)}" for ra, dec in CORNERS)],
        ["name,ra,dec", ",rad,rad", *(f'"a;\nb",{np.radians(ra)},{np.radians(dec)}' for ra, dec in CORNERS)],
        ["name,ra,dec", *(f"a\tb;,{ra},{dec}" for ra, dec in CORNERS)],
    ],
    ids=range(15),
)
def test_corners_however_they_are_written(tmp_path, rows):
    listed = read_localisation(written(tmp_path, "\n".join(rows)))
    assert listed.points == pytest.approx(sphere.to_vectors(*np.transpose(CORNERS)))
    assert listed.weights is None


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["06 40 -20 30", "06 44 -16 00"], "hours and minutes"),
        (["M 31 10.68 41.27"], "line 1"),
        ([*IN_CIRCULARS[:3], IN_CIRCULARS[3].replace("101.200", "1o1")], "line 4"),
        (["name,ra,dec", "a,10,20", "Total,10,20"], "line 3"),
        (["10 20 0.5", "11 21 high"], "line 2"),
    ],
)
def test_corners_that_could_be_misread_are_refused(tmp_path, rows, cause):
    with pytest.raises(BadInput, match=cause):
        read_localisation(written(tmp_path, "\n".join(rows)))


def test_a_centre_among_the_corners_does_not_dent_the_box(tmp_path):
    rows = "0 0\n10 0\n10 10\n0 10\n5 3"
    ra_deg, dec_deg = sphere.to_ra_dec_deg(
        planned(tmp_path, "--time", GPS, "--skymap", written(tmp_path, rows))["samples"]
    )
    assert np.mean((np.abs(ra_deg - 5) < 1) & (dec_deg < 2)) == pytest.approx(0.04, abs=0.01)


def test_pycbcs_sky_grid(tmp_path, capsys):
    from pycbc.tmpltbank.sky_grid import SkyGrid

    ra, dec = np.radians([[RA_DEG, RA_DEG + 8, RA_DEG - 9], [DEC_DEG] * 3])
    disc = f'UniformDiskSky(mean_ra="{ra[0]}", mean_dec="{dec[0]}", radius="15 deg")'
    SkyGrid(ra, dec, ["H1", "L1"], int(GPS)).write_to_file(tmp_path / "grid.h5", {"input_distribution": disc})
    found = planned(tmp_path, "--grb", "100928A", "--skymap", tmp_path / "grid.h5")
    assert found["points"] == pytest.approx(sphere.to_vectors(*np.degrees([ra, dec])))
    assert np.median(np.degrees(sphere.angle_between(found["samples"], CENTRE))) == pytest.approx(5 * 1.177, rel=0.03)
    assert "beyond sky.timing_tolerance_s" in found["warnings"][0]
    assert_refused(capsys, tmp_path / "no", ["--grb", "170817A", "--skymap", tmp_path / "grid.h5"], 2, "by its header")
    with h5py.File(tmp_path / "grid.h5", "r+") as file:
        file["dec"][0] = DEC_DEG
    assert_refused(capsys, tmp_path / "no", ["--grb", "100928A", "--skymap", tmp_path / "grid.h5"], 2, "in radians")


def ini(tmp_path, text, gps=GPS):
    return "--config", written(tmp_path, f"[workflow]\ntrigger-time = {gps}\n{text}", "burst.ini")


@pytest.mark.parametrize(
    ("text", "sigma_deg"),
    [
        ("ra = 223.037\ndec = -28.542\nsky-error = 6", 6),
        ("ra = 3.892730\ndec = -0.498152\nsky-error = 0.104720", 2),
        ('ra = "223.037 deg"\ndec = "-28.542deg"\nsky-error = "6 deg"', 2),
        ("ra = 3.892730 rad\ndec = -0.498152 rad\nsky-error = 0.104720", 2),
        ("input-dist = \"UniformDiskSky(mean_ra='223.037deg', mean_dec=-0.498152, radius='6 deg')\"", 2),
        ("input-dist = FisherSky(mean_ra='223.037deg', mean_dec='-28.542deg', sigma='5 deg')", 3.3),
    ],
)
def test_pygrb_files_old_and_new(tmp_path, text, sigma_deg):
    trigger = planned(tmp_path, *ini(tmp_path, text))["trigger"]
    assert [trigger[key] for key in ("ra_deg", "dec_deg", "error_deg")] == pytest.approx(
        [RA_DEG, DEC_DEG, sigma_deg], abs=1e-3
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra = 1.2\ndec = 0.3\nsky-error = 0.1", "could be degrees or radians"),
        ('ra = 223\ndec = -28\nsky-error = "6 deg"', "mixes bare degrees with units"),
        ('ra = "223 deg"\ndec = "-28 deg"\nsky-error = 15', "15 rad"),
        ('ra = "223 deg"\ndec = "-28 deg"\n[jitter_skyloc]\napply-fermi-error =', "both units and"),
        ("input-dist = print(1)", "cannot read the distribution"),
        ("input-dist = HealpixSky(healpix_file='map.fit')", "map.fit, which must lie beside it"),
        ("ra = 223\ndec = -28\nsky-error = 0\n[workflow-inspiral]\nipn-search-points = a.txt", "a.txt, which must lie"),
        ("ra = 223\nra = 224", "line 4 repeats"),
    ],
)
def test_pygrb_files_that_cannot_be_told_say_why(tmp_path, capsys, text, cause):
    assert_refused(capsys, tmp_path / "run", ini(tmp_path, text), 2, cause)


def test_pygrb_files_that_name_a_map_or_the_ipns_points(tmp_path):
    write_map(tmp_path / "map.fit", "NESTED")
    assert (
        "of the map's"
        in planned(tmp_path, *ini(tmp_path, "input-dist = HealpixSky(healpix_file='map.fit')"))["sky_description"]
    )
    text = "ra = 159.239\ndec = -25.603\nsky-error = 0.0\n[workflow-inspiral]\nipn-search-points = https://example.org/a/search.txt\n"
    words = ini(tmp_path, text + "[workflow-injections]\nipn-sim-points = sim.txt", 1125564162)
    assert "box of 4 corners" in (from_table := planned(tmp_path, *words))["sky_description"]
    assert "GRB 150906B is searched instead" in from_table["warnings"][0]
    arc = np.column_stack([np.linspace(150, 170, 300), np.full(300, -25.6)])
    np.savetxt(tmp_path / "sim.txt", arc)
    written(tmp_path, "159.239 -25.603 1.0 2.7", "search.txt")
    found, network = planned(tmp_path, *words), Network.at(("H1", "L1"), 1125564162)
    assert timing_errors_s(network, found["points"], sphere.to_vectors(*arc.T)).max() <= TOLERANCE_S
    assert np.ptp(sphere.to_ra_dec_deg(found["samples"])[0]) == pytest.approx(20, abs=0.2)
