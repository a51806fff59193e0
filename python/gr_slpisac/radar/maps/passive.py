"""Sensing at a user, from its channel estimates: what moves, by its delay and Doppler shift.

The user's clock and oscillator, and a Wi-Fi card's gain, change from one estimate to the next. So each is referred
to the paths that stand still, and delays count from the strongest of those, which is taken for the direct path.
"""

from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.radar.maps.csi_reference import fft_size, referred_to_static
from gr_slpisac.radar.maps.doppler_spectrum import Spectrum, doppler_spectrum
from gr_slpisac.radar.maps.packet_times import LEAST_SNAPSHOTS, DopplerGrid, can_be_mapped, stretches
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, taper
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS

# A Hann window's main lobe, in delay.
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
        alias_step_hz: Packets in bursts make shifts that lie this far apart look alike. NaN if no two rows do.
        aliases_hz: The other shifts that fit the strongest echo as well. The map shows it at the slowest of all.
    """

    power: Array
    delay_step_s: float
    doppler_step_hz: float
    alias_step_hz: float = np.nan
    aliases_hz: tuple[float, ...] = ()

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
        columns_per_symbol = _DELAY_OVERSAMPLING * fft_size(self._tones)
        self._delays_symbols = np.arange(int(_DELAY_REACH * columns_per_symbol)) / columns_per_symbol
        self._delay_step_s = 1 / columns_per_symbol / self._spacing_hz

    def referred(self, channel: Array) -> Array:
        """The CSI with each snapshot's own gain, phase and timing taken out, and its chains' jumps, in the same shape.

        Args:
            channel: (snapshots, tones, paths), in the order of their times.
        """
        return referred_to_static(channel, self._tones, self._tone_window, np.arange(len(channel))).channel

    def delay_doppler(self, channel: Array, times_s: Array, grid: DopplerGrid | None = None) -> DelayDoppler:
        """The map of what moves. Paths are added in power, and so are the stretches between long pauses.

        Args:
            channel: (snapshots, tones, paths) CSI.
            times_s: (snapshots,) times, which need not be even, different or in order.
            grid: The Doppler shifts, where several maps must share them. By default they follow from the times.

        Returns:
            A map whose power is (Doppler shifts, delays), relative to the static paths.
        """
        channel, times_s = self._in_order(channel, times_s)
        parts = [part for part in stretches(times_s) if can_be_mapped(times_s[part])]
        if not parts:
            raise InputError(f"sensing needs {LEAST_SNAPSHOTS} estimates or more in a row, at different times")
        parts.sort(key=lambda part: part.start - part.stop)
        counts = [part.stop - part.start for part in parts]
        limits.check_size("a window of estimates, squared,", counts[0] ** 2)
        grid = grid or DopplerGrid.for_times(times_s[parts[0]])

        spectra = [self._spectrum(channel[part], times_s[part], grid) for part in parts]
        power = np.average([each.power for each in spectra], axis=0, weights=counts)
        liveliest = max(spectra, key=lambda each: each.power.max())
        return DelayDoppler(power, self._delay_step_s, grid.step_hz, liveliest.alias_step_hz, liveliest.aliases_hz)

    def _in_order(self, channel: Array, times_s: Array) -> tuple[Array, Array]:
        channel = finite_numbers("channel", channel)
        times_s = finite_numbers("times_s", times_s).astype(float)
        if channel.ndim != 3 or channel.shape[:2] != (*times_s.shape, len(self._tones)):
            raise InputError(
                f"the channel has shape {channel.shape}; expected ({times_s.size} snapshots, "
                f"{len(self._tones)} tones, paths)"
            )
        order = np.argsort(times_s, kind="stable")
        return channel[order], times_s[order]

    def _spectrum(self, channel: Array, times_s: Array, grid: DopplerGrid) -> Spectrum:
        referred, is_stray = referred_to_static(channel, self._tones, self._tone_window, times_s)
        if not can_be_mapped(times_s[~is_stray]):
            is_stray = np.zeros_like(is_stray)
        delay_filters = np.exp(2j * np.pi * np.outer(self._delays_symbols, self._tones))
        # (snapshots, delays, paths)
        profiles = (delay_filters * self._tone_window / self._tone_window.sum()) @ referred[~is_stray]
        return doppler_spectrum(profiles, times_s[~is_stray], grid)
