"""The fast cost and gradient, against the paper's literal matrices and against a Taylor slope."""

import itertools

import numpy as np
import pytest
from scipy.linalg import dft

from gr_slpisac.design import SolverOptions, alm, ambiguity, beam_power, normalised_isl
from gr_slpisac.design.alm.lagrangian import Lagrangian
from gr_slpisac.design.alm.manifold import inner, project, retract
from gr_slpisac.design.backend import OptimiserRule, SymbolJobs
from gr_slpisac.design.metrics import peak_sidelobe
from gr_slpisac.design.solver import make_task
from support import random_problem, with_qam

SYMBOLS, CARRIERS, ANTENNAS = 3, 5, 2


def b_matrices(problem):
    steering = np.exp(1j * np.pi * np.sin(np.radians(problem.target_angle_deg)) * np.arange(ANTENNAS))
    a = np.kron(np.eye(SYMBOLS * CARRIERS), steering[:, None])
    f = np.kron(np.eye(SYMBOLS), np.kron(dft(CARRIERS, "sqrtn"), np.eye(ANTENNAS)))
    for delay, doppler in itertools.product(range(CARRIERS), range(SYMBOLS)):
        d_delay = np.diag(np.exp(-2j * np.pi * delay * np.arange(CARRIERS) / CARRIERS))
        d_doppler = np.diag(np.exp(2j * np.pi * doppler * np.arange(SYMBOLS) / SYMBOLS))
        yield f.conj().T @ a @ np.kron(d_doppler, d_delay.conj()) @ a.conj().T @ f


def lagrangian_of(problem, level, weight, aim, multipliers=None):
    constraints = make_task(problem, SolverOptions(backend="numpy")).constraints
    jobs = SymbolJobs.of(0, problem.frames[0], None, multipliers, aim=aim, goal=1, level=1, weight=weight)
    lagrangian = Lagrangian(constraints, jobs, np.arange(len(jobs.aim)), OptimiserRule(leakage_aim=1e-3))
    lagrangian.level = np.full(len(jobs.aim), level)
    return lagrangian


def test_isl_and_its_gradient_match_the_b_matrices():
    problem = random_problem(antennas=ANTENNAS, users=1, carriers=CARRIERS, symbols=SYMBOLS)
    samples = np.exp(2j * np.pi * np.random.default_rng(1).random(problem.frame_shape))
    x = samples.ravel()
    main, *others = b_matrices(problem)
    peak, sidelobes = (x.conj() @ main @ x).real, np.array([x.conj() @ b @ x for b in others])
    gradient = 2 * sum(chi * b.conj().T @ x + chi.conj() * b @ x for chi, b in zip(sidelobes, others, strict=True))
    isl = np.sum(np.abs(sidelobes) ** 2)

    power = beam_power(problem, samples)
    assert normalised_isl(power, problem.active_mask) == pytest.approx(isl / peak**2)
    assert peak_sidelobe(power, problem.active_mask) == pytest.approx(np.abs(sidelobes).max() ** 2 / peak**2)
    assert np.sum(np.abs(ambiguity(power)) ** 2) == pytest.approx(1 + isl / peak**2)

    # With no margin asked for, and the level at the mean, the cost is the ISL in the solver's units.
    level = power.mean() / ANTENNAS
    fast = lagrangian_of(problem, level, weight=1, aim=-1e6).evaluate(np.moveaxis(samples, 0, -1))
    units = 4 * level * SYMBOLS * CARRIERS * ANTENNAS**2
    assert fast.cost.sum() * units == pytest.approx(isl)
    np.testing.assert_allclose(np.moveaxis(fast.gradient, -1, 0).ravel() * units, gradient, rtol=1e-9)


@pytest.mark.parametrize("order, guard", [(2, False), (4, False), (8, True)])
def test_the_gradient_has_a_taylor_slope_of_two(order, guard):
    rng = np.random.default_rng(2)
    problem = random_problem(order=order, symbols=2, active=np.arange(32) % 5 > 0 if guard else None)
    multipliers = 0.1 * rng.random((2, 32, 6 if guard else 4, 2)) @ [1, 1j]
    lagrangian = lagrangian_of(problem, 0.9, 0.3, 1.0, multipliers)
    assert_taylor_slope_of_two(lagrangian, rng)


@pytest.mark.parametrize("beams", [{"target_angle_deg": [-20, 30]}, {"zone_bins": 2, "target_angle_deg": [-20, 30]}])
@pytest.mark.parametrize("beam_multipliers", [False, True])
def test_so_it_has_with_qam_looks_and_zones(beams, beam_multipliers):
    task = make_task(with_qam(random_problem(symbols=2, **beams), [16, 0, 64, 0]), SolverOptions(backend="numpy"))
    rule = OptimiserRule(beam_multipliers=beam_multipliers, beam_rate=0)
    lagrangian = Lagrangian(task.constraints, alm.direct_jobs(task), np.arange(2), rule)
    lagrangian.beam_duals += 0.1
    assert_taylor_slope_of_two(lagrangian, np.random.default_rng(3))


def assert_taylor_slope_of_two(lagrangian, rng):
    samples, direction = np.exp(2j * np.pi * rng.random((32, 6, 2))), rng.standard_normal((32, 6, 2))
    here = lagrangian.evaluate(samples)
    slope = inner(project(samples, here.gradient), direction)
    steps = np.logspace(-6, -4, 5)
    errors = [
        np.abs(lagrangian.evaluate(retract(samples, t * direction)).cost - here.cost - t * slope).sum() for t in steps
    ]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.1)
