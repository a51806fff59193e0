"""The augmented Lagrangian of one OFDM symbol, and its gradient, through the FFT.

With X the spectrum, p = |a^H X|^2 the power toward the target, m the distances from the decision
boundaries, t their targets and u the multipliers divided by the penalty,

    cost = weight / (4 level) sum (p - level)^2 + 1/2 sum max(0, t - m + u)^2 + 1/2 dist(X_unused + U, ball)^2

By Parseval the first sum is the ISL, up to a constant, when `level` is the mean of p; `beams` has
the other forms of it. An inner QAM point has an upper end too, and its u may then be negative. Soft margins let
their pull leak, which makes them a cost and not a constraint. Arrays here have the
jobs on their last axis, so that each subcarrier is one small matrix product.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.alm import beams
from gr_slpisac.design.backend import OptimiserRule, SymbolJobs
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.waveform.constellation import edge_distances, from_edges

# Taken off every margin, so that rounding cannot report one as met that is not.
_ROUNDING = 4e-6
# Of a QAM cell's width. A receiver finds its gain by the gaps, however small the noise lets the margin be.
_LEAST_INSET = 0.25


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`gradient` is Euclidean, (carriers, antennas, jobs); `power` is (active carriers, looks, jobs).

    `shortfall` is that of the soft margins which are under their knee, rms and relative to it.
    """

    cost: Array
    gradient: Array
    margin: Array
    power: Array
    leakage: Array
    ripple: Array
    shortfall: Array


class Lagrangian:
    """The cost of some jobs that share a channel. It holds their multipliers."""

    def __init__(self, constraints: Constraints, jobs: SymbolJobs, chosen: Array, rule: OptimiserRule) -> None:
        channel, self._active = jobs.channel[chosen[0]], constraints.active
        self._constraints, self._rule = constraints, rule
        self._used = slice(None) if self._active.all() else self._active
        self._rows = constraints.rows[channel, self._used]
        self._adjoint = self._rows.conj().swapaxes(1, 2).copy()
        self._required = constraints.required[channel, self._used, :, None]
        self._users, self._served = constraints.num_users, self._required > 0
        self._sine, self._cosine, self._outer_cell, least_gain = (
            values[channel, :, None]
            for values in (constraints.sine, constraints.cosine, constraints.outer_cell, constraints.least_gain)
        )
        # The two boundaries of a narrow PSK sector, or of BPSK, act together and double the curvature.
        self.curvature = 2 * float(np.maximum(self._sine, self._cosine).max()) ** 2
        self.symbols = np.moveaxis(jobs.symbols[chosen], 0, -1)[self._used].astype(complex, "C")
        cells = None if jobs.cells is None else np.moveaxis(jobs.cells[chosen], 0, -1)[self._used]
        self.cells = None if cells is None else np.stack([cells.real, cells.imag]).astype(float)
        self.aim, self.level, self.weight, self.stiffness, gain = (
            values[chosen].astype(float) for values in (jobs.aim, jobs.level, jobs.weight, jobs.stiffness, jobs.gain)
        )
        self.gains = np.maximum(gain, least_gain)
        self.raised_gains = self.gains / gain

        self._packed_shape = (len(self._active), constraints.num_multipliers)
        packed = np.zeros((*self._packed_shape, len(chosen)), complex)
        if jobs.multipliers is not None:
            packed[:, : jobs.multipliers.shape[-1]] = np.moveaxis(jobs.multipliers[chosen], 0, -1)
        on_users = packed[self._used, : self._users]
        self.margin_duals = np.stack([on_users.real, on_users.imag])
        self.leakage_duals = packed[~self._active, : self._rows.shape[-1]]
        self._beam_rows = slice(len(constraints.lag_strengths)) if constraints.has_zone else self._used
        self.beam_duals = packed[self._beam_rows, -constraints.num_beams :].copy()

    def keep(self, kept: Array) -> None:
        """Drop the jobs that are not marked."""
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray) and not name.startswith("_"):
                setattr(self, name, values.compress(kept, axis=-1))

    def packed_multipliers(self) -> Array:
        """The multipliers as `SymbolJobs` holds them, but with the jobs last."""
        packed = np.zeros((*self._packed_shape, len(self.level)), complex)
        packed[self._used, : self._users] = self.margin_duals[0] + 1j * self.margin_duals[1]
        packed[~self._active, : self.leakage_duals.shape[1]] = self.leakage_duals
        packed[self._beam_rows, -self._constraints.num_beams :] = self.beam_duals
        return packed

    def zero_forcing_start(self) -> Array:
        """Regularised zero forcing, brought to constant modulus."""
        users, adjoint = self._rows[:, : self._users], self._adjoint[:, :, : self._users]
        gram = users @ adjoint + self._rule.regularisation * np.eye(self._users)
        wanted = self._required / self._sine * self.symbols
        if self.cells is not None:
            wanted *= (self.cells[0] + self.cells[1] + 1 + 1j * (self.cells[1] - self.cells[0])) * self.raised_gains
        spectrum = np.zeros((len(self._active), users.shape[2], len(self.level)), complex)
        spectrum[self._used] = adjoint @ np.linalg.solve(gram, wanted)
        # A fixed, irregular nudge gives a phase to samples that no user asks anything of.
        index = np.arange(spectrum[..., 0].size).reshape(*spectrum.shape[:2], 1) % (13 * 11)
        nudge = (index**2 * 7 % 13 - 6.5) + 1j * (index**3 % 11 - 5.5)
        samples = fft.ifft(spectrum, axis=0, norm="forward") + 1e-7 * nudge
        return samples / np.abs(samples)

    def evaluate(self, samples: Array, dual_rate: Array | float = 0.0) -> Evaluation:
        """Move the multipliers by `dual_rate` of a full update, then evaluate at `samples`."""
        spectrum = fft.fft(samples, axis=0, norm="ortho")
        received = self._rows @ spectrum[self._used]
        on_users, on_beams = received[:, : self._users], received[:, self._users :]
        power = squared_magnitude(on_beams[:, :: on_beams.shape[1] // self._constraints.num_looks])

        excess, distances = self._excess(
            edge_distances(on_users * self.symbols.conj(), self._sine, self._cosine), dual_rate
        )
        ratios = np.divide(
            distances - _ROUNDING, self._required, out=np.full(distances.shape, np.inf), where=self._served
        )
        shortfall = np.zeros(len(self.aim))
        if self._rule.soft_margins:
            missing = np.maximum(1 - ratios / self.aim, 0)
            shortfall = np.sqrt((missing**2).sum(axis=(0, 1, 2)) / np.maximum((missing > 0).sum(axis=(0, 1, 2)), 1))
        on_users[...] = -from_edges(excess, self._sine, self._cosine) * self.symbols
        cost, on_beams[...], ripple = self._beam_cost(on_beams)
        cost += 0.5 * np.einsum("snkj,snkj->j", excess, excess)

        leakage = np.zeros(len(cost))
        if len(self.leakage_duals):
            unused = spectrum[~self._active]
            leakage = _energy(unused) / spectrum[..., 0].size
            spectrum[~self._active] = outside = self._leakage_excess(unused, spectrum[..., 0].size, dual_rate)
            cost += 0.5 * _energy(outside)
        spectrum[self._used] = self._adjoint @ received
        gradient = fft.ifft(spectrum, axis=0, norm="ortho", overwrite_x=True)
        return Evaluation(cost, gradient, ratios.min(axis=(0, 1, 2)), power, leakage, ripple, shortfall)

    def _excess(self, distances: Array, dual_rate: Array | float) -> tuple[Array, Array]:
        """The pull along each direction, and each point's distance from the nearer end of its interval."""
        rule, duals = self._rule, self.margin_duals
        targets = np.where(self._served, self.aim * self._required + rule.pad, 0)
        shortfall, room = targets - distances, None
        if self.cells is not None:
            widths, is_inner = 2 * self.gains * self._required, self.cells < self._outer_cell
            targets = np.where(self._outer_cell > 0, np.maximum(targets, _LEAST_INSET * widths), targets)
            insets, above = (
                np.where(is_inner, np.minimum(targets, widths / 2), targets),
                distances - self.cells * widths,
            )
            shortfall, room = insets - above, np.where(is_inner, widths - insets - above, np.inf)
            distances = np.where(is_inner, np.minimum(above, widths - above), above)

        def outside() -> Array:
            below = np.maximum(duals + shortfall, 0)
            return below if room is None else below + np.minimum(duals + room, 0)

        if rule.soft_margins:
            pull = outside() * self.stiffness / (self.stiffness + self._required**2)
            duals += dual_rate * (pull - duals)
            return pull, distances
        if np.any(dual_rate):
            duals += dual_rate * (np.clip(outside(), -rule.multiplier_cap, rule.multiplier_cap) - duals)
        return outside(), distances

    def _beam_cost(self, on_beams: Array) -> tuple[Array, Array, Array]:
        constraints, common = self._constraints, (on_beams, self.level, self.weight)
        if constraints.has_zone:
            zone = (constraints.lags[self._used], constraints.lag_strengths, constraints.num_looks)
            return beams.clean_zone(*common, self.beam_duals, self._rule.beam_rate, *zone)
        if self._rule.beam_multipliers:
            return beams.flat_amplitude(*common, self.beam_duals, self._rule.beam_rate)
        return beams.power_penalty(*common)

    def soften(self, evaluations: int, shortfall: Array) -> None:
        """Move the knee while the rule says so; later, let the margins' pull fade until the constraints hold."""
        rule = self._rule
        if evaluations <= rule.adapting_evaluations:
            wanted = np.clip(rule.knee_width / (self.aim**2 + 1e-12), 0.04, 0.3)
            self.aim = self.aim * (1 + rule.knee_rate * np.clip(wanted - shortfall, -0.3, 0.3))
        if evaluations >= rule.least_evaluations:
            self.stiffness = np.maximum(self.stiffness * rule.fade, 1e-30)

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
