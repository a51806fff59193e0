"""The problem without its units: samples of modulus 1, and channel rows of norm 1."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.problem import Problem

# A user who misses the target even with all the power is given up if it is this much weaker than the
# others' median, in amplitude. Distances of 30 to 100 m alone span a factor of 0.21.
_HOPELESS_SHARE = 0.15
# With all the power such a user is 40 dB short, so it is given up whatever the others are like.
_HOPELESS_ALONE = 0.01
_SMALLEST_REQUIRED = 1e-12


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the samples of an OFDM symbol must do, for each channel.

    `rows` is (channels, carriers, users + 1, antennas); the last row looks at the target and has a mean
    power of 1 for isotropic radiation. `required` (channels, carriers, users) is the margin on each row.
    Both are zero for users who are not served. `level_floor` is the least mean power on the last row, over
    the active subcarriers. `hopeless` (channels, users) marks users who were given up.
    """

    rows: Array
    required: Array
    active: Array
    sine: float
    cosine: float
    level_floor: float
    hopeless: Array

    @property
    def num_multipliers(self) -> int:
        """Per subcarrier: one for each user, or for each antenna where the subcarrier is unused."""
        users, antennas = self.required.shape[-1], self.rows.shape[-1]
        return users if self.active.all() else max(users, antennas)

    @property
    def isotropic_level(self) -> float:
        return 1 / float(self.active.mean())

    @cached_property
    def single_precision(self) -> "Constraints":
        rows, required = self.rows.astype(np.complex64, "C"), self.required.astype(np.float32, "C")
        active = np.ascontiguousarray(self.active)
        return Constraints(rows, required, active, self.sine, self.cosine, self.level_floor, self.hopeless)

    def channel_of(self, frame: int) -> int:
        return frame if len(self.rows) > 1 else 0

    def edge_margins(self, channel: int, spectrum: Array, symbols: Array) -> Array:
        """(..., carriers, users, 2): the distance from each of the two decision boundaries."""
        rotated = (self.rows[channel, :, :-1] @ spectrum[..., None])[..., 0] * symbols.conj()
        along, across = rotated.real * self.sine, rotated.imag * self.cosine
        return np.stack([along - across, along + across], axis=-1)


def solo_margins(problem: Problem) -> Array:
    """(channels, users): a bound on each user's margin ratio, were all the power its own."""
    return _solo_margins(problem, _needed_amplitudes(problem)[1])


def _needed_amplitudes(problem: Problem) -> tuple[Array, Array]:
    """The channel's row norms, and the amplitude along each row that just meets the margin."""
    norms = np.sqrt(squared_magnitude(problem.channels.astype(complex, copy=False)) @ np.ones(problem.num_antennas))
    scale = problem.required_margin / math.sin(math.pi / problem.psk_order) / problem.amplitude
    with np.errstate(divide="ignore", over="ignore"):
        return norms, np.where(problem.active_mask[:, None], scale / norms, 0)


def _solo_margins(problem: Problem, needed: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(problem.num_carriers * problem.num_antennas / (needed**2).sum(axis=1))


def _hopeless_users(solo: Array, served: Array) -> Array:
    hopeless = served & (solo < _HOPELESS_ALONE)
    for channel, user in np.argwhere(served & ~hopeless & (solo < 1)):
        others = solo[channel, served[channel] & (solo[channel] > solo[channel, user])]
        hopeless[channel, user] = others.size and solo[channel, user] < _HOPELESS_SHARE * np.median(others)
    return hopeless


def scale_problem(problem: Problem) -> Constraints:
    """Remove the units, and give up users whose margins would cost the others theirs."""
    sine, cosine = math.sin(math.pi / problem.psk_order), math.cos(math.pi / problem.psk_order)
    norms, needed = _needed_amplitudes(problem)
    hopeless = _hopeless_users(_solo_margins(problem, needed), problem.served_mask)
    counts = (problem.served_mask & ~hopeless)[:, None, :] & problem.active_mask[:, None]
    gains = np.divide(1, norms, out=np.zeros_like(norms), where=counts)
    rows = np.empty((*norms.shape[:2], problem.num_users + 1, problem.num_antennas), complex)
    np.multiply(problem.channels, gains[..., None], out=rows[:, :, :-1])
    rows[:, :, -1] = problem.look_row / math.sqrt(problem.num_antennas)
    return Constraints(
        rows=rows,
        required=np.where(counts, np.maximum(needed * sine, _SMALLEST_REQUIRED), 0),
        active=problem.active_mask,
        sine=sine,
        cosine=cosine,
        level_floor=problem.illumination_w / problem.tx_power_w / float(problem.active_mask.mean()),
        hopeless=hopeless,
    )
