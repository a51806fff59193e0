"""Telling a calibration's reference from the room around it, and judging what is left.

A channel here is (tones, rx antennas, antennas). On each tone, a single reflector's has rank one.
"""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude

_TRIAL_TURNS_DEG = np.arange(-180, 180, 0.5)
_TRIAL_TONES, _STEPS = 6, 8
# What is expected between two measurements: of the common gain in nepers, the common phase, and each chain's.
_GAIN_CHANGE, _COMMON_TURN_RAD, _CHAIN_TURN_RAD = 0.01, 0.2, np.radians(0.3)
# A room is a few range bins deep, so its tones are worth about this many independent measurements.
_INDEPENDENT_TONES = 3


def rank_one(channel: Array) -> Array:
    """The nearest channel of a single reflector."""
    left, sizes, right = np.linalg.svd(channel, full_matrices=False)
    return left[..., :1] * sizes[..., :1, None] * right[..., :1, :]


def misfit(channel: Array) -> float:
    """The power that a single reflector leaves unexplained, over its own."""
    powers = np.linalg.svd(channel, compute_uv=False) ** 2
    return float(powers[:, 1:].sum() / max(powers[:, 0].sum(), 1e-300))


def difference(first: Array, second: Array) -> float:
    """The share of power in which two channels differ, whatever their common gain and phase."""
    powers = squared_magnitude(first).sum() * squared_magnitude(second).sum()
    return max(float(1 - abs(np.vdot(first, second)) ** 2 / max(powers, 1e-300)), 0.0)


def without_room(channel: Array, room: Array) -> Array:
    """`channel` less `room`, which was measured at another time.

    Leakage may be far stronger than the reflector, so even a fraction of a degree of drift matters. The room's
    phases are therefore turned until what is left is as nearly a single reflector as is plausible.
    """
    if min(channel.shape[1:]) == 1:
        return channel - room
    room = room * _common_turn(channel, room)
    receivers, antennas = channel.shape[1:]
    rows, columns = np.eye(receivers)[:, :, None], np.eye(antennas)[:, None]
    patterns = np.array([each * np.ones(channel.shape[1:]) for each in (1, 1j, *(1j * rows), *(1j * columns))])
    spreads = np.array([_GAIN_CHANGE, _COMMON_TURN_RAD, *[_CHAIN_TURN_RAD] * (receivers + antennas)])
    changes = np.zeros(len(spreads))
    for _ in range(_STEPS):
        turned = room * np.exp(np.tensordot(changes, patterns, 1))
        left, _, right = np.linalg.svd(channel - turned)
        # Gauss-Newton, on the part that no reflector near the present one could explain.
        aside = (left[..., 1:].conj().swapaxes(1, 2), right[:, 1:].conj().swapaxes(1, 2))
        residual = (aside[0] @ (channel - turned) @ aside[1]).ravel()
        slopes = (aside[0] @ (patterns[:, None] * turned) @ aside[1]).reshape(len(spreads), -1)
        prior = (squared_magnitude(residual).mean() * len(channel) / _INDEPENDENT_TONES / 2 + 1e-300) / spreads**2
        curvature, pull = (slopes.conj() @ slopes.T).real + np.diag(prior), (slopes.conj() @ residual).real
        changes += np.linalg.lstsq(curvature, pull - prior * changes, rcond=None)[0]
    return channel - room * np.exp(np.tensordot(changes, patterns, 1))


def _common_turn(channel: Array, room: Array) -> complex:
    """A receiver that starts again may come up at any phase. Where the data cannot tell, it has not moved."""
    some, turns = slice(None, None, max(len(channel) // _TRIAL_TONES, 1)), np.exp(1j * np.radians(_TRIAL_TURNS_DEG))
    sizes = np.linalg.svd(channel[some] - turns[:, None, None, None] * room[some], compute_uv=False)
    costs = (sizes[..., 1:] ** 2).sum(axis=(1, 2)) * (1 + np.minimum(np.abs(_TRIAL_TURNS_DEG) / 20, 0.5))
    return complex(turns[costs.argmin()])
