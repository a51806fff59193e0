"""Laying one measurement of a room onto another, which began at another moment and may hold a reflector too.

A reflector would sway the delay and the phase that are found, so all that it could explain is ignored. If it lies near
the leakage, little is left to go by; `doubt` says what that costs. Channels are (carriers, rx antennas, antennas).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gr_slpisac.arrays import Array
from gr_slpisac.calibration.delays import pair_delays
from gr_slpisac.calibration.probe import total_power
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

# Each pair's echo of the reflector is taken to be a polynomial of this degree across the band, which follows a droop.
_REFLECTOR_DEGREE = 2
# The room's delay is tried in steps of this many samples, of which a peak is several wide.
_TRIAL_STEP_SAMPLES = 0.125
# The first round takes the reflector's delay on trust. Each further one takes each pair's own from the last.
_ROUNDS = 4
# What the polynomial misses is smooth too, and so worth only about this many independent real values.
_INDEPENDENT_MISFITS = 6
# The rms by which a radio's oscillators are expected to have wandered apart between two measurements.
_WANDER_RAD = np.radians(1.0)
# A phase that is less sure than this is that of noise, which may be any angle and not a small one.
_UNTELLING_RAD = 0.1


@dataclass(frozen=True)
class Overlay:
    """How a channel lies on the room's.

    Attributes:
        delay_samples: The room's delay within it.
        turn: Undoes the room's phase there.
        misfit: The power that neither the room nor a reflector explains.
        doubt: For each unit of misfit, the power of the room that may be left in the reflector's echo, over that echo.
    """

    delay_samples: float
    turn: complex
    misfit: float
    doubt: float


class _Fit:
    """`reflector_samples` is (rx antennas, antennas), its delays among the room's; or None for no reflector."""

    def __init__(self, config: FrameConfig, channel: Array, room: Array, reflector_samples: Array | None) -> None:
        self._carriers = config.num_carriers
        self._is_used = room.any(axis=(1, 2))
        tones = config.carrier_indices[self._is_used]
        self._radians_per_sample = -2j * np.pi * tones / self._carriers
        self._channel = self._by_pair(channel)
        self._room = self._by_pair(room)
        # (pairs, tones, terms), orthonormal.
        self._bases = np.zeros((*self._room.shape, 0))
        if reflector_samples is not None:
            smooth, _ = np.linalg.qr(np.polynomial.legendre.legvander(tones / np.abs(tones).max(), _REFLECTOR_DEGREE))
            self._bases = np.exp(np.outer(reflector_samples, self._radians_per_sample))[..., None] * smooth
        self._telling_room = self._without_reflector(self._room)

    def _by_pair(self, channel: Array) -> Array:
        return channel[self._is_used].reshape(len(self._radians_per_sample), -1).T

    def _without_reflector(self, values: Array) -> Array:
        terms = values[:, None] @ self._bases.conj()
        return values - (terms * self._bases).sum(axis=2)

    def _advanced(self, delay_samples: float) -> Array:
        return self._channel * np.exp(-delay_samples * self._radians_per_sample)

    def misfit(self, delay_samples: float) -> float:
        telling = self._without_reflector(self._advanced(delay_samples))
        matched = float(abs(np.vdot(self._telling_room, telling)))
        return total_power(telling) + total_power(self._telling_room) - 2 * matched

    def near(self, rough_samples: float) -> Overlay:
        bounds = (rough_samples - 2 * _TRIAL_STEP_SAMPLES, rough_samples + 2 * _TRIAL_STEP_SAMPLES)
        best = optimize.minimize_scalar(self.misfit, bounds=bounds, method="bounded")
        advanced = self._advanced(best.x)
        turn = np.exp(-1j * np.angle(np.vdot(self._telling_room, self._without_reflector(advanced))))
        reflector_power = total_power(turn * advanced - self._room) + 1e-300
        return Overlay(float(best.x), complex(turn), float(best.fun), self._error_gain() / reflector_power)

    def wander_rad(self) -> float:
        """The likeliest phase of the room within the channel, at no delay. Where the data cannot tell, it is 0."""
        measured_rad = np.angle(np.vdot(self._telling_room, self._without_reflector(self._channel)))
        telling_power = total_power(self._telling_room) + 1e-300
        variance = max(self.misfit(0.0), 0) / _INDEPENDENT_MISFITS / telling_power
        if variance > _UNTELLING_RAD**2:
            return 0.0
        return float(measured_rad * _WANDER_RAD**2 / (_WANDER_RAD**2 + variance))

    def _error_gain(self) -> float:
        """An error in phase or delay shows only outside the reflector's terms, and harms within them too."""
        changes = [1j * self._room, self._radians_per_sample * self._room]
        whole = np.reshape(changes, (2, -1))
        telling = np.reshape([self._without_reflector(change) for change in changes], (2, -1))
        gains = np.linalg.pinv((telling.conj() @ telling.T).real) @ (whole.conj() @ whole.T).real
        return float(np.trace(gains)) / _INDEPENDENT_MISFITS


def overlay(config: FrameConfig, channel: Array, room: Array, reflector_samples: float | None = None) -> Overlay:
    """Both have their strongest path near zero delay. `reflector_samples` is the reflector's delay in `room`."""
    pairs = room.shape[1:]
    fit = _Fit(config, channel, room, None if reflector_samples is None else np.full(pairs, reflector_samples))
    trials = np.arange(-config.cp_length, config.cp_length, _TRIAL_STEP_SAMPLES)
    found = fit.near(min(trials, key=fit.misfit))
    if reflector_samples is None:
        return found
    for _ in range(_ROUNDS - 1):
        laid = found.turn * channel * delay_ramp(config.num_carriers, -found.delay_samples)[:, None, None]
        own_delays = pair_delays(config, config.carrier_indices, laid - room)
        found = _Fit(config, channel, room, own_delays.delay_samples).near(found.delay_samples)
    return found


def room_turn(config: FrameConfig, channel: Array, room: Array) -> complex:
    """How the room has turned within a channel that holds a reflector too, and that began at the same moment."""
    turn = 1 + 0j
    for _ in range(_ROUNDS):
        own_delays = pair_delays(config, config.carrier_indices, channel - turn * room)
        fit = _Fit(config, channel, room, own_delays.delay_samples)
        turn = complex(np.exp(1j * fit.wander_rad()))
    return turn
