"""Each user's own target, noise and modulation; and who gives way when not all can be served."""

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design, design_frames
from gr_slpisac.errors import InputError
from gr_slpisac.waveform.constellation import Constellation
from support import BACKENDS, heard_by_users, needs_kernel, random_problem, with_qam

OBJECTIVES = ["margin", "error-rate"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_user_gets_its_own_margin_in_each_frame(backend):
    orders, targets_db = np.array([[2, 4, 8, 4], [8, 2, 4, 16]]), np.array([[12, 3, 6, 0], [0, 11, 6, 4]])
    noise_w = np.array([1e-10, 2e-10, 5e-11, 1e-10])
    symbols = np.exp(2j * np.pi * np.random.default_rng(0).integers(16, size=(2, 4, 32, 4)) / orders[:, None, None])
    base = random_problem(distance_m=50)
    problem = base.replace(symbols=symbols, psk_order=orders, snr_target_db=targets_db, noise_power_w=noise_w)
    designs = design_frames(problem, SolverOptions(backend=backend, isl_db=-50))
    for samples, sent, order, target_db in zip(designs.samples, symbols, orders, targets_db, strict=True):
        turned = heard_by_users(base, samples) * sent.conj()
        depth = (turned.real - np.abs(turned.imag) / np.tan(np.pi / order)).min(axis=(0, 1))
        ratios = depth / np.sqrt(noise_w * 10 ** (target_db / 10))
        assert ratios.min() >= 1 and ratios.max() < 1.5
    assert [report.status for report in designs.reports] == ["met", "met"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("orders, snr_db", [([16, 16], 16), ([64, 0], 21), ([256], 28)])
def test_qam_points_land_in_their_cells_at_the_reported_gain(backend, objective, orders, snr_db):
    problem = with_qam(random_problem(users=len(orders), symbols=4, distance_m=20, snr_target_db=snr_db), orders)
    frame = design(problem, SolverOptions(backend=backend, objective=objective, isl_db=-50))
    assert frame.report.status == "met" and np.isnan(frame.report.user_gains).tolist() == [not each for each in orders]
    heard, half_spacing = heard_by_users(problem, frame.samples)[..., 0], np.sqrt(1.5 / (orders[0] - 1))
    got, wanted = (
        np.stack([each.real, each.imag]) for each in (heard / frame.report.user_gains[0], problem.symbols[..., 0])
    )
    is_outer = np.abs(wanted) > np.abs(wanted).max() - half_spacing
    astray = np.where(is_outer, (wanted - got) * np.sign(wanted), np.abs(wanted - got)).max()
    margin = (
        (half_spacing - astray) * frame.report.user_gains[0] / (half_spacing * np.sqrt(1e-10 * 10 ** (snr_db / 10)))
    )
    assert margin == pytest.approx(frame.user_margin_ratios[0], rel=1e-3) and margin >= (
        1 if objective == "margin" else 0.3
    )
    # A receiver finds the gain without being told.
    assert Constellation(qam_order=orders[0]).estimate_gain(heard) == pytest.approx(
        frame.report.user_gains[0], rel=0.06
    )


@pytest.mark.parametrize(
    "kind", [Constellation(2), Constellation(8), *(Constellation(0, order) for order in (16, 64, 256))], ids=str
)
def test_neighbours_differ_in_one_bit_and_soft_bits_give_the_labels(kind):
    points, labels = kind.points, kind.gray_labels
    neighbours = np.argwhere(np.isclose(np.abs(points[:, None] - points), 2 * kind.unit_distance))
    assert {bin(labels[first] ^ labels[second]).count("1") for first, second in neighbours} == {1}
    bits = kind.soft_bits(points + 0.6 * kind.unit_distance * (1 + 1j)) > 0
    np.testing.assert_array_equal(bits @ (1 << np.arange(bits.shape[1]))[::-1], labels)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)


def spoilt(change):
    problem = random_problem(3, distance_m=45, snr_target_db=10, symbols=4)
    channel = problem.channel.copy()
    change(channel)
    return problem.replace(channel=channel)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_of_two_users_at_one_angle_one_is_given_up_and_named(backend, objective):
    def alike(channel):
        channel[:, 2] = 0.8j * channel[:, 1]

    frame = design(spoilt(alike), SolverOptions(backend=backend, objective=objective, isl_db=-40))
    assert frame.report.users_given_up == (2,) and frame.user_margin_ratios[[0, 1, 3]].min() >= 1
    assert frame.report.isl_db <= -40 and len(frame.advice) == 1
    assert frame.advice[0].startswith("user 2 is not served: its channel is nearly that of user 1")


@needs_kernel
def test_a_weak_user_is_lowered_alone():
    def weak(channel):
        channel[:, 0] *= 0.12

    frame = design(spoilt(weak), SolverOptions(isl_db=-40))
    assert (
        frame.report.users_lowered == (0,)
        and frame.user_margin_ratios[1:].min() >= 1 > frame.user_margin_ratios[0] > 0.2
    )
    assert frame.advice[0].startswith("user 0 supports about") and not frame.report.constraints_met


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_null_costs_one_subcarrier(objective):
    def null(channel):
        channel[5, 1] *= 1e-4

    problem = spoilt(null)
    frame = design(problem, SolverOptions(objective=objective, isl_db=-40))
    turned = np.delete(heard_by_users(problem, frame.samples) * problem.symbols.conj(), 5, axis=1)
    assert (turned.real - np.abs(turned.imag)).min() >= np.sqrt(1e-9) and frame.report.users_given_up == ()
    assert frame.advice[0] == "user 1 has a null on subcarrier 5, in FFT order"


@needs_kernel
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_an_array_too_small_for_the_orders_says_so_and_serves_some(objective):
    problem = with_qam(random_problem(antennas=4, users=3, symbols=4, distance_m=15, snr_target_db=22), 64)
    frame = design(problem, SolverOptions(objective=objective, isl_db=-40))
    assert any("the array is too small for 64-QAM" in line for line in frame.advice)
    assert frame.report.users_given_up and min(frame.report.user_error_rates) < 0.05


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"snr_target_db": [1, 2, 3]}, "one for each of 4 users"),
        ({"noise_power_w": [1, 1, 0, 1]}, "noise_power_w must be above 0"),
        ({"qam_order": 32}, "must be 16, 64 or 256"),
        ({"qam_order": [0, 16, 0, 0]}, r"symbols\[0, 0, 1\].*16-QAM"),
    ],
)
def test_bad_terms_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        random_problem(**changes)
