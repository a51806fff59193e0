"""Following a user's oscillator and sample clock by a frame's three pilots.

They are the preamble's second symbol, the pilot before the payload, and the pilot after it.
"""

import cmath

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.link.phy.sounding import phase_line
from gr_slpisac.waveform import FrameConfig

# An oscillator wanders, so its CFO is averaged only briefly.
_CFO_MEMORY_FRAMES = 8
# A clock offset is steady, and one frame shows little of it.
_CLOCK_MEMORY_FRAMES = 64
# An estimate agrees with the average if they part by less than this many cycles over the sounding: 18 degrees.
_AGREEING_CYCLES = 0.05


class PilotTracker:
    """`symbols` holds the three pilots' indices among a frame's OFDM symbols.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._tones = config.carrier_indices[config.active]
        self._all_symbols = np.arange(config.frame_length // config.symbol_length)
        first = 1
        second = 2 + config.num_antennas
        last = len(self._all_symbols) - 1
        self.symbols = np.array([first, second, last])
        self._first_to_second_samples = (second - first) * config.symbol_length
        self._first_to_last_symbols = last - first

        self._cycles_per_sample = 0.0
        self._cfo_frames = 0
        self._last_agreed = False
        # In radians for each subcarrier and OFDM symbol: a clock offset moves the timing a little in each.
        self._slope_per_symbol = 0.0
        self._clock_frames = 0

    @property
    def clock_offset_ppm(self) -> float:
        config = self._config
        return float(-self._slope_per_symbol * config.num_carriers / (2e-6 * np.pi * config.symbol_length))

    def refine_cfo(self, rough_cycles_per_sample: float, pilots: Array) -> float:
        """The CFO in cycles per sample: the preamble's, refined over the sounding, and averaged while it agrees.

        Args:
            rough_cycles_per_sample: The preamble's estimate.
            pilots: (3, carriers), with that estimate taken out.
        """
        span = self._first_to_second_samples
        estimate = rough_cycles_per_sample + cmath.phase(np.vdot(pilots[0], pilots[1])) / (2 * np.pi * span)
        agrees = self._cfo_frames > 0 and abs(estimate - self._cycles_per_sample) * span < _AGREEING_CYCLES
        # One frame that disagrees may have been hit, and does not wipe the memory.
        is_outlier = self._last_agreed and not agrees
        self._last_agreed = agrees
        if is_outlier:
            return estimate
        self._cfo_frames = min(self._cfo_frames + 1, _CFO_MEMORY_FRAMES) if agrees else 1
        self._cycles_per_sample += (estimate - self._cycles_per_sample) / self._cfo_frames
        return self._cycles_per_sample

    def remove_clock_drift(self, spectra: Array) -> None:
        """Learn the sample clock's offset from (OFDM symbols, active subcarriers), and take it out in place."""
        first, second, last = spectra.take(self.symbols, axis=0)
        # A frame that was cut short has lost its last pilot.
        has_last_pilot = abs(np.vdot(first, last)) > abs(np.vdot(first, second)) / 2
        if has_last_pilot:
            _, slope = phase_line(self._tones, last * first.conj())
            slope_per_symbol = slope / self._first_to_last_symbols
            self._clock_frames = min(self._clock_frames + 1, _CLOCK_MEMORY_FRAMES)
            self._slope_per_symbol += (slope_per_symbol - self._slope_per_symbol) / self._clock_frames
        # A running product is faster than an exponential for each symbol.
        step = np.exp(-1j * self._slope_per_symbol * self._tones)
        spectra[1:] *= step[None].repeat(len(spectra) - 1, axis=0).cumprod(axis=0)

    def remove_phase_drift(self, spectra: Array) -> float:
        """Take the rest of the CFO and slow phase noise out of (OFDM symbols, active subcarriers), in place.

        The phase follows straight lines between the pilots.

        Returns:
            The CFO that was left, in cycles per sample.
        """
        first, second, last = spectra.take(self.symbols, axis=0)
        second_rad = cmath.phase(np.vdot(first, second))
        last_rad = second_rad + cmath.phase(np.vdot(second, last))
        phases = np.interp(self._all_symbols, self.symbols, [0, second_rad, last_rad])
        spectra *= np.exp(-1j * phases)[:, None]
        return last_rad / (2 * np.pi * self._first_to_last_symbols * self._config.symbol_length)

    def noise_by_tone(self, spectra: Array) -> Array:
        """(active subcarriers,): the sample variance of the three pilots, once the drifts are out."""
        pilots = spectra.take(self.symbols, axis=0)
        return squared_magnitude(pilots - pilots.sum(axis=0) / 3).sum(axis=0) / 2
