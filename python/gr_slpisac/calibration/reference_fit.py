"""Telling a calibration's reference from the room around it, and judging what is left.

A channel here is (tones, rx antennas, antennas). On each tone, a single reflector's has rank one.
"""

from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude

# Keeps a ratio finite where a channel is empty.
_TINY = 1e-300

# The common phases that are tried, finely enough for Gauss-Newton to go on from the best.
_TRIAL_TURNS_DEG = np.arange(-180, 180, 0.5)
# They are tried on about this many tones, since each costs an SVD for every phase.
_TRIAL_TONES = 6
# A trial's cost is raised by this share for each degree, so that a tie goes to no turn. Tuned.
_PENALTY_PER_DEG = 0.05
# It is raised by no more than this, so that a large turn that fits well still wins. Tuned.
_LARGEST_PENALTY = 0.5

# The rms changes that are expected between two measurements. Of the common gain, in nepers (0.09 dB):
_GAIN_CHANGE = 0.01
# Of the common phase, once the best trial is taken out; this leaves it nearly free:
_COMMON_TURN_RAD = 0.2
# Of each chain's own phase:
_CHAIN_TURN_RAD = np.radians(0.3)
# A room is a few range bins deep, so its tones are worth about this many independent measurements.
_INDEPENDENT_TONES = 3
# The changes are small, so the fit is nearly linear and settles in a few steps.
_GAUSS_NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class _DriftModel:
    """The ways in which a room's channel may have changed: the common gain and phase, and each chain's phase.

    Attributes:
        patterns: (ways, rx antennas, antennas), what a unit of each adds to the channel's logarithm.
        spreads: (ways,), the rms change that is expected of each.
    """

    patterns: Array
    spreads: Array

    @classmethod
    def of(cls, receivers: int, transmitters: int) -> "_DriftModel":
        all_pairs = np.ones((receivers, transmitters))
        each_receiver = np.eye(receivers)[:, :, None] * all_pairs
        each_transmitter = np.eye(transmitters)[:, None] * all_pairs
        patterns = [all_pairs, 1j * all_pairs, *(1j * each_receiver), *(1j * each_transmitter)]
        spreads = [_GAIN_CHANGE, _COMMON_TURN_RAD] + [_CHAIN_TURN_RAD] * (receivers + transmitters)
        return cls(np.array(patterns), np.array(spreads))

    def applied(self, changes: Array, room: Array) -> Array:
        """The room's channel after these (ways,) changes."""
        return room * np.exp(np.tensordot(changes, self.patterns, 1))


def rank_one(channel: Array) -> Array:
    """The nearest channel of a single reflector."""
    left, singular_values, right = np.linalg.svd(channel, full_matrices=False)
    return left[..., :1] * singular_values[..., :1, None] * right[..., :1, :]


def misfit(channel: Array) -> float:
    """The power that a single reflector leaves unexplained, over its own."""
    powers = np.linalg.svd(channel, compute_uv=False) ** 2
    explained = powers[:, 0].sum()
    unexplained = powers[:, 1:].sum()
    return float(unexplained / max(explained, _TINY))


def difference(first: Array, second: Array) -> float:
    """The share of power in which two channels differ, whatever their common gain and phase."""
    powers = squared_magnitude(first).sum() * squared_magnitude(second).sum()
    alike_share = abs(np.vdot(first, second)) ** 2 / max(powers, _TINY)
    return max(float(1 - alike_share), 0.0)


def without_room(channel: Array, room: Array) -> Array:
    """`channel` less `room`, which was measured at another time.

    Leakage may be far stronger than the reflector, so even a fraction of a degree of drift matters. The room's
    phases are therefore turned until what is left is as nearly a single reflector as is plausible.
    """
    _, receivers, transmitters = channel.shape
    if min(receivers, transmitters) == 1:
        # Every such channel has rank one, so nothing tells drift from the reflector.
        return channel - room
    room = room * _common_turn(channel, room)
    model = _DriftModel.of(receivers, transmitters)
    changes = np.zeros(len(model.spreads))
    for _ in range(_GAUSS_NEWTON_STEPS):
        changes += _gauss_newton_step(model, changes, channel, room)
    return channel - model.applied(changes, room)


def _gauss_newton_step(model: _DriftModel, changes: Array, channel: Array, room: Array) -> Array:
    """(ways,): toward the likeliest changes, given how large they are expected to be."""
    drifted = model.applied(changes, room)
    reflector = channel - drifted
    left, _, right = np.linalg.svd(reflector)
    other_rx = left[..., 1:].conj().swapaxes(1, 2)
    other_tx = right[:, 1:].conj().swapaxes(1, 2)

    def unexplained(channels: Array) -> Array:
        """The part that no reflector near the present one could make."""
        return other_rx @ channels @ other_tx

    residual = unexplained(reflector).ravel()
    slopes = unexplained(model.patterns[:, None] * drifted).reshape(len(changes), -1)
    # Of each real part, and raised since neighbouring tones repeat each other's error.
    error_variance = squared_magnitude(residual).mean() * len(channel) / _INDEPENDENT_TONES / 2 + _TINY
    prior_weights = error_variance / model.spreads**2
    curvature = (slopes.conj() @ slopes.T).real + np.diag(prior_weights)
    gradient = (slopes.conj() @ residual).real - prior_weights * changes
    return np.linalg.lstsq(curvature, gradient, rcond=None)[0]


def _common_turn(channel: Array, room: Array) -> complex:
    """A receiver that starts again may come up at any phase. Where the data cannot tell, it has not moved."""
    stride = max(len(channel) // _TRIAL_TONES, 1)
    turns = np.exp(1j * np.radians(_TRIAL_TURNS_DEG))
    # (turns, tones, rx antennas, antennas)
    reflectors = channel[::stride] - turns[:, None, None, None] * room[::stride]
    singular_values = np.linalg.svd(reflectors, compute_uv=False)
    unexplained = (singular_values[..., 1:] ** 2).sum(axis=(1, 2))
    penalties = np.minimum(_PENALTY_PER_DEG * np.abs(_TRIAL_TURNS_DEG), _LARGEST_PENALTY)
    return complex(turns[(unexplained * (1 + penalties)).argmin()])
