"""The error-rate objective, and the budget of evaluations."""

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design, design_frames
from support import BACKENDS, heard_by_users, isl_db_of, needs_kernel, random_problem, toward, with_qam

LIVE = SolverOptions(objective="error-rate", isl_db=-40, leakage_db=-35)
GUARDED = (np.arange(64) > 0) & (np.abs(np.arange(64) - 32) > 5)


def line_of_sight(angles_deg, **more):
    rows = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles_deg)), np.arange(6)))
    return random_problem(users=len(rows), **more).replace(channel=np.tile(1.5e-4 * rows, (32, 1, 1)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "problem",
    [
        random_problem(distance_m=80),
        random_problem(distance_m=2000),
        random_problem(distance_m=3),
        random_problem(antennas=2, users=1),
        random_problem(antennas=4, users=2, carriers=64, symbols=4, active=GUARDED),
        random_problem(antennas=3, users=5, symbols=4),
        line_of_sight([-40, -15, 12, 45], symbols=4),
    ],
)
def test_the_constraints_hold_on_any_channel_in_about_a_fixed_time(problem, backend):
    frame = design(problem, SolverOptions(**vars(LIVE) | {"backend": backend}))
    beam = toward(frame.samples, 10)[:, problem.active_mask]
    assert frame.report.status == "met" and isl_db_of(beam) <= -40 and frame.report.iterations <= 150
    assert (np.abs(beam) ** 2).sum(axis=1).mean() >= 8


@pytest.mark.parametrize("order, error_db", [(2, None), (4, None), (8, None), (4, -15)])
def test_the_expected_rates_are_those_that_noise_gives(order, error_db):
    problem = random_problem(order=order, distance_m={2: 200, 4: 120, 8: 80}[order], noise_power_w=[1e-10, 2e-10] * 2)
    problem = problem.replace(channel_error_db=error_db)
    rng, samples = np.random.default_rng(0), design_frames(problem, LIVE)
    report, samples, errors = samples.reports[0], samples.samples[0], []
    error_size = 0 if error_db is None else np.sqrt((np.abs(problem.channel) ** 2).mean((0, 2)) * 10 ** (error_db / 10))
    for _ in range(60):
        mistake = rng.standard_normal((32, 6, 4, 2)) @ [1, 1j] * error_size / 2**0.5
        heard = heard_by_users(problem.replace(channel=problem.channel + mistake.swapaxes(1, 2)), samples)
        heard += rng.standard_normal((*heard.shape, 2)) @ [1, 1j] * np.sqrt(problem.noise_power_w / 2)
        errors.append((np.abs(np.angle(heard * problem.symbols.conj())) > np.pi / order).mean(axis=(0, 1)))
    np.testing.assert_allclose(report.user_error_rates, np.mean(errors, axis=0), rtol=0.2)
    assert report.symbol_error_rate == pytest.approx(np.mean(report.user_error_rates))


@pytest.mark.parametrize("qam_order", [0, 64])
def test_the_effective_snr_of_an_undisturbed_user_is_its_snr(qam_order):
    problem = with_qam(random_problem(distance_m=60), qam_order)
    frame = design(problem, SolverOptions("zero-forcing"))
    snr_db = 10 * np.log10(
        (np.abs(heard_by_users(problem, frame.samples) / problem.symbols) ** 2).mean(axis=(0, 1)) / 1e-10
    )
    np.testing.assert_allclose(frame.report.user_snr_db, snr_db, atol=0.3 if qam_order else 0.01)


@needs_kernel
@pytest.mark.parametrize("distance_m", [50, 70, 100])
def test_it_has_fewer_errors_than_the_margin_objective_at_any_target(distance_m):
    problem = random_problem(1, distance_m=distance_m, symbols=8)
    own = design(problem, LIVE)
    rivals = [design(problem.replace(snr_target_db=db), SolverOptions(isl_db=-40)).report for db in range(2, 16, 2)]
    assert own.report.symbol_error_rate < min(each.symbol_error_rate for each in rivals if each.status == "met")
    np.testing.assert_allclose(design(problem.replace(snr_target_db=-20), LIVE).samples, own.samples, atol=2e-3)


def test_a_user_with_a_poor_estimate_is_given_more():
    problem = random_problem(distance_m=30, channel_error_db=[-12, -40, -40, -40])
    aware, unaware = (
        design(each, LIVE).user_margin_ratios for each in (problem, problem.replace(channel_error_db=None))
    )
    assert aware[0] > 1.3 * unaware[0]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("objective", ["margin", "error-rate"])
@pytest.mark.parametrize("budget", [1, 12, 90])
def test_a_budget_is_kept_repeatably_and_a_miss_is_reported(backend, objective, budget):
    problem = random_problem(snr_target_db=13, symbols=4)
    options = SolverOptions(backend=backend, objective=objective, evaluations=budget, isl_db=-40)
    first, second = design(problem, options), design(problem, options)
    np.testing.assert_array_equal(first.samples, second.samples)
    assert first.report.iterations <= budget
    if budget < 20:
        assert first.report.timed_out and not first.report.constraints_met and "budget" in first.advice[-1]
    else:
        assert first.report.status == "met" if objective == "error-rate" else first.report.margin_ratio > 0.4


@needs_kernel
def test_constraints_that_cannot_hold_are_reported_and_do_not_cost_the_users():
    frame = design(
        random_problem(target_angle_deg=[10, 10.5], distance_m=40, symbols=4),
        SolverOptions(**vars(LIVE) | {"isl_db": -50}),
    )
    assert frame.report.status == "isl_not_met" and frame.report.symbol_error_rate < 1e-4
    assert any("within one beam" in line for line in frame.advice)


def test_the_linear_baseline_lights_the_target_and_an_amplifier_levels_the_peaks():
    problem = random_problem(illumination_w=14)
    plain, lit = (design(problem, SolverOptions(method)) for method in ("zero-forcing", "rzf-radar"))
    assert plain.report.illumination_ratio < 1 and 1 <= lit.report.illumination_ratio < 1.02
    assert lit.report.symbol_error_rate < 1e-3 and (np.abs(lit.samples) ** 2).sum() == pytest.approx(16 * 10)
    for method in ("alm-rcg", "rzf-radar"):
        spectrum = np.fft.fft(design(problem, SolverOptions(method, isl_db=-40, amplifier_peak_db=5)).samples, axis=1)
        fine = np.fft.ifft(np.fft.fftshift(spectrum, axes=1), 32 * 32, axis=1) * 32
        assert 20 * np.log10(np.abs(fine).max() / problem.amplitude) == pytest.approx(5, abs=0.1)


@needs_kernel
@pytest.mark.parametrize("zone_bins", [None, 1])
def test_a_frame_does_not_depend_on_its_neighbours(zone_bins):
    channels = np.stack([random_problem(seed, distance_m=30 + 25 * seed).channel for seed in range(6)])
    channels[3, :, 2] = channels[3, :, 1]
    problem = random_problem(symbols=3, frames=(6,), zone_bins=zone_bins).replace(channel=channels)
    together = design_frames(problem, SolverOptions(**vars(LIVE) | {"threads": 2})).samples
    for frame in range(6):
        alone = design_frames(problem.select(slice(frame, frame + 1)), LIVE).samples[0]
        np.testing.assert_array_equal(alone, together[frame])
