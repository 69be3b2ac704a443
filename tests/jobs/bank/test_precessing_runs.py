"""Runs with precessing templates: a placed bank and its check, and a user's bank from plan to open box."""

import re

import numpy as np
import pytest

from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.migrations import upgraded_arrays
from support.runs import (
    assert_refused,
    background,
    grbcoh,
    plan,
    read_arrays,
    read_json,
    run_here,
    run_without_pictures,
    settings,
    write_bank,
)

BURST = "--grb", "170817A", "--ifos", "H1", "L1"
AFTER_BANK = (
    "prior",
    "fit",
    "floor",
    "search",
    "merge",
    "preliminary",
    "background",
    "sensitivity",
    "follow_up",
    "report",
)
SET = "injections__sets__nsbh__"


@pytest.mark.slow
def test_a_placed_bank_covers_what_the_aligned_one_loses(tmp_path, capsys):
    region = settings(bank__mass1_min=9, bank__mass1_max=11, bank__mass2_min=2.3, bank__mass2_max=2.6)
    checks = settings(bank__verify_signals=100, bank__verify_precessing=100)
    words = *BURST, "--injections", 0, *region, *checks, *settings(data__span_s=400, bank__precession="true")
    folder = plan(tmp_path / "run", *words)
    assert "precessing where aligned templates fall short" in capsys.readouterr().out
    checked = read_arrays(run_here(folder, skip=AFTER_BANK), "results/bank-check.h5")
    matches, without = checked["precessing_fitting_factor"], checked["precessing_fitting_factor_without"]
    assert np.mean(without > 0.97) < 0.8
    assert np.mean(matches > 0.97) >= 0.9
    assert matches.min() > 0.9
    assert np.mean(checked["fitting_factor"] > 0.97) >= 0.99
    bank = Run.open(folder).bank()
    # Few go where the aligned templates are enough.
    placed, drawn = bank["in_plane_spin"][bank["in_plane_spin"] > 0], checked["precessing"]["in_plane_spin"]
    assert np.mean(placed < 0.15) < np.mean(drawn < 0.15) / 4
    reused = plan(tmp_path / "reused", *words, "--bank", folder / "work/bank/bank.h5")
    assert np.array_equal(Run.open(reused).bank(), bank)


def test_the_plan_counts_what_precession_costs(tmp_path, capsys, monkeypatch):
    """Against the seconds of docs/performance.md: to prepare, for the background, and for injections."""
    monkeypatch.setattr("grbcoh.planner.cost.processor_factor", lambda: 10)  # so that minutes are fine steps

    def minutes(precession):
        plan(tmp_path / precession, "--grb", "190425A", *settings(bank__precession=precession))
        line = re.search("CPU time.*", capsys.readouterr().out)[0]
        return np.array(
            [float(size) * (60 if unit == "h" else 1) for size, unit in re.findall(r"([\d.]+) (min|h)", line)]
        )

    measured = [(464 + 37) / (207 + 31), 98 / (23 + 47), 313 / 252]
    assert minutes("true") / minutes("false") == pytest.approx(measured, rel=0.2)


@pytest.fixture
def users_bank(tmp_path):
    """The second template has its heavier body second, and in the last the lighter body's spin sets the cone."""
    columns = {
        "spin1x": [0.48, 0, 0, 0.1],
        "spin1y": [0.64, 0, 0, 0],
        "spin1z": [0.1, 0, 0.1, 0],
        "spin2x": [0, 0.5, 0, 0.88],
        "approximant": [b"IMRPhenomXP", b"IMRPhenomPv2", b"IMRPhenomXAS", b"TaylorF2"],
    }
    return write_bank(tmp_path / "bank.hdf", [12, 1.5, 12, 6], [1.4, 8, 1.4, 3], **columns)


def test_a_users_precessing_bank_is_read(tmp_path, users_bank, capsys):
    assert_refused(
        capsys,
        tmp_path / "run",
        [*BURST, "--bank", users_bank, *settings(bank__precession="false")],
        2,
        "set bank.precession = true",
    )
    bank = Run.open(plan(tmp_path / "run", *BURST, "--bank", users_bank, *settings(bank__precession="true"))).bank()
    assert "3 of your templates precess" in capsys.readouterr().out
    assert bank["in_plane_spin"] == pytest.approx([0.8, 0.5, 0, 0.4])
    assert bank["approximant"].tolist() == [b"IMRPhenomXAS", b"IMRPhenomD", b"IMRPhenomXAS", b"TaylorF2"]


def test_precessing_templates_get_their_added_weight(tmp_path, users_bank):
    def shares(weight):
        words = *BURST, "--bank", users_bank, "--injections", 0, *settings(data__span_s=300, bank__precession="true")
        folder = plan(tmp_path / f"run{weight}", *words, *settings(population__precessing_weight=weight))
        return np.exp(
            read_arrays(run_here(folder, only=("condition", "prior")), paths.TEMPLATE_PRIOR)["template_terms"]
        )

    added = shares(4) - shares(0) / 4
    assert [added.sum(), added[2]] == pytest.approx([3, 0], abs=1e-4)
    # A tenth is spread evenly, and the rest by what each finds in the region around the user's bank.
    assert 0.0999 < added[[0, 1, 3]].min() < 0.9


@pytest.mark.parametrize("across", [0.9, np.nan])
def test_impossible_spins_are_refused(tmp_path, capsys, across):
    bank = write_bank(tmp_path / "bank.hdf", [9.0], [1.4], spin1x=[across], spin1z=[0.9])
    words = [*BURST, "--bank", bank, *settings(bank__precession="true")]
    assert_refused(capsys, tmp_path / "run", words, 2, "spin larger than 1")


def test_a_bank_without_spinning_holes_says_that_nothing_precesses(tmp_path, capsys):
    plan(tmp_path / "run", "--grb", "100928A", *settings(bank__precession="true"))
    assert "no template will precess" in capsys.readouterr().out


def test_stored_triggers_without_precession_get_its_fields():
    fields = [(name, np.float32) for name in ("reweighted_snr", "coherent_snr", "statistic")]
    stored = np.array([(6, 7, 8, (5, 5))], [*fields, ("snr", np.float32, 2)])
    (trigger,) = upgraded_arrays("triggers.h5", {"triggers": stored})["triggers"]
    assert trigger[["statistic", "lead_snr", "precession_term"]].tolist() == (8, 7, 0)


@pytest.mark.slow
def test_a_run_with_a_users_precessing_bank(tmp_path, users_bank):
    bodies = {
        f"{SET}primary": "{mass_mean=12, mass_sigma=0, spin_max=0}",
        f"{SET}secondary": "{mass_mean=1.4, mass_sigma=0, spin_max=0}",
    }
    words = (
        *(*BURST, "--bank", users_bank, "--long-slides", 1, "--bank-chunks", 2),
        *settings(data__span_s=400, bank__precession="true", search__coherent_threshold=4.5),
        *settings(bank__verify_signals=10, bank__verify_precessing=10, injections__cosmology="none"),
        *settings(injections__sets__bns__count=0, injections__sets__nsbh_aligned__count=0),
        *settings(**bodies, **{f"{SET}count": 4, f"{SET}em_bright": "false"}),
    )
    folder = run_without_pictures(plan(tmp_path / "run", *words))  # opening the box draws them
    triggers = background(folder)["triggers"]
    triggers = triggers[triggers["statistic"] > 0]
    assert np.array_equal(triggers["precession_term"] < 0, triggers["in_plane_spin"] > 0)
    assert 0 < np.mean(triggers["in_plane_spin"] > 0) < 1
    assert grbcoh("open-box", folder) == 0
    assert 0 < read_json(folder, "results/open-box.json")["p_value"] <= 1
    page = (folder / "report/data.html").read_text()
    assert "3 of the 4 templates precess" in page
    assert "Without the precessing templates" in page
    assert page.count('alt="Precessing signals') == 2
    assert "<th>Precession</th>" in (folder / "report/background.html").read_text()
