"""Echoes that cost little: the room and the chains as one linear filter, which is worked out ahead."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.fourier import dft, fast_size, phasor
from gr_slpisac.sim import EchoSimulator
from gr_slpisac.turns import outside_turn
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# Targets keep their ranges and angles this long, about one interval of the radar, while their phases move.
_HELD_S = 0.2
# Those phases are worked out this often. A limb at 4 m/s turns by 11 degrees in that time, at 5.8 GHz.
_PHASE_STEP_S = 2e-4


@dataclass(frozen=True)
class _PreparedTarget:
    """(antennas, size) and (rx antennas, size) responses, and (steps,) turns of its echo."""

    sending: Array
    hearing: Array
    phasors: Array


class PreparedRoom:
    """It has the chains' responses, leakage, clutter and targets, but no spurs, drift, phase noise or compression.

    `reach` is the delay of its furthest echo, in samples.

    Args:
        room: What reflects.
        tx: The transmit chains.
        rx: The receive chains.
        gain: From a DAC's full scale to an ADC's, but for the chains and the room.
        delay_samples: The fraction of the loop delay.
    """

    def __init__(self, room: EchoSimulator, tx: Chains, rx: Chains, gain: float, delay_samples: float) -> None:
        self._room = room
        self._tx = tx
        self._rx = rx
        self._gain = gain
        self._delay_samples = delay_samples
        farthest_m = max([room.scene.clutter_range_m[1], *(each.range_m + each.walk_m for each in room.targets)])
        farthest_m += 2 * max(map(abs, room.scene.walls_m), default=0)
        self.reach = min(math.ceil(farthest_m / room.config.range_bin_m), room.config.frame_length)
        # What is prepared holds for one FFT size, and the targets for one span of time.
        self._size = 0
        self._from_s = 0.0
        self._until_s = -math.inf
        self._targets: list[_PreparedTarget] = []

    def _prepare_room(self, size: int) -> None:
        self._size = size
        self._until_s = -math.inf
        delay = delay_ramp(size, self._delay_samples + DELAY_MARGIN)
        self._sending = (self._tx.response(size).T * (self._gain / size)).astype(np.complex64)
        self._hearing = (self._rx.response(size).T * delay).astype(np.complex64)
        self._static = (self._hearing[:, None] * self._room.static_response(size) * self._sending).astype(np.complex64)

    def _prepare_targets(self, time_s: float, length_s: float) -> None:
        self._from_s = time_s
        self._until_s = time_s + length_s
        self._targets = []
        times_s = time_s + np.arange(0, length_s + _PHASE_STEP_S, _PHASE_STEP_S)
        for target, way in itertools.product(self._room.targets, self._room.ways):
            delay, toward, back = self._room.point_echo(target, time_s + length_s / 2, way)
            if delay > self.reach + 1:
                continue
            sending = self._sending * toward.astype(np.complex64)[:, None] * _ramp(self._size, delay)
            hearing = self._hearing * back.astype(np.complex64)[:, None]
            self._targets.append(_PreparedTarget(sending, hearing, self._room.phasors(target, times_s, way)))

    def echoes(self, frames: Array, times_s: Array, rx_fraction: float = 0.0) -> Array:
        """(frames, rx antennas, samples), from `DELAY_MARGIN` early.

        Args:
            frames: (frames, antennas, samples).
            times_s: (frames,), rising: when each is sent.
            rx_fraction: How far after whole samples the receiver takes its own.
        """
        length = frames.shape[2] + self.reach + 2 * DELAY_MARGIN
        if fast_size(length) != self._size:
            self._prepare_room(fast_size(length))
        if not self._from_s <= times_s[0] <= times_s[-1] <= self._until_s:
            self._prepare_targets(times_s[0], max(times_s[-1] - times_s[0], _HELD_S))
        steps = (times_s - self._from_s) / _PHASE_STEP_S
        turns = [np.interp(steps, np.arange(len(each.phasors)), each.phasors) for each in self._targets]
        with outside_turn():
            spectra = dft(frames, self._size)
            if rx_fraction:
                spectra *= _ramp(self._size, -rx_fraction)
            heard = np.einsum("rtn,ftn->frn", self._static, spectra)
            for target, turn in zip(self._targets, turns, strict=True):
                beam = np.einsum("tn,ftn->fn", target.sending, spectra) * turn.astype(np.complex64)[:, None]
                heard += target.hearing * beam[:, None]
            return dft(heard, inverse=True)[..., :length]


@lru_cache(maxsize=16)
def _ramp(size: int, delay_samples: float) -> Array:
    """`delay_ramp`, quicker and in single precision."""
    return fft.ifftshift(phasor(-delay_samples / size, size, -size // 2)).astype(np.complex64)
