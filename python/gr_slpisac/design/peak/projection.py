"""The spectrum nearest to a given one whose beams are exactly flat, and whose users lie in their regions, softly.

On a tone with rows R and loading L, let G = (R R^H + L)^-1. The spectrum nearest to Z that delivers y is
Z + R^H G (y - R Z), at the cost (y - R Z)^H G (y - R Z). A sweep lowers that cost over each entry of y in turn,
and each such step is a projection in the plane. Arrays are (tones, rows or antennas, OFDM symbols).
"""

import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.peak.jobs import PeakJobs, PeakRule

# The users' gain moves by at most this factor in a sweep, where little or none of it shows in the power.
LARGEST_GAIN_STEP = 4.0
# Over the opening guess. It binds only where the users' gain costs no power, as with one antenna.
HIGHEST_GAIN = 2.0
# A look that would get less than this share of its power by itself has no phase of its own, and keeps its last.
FAINT_BEAM = 1e-10
# Users whose data takes less than this share of the power gain nothing from softer rows.
LEAST_DATA_SHARE = 0.05
# The step by which rows are softened, and the most in all, which makes the least loading about 1.
SOFTENING = 3.0
MOST_SOFTNESS = 1e6


@dataclass(frozen=True, eq=False)
class Parts:
    """A spectrum as the sum of what carries the users' `data`, and the `rest`: the beams, and what lowers the peak."""

    data: Array
    rest: Array

    @property
    def spectrum(self) -> Array:
        return self.data + self.rest


def factorise(rows: Array, user_loading: Array, look_loading: float) -> tuple[Array, Array]:
    """G, and the precoder R^H G.

    Args:
        rows: (..., users + looks, antennas).
        user_loading: (..., users).
        look_loading: For every look.
    """
    loading = np.full(rows.shape[:-1], look_loading)
    loading[..., : user_loading.shape[-1]] = user_loading
    adjoint = rows.conj().swapaxes(-1, -2)
    metric = np.linalg.inv(rows @ adjoint + loading[..., None] * np.eye(rows.shape[-2]))
    return metric, adjoint @ metric


def share_within_power(step: Array, anchor: Array, energy: float) -> float:
    """The largest t for which anchor + t step has this energy; or, if none has, the t with the least."""
    square = float(np.vdot(step, step).real)
    cross = float(np.vdot(step, anchor).real)
    excess = float(np.vdot(anchor, anchor).real) - energy
    if square <= 1e-12 * energy:
        return LARGEST_GAIN_STEP
    return (math.sqrt(max(cross * cross - square * excess, 0)) - cross) / square


def onto_sectors(received: Array, points: Array, gain: Array, sine: float, cosine: float) -> Array:
    """The nearest values that are as far inside their PSK sectors as `gain * points` are."""
    beyond: Array = received * points.conj() - gain
    across = np.abs(beyond.imag)
    is_inside = across * cosine <= beyond.real * sine
    along_edge = np.maximum(beyond.real * cosine + across * sine, 0)
    on_edge = along_edge * (cosine + 1j * np.copysign(sine, beyond.imag))
    return (gain + np.where(is_inside, beyond, on_edge)) * points


def onto_grid(received: Array, points: Array, gain: Array, outer_edge: float) -> Array:
    """The QAM points `gain * points`, whose parts beyond `outer_edge` may lie further out."""

    def part(got: Array, sent: Array) -> Array:
        is_further = (np.abs(sent) > outer_edge) & ((got - gain * sent) * sent > 0)
        return np.where(is_further, got, gain * sent)

    return part(received.real, points.real) + 1j * part(received.imag, points.imag)


class Projection:
    """One frame's. It keeps `wanted`, what each row is to receive, the users' `gain`, and the next `beam`."""

    def __init__(self, jobs: PeakJobs, frame: int, rule: PeakRule) -> None:
        self._users = jobs.users
        self._rule = rule
        self._look_loading = jobs.beams.loading
        self.channel = frame if len(jobs.rows) > 1 else 0
        self.rows = jobs.rows[self.channel]
        self._points = jobs.symbols[frame][:, jobs.active].transpose(1, 2, 0).astype(complex)
        self._amplitudes = jobs.users.amplitudes[self.channel][..., None]
        self.num_users = self._points.shape[1]
        self._softness = 1.0
        self._needs_softening = False
        self._factorise()
        num_symbols = self._points.shape[2]
        self.full_energy = float(num_symbols * len(jobs.active) * self.rows.shape[-1])

        # The opening guess is the gain that users would have who are not in each other's way. From under the right
        # one, a user who is nearly in a look's direction would hold the gain down.
        self.wanted = np.zeros((*self.rows.shape[:2], num_symbols), complex)
        self.wanted[:, : self.num_users] = self._amplitudes * self._points
        energy = num_symbols * ((self._amplitudes[..., 0] / (1 + jobs.users.loading[self.channel])) ** 2).sum()
        self.gain = math.sqrt(self.full_energy / energy) if energy > 1e-30 else 1.0
        self._highest_gain = HIGHEST_GAIN * self.gain
        self._held_gain = 0.0
        # The share of the power that grows with the users' gain.
        self.slope = 1.0
        self.wanted *= self.gain
        self.beam = rule.lowest_beam
        self.sent_beam = self.beam
        self.wanted[:, self.num_users :] = self.beam * jobs.beams.chirp[..., None]

    def _factorise(self) -> None:
        loading = self._softness * self._users.loading[self.channel]
        self._metric, self.precoder = factorise(self.rows, loading, self._look_loading)

    @property
    def beams(self) -> Array:
        """(tones, looks, symbols), what each look gets. Its amplitude is `sent_beam`."""
        return self.wanted[:, self.num_users :]

    def hold_gain(self) -> None:
        """Keep the gain near the present one. Points that may lie further out could else take all the power."""
        self._held_gain = self._rule.held_gain_share * self.gain

    @property
    def is_gain_held(self) -> bool:
        return self.gain <= self._held_gain

    def soften(self) -> None:
        """Make the users' rows softer in the next sweep."""
        self._needs_softening = self._softness < MOST_SOFTNESS

    def project(self, spectrum: Array, power: float, beam_rate: float) -> Parts:
        """One sweep, after which the users get whatever power is left.

        Args:
            spectrum: What to stay near.
            power: The share of the full power to use.
            beam_rate: The share of the way to their cheapest amplitude that the next sweep's beams go.
        """
        if self._needs_softening:
            self._softness *= SOFTENING
            self._factorise()
        received = self.rows @ spectrum
        cheapest_beam = self._sweep_looks(received)
        for user in range(self.num_users):
            self.wanted[:, user] = self._onto_region(user, self._best(user, received))

        users = self.num_users
        data = self.precoder[..., :users] @ self.wanted[:, :users]
        rest = spectrum + self.precoder[..., users:] @ self.beams - self.precoder @ received
        step = min(gain_step(Parts(data, rest), power * self.full_energy), self._highest_gain / self.gain)
        self.wanted[:, :users] *= step
        self.gain = max(self.gain * step, self._held_gain)
        self.sent_beam = self.beam
        moved = self.beam + beam_rate * (cheapest_beam - self.beam)
        if math.isfinite(moved):
            self.beam = max(min(moved, self._rule.highest_beam * math.sqrt(power)), self._rule.lowest_beam)
        parts = Parts(step * data, rest)
        self.slope = float(np.vdot(parts.data, parts.spectrum).real) / (power * self.full_energy)
        self._needs_softening = self._is_too_stiff(parts, power * self.full_energy)
        return parts

    def _is_too_stiff(self, parts: Parts, energy: float) -> bool:
        """Whether the power goes into keeping the beams from the users, and not into their gain.

        The best loading is in inverse proportion to the slope.
        """
        # A beam that is brighter than it must be serves the users, although its power does not grow with their gain.
        if self.beam > self._rule.lowest_beam:
            return False
        data_share = float(np.vdot(parts.data, parts.data).real) / energy
        is_flat = self.slope * self._softness < self._rule.least_slope
        return is_flat and data_share > LEAST_DATA_SHARE and self._softness < MOST_SOFTNESS

    def _best(self, row: int, received: Array) -> Array:
        """What this row would receive at the least cost, with the others held."""
        weights = self._metric[:, row] / self._metric[:, row, row, None]
        return self.wanted[:, row] - (weights[:, None] @ (self.wanted - received))[:, 0]

    def _sweep_looks(self, received: Array) -> float:
        """Put each look on its circle, and return the radius that would have cost least."""
        weighted_sum = 0.0
        weight_sum = 0.0
        for row in range(self.num_users, self.wanted.shape[1]):
            best = self._best(row, received)
            is_faint = squared_magnitude(best) < FAINT_BEAM * self.beam**2
            direction = np.where(is_faint, self.wanted[:, row], best)
            self.wanted[:, row] = self.beam * direction / np.abs(direction)
            weights = self._metric[:, row, row].real
            weighted_sum += weights @ np.abs(best).mean(axis=1)
            weight_sum += weights.sum()
        return weighted_sum / weight_sum

    def _onto_region(self, user: int, received: Array) -> Array:
        own = (self.channel, user)
        gain = self.gain * self._amplitudes[:, user]
        if outer_cell := self._users.outer_cell[own]:
            return onto_grid(received, self._points[:, user], gain, 2 * outer_cell * self._users.unit_distance[own])
        return onto_sectors(received, self._points[:, user], gain, self._users.sine[own], self._users.cosine[own])


def gain_step(parts: Parts, energy: float) -> float:
    """The factor on the users' gain that gives the spectrum this energy, as far as one step may go."""
    step = share_within_power(parts.data, parts.rest, energy)
    return min(max(step, 1 / LARGEST_GAIN_STEP), LARGEST_GAIN_STEP)
