"""Maps with more pixels than are held, and errors of ours that must not pass for a bad file."""

import resource
import subprocess
import sys

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy.io import fits

from grbcoh.planner.localisation import read_localisation
from grbcoh.triggers import units
from grbcoh.triggers.notices import kafka_json as json_notices
from grbcoh.triggers.notices.reading import read_notice
from grbcoh.triggers.sky_files import healpix_files, healpix_maps, pycbc_sky
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.sky import sphere
from support.notices import kafka_json
from support.runs import read_arrays, write_bank
from support.user_files import written


def write_map(path, values, ordering="NESTED", per_row=1024):
    column = fits.Column("PROB", f"{per_row}E", array=values.reshape(-1, per_row))
    fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": ordering})).writeto(path)
    return path


@pytest.mark.parametrize(("ordering", "name"), [("nested", "map.fits"), ("ring", "map.fits.gz")])
def test_merging_the_least_probable_pixels_changes_no_credible_region(tmp_path, monkeypatch, ordering, name):
    directions = np.column_stack(healpix.healpix_to_xyz(np.arange(12 * 128**2), 128, order=ordering))
    off_deg = np.degrees(sphere.angle_between(directions, sphere.to_vectors(40, 20)))
    path = write_map(tmp_path / name, np.exp(-(((off_deg - 30) / 0.5) ** 2)) + 1e-6, ordering.upper())
    whole = read_localisation(path)
    monkeypatch.setattr(healpix_files, "PIECE_PIXELS", 5000)
    monkeypatch.setattr(healpix_maps, "MOST_PIXELS", 30_000)
    monkeypatch.setattr(healpix_maps, "CELL_LEVEL", 5)
    thinned = read_localisation(path)
    assert len(thinned.indices) < len(whole.indices) / 4
    assert thinned.merged_share == pytest.approx(whole.probabilities.min() * (len(directions) - 30_000), rel=0.01)
    assert np.array_equal(thinned.credible_region(0.99, 0.01)[0], whole.credible_region(0.99, 0.01)[0])
    drawn = [each.draw(2000, np.random.default_rng(0)) for each in (thinned, whole)]
    assert np.mean(np.all(drawn[0] == drawn[1], axis=1)) > 0.999


@pytest.mark.slow
def test_a_full_map_of_nside_2048_plans_in_4_gb(tmp_path):
    values, peak = np.full(12 * 2048**2, 1e-14, np.float32), slice(5 * 4**10, 5 * 4**10 + 4**7)
    values[peak] = np.linspace(2, 1, 4**7)
    full = write_map(tmp_path / "full.fits", values)
    values[values < 1] = 0
    skies = []
    for path in full, write_map(tmp_path / "peak.fits", values):
        words = "plan", "--time", "1187008884", "--preset", "demo", "--skymap", path, "--out", path.with_suffix("")
        subprocess.run(
            [sys.executable, "-m", "grbcoh", *words],
            check=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2),
        )
        skies.append(read_arrays(path.with_suffix(""), "inputs/sky.h5"))
        path.unlink()
    assert all(np.array_equal(skies[0][key], skies[1][key]) for key in ("points", "samples"))


@pytest.mark.parametrize("card", [b"NAXIS1 ", b"NAXIS2 ", b"TFORM1 ", b"TFIELDS"])
def test_a_map_that_lacks_a_card_is_refused(tmp_path, card):
    path = write_map(tmp_path / "map.fits", np.ones(12), per_row=1)
    path.write_bytes(path.read_bytes().replace(card, b"OTHER  "))
    with pytest.raises(BadInput, match="cannot read the sky map"):
        read_localisation(path)


def broken(*_):
    raise TypeError("ours")


def test_an_error_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    grid = write_bank(tmp_path / "grid.hdf", [1], [1], ra=[0.1], dec=[0.2])
    cases = (
        (
            healpix_files,
            "_level_of",
            lambda: read_localisation(write_map(tmp_path / "map.fits", np.ones(12), per_row=1)),
        ),
        (json_notices, "role_of", lambda: read_notice(written(tmp_path, kafka_json()))),
        (pycbc_sky.limits, "require_within", lambda: read_localisation(grid)),
        (units, "_minute_gps", lambda: units.parse_time("2017-08-17 12:41:06")),
    )
    for module, name, read in cases:
        with monkeypatch.context() as patch, pytest.raises(TypeError, match="ours"):
            patch.setattr(module, name, broken)
            read()


@pytest.mark.parametrize("field", ["t90", "classification", "healpix_file", "containment_probability"])
@pytest.mark.parametrize("value", ["x", [1], {"GRB": None}, 10**400])
def test_a_notices_field_of_the_wrong_kind_is_named(tmp_path, field, value):
    with pytest.raises(BadInput, match=f"its {field} has the wrong kind"):
        read_notice(written(tmp_path, kafka_json(**{field: value})))
