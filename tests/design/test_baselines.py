import threading

import numpy as np
import pytest
from scipy import sparse, special
from scipy.linalg import dft

from gr_slpisac.design import SolverOptions, design, design_frames, received_symbols
from gr_slpisac.errors import DesignCancelled
from gr_slpisac.waveform import Constellation, draw_symbols
from support import random_problem


def conic_optimum(problem):
    """The largest margin ratio of one OFDM symbol with |sample| <= amplitude, by Clarabel."""
    clarabel = pytest.importorskip("clarabel")
    carriers, _, antennas = problem.channel.shape
    half, count = np.pi / problem.psk_order, carriers * antennas
    rows = np.einsum("nk,nkt,ni->nkit", problem.symbols[0].conj(), problem.channel, dft(carriers, "sqrtn")).reshape(
        -1, count
    )
    edges = np.vstack([rows * (np.sin(half) + sign * 1j * np.cos(half)) for sign in (1, -1)])
    edges *= problem.amplitude / problem.required_margin
    margins = np.hstack([-edges.real, edges.imag, np.ones((len(edges), 1))])
    discs = np.zeros((3 * count, 2 * count + 1))
    discs[1::3, :count] = discs[2::3, count:-1] = -np.eye(count)
    options = clarabel.DefaultSettings()
    options.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((2 * count + 1,) * 2),
        -np.eye(2 * count + 1)[-1],
        sparse.csc_matrix(np.vstack([margins, discs])),
        np.concatenate([np.zeros(len(edges)), np.tile([1.0, 0, 0], count)]),
        [clarabel.NonnegativeConeT(len(edges))] + [clarabel.SecondOrderConeT(3)] * count,
        options,
    ).solve()
    return solution.x[-1]


@pytest.mark.parametrize("order", [2, 4, 8])
def test_comm_only_reaches_the_conic_optimum(order):
    problem = random_problem(order, antennas=4, users=3, carriers=8, symbols=1, order=order)
    frame, optimum = design(problem, SolverOptions("comm-only")), conic_optimum(problem)
    assert 0.98 * optimum <= frame.report.margin_ratio <= 1.00001 * optimum
    assert np.abs(frame.samples).max() <= problem.amplitude * (1 + 1e-12)


@pytest.mark.parametrize("carriers", [31, 32, 48])
def test_zadoff_chu_has_no_sidelobes_at_any_length(carriers):
    frame = design(random_problem(carriers=carriers), SolverOptions("zadoff-chu"))
    assert frame.report.isl_db <= -100 and frame.modulus_error <= 1e-6
    assert frame.report.illumination_ratio == pytest.approx(60 / 8) and not frame.report.constraints_met


def test_zero_forcing_leaves_no_interference_and_owns_up_to_its_modulus():
    problem = random_problem(illumination_w=0)
    frame = design(problem, SolverOptions("zero-forcing"))
    gains = received_symbols(problem, frame.samples)[0] / problem.symbols
    np.testing.assert_allclose(gains, gains[0, 0, 0].real, rtol=1e-5)
    assert np.sum(np.abs(frame.samples) ** 2) / 16 == pytest.approx(problem.tx_power_w)
    assert frame.report.status == "modulus_not_met"


def test_mm_admm_meets_an_easy_problem():
    assert design(random_problem(symbols=4), SolverOptions("mm-admm", isl_db=-60)).report.status == "met"


@pytest.mark.parametrize("method", ["mm-admm", "comm-only", "zadoff-chu", "zero-forcing", "clipped-zero-forcing"])
@pytest.mark.parametrize("gains", [[0, 0], [1, 0], [1e-3, 1e-3]])
def test_baselines_stay_finite_on_dead_channels(method, gains):
    problem = random_problem(antennas=3, users=2, carriers=8, symbols=2, active=np.arange(8) > 0)
    frame = design(problem.replace(channel=problem.channel * np.array(gains)[:, None]), SolverOptions(method))
    assert np.isfinite(frame.samples).all() and frame.report.status == "margin_not_met"


def test_mm_admm_holds_most_of_the_convex_margin_when_the_target_is_out_of_reach():
    problem = random_problem(snr_target_db=18, carriers=16, symbols=2)
    bound, held = (design(problem, SolverOptions(name)).report.margin_ratio for name in ("comm-only", "mm-admm"))
    assert 0.85 * bound < held < bound < 1


ACTIVE = (np.abs(np.fft.fftfreq(32, 1 / 32)) <= 13) & (np.arange(32) > 0)


def guarded(seed=0, **more):
    return random_problem(seed, **{"antennas": 4, "users": 2, "symbols": 6, "active": ACTIVE, **more})


def clipped(papr_db=5.0, objective="error-rate", **more):
    return SolverOptions("clipped-zero-forcing", papr_db=papr_db, objective=objective, **more)


def synthesis(factor):
    """(instants, carriers): the signal at `factor` instants to a sample, as a sum of tones."""
    return np.exp(2j * np.pi * np.outer(np.arange(32 * factor) / factor, np.fft.fftfreq(32))) / np.sqrt(32)


def peak_ratio(problem, spectrum):
    return np.abs(synthesis(8) @ spectrum).max() ** 2 / problem.amplitude**2


def qpsk_error_rate(problem, spectrum):
    turned = np.einsum("nkt,mnt->mnk", problem.channel, spectrum) * problem.symbols.conj() * np.exp(0.25j * np.pi)
    parts = np.stack([turned.real, turned.imag])[:, :, ACTIVE]
    return special.erfc(parts / np.sqrt(problem.noise_power_w)).mean()


@pytest.mark.parametrize("envelope", ["constant-modulus", "peak-limited"])
@pytest.mark.parametrize("papr_db", [0.0, 3.0, 6.0, 20.0])
def test_clipping_keeps_both_limits_and_uses_up_one(papr_db, envelope):
    problem = guarded()
    spectrum = dft(32, "sqrtn") @ design(problem, clipped(papr_db, envelope=envelope)).samples
    peak_share = peak_ratio(problem, spectrum) / 10 ** (papr_db / 10)
    power_share = np.mean(np.abs(spectrum) ** 2) / problem.amplitude**2
    assert 0.999 < max(peak_share, power_share) <= 1
    assert np.abs(spectrum[:, ~ACTIVE]).max() < 1e-5 * problem.amplitude


@pytest.mark.parametrize("noise_power_w", [1e-10, 1e-9])
def test_no_level_of_plain_clipping_makes_fewer_errors(noise_power_w):
    problem = guarded(1, noise_power_w=noise_power_w)
    plain = np.einsum("ntk,mnk->mnt", np.linalg.pinv(problem.channel), problem.symbols) * ACTIVE[:, None]
    plain /= np.sqrt(np.mean(np.abs(plain) ** 2))
    rates = []
    for radius in np.linspace(1, 3.5, 26):
        spectrum = plain
        for _ in range(4):
            signal = synthesis(4) @ spectrum
            signal *= np.minimum(1, radius / np.abs(signal))
            spectrum = synthesis(4).conj().T @ signal / 4 * ACTIVE[:, None]
            excess = max(peak_ratio(problem, spectrum) / 10**0.4, np.mean(np.abs(spectrum / problem.amplitude) ** 2))
            rates.append(qpsk_error_rate(problem, spectrum / np.sqrt(excess)))
    ours = dft(32, "sqrtn") @ design(problem, clipped(4.0)).samples
    assert qpsk_error_rate(problem, ours) < min(rates)


def test_without_a_limit_or_noise_clipping_is_zero_forcing():
    problem = guarded(noise_power_w=1e-18)
    ours = design(problem, clipped(np.inf, "margin")).samples
    plain = design(problem, SolverOptions("zero-forcing")).samples
    np.testing.assert_allclose(ours, plain, atol=1e-4 * problem.amplitude)


def test_clipping_serves_qam_on_every_antenna_and_heeds_the_channel_error():
    kinds = (Constellation(4, 16), Constellation(4, 0))
    symbols = draw_symbols(np.random.default_rng(0), kinds, (6, 32, 2))
    problem = guarded(antennas=2, noise_power_w=1e-13).replace(symbols=symbols, qam_order=[16, 0])
    exact = design(problem, clipped(6.0))
    received = received_symbols(problem, exact.samples)[0, :, :, 0] / exact.report.user_gains[0]
    assert (kinds[0].nearest_index(received) == kinds[0].nearest_index(symbols[..., 0]))[:, ACTIVE].all()
    stale = design(problem.replace(channel_error_db=-15), clipped(6.0))
    # Noise that grows with the power calls for a larger regulariser, which leaves more interference.
    assert np.all(stale.user_margin_ratios < exact.user_margin_ratios)


@pytest.mark.parametrize("objective", ["margin", "error-rate"])
def test_clipping_treats_each_frame_alone_and_ignores_who_is_not_served(objective):
    channels = np.array([guarded(seed).channel for seed in range(3)])
    served = np.array([[True, True], [True, False], [False, False]])
    problem = guarded(frames=(3,)).replace(channel=channels, served=served)
    together = design_frames(problem, clipped(objective=objective)).samples
    first = design_frames(problem.select(slice(1)), clipped(objective=objective)).samples
    lone_user = design_frames(problem.select(slice(1, 2)).of_users([0]), clipped(objective=objective)).samples
    np.testing.assert_array_equal(together[:1], first)
    np.testing.assert_allclose(together[1:2], lone_user, atol=1e-3 * problem.amplitude)
    assert not together[2].any()


@pytest.mark.parametrize("gains", [[0, 0], [1, 0], [1e-6, 1e6]])
def test_clipping_for_the_lowest_error_rate_stays_finite_on_dead_channels(gains):
    problem = guarded()
    frame = design(problem.replace(channel=problem.channel * np.array(gains)[:, None]), clipped())
    assert np.isfinite(frame.samples).all() and frame.report.peak_db <= 5


def test_clipping_can_be_cancelled():
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(DesignCancelled):
        design_frames(guarded(), clipped(), cancel)
