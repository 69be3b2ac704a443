"""Sky grids: they cover what they claim to, and loud signals between their points survive."""

import gzip

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

from grbcoh.planner.localisation import read_localisation
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.sky import grid, sphere
from grbcoh_jobs.sky.network import Network
from support.runs import plan, read_arrays, read_json
from support.scenes import GPS, HLV, Scene
from support.user_files import CENTRE, TOLERANCE_S, timing_errors_s, two_blobs, write_map


def within(centre, radius_rad, rng, count=4000):
    distances = np.arccos(rng.uniform(np.cos(radius_rad), 1, count))
    distances[::4] = radius_rad
    return sphere.displaced(centre, distances, rng.uniform(0, 2 * np.pi, count))


@pytest.mark.parametrize("seed", range(60))
def test_every_direction_of_a_patch_is_within_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    network = Network.at(
        rng.choice(["H1", "H2", "L1", "V1", "K1", "G1"], rng.integers(2, 6), replace=False), rng.uniform(8e8, 1.5e9)
    )
    baseline = max(network.baselines_s, key=np.linalg.norm) + 1e-12
    special = [
        sphere.to_vectors(0, 90),
        sphere.to_vectors(77, -90),
        sphere.to_vectors(359.9, 3),
        baseline / np.linalg.norm(baseline),
    ]
    centre = special[seed % 6] if seed % 6 < 4 else within(CENTRE, np.pi, rng)[1]
    radius_rad, tolerance_s = np.pi if seed % 7 == 0 else np.pi * 10 ** rng.uniform(-3, 0), rng.uniform(0.0003, 0.002)
    tiled = grid.tile_disc(network, centre, radius_rad, tolerance_s)
    assert np.linalg.norm(tiled.points, axis=1) == pytest.approx(1)
    assert timing_errors_s(network, tiled.points, within(centre, radius_rad, rng)).max() <= tolerance_s


def planned_sky(tmp_path, *words):
    folder = plan(tmp_path / "run", "--grb", "100928A", "--preset", "demo", *words)
    sky = read_arrays(folder, "inputs/sky.h5")
    assert read_json(folder, "plan.json")["sky_points"] == len(sky["points"])
    return sky["points"], sky["samples"]


def test_the_papers_patch_and_its_two_site_reduction(tmp_path):
    assert 120 <= len(planned_sky(tmp_path, "--sky-error", 5)[0]) <= 190
    two_sites = "--sky-error", 5, "--ifos", "H1", "L1"
    full, reduced = (
        planned_sky(tmp_path, *two_sites, "--polarization", kind)[0] for kind in ("circular", "unrestricted")
    )
    assert len(reduced) <= len(full) / 5
    assert np.array_equal(planned_sky(tmp_path, *two_sites, "--set", "sky.unique_delays=true")[0], reduced)


@pytest.mark.parametrize("seed", range(30))
def test_unique_delays_still_cover_the_patch(seed):
    rng = np.random.default_rng(seed)
    network = Network.at(rng.choice(["H1", "L1", "V1", "K1"], 2, replace=False), GPS)
    centre, radius_rad = within(CENTRE, np.pi, rng)[1], 10 ** rng.uniform(-1.5, 0.49)
    reduced = grid.unique_delays(network, grid.tile_disc(network, centre, radius_rad, TOLERANCE_S), TOLERANCE_S)
    wanted, offered = (np.diff(network.delays_s(each)) for each in (within(centre, radius_rad, rng), reduced.points))
    assert np.abs(wanted - offered.T).min(axis=1).max() / 2 <= TOLERANCE_S


def test_injections_are_drawn_with_the_stated_width(tmp_path):
    offsets = sphere.angle_between(planned_sky(tmp_path, "--sky-error", 5)[1], CENTRE)
    assert stats.kstest(np.degrees(offsets), stats.rayleigh(scale=5).cdf).pvalue > 0.001


@pytest.mark.parametrize("ordering", ["RING", "NESTED", "NUNIQ"])
def test_a_map_is_tiled_to_its_stated_coverage(tmp_path, ordering):
    path = write_map(tmp_path / "map.fits", ordering)
    if ordering == "RING":
        path.write_bytes(gzip.compress(path.read_bytes()))
    points, samples = planned_sky(tmp_path, "--skymap", path, "--set", "sky.coverage=0.9")
    everywhere = within(CENTRE, np.pi, np.random.default_rng(0), 400_000)[1::4]
    covered = timing_errors_s(Network.at(HLV, GPS), points, everywhere) <= TOLERANCE_S
    covered &= KDTree(points).query(everywhere)[0] < np.radians(2)
    assert np.average(covered, weights=two_blobs(everywhere)) >= 0.9
    assert len(points) < 100
    assert np.mean(samples[:, 2] < -0.5) == pytest.approx(9 / 21, abs=0.02)
    assert np.degrees(sphere.angle_between(points[0], sphere.to_vectors(0.5, 10))) < 1


def test_a_box_is_filled_whatever_the_order_of_its_corners(tmp_path):
    (tmp_path / "box.txt").write_text("RA, Dec\n355, -10\n5, 10\n355, 10\n5, \N{MINUS SIGN}10\n", encoding="utf-8-sig")
    points, samples = planned_sky(tmp_path, "--skymap", tmp_path / "box.txt")
    inside = sphere.to_vectors(*np.random.default_rng(0).uniform([-5, -10], [5, 10], (3000, 2)).T)
    assert timing_errors_s(Network.at(HLV, GPS), points, inside).max() <= TOLERANCE_S
    assert len(points) < 80
    assert stats.kstest(np.degrees(samples[:, 1] / samples[:, 0]), stats.uniform(-5.013, 10.026).cdf).pvalue > 0.001


@pytest.mark.parametrize("text", ["", "10 20\n30", "10 95", "12,5,-3,1,\n3,4", "10 20\nten twenty", "nan 0"])
def test_unclear_point_lists_are_refused(tmp_path, text):
    (tmp_path / "points.txt").write_text(text)
    with pytest.raises(BadInput, match=r"points\.txt"):
        read_localisation(tmp_path / "points.txt")


@pytest.mark.parametrize("text", ["12,5 -3,1", "12,5;-3,1", "My points\n\nDec,RA\n-3.1,12.5", '"12.5"\t"-3.1"'])
def test_point_lists_as_people_save_them(tmp_path, text):
    (tmp_path / "points.txt").write_text(text)
    assert read_localisation(tmp_path / "points.txt").points[0] == pytest.approx(sphere.to_vectors(12.5, -3.1))


def test_real_maps_and_lists(samples, tmp_path):
    peak = read_localisation(samples / "skymaps/glg_healpix_all_bn180116026.fit").peak
    assert np.degrees(sphere.angle_between(peak, sphere.to_vectors(212.77, 27.05))) < 1.5
    assert len(planned_sky(tmp_path, "--skymap", samples / "skymaps/grb151121_gridsearch_weight_1.80deg.txt")[0]) == 38
    for name in "grb151121_gridsim_weight_1.80deg.txt", "GRB220617A_IPN_map_hpx.fits.gz":
        points, drawn = planned_sky(tmp_path, "--skymap", samples / "skymaps" / name)
        assert np.mean(timing_errors_s(Network.at(HLV, GPS), points, drawn) <= TOLERANCE_S) >= 0.99


@pytest.mark.parametrize("seed", range(4))
def test_loud_signal_between_grid_points_survives_by_refinement(seed):
    scene, bank = Scene(HLV, 32, "O4", seed=seed), make_bank(9, 7, f_lower_hz=40, approximant="IMRPhenomD")
    tiled, candidates = scene.grid(15), within(CENTRE, np.radians(14), np.random.default_rng(seed))
    offsets_s = scene.network.delays_s(candidates)[:, None] - scene.network.delays_s(tiled.points)
    truth = candidates[np.argmax(np.ptp(offsets_s, axis=-1).min(axis=1))]
    ra_deg, dec_deg = sphere.to_ra_dec_deg(truth)
    scene.inject(100, masses=(9, 7), approximant="IMRPhenomD", ra_deg=ra_deg, dec_deg=dec_deg)

    refined, on_grid = scene.loudest(bank, tiled), scene.loudest(bank, grid.SkyGrid(tiled.points))

    assert refined["cut"] == Cut.NONE
    assert refined["coherent_snr"] == pytest.approx(100, rel=0.03)
    assert refined["reweighted_snr"] > 80
    assert refined["null_snr"] < on_grid["null_snr"] / 2
    assert np.degrees(sphere.angle_between(truth, sphere.to_vectors(refined["ra_deg"], refined["dec_deg"]))) < 2.5
