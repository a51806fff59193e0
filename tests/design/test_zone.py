"""Zones, looks and arrays, judged on maps that are worked out here."""

import dataclasses
import re

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design, design_frames
from gr_slpisac.design.totals import Totals
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario.built_in import CLUTTERED
from gr_slpisac.waveform.antenna_array import MeasuredArray
from support import BACKENDS, isl_db_of, needs_kernel, random_problem, toward, with_qam

GUARDED = (np.arange(64) > 0) & (np.abs(np.arange(64) - 32) > 5)


def sidelobes_db(samples, active, echo, lags, look_deg=10):
    """The mean power at these range differences and all Doppler shifts, beyond the echo's own response."""
    reference = toward(samples, look_deg)[:, active]
    products = echo[:, active] * reference.conj()
    turns = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(len(active))[active], lags))
    cells = np.fft.fft((products - products.mean()) @ turns, axis=0)
    return 10 * np.log10((np.abs(cells) ** 2).mean() / (np.abs(reference) ** 2).sum() ** 2)


def zoned(**more):
    return random_problem(**{"carriers": 64, "symbols": 8, "distance_m": 35, "zone_bins": 3} | more)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("objective", ["margin", "error-rate"])
@pytest.mark.parametrize(
    "problem", [zoned(), zoned(antennas=2, users=1, active=GUARDED), with_qam(zoned(users=1, snr_target_db=14), 16)]
)
def test_a_zone_is_clean_from_any_angle_through_any_antenna_errors(problem, objective, backend):
    frame = design(problem, SolverOptions(backend=backend, objective=objective, zone_db=-66, leakage_db=-35))
    inside, active = np.linspace(-3, 3, 25), problem.active_mask
    levels = [sidelobes_db(frame.samples, active, toward(frame.samples, angle), inside) for angle in range(-90, 91, 3)]
    assert (
        frame.report.status == "met"
        and max(levels) == pytest.approx(frame.report.zone_db, abs=0.5)
        and max(levels) <= -66
    )
    errors = np.exp(2j * np.pi * np.random.default_rng(0).random(problem.num_antennas))
    assert sidelobes_db(frame.samples, active, toward(frame.samples * errors, -40), inside) <= -64
    assert sidelobes_db(frame.samples, active, toward(frame.samples, -40), np.arange(8, 24)) > -35


def test_a_narrow_sector_is_clean_and_leaves_the_users_more():
    options = SolverOptions(objective="error-rate", zone_db=-66)
    whole, narrow = (design(zoned(zone_bins=5, sector_deg=sector), options) for sector in (None, (0, 20)))
    level = {
        angle: sidelobes_db(narrow.samples, np.ones(64, bool), toward(narrow.samples, angle), np.arange(-5, 6))
        for angle in (0, 20, -50)
    }
    assert max(level[0], level[20]) <= -65 < level[-50] and min(narrow.report.user_snr_db) > min(
        whole.report.user_snr_db
    )


@needs_kernel
@pytest.mark.parametrize("objective", ["margin", "error-rate"])
def test_a_zone_too_large_gets_a_size_that_fits(objective):
    options, problem = SolverOptions(objective=objective, zone_db=-66), zoned(zone_bins=16, symbols=4)
    frame = design(problem, options)
    assert frame.report.illumination_ratio >= 1 and (
        objective == "error-rate" or frame.report.status == "zone_not_reached"
    )
    fitting = float(re.search(r"([\d.]+) bins would fit", frame.advice[-1])[1])
    smaller = design(problem.replace(zone_bins=fitting), options)
    assert 3 < fitting < 12 and smaller.report.status == "met" and smaller.report.symbol_error_rate < 0.01


@needs_kernel
def test_a_zone_out_of_reach_does_not_cost_the_illumination():
    problem = zoned(zone_bins=24, symbols=4)
    channels = problem.channel * (1 + 1e-6 * np.random.default_rng(0).standard_normal((30, *problem.channel.shape)))
    many = problem.replace(channel=channels, symbols=np.stack([problem.symbols] * len(channels)))
    reports = design_frames(many, SolverOptions(objective="error-rate", zone_db=-66)).reports
    assert {report.status for report in reports} == {"zone_not_met"}


@needs_kernel
def test_fixed_steps_do_not_diverge():
    # Unguarded, some of this draw's 1,280 symbols do.
    reports = design_frames(draw_problem(CLUTTERED, 0, 10), CLUTTERED.solver).reports
    assert {report.status for report in reports} == {"met"} and max(report.iterations for report in reports) < 200


def test_a_method_without_zones_reports_the_level_that_it_has():
    report = design(zoned(), SolverOptions("zero-forcing")).report
    assert -35 < report.zone_db < -15 and report.status != "met"


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("objective", ["margin", "error-rate"])
@pytest.mark.parametrize("given", ["even", "positions", "measured"])
def test_every_look_of_any_array_is_flat_and_lit(backend, objective, given):
    places = 0.5 * np.arange(6) if given == "even" else np.array([0, 0.43, 1.1, 1.5, 2.3, 3.1])
    angles_deg = np.arange(-70.0, 71, 2)
    vectors = np.exp(2j * np.pi * np.outer(np.sin(np.radians(angles_deg)), places) + 1j * angles_deg[:, None] ** 2)
    array = {
        "even": {},
        "positions": {"antenna_positions_wavelengths": places},
        "measured": {"antenna_array": MeasuredArray(angles_deg, 7 * vectors)},
    }
    problem = random_problem(users=2, symbols=4, target_angle_deg=[-33, 11, 41], **array[given])
    frame = design(problem, SolverOptions(backend=backend, objective=objective, isl_db=-50))
    beams = [toward(frame.samples, angle, places) for angle in (-33, 11, 41)]
    assert frame.report.status == "met" and max(map(isl_db_of, beams)) == pytest.approx(frame.report.isl_db, abs=0.1)
    assert min((np.abs(beam) ** 2).sum(axis=1).mean() for beam in beams) == pytest.approx(
        8 * frame.report.illumination_ratio, rel=1e-3
    )


@needs_kernel
def test_each_of_two_looks_has_a_zone():
    frame = design(zoned(carriers=128, users=2, distance_m=25, target_angle_deg=[10, -35]), SolverOptions(zone_db=-66))
    for look_deg in (10, -35):
        assert (
            sidelobes_db(frame.samples, np.ones(128, bool), toward(frame.samples, 60), np.arange(-3, 4), look_deg)
            <= -65
        )


@pytest.mark.parametrize("looks_deg", [[10, -35], [-35, 10]])
def test_a_zone_reports_its_worst_look(looks_deg):
    # These samples have a zone for the look at 10 degrees alone.
    samples = design(zoned(symbols=4), SolverOptions(zone_db=-66)).samples
    both = zoned(symbols=4, target_angle_deg=looks_deg)
    report = design(both, SolverOptions(lambda problem: samples, zone_db=-66)).report
    lags = np.linspace(-3, 3, 25)
    echoes = [toward(samples, angle) for angle in range(-90, 91, 3)]
    worst_db = max(sidelobes_db(samples, both.active_mask, echo, lags, look_deg=-35) for echo in echoes)
    assert worst_db > -40
    assert report.zone_db == pytest.approx(worst_db, abs=0.5)


def test_a_narrow_sector_is_designed_and_judged_through_the_known_chains():
    response = np.exp(2j * np.pi * np.random.default_rng(0).random(6)) * np.ones((64, 1))
    frame = design(zoned(sector_deg=(5, 15), tx_response=response), SolverOptions(zone_db=-66))
    radiated = frame.samples * response[0]
    assert frame.report.status == "met"
    assert sidelobes_db(radiated, np.ones(64, bool), toward(radiated, 15), np.arange(-3, 4)) <= -65


def test_totals_keep_the_worst_frame():
    first = design(zoned(symbols=2), SolverOptions(zone_db=-66)).report
    worst = dataclasses.replace(first, zone_db=-20.0, margin_ratio=0.5, symbol_error_rate=0.3, users_given_up=(2,))
    summary = Totals([first, worst, first]).summary()
    assert (summary["worst_zone_db"], summary["margin_ratio"], summary["users_given_up"]) == (-20, 0.5, [2])
    assert summary["expected_error_rate"] == pytest.approx(0.1, rel=0.05)
