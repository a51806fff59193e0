"""The same augmented Lagrangian method around pymanopt's conjugate gradient.

It is given every advantage that is not the solver's own: the scaling, the zero-forcing start, the level and
the FFT cost, with cost and gradient from one evaluation. It stops at the first point that meets everything.
"""

import numpy as np
import pymanopt

from gr_slpisac.arrays import Array
from gr_slpisac.design import Problem, SolverOptions, alm, normalised_isl
from gr_slpisac.design.alm.lagrangian import Evaluation, Lagrangian
from gr_slpisac.design.solver import make_task

_MOST_ROUNDS = 500


class _Met(Exception):
    pass


def solve_with_pymanopt(
    problem: Problem, options: SolverOptions, inner_iterations: int, good_start: bool = True
) -> tuple[Array, int]:
    """One frame's (symbols, carriers, antennas) samples in the problem's scale, and the evaluations taken.

    Without `good_start` it starts from random phases, as pymanopt does by itself.
    """
    task = make_task(problem, options)
    jobs, rule = alm.direct_jobs(task), alm.direct_rule(task)
    lagrangian = Lagrangian(task.constraints, jobs, np.arange(len(jobs.channel)), rule)
    start = lagrangian.zero_forcing_start()
    if not good_start:
        start = np.exp(2j * np.pi * np.random.default_rng(0).random(start.shape))
    manifold = pymanopt.manifolds.ComplexCircle(start.size)
    seen: list[tuple[Array, Evaluation]] = []

    def evaluate(point: Array, dual_rate: float = 0.0) -> Evaluation:
        if dual_rate or seen[-1][0] is not point:
            seen.append((point, lagrangian.evaluate(point.reshape(start.shape), dual_rate)))
            now = seen[-1][1]
            if now.margin.min() >= 1 and now.power.mean() >= rule.level_floor:  # noqa: SIM102
                if normalised_isl(now.power[:, 0].T, problem.active_mask) <= 10 ** (options.isl_db / 10):
                    raise _Met
        return seen[-1][1]

    cost = pymanopt.function.numpy(manifold)(lambda point: evaluate(point).cost.sum())
    gradient = pymanopt.function.numpy(manifold)(lambda point: evaluate(point).gradient.reshape(-1))
    inner = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = pymanopt.optimizers.ConjugateGradient(
        beta_rule="PolakRibiere", max_iterations=inner_iterations, verbosity=0
    )
    point = start.reshape(-1)
    try:
        for _ in range(_MOST_ROUNDS):
            evaluate(point, dual_rate=1.0)
            point = optimizer.run(inner, initial_point=point).point
    except _Met:
        point = seen[-1][0]
    return np.moveaxis(point.reshape(start.shape), -1, 0) * problem.amplitude, len(seen)
