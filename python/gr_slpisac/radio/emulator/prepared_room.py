"""Echoes that cost little: the room and the chains as one linear filter, which is worked out ahead."""

import math

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.fourier import dft, fast_size, phasor
from gr_slpisac.sim import EchoSimulator
from gr_slpisac.turns import outside_turn
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# Targets keep their ranges and angles this long, while their phases move from frame to frame.
_HELD_S, _PHASE_STEP_S = 0.2, 2e-4


class PreparedRoom:
    """It has the chains' responses, leakage, clutter and targets, but no spurs, drift, phase noise or compression.

    Args:
        room: What reflects.
        tx, rx: The chains.
        gain: From a DAC's full scale to an ADC's, but for the chains and the room.
        delay_samples: The fraction of the loop delay.
    """

    def __init__(self, room: EchoSimulator, tx: Chains, rx: Chains, gain: float, delay_samples: float) -> None:
        self._room, self._tx, self._rx, self._gain, self._delay = room, tx, rx, gain, delay_samples
        farthest_m = [room.scene.clutter_range_m[1], *(each.range_m + each.walk_m for each in room.targets)]
        self.reach = min(math.ceil(max(farthest_m) / room.config.range_bin_m), room.config.frame_length)
        self._size, self._from_s, self._until_s = 0, 0.0, -1.0

    def _prepare_room(self, size: int) -> None:
        self._size, self._until_s = size, -1.0
        self._sending = (self._tx.response(size).T * (self._gain / size)).astype(np.complex64)
        self._hearing = (self._rx.response(size).T * delay_ramp(size, self._delay + DELAY_MARGIN)).astype(np.complex64)
        self._static = (self._hearing[:, None] * self._room.static_response(size) * self._sending).astype(np.complex64)

    def _prepare_targets(self, time_s: float, length_s: float) -> None:
        self._from_s, self._until_s, self._targets = time_s, time_s + length_s, []
        times_s = time_s + np.arange(0, length_s + _PHASE_STEP_S, _PHASE_STEP_S)
        for target in self._room.targets:
            delay, toward, back = self._room.point_echo(target, time_s + length_s / 2)
            if delay <= self.reach + 1:
                ramp = fft.ifftshift(phasor(-delay / self._size, self._size, -self._size // 2)).astype(np.complex64)
                sending = self._sending * toward.astype(np.complex64)[:, None] * ramp
                hearing = self._hearing * back.astype(np.complex64)[:, None]
                self._targets.append((sending, hearing, self._room.phasors(target, times_s)))

    def echoes(self, frames: Array, times_s: Array) -> Array:
        """(frames, rx antennas, samples), from `DELAY_MARGIN` early, for (frames, antennas, samples) at these times."""
        total = frames.shape[2] + self.reach + 2 * DELAY_MARGIN
        if (size := fast_size(total)) != self._size:
            self._prepare_room(size)
        if not self._from_s <= times_s[0] <= times_s[-1] <= self._until_s:
            self._prepare_targets(times_s[0], max(times_s[-1] - times_s[0], _HELD_S))
        steps = (times_s - self._from_s) / _PHASE_STEP_S
        turns = [np.interp(steps, np.arange(len(each)), each).astype(np.complex64) for *_, each in self._targets]
        with outside_turn():
            spectra = dft(frames, size)
            heard = np.einsum("rtn,ftn->frn", self._static, spectra)
            for (sending, hearing, _), own in zip(self._targets, turns, strict=True):
                heard += hearing * (np.einsum("tn,ftn->fn", sending, spectra) * own[:, None])[:, None]
            return dft(heard, inverse=True)[..., :total]
