"""What befalls single bursts on their way back: another transmitter, and slips in the receiver's timing."""

import math
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.sim.hardware import Hardware
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.waveform import AntennaArray
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst

# The other transmitter stands anywhere within this of broadside.
_WIDEST_DEG = 70.0


class Mishap(NamedTuple):
    """How late one burst's echo seems, and the (rx antennas,) amplitudes of its interference over the noise, if any."""

    slip_samples: float = 0.0
    interference: Array | None = None


class Mishaps:
    """Draws each burst's mishap, and applies it.

    Args:
        hardware: Gives their rates and sizes.
        array: The receive array.
        seed: The seed of the random draws.

    Attributes:
        interfered_bursts: For a rehearsal, the numbers of bursts that are hit in any case.
        slips_from_burst: Likewise, the burst from which on the receiver has slipped for good, or None.
    """

    def __init__(self, hardware: Hardware, array: AntennaArray, seed: int) -> None:
        self._hardware = hardware
        self._array = array
        self._rng = generator(seed, "mishaps")
        self._interference_rng = generator(seed, "interference")
        self.interfered_bursts: set[int] = set()
        self.slips_from_burst: int | None = None

    def draw(self, number: int) -> Mishap:
        """That of the next burst, which has this number in its run."""
        hardware = self._hardware
        slip_chance, interference_chance, place = self._rng.random(3)
        has_slipped = self.slips_from_burst is not None and number >= self.slips_from_burst
        num_slips = int(has_slipped) + int(slip_chance < hardware.slip_probability)
        interference = None
        if number in self.interfered_bursts or interference_chance < hardware.interference_probability:
            steering = self._array.steering((2 * place - 1) * _WIDEST_DEG)
            interference = 10 ** (hardware.interference_db / 20) * steering.conj()
        return Mishap(num_slips * hardware.slip_samples, interference)

    def apply(self, mishap: Mishap, start: int, echo: Array, noise_power: float) -> tuple[int, Array]:
        """An echo's new start, and its (rx antennas, samples), at a receiver with this much noise."""
        whole, fraction = divmod(mishap.slip_samples, 1)
        start += int(whole)
        if fraction:
            start -= DELAY_MARGIN
            echo = delay_burst(echo, fraction)
        if mishap.interference is not None:
            signal = math.sqrt(noise_power) * complex_noise(self._interference_rng, echo.shape[1:])
            echo = echo + np.outer(mishap.interference, signal).astype(echo.dtype)
        return start, echo
