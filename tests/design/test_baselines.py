import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import dft

from gr_slpisac.design import SolverOptions, design, received_symbols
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


@pytest.mark.parametrize("method", ["mm-admm", "comm-only", "zadoff-chu", "zero-forcing"])
@pytest.mark.parametrize("gains", [[0, 0], [1, 0], [1e-3, 1e-3]])
def test_baselines_stay_finite_on_dead_channels(method, gains):
    problem = random_problem(antennas=3, users=2, carriers=8, symbols=2, active=np.arange(8) > 0)
    frame = design(problem.replace(channel=problem.channel * np.array(gains)[:, None]), SolverOptions(method))
    assert np.isfinite(frame.samples).all() and frame.report.status == "margin_not_met"


def test_mm_admm_holds_most_of_the_convex_margin_when_the_target_is_out_of_reach():
    problem = random_problem(snr_target_db=18, carriers=16, symbols=2)
    bound, held = (design(problem, SolverOptions(name)).report.margin_ratio for name in ("comm-only", "mm-admm"))
    assert 0.85 * bound < held < bound < 1
