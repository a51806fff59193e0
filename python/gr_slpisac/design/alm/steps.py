"""Step rules on the manifold. Each job has its own step and its own line search; jobs are the last axis."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.manifold import inner, project, retract
from gr_slpisac.design.backend import OptimiserRule

_ARMIJO = 1e-4
_ROUNDING = 1e-14
_GROWTH = 1.15
_SMALLEST_STEP, _LARGEST_STEP = 1e-3, 16.0
_LARGEST_BETA = 0.98
_DESCENT = 0.9


class _Steps:
    """State whose arrays all have the jobs last. `samples` is the point to evaluate next."""

    def __init__(self, rule: OptimiserRule, samples: Array) -> None:
        self.rule = rule
        self.samples = samples

    def keep(self, kept: Array) -> None:
        """Drop the jobs that are not marked."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value.compress(kept, axis=-1))


class ConjugateGradient(_Steps):
    """Polak-Ribiere conjugate gradients with Armijo backtracking, and a multiplier update now and then.

    Each `advance` costs one evaluation, so jobs that backtrack do not hold up jobs that advance.
    """

    def __init__(self, rule: OptimiserRule, samples: Array) -> None:
        super().__init__(rule, samples)
        count = samples.shape[-1]
        self.origin = samples
        self.direction, self.gradient = np.zeros(samples.shape), np.zeros(samples.shape)
        self.cost, self.slope, self.squared, self.taken, self.since_update = np.zeros((5, count))
        self.step = np.full(count, rule.step)
        self.updating = np.ones(count, bool)

    def dual_rate(self) -> Array:
        return self.updating.astype(float)

    def accepts(self, cost: Array) -> Array:
        """Whether the point just evaluated is a step forward."""
        enough = cost <= self.cost * (1 + _ROUNDING) + _ARMIJO * self.taken * self.slope
        return self.updating | enough | (self.taken < _SMALLEST_STEP)

    def advance(self, cost: Array, euclidean_gradient: Array) -> None:
        accepted = self.accepts(cost)
        gradient = project(self.samples, euclidean_gradient)
        squared, with_direction = inner(gradient, gradient), inner(gradient, self.direction)
        polak_ribiere = (squared - inner(gradient, self.gradient)) / (self.squared + 1e-60)
        # New multipliers change the cost, so the two gradients cannot be compared.
        beta = np.where(self.updating, self.rule.momentum, np.clip(polak_ribiere, 0, _LARGEST_BETA))
        beta *= beta * with_direction < _DESCENT * squared

        adapted = np.where(with_direction < 0, np.minimum(self.step * _GROWTH, _LARGEST_STEP), self.step / _GROWTH)
        searched = np.where(accepted, adapted, self.step / 2)
        self.step = np.where(self.updating, np.maximum(self.step, 0.1 * self.rule.step), searched)
        self.origin = np.where(accepted, self.samples, self.origin)
        self.direction = np.where(accepted, beta * self.direction - gradient, self.direction)
        self.gradient = np.where(accepted, gradient, self.gradient)
        self.cost = np.where(accepted, cost, self.cost)
        self.squared = np.where(accepted, squared, self.squared)
        self.slope = np.where(accepted, beta * with_direction - squared, self.slope)

        self.updating = accepted & (self.since_update + 1 >= self.rule.update_period)
        self.since_update = np.where(self.updating, 0, self.since_update + 1)
        self.taken = np.where(self.updating, 0, self.step)
        self.samples = retract(self.origin, self.taken * self.direction)


class HeavyBall(_Steps):
    """Fixed steps with momentum, and a small multiplier update in each."""

    def __init__(self, rule: OptimiserRule, samples: Array) -> None:
        super().__init__(rule, samples)
        self.velocity = np.zeros(samples.shape)

    def dual_rate(self) -> float:
        return self.rule.dual_rate

    def accepts(self, cost: Array) -> Array:
        return np.ones(len(cost), bool)

    def advance(self, cost: Array, euclidean_gradient: Array) -> None:
        gradient = project(self.samples, euclidean_gradient)
        self.velocity = self.rule.momentum * self.velocity - self.rule.step * gradient
        self.samples = retract(self.samples, self.velocity)
