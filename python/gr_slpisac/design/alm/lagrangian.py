"""The augmented Lagrangian of one OFDM symbol, and its gradient, through the FFT.

With X the spectrum, p = |a^H X|^2 the power toward the target, m the distances from the decision
boundaries, t their targets and u the multipliers divided by the penalty,

    cost = weight / (4 level) sum (p - level)^2 + 1/2 sum max(0, t - m + u)^2 + 1/2 dist(X_unused + U, ball)^2

By Parseval the first sum is the ISL, up to a constant, when `level` is the mean of p. Arrays here have the
jobs on their last axis, so that each subcarrier is one small matrix product.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.alm.jobs import OptimiserRule, SymbolJobs
from gr_slpisac.design.scaling import Constraints

# Taken off every margin, so that rounding cannot report one as met that is not.
_ROUNDING = 4e-6


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`gradient` is Euclidean, (carriers, antennas, jobs); `power` is (active carriers, jobs)."""

    cost: Array
    gradient: Array
    margin: Array
    power: Array
    leakage: Array


class Lagrangian:
    """The cost of some jobs that share a channel. It holds their multipliers."""

    def __init__(self, constraints: Constraints, jobs: SymbolJobs, chosen: Array, rule: OptimiserRule) -> None:
        channel, self._active = jobs.channel[chosen[0]], constraints.active
        self._constraints, self._rule = constraints, rule
        self._used = slice(None) if self._active.all() else self._active
        self._rows = constraints.rows[channel, self._used]
        self._adjoint = self._rows.conj().swapaxes(1, 2).copy()
        self._required = constraints.required[channel, self._used, :, None]
        self._served = self._required[0, :, 0] > 0
        self.symbols = np.moveaxis(jobs.symbols[chosen], 0, -1)[self._used].astype(complex, "C")
        self.targets = np.where(self._required > 0, jobs.aim[chosen] * self._required + rule.pad, 0)
        self.level, self.weight = jobs.level[chosen].astype(float), jobs.weight[chosen].astype(float)

        self._packed_shape = (len(self._active), constraints.num_multipliers)
        packed = np.zeros((*self._packed_shape, len(chosen)), complex)
        if jobs.multipliers is not None:
            packed[...] = np.moveaxis(jobs.multipliers[chosen], 0, -1)
        on_users = packed[self._used, : self.symbols.shape[1]]
        self.margin_duals = np.stack([on_users.real, on_users.imag])
        self.leakage_duals = packed[~self._active, : self._rows.shape[-1]]

    def keep(self, kept: Array) -> None:
        """Drop the jobs that are not marked."""
        for name in ("symbols", "targets", "level", "weight", "margin_duals", "leakage_duals"):
            setattr(self, name, getattr(self, name).compress(kept, axis=-1))

    def packed_multipliers(self) -> Array:
        """The multipliers as `SymbolJobs` holds them, but with the jobs last."""
        packed = np.zeros((*self._packed_shape, len(self.level)), complex)
        packed[self._used, : self.symbols.shape[1]] = self.margin_duals[0] + 1j * self.margin_duals[1]
        packed[~self._active, : self._rows.shape[-1]] = self.leakage_duals
        return packed

    def zero_forcing_start(self) -> Array:
        """Regularised zero forcing, brought to constant modulus."""
        users, adjoint = self._rows[:, :-1], self._adjoint[:, :, :-1]
        gram = users @ adjoint + self._rule.regularisation * np.eye(users.shape[1])
        spectrum = np.zeros((len(self._active), users.shape[2], len(self.level)), complex)
        spectrum[self._used] = adjoint @ np.linalg.solve(gram, self._required * self.symbols)
        # A fixed, irregular nudge gives a phase to samples that no user asks anything of.
        index = np.arange(spectrum[..., 0].size).reshape(*spectrum.shape[:2], 1) % (13 * 11)
        nudge = (index**2 * 7 % 13 - 6.5) + 1j * (index**3 % 11 - 5.5)
        samples = fft.ifft(spectrum, axis=0, norm="forward") + 1e-7 * nudge
        return samples / np.abs(samples)

    def evaluate(self, samples: Array, dual_rate: Array | float = 0.0) -> Evaluation:
        """Move the multipliers by `dual_rate` of a full update, then evaluate at `samples`."""
        sine, cosine = self._constraints.sine, self._constraints.cosine
        spectrum = fft.fft(samples, axis=0, norm="ortho")
        received = self._rows @ spectrum[self._used]

        rotated = received[:, :-1] * self.symbols.conj()
        along, across = rotated.real * sine, rotated.imag * cosine
        shortfall = self.targets - np.stack([along - across, along + across])
        if np.any(dual_rate):
            updated = np.clip(self.margin_duals + shortfall, 0, self._rule.multiplier_cap)
            self.margin_duals += dual_rate * (updated - self.margin_duals)
        left, right = excess = np.maximum(self.margin_duals + shortfall, 0)
        ratios = (along - np.abs(across) - _ROUNDING)[:, self._served] / self._required[:, self._served]

        power = squared_magnitude(received[:, -1])
        error = power - self.level
        beam_weight = self.weight / self.level
        cost = 0.5 * np.einsum("snkj,snkj->j", excess, excess) + 0.25 * beam_weight * (error**2).sum(axis=0)

        received[:, :-1] = (1j * cosine * (left - right) - sine * (left + right)) * self.symbols
        received[:, -1] *= beam_weight * error
        leakage = np.zeros(len(cost))
        if len(self.leakage_duals):
            unused = spectrum[~self._active]
            leakage = _energy(unused) / spectrum[..., 0].size
            spectrum[~self._active] = outside = self._leakage_excess(unused, spectrum[..., 0].size, dual_rate)
            cost += 0.5 * _energy(outside)
        spectrum[self._used] = self._adjoint @ received
        gradient = fft.ifft(spectrum, axis=0, norm="ortho", overwrite_x=True)
        return Evaluation(cost, gradient, ratios.min(axis=(0, 1), initial=np.inf), power, leakage)

    def _leakage_excess(self, unused: Array, size: int, dual_rate: Array | float) -> Array:
        radius = np.sqrt(self._rule.leakage_aim * size)

        def beyond_ball(cap: float) -> Array:
            shifted = unused + self.leakage_duals
            length = np.sqrt(_energy(shifted) + 1e-30)
            return shifted * (np.clip(length - radius, 0, cap) / length)

        self.leakage_duals += dual_rate * (beyond_ball(self._rule.multiplier_cap) - self.leakage_duals)
        return beyond_ball(np.inf)


def _energy(values: Array) -> Array:
    return squared_magnitude(values).sum(axis=(0, 1))
