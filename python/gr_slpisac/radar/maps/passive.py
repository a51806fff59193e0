"""Sensing at a user, from its channel estimates: what moves, by its delay and Doppler shift.

The user's clock and oscillator, and a Wi-Fi card's gain, change from one estimate to the next. So each is referred
to the paths that stand still, and delays count from the strongest of those, which is taken for the direct path.
"""

from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.radar.maps.csi_reference import fft_size, referred_to_static
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, taper
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS

# Twice the 4 bins of a Hann window's main lobe, so that there are Doppler shifts outside the static paths' own.
LEAST_SNAPSHOTS = 8
# One such main lobe, in delay.
_LEAST_TONES = 4
# A room is only a few delay bins deep, so each gets several columns.
_DELAY_OVERSAMPLING = 4
# The map reaches this share of a symbol, which is the usual cyclic prefix.
_DELAY_REACH = 0.25


@dataclass(frozen=True, eq=False)
class DelayDoppler:
    """A map of what moves.

    Attributes:
        power: (Doppler shifts, delays), relative to the static paths. Delays start at the direct path's. Doppler
            shifts rise with the row, and have zero in the middle. A path that gets shorter has a positive one.
        delay_step_s: From column to column.
        doppler_step_hz: From row to row.
    """

    power: Array
    delay_step_s: float
    doppler_step_hz: float

    @property
    def delays_s(self) -> Array:
        return self.delay_step_s * np.arange(self.power.shape[1])

    @property
    def dopplers_hz(self) -> Array:
        return self.doppler_step_hz * (np.arange(len(self.power)) - len(self.power) // 2)

    def as_map(self, carrier_hz: float) -> RangeDopplerMap:
        """By each path's extra length, and the rate at which it grows."""
        by_growth = self.power[::-1]
        if len(by_growth) % 2 == 0:
            # Reversing an even number of rows has moved zero off the middle.
            by_growth = np.roll(by_growth, 1, axis=0)
        length_step_m = SPEED_OF_LIGHT_MPS * self.delay_step_s
        growth_step_mps = SPEED_OF_LIGHT_MPS * self.doppler_step_hz / carrier_hz
        return RangeDopplerMap(by_growth.copy(), length_step_m, growth_step_mps)


class PassiveRadar:
    """Delay-Doppler sensing from a receiver's CSI.

    Args:
        tones: (tones,), each estimate's subcarriers, counted from DC.
        spacing_hz: The subcarrier spacing.
    """

    def __init__(self, tones: Array, spacing_hz: float) -> None:
        self._tones = np.asarray(tones)
        self._spacing_hz = checks.real("the subcarrier spacing", spacing_hz, positive=True)
        if len(self._tones) < _LEAST_TONES:
            raise InputError(f"sensing needs a channel of {_LEAST_TONES} tones or more, not {len(self._tones)}")
        across_band = taper("hann", int(np.ptp(self._tones)) + 1)
        self._tone_window = across_band[self._tones - self._tones.min()]

    def referred(self, channel: Array) -> Array:
        """The CSI with each snapshot's own gain, phase and timing taken out, in the same shape.

        Args:
            channel: (snapshots, tones, paths).
        """
        return referred_to_static(channel, self._tones, self._tone_window)

    def delay_doppler(self, channel: Array, times_s: Array) -> DelayDoppler:
        """The map of what moves. Paths are added in power.

        Args:
            channel: (snapshots, tones, paths) CSI.
            times_s: (snapshots,) rising times, which need not be even.

        Returns:
            A map whose power is (Doppler shifts, delays), relative to the static paths.
        """
        count = len(channel)
        # A long gap would fold the shifts onto each other, so the step follows the usual spacing.
        step_s = float(np.median(np.diff(times_s))) if count >= LEAST_SNAPSHOTS else 0.0
        if not step_s > 0:
            raise InputError(f"sensing needs {LEAST_SNAPSHOTS} estimates or more, at different times")
        limits.check_size("a window of estimates, squared,", count**2)

        window = _time_window(times_s, step_s)
        referred = self.referred(channel)
        static = np.tensordot(window, referred, 1)
        moving = (referred - static) * window[:, None, None]

        columns_per_symbol = _DELAY_OVERSAMPLING * fft_size(self._tones)
        delays_symbols = np.arange(int(_DELAY_REACH * columns_per_symbol)) / columns_per_symbol
        delay_filters = np.exp(2j * np.pi * np.outer(delays_symbols, self._tones))
        # (snapshots, delays, paths)
        profiles = (delay_filters * self._tone_window / self._tone_window.sum()) @ moving

        # No FFT will do, since the times are uneven.
        span_s = count * step_s
        dopplers_hz = (np.arange(count) - count // 2) / span_s
        doppler_filters = np.exp(-2j * np.pi * np.outer(dopplers_hz, times_s - times_s[0]))
        power = squared_magnitude(np.tensordot(doppler_filters, profiles, 1)).mean(axis=2)
        return DelayDoppler(power, delay_step_s=delays_symbols[1] / self._spacing_hz, doppler_step_hz=1 / span_s)


def _time_window(times_s: Array, step_s: float) -> Array:
    """(snapshots,): a Hann window at uneven times, which sums to 1. Its zeros lie half a step beyond the ends."""
    window = np.sin(np.pi * (times_s - times_s[0] + step_s / 2) / (np.ptp(times_s) + step_s)) ** 2
    return window / window.sum()
