"""The solver's promises, judged here from the definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_slpisac.design import SolverOptions, design, design_frames, solver
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig
from support import BACKENDS, needs_kernel, random_problem


def judge(problem, samples):
    grid, active = np.fft.fft(samples, axis=1, norm="ortho"), problem.active_mask
    half = np.pi / problem.psk_order
    rotated = (np.einsum("nkt,mnt->mnk", problem.channel, grid) * problem.symbols.conj())[:, active]
    required = np.sin(half) * np.sqrt(problem.noise_power_w * 10 ** (problem.snr_target_db / 10))
    steering = np.exp(1j * np.pi * np.sin(np.radians(problem.target_angle_deg)) * np.arange(problem.num_antennas))
    power = np.abs(grid @ steering.conj())[:, active] ** 2
    return {
        "margins": (rotated.real * np.sin(half) - np.abs(rotated.imag) * np.cos(half)).min(axis=(0, 1)) / required,
        "illumination": power.sum(axis=1).mean() / problem.illumination_w,
        "isl_db": 10 * np.log10(power.var() / power.mean() ** 2 + 1e-40),
        "leakage_db": 10 * np.log10(np.sum(np.abs(grid[:, ~active]) ** 2) / np.sum(np.abs(grid) ** 2) + 1e-40),
        "modulus_error": np.abs(np.abs(samples) / np.sqrt(problem.tx_power_w / samples[0].size) - 1).max(),
    }


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["alm-rcg", "alm-heavy-ball"])
@pytest.mark.parametrize(
    "sizes", [{}, {"order": 2}, {"order": 8, "users": 3}, {"carriers": 37, "symbols": 5, "antennas": 5, "users": 2}]
)
def test_a_feasible_problem_is_met(backend, method, sizes):
    problem = random_problem(**sizes)
    frame = design(problem, SolverOptions(method, backend))
    truth = judge(problem, frame.samples)
    assert frame.report.status == "met" and not frame.advice
    assert truth["margins"].min() >= 1 and truth["illumination"] >= 1 and truth["isl_db"] <= -100
    assert truth["modulus_error"] <= 1e-6
    np.testing.assert_array_equal(design(problem, SolverOptions(method, backend)).samples, frame.samples)


@needs_kernel
@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    antennas=st.integers(1, 7),
    users=st.integers(1, 4),
    carriers=st.integers(1, 20),
    symbols=st.integers(1, 4),
    order=st.sampled_from([2, 3, 4, 8]),
    snr_target_db=st.floats(-20, 40),
    beam=st.floats(0.01, 1),
    priority=st.sampled_from(["communication", "sensing"]),
)
def test_any_problem_gets_a_constant_modulus_frame_and_a_true_report(beam, priority, **sizes):
    problem = random_problem(illumination_w=10 * beam * sizes["antennas"], **sizes)
    designs = design_frames(problem, SolverOptions(priority=priority, isl_db=-50))
    report, truth = designs.reports[0], judge(problem, designs.samples[0].astype(complex))
    assert truth["modulus_error"] <= 1e-6
    assert report.margin_ratio == pytest.approx(truth["margins"].min(), rel=2e-3, abs=2e-3)
    assert report.illumination_ratio == pytest.approx(truth["illumination"], rel=1e-4)
    assert max(report.isl_db, -90) == pytest.approx(max(truth["isl_db"], -90), abs=0.05)
    if report.constraints_met:
        assert truth["margins"].min() >= 1 and truth["illumination"] >= 1 - 1e-6
    if report.status == "met":
        assert truth["isl_db"] <= -49.99


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_infeasible_problem_comes_near_the_convex_bound_and_says_what_would_do(backend):
    problem = random_problem(snr_target_db=18, symbols=4)
    frame = design(problem, SolverOptions(backend=backend))
    bound = design(problem, SolverOptions("comm-only")).report.margin_ratio
    assert frame.report.status == "margin_not_met"
    assert 0.82 * bound < judge(problem, frame.samples)["margins"].min() < bound < 1
    supported_db = float(frame.advice[0].split("supports about ")[1].split(" dB")[0])
    assert frame.advice[0].endswith("you asked for 18")
    assert design(problem.replace(snr_target_db=supported_db)).report.constraints_met


@needs_kernel
def test_rounding_does_not_choose_the_margin_of_an_infeasible_frame():
    spreads = []
    for seed in range(20, 24):
        problem = random_problem(seed, symbols=4, snr_target_db=16)
        errors = 1e-6 * np.random.default_rng(0).standard_normal((3, *problem.channel.shape))
        reports = [design(problem.replace(channel=problem.channel * (1 + each))).report for each in errors]
        spreads.append(np.ptp([report.margin_ratio for report in reports]))
    assert np.mean(spreads) < 0.0015


def test_sensing_priority_holds_the_isl_and_lets_margins_give():
    problem = random_problem(snr_target_db=18, symbols=4)
    talking, sensing = (
        judge(problem, design(problem, SolverOptions(priority=name)).samples) for name in ("communication", "sensing")
    )
    assert sensing["isl_db"] <= -100 < talking["isl_db"] and sensing["illumination"] >= 1
    assert 0.6 * talking["margins"].min() < sensing["margins"].min() < talking["margins"].min()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("gain", [0, 1e-9, 0.02])
def test_a_hopeless_user_does_not_ruin_the_others(backend, gain):
    problem = random_problem()
    problem = problem.replace(channel=problem.channel * np.array([1, 1, gain, 1])[:, None])
    frame = design(problem, SolverOptions(backend=backend))
    truth = judge(problem, frame.samples)
    assert truth["margins"][[0, 1, 3]].min() >= 1 and truth["isl_db"] <= -100
    assert frame.report.status == "margin_not_met" and frame.advice[0].startswith("user 2 is not served")


def test_more_users_than_antennas_is_attempted_and_reported():
    frame = design(random_problem(antennas=2, users=5, symbols=2))
    assert frame.report.status == "margin_not_met" and np.isfinite(frame.samples).all()
    assert "more users (5) than antennas (2)" in " ".join(frame.advice)


@pytest.mark.parametrize("backend", BACKENDS)
def test_guard_bands_stay_empty_and_count_for_nothing(backend):
    active = FrameConfig(num_carriers=64, guard_carriers=(6, 5), dc_null=True).active
    problem = random_problem(carriers=64, symbols=4, distance_m=35, active=active)
    frame = design(problem, SolverOptions(backend=backend))
    truth = judge(problem, frame.samples)
    assert truth["margins"].min() >= 1 and truth["isl_db"] <= -100 and truth["leakage_db"] <= -60
    emptied = problem.replace(
        channel=problem.channel * active[:, None, None], symbols=problem.symbols * active[:, None]
    )
    np.testing.assert_array_equal(design(emptied, SolverOptions(backend=backend)).samples, frame.samples)


def test_half_the_band_gives_an_amplifier_under_2_db():
    active = FrameConfig(num_carriers=64, guard_carriers=(16, 16)).active
    narrow = design(
        random_problem(carriers=64, symbols=4, distance_m=35, active=active), SolverOptions(leakage_db=-20, isl_db=-40)
    )
    assert narrow.report.constraints_met and narrow.peak_to_mean_db < 2
    assert 4 < design(random_problem()).peak_to_mean_db < 6


def test_a_deadline_ends_the_search_and_is_reported():
    problem = random_problem(snr_target_db=18)
    hurried, unhurried = (design(problem, SolverOptions(deadline_s=deadline_s)) for deadline_s in (1e-5, None))
    assert hurried.report.timed_out and not unhurried.report.timed_out
    assert hurried.report.iterations < unhurried.report.iterations / 100 and hurried.modulus_error <= 1e-6


def test_levels_beyond_single_precision_go_to_numpy():
    problem = random_problem(symbols=2)
    assert judge(problem, design(problem, SolverOptions(isl_db=-180)).samples)["isl_db"] <= -180


def test_without_the_kernel_it_works_and_says_so(monkeypatch):
    monkeypatch.setattr(solver, "kernel_variants", dict)
    with pytest.warns(UserWarning, match="much slower"):
        assert design(random_problem()).report.status == "met"


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"illumination_w": 61}, "give at most 60"),
        ({"noise_power_w": 0}, "noise_power_w must be above 0"),
        ({"psk_order": 2}, "not a point of a 2-PSK"),
        ({"symbols": np.full((2, 32, 4), 2.0)}, "of modulus 1"),
        ({"symbols": np.full((2, 32, 4), np.nan + 0j)}, r"symbols\[0, 0, 0\] is NaN"),
        ({"symbols": np.ones((2, 31, 4))}, r"shape \(2, 31, 4\); expected \(symbols, 32, 4\)"),
        ({"channel": np.full((32, 4, 6), np.inf)}, "infinite"),
        ({"active": np.zeros(32)}, "no subcarrier"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        random_problem().replace(**changes)


@pytest.mark.parametrize(
    "status, changes, options",
    [
        ("leakage_not_met", {"active": np.arange(32) < 24, "illumination_w": 1}, {"method": "comm-only", "isl_db": 0}),
        ("illumination_not_met", {"illumination_w": 59}, {"isl_db": 0}),
        ("isl_not_reached", {"snr_target_db": 12.5}, {}),
    ],
)
def test_each_shortfall_has_its_status_and_its_advice(status, changes, options):
    problem = random_problem(symbols=2, **changes)
    frame = design(problem, SolverOptions(**options))
    truth = judge(problem, frame.samples)
    missed = {
        "illumination_not_met": truth["illumination"] < 1,
        "leakage_not_met": truth["leakage_db"] > options.get("leakage_db", -60),
        "isl_not_reached": truth["isl_db"] > options.get("isl_db", -100),
    }
    assert frame.report.status == status == next(name for name in missed if missed[name]) and len(frame.advice) == 1
    assert frame.report.constraints_met == (status == "isl_not_reached")
