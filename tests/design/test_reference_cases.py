"""The reference problems, judged by the independent checker that comes with them."""

import json
import runpy

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design, load_problem
from support import BACKENDS, SHARED, needs_shared

pytestmark = needs_shared
KNOWN = json.loads((SHARED / "cases" / "known.json").read_text()) if SHARED.is_dir() else {}
WIDE = json.loads((SHARED / "wide_cases" / "known.json").read_text()) if SHARED.is_dir() else {}


def judged(name, options, folder="cases"):
    path = SHARED / folder / f"{name}.npz"
    frame = design(load_problem(path), options)
    return frame.report, runpy.run_path(str(SHARED / "check_frame.py"))["judge"](np.load(path), frame.samples)


@pytest.mark.parametrize("backend", [BACKENDS[0], pytest.param("numpy", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", KNOWN)
def test_each_case_reaches_what_is_known(name, backend):
    (report, truth), known = judged(name, SolverOptions(backend=backend)), KNOWN[name]
    assert truth["modulus_error"] <= 1e-6
    assert report.constraints_met == (min(truth["margin_ratio"], truth["illumination_ratio"]) >= 1)
    if known["best_margin"] >= 1.02:
        assert report.constraints_met and truth["isl_db"] <= max(-100, known["isl_db"] + 3)
    else:
        assert truth["margin_ratio"] >= 0.9 * known["best_margin"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_guard_band_case(backend):
    report, truth = judged("guard_52_of_64", SolverOptions(backend=backend))
    assert min(truth["margin_ratio"], truth["illumination_ratio"]) >= 1 and truth["modulus_error"] <= 1e-6
    assert max(truth["isl_db"], truth["leakage_db"]) <= -60
    for name in ("isl_db", "peak_sidelobe_db", "leakage_db", "margin_ratio", "illumination_ratio"):
        assert getattr(report, name) == pytest.approx(truth[name], rel=1e-4)


@pytest.mark.parametrize("name", KNOWN)
def test_comm_only_reaches_the_bound(name):
    assert judged(name, SolverOptions("comm-only"))[1]["margin_ratio"] >= 0.98 * KNOWN[name]["margin_bound"]


@pytest.mark.parametrize("name", WIDE)
def test_each_wide_case_meets_everything(name):
    report, truth = judged(name, SolverOptions(isl_db=-50, zone_db=-66, leakage_db=-35), "wide_cases")
    assert min(truth["margin_ratio"], truth["illumination_ratio"]) >= 1 and truth["leakage_db"] <= -35
    level = "zone_db" if "zone_db" in truth else "isl_db"
    assert truth[level] <= {"zone_db": -66, "isl_db": -50}[level] and report.status == "met"
    assert getattr(report, level) == pytest.approx(truth[level], abs=0.2)


def test_the_error_rates_are_below_the_known_ones():
    known, ratios = json.loads((SHARED / "wide_cases" / "error_rates.json").read_text()), []
    for name, figures in known.items():
        report, truth = judged(name, SolverOptions(objective="error-rate", isl_db=-40), "wide_cases")
        assert truth["isl_db"] <= -40 and truth["illumination_ratio"] >= 1 and report.iterations <= 70
        assert report.symbol_error_rate == pytest.approx(truth["symbol_error_rate"], rel=0.01)
        ratios.append(truth["symbol_error_rate"] / figures["symbol_error_rate"])
    assert np.prod(ratios) <= 1
