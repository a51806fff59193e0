"""How the velocities at one range change with time."""

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.integration import frame_sums
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.radar.moving.alignment import MOSTLY_PHASE
from gr_slpisac.radar.moving.clutter import static_channel
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp


class MicroDoppler:
    """A spectrogram over frames, of the echo from one range and angle. Static echoes are removed.

    Args:
        config: The frame configuration.
        range_m: The range to watch.
        angle_deg: The angle to watch, from broadside.
        length: The frame periods that each column spans. One is made every quarter of that.
        period_samples: From one frame's start to the next; by default, the frame's length.
    """

    def __init__(
        self, config: FrameConfig, range_m: float, angle_deg: float, length: int = 64, period_samples: int | None = None
    ) -> None:
        self._config = config
        self.length = checks.whole("the spectrogram's length", length, 4, 1 << 14)
        self._period = checks.whole("period_samples", period_samples or config.frame_length, config.frame_length)
        self.hop = self.length // 4
        self.look_at(range_m, angle_deg)
        self._window = taper("hann", self.length)
        # The sums of the last `length` slots, in a ring. The receive antennas are combined into one beam first.
        self._cross = np.zeros((self.length, config.num_carriers, 1, config.num_antennas), complex)
        self._gram = np.zeros((self.length, config.num_carriers, config.num_antennas, config.num_antennas), complex)
        self._origin_samples: int | None = None
        self._next_slot = 0

    def look_at(self, range_m: float, angle_deg: float) -> None:
        """Watch another place from now on.

        Args:
            range_m: Its range.
            angle_deg: Its angle from broadside.
        """
        config = self._config
        angle_deg = checks.real("angle_deg", angle_deg, -90, 90)
        range_m = checks.real("range_m", range_m, 0, config.num_carriers * config.range_bin_m)
        range_filter = delay_ramp(config.num_carriers, -range_m / config.range_bin_m)
        self._rx_weights = config.rx_array.steering(angle_deg)
        # (carriers, antennas)
        self._weights = np.outer(range_filter, config.tx_array.steering(angle_deg))

    @property
    def velocities_mps(self) -> Array:
        """(length,): the range rate of each row of a column, rising."""
        period_s = self._period / self._config.sample_rate_hz
        dopplers_hz = fft.fftshift(fft.fftfreq(self.length, period_s))
        return dopplers_hz * self._config.wavelength_m / 2

    @property
    def column_period_s(self) -> float:
        """From one column to the next."""
        return self.hop * self._period / self._config.sample_rate_hz

    def add(self, tx: Array, rx: Array, time_samples: int) -> list[Array]:
        """Take one frame, and return the columns of power that it completes. Missing frames count as zero.

        Args:
            tx: (antennas, frame_length) samples sent.
            rx: (rx antennas, frame_length) samples heard.
            time_samples: The time of its first sample.

        Returns:
            Columns of (length,) power, at `velocities_mps`.
        """
        if self._origin_samples is None:
            self._origin_samples = time_samples
        slot = round((time_samples - self._origin_samples) / self._period)
        # After a long gap, only the slots that the ring can hold need to be emptied.
        self._next_slot = max(self._next_slot, slot - self.length)
        columns = []
        while self._next_slot <= slot:
            index = self._next_slot % self.length
            if self._next_slot == slot and np.isfinite(rx).all():
                beam = self._rx_weights @ rx
                sums = frame_sums(self._config, tx, beam[None])
                self._cross[index] = sums.cross
                self._gram[index] = sums.gram
            else:
                self._cross[index] = 0
                self._gram[index] = 0
            self._next_slot += 1
            is_full = self._next_slot >= self.length
            if is_full and self._next_slot % self.hop == 0:
                columns.append(self._column())
        return columns

    def _column(self) -> Array:
        at_this_place = (self._moving()[:, :, 0] * self._weights).sum(axis=(1, 2))
        oldest_first = np.roll(at_this_place, -self._next_slot)
        return squared_magnitude(fft.fftshift(fft.ifft(oldest_first * self._window)))

    def _moving(self) -> Array:
        """The ring's sums without the static echoes, and without their phase noise if that shows."""
        static = static_channel(self._cross, self._gram)
        static_echoes = static @ self._gram
        moving = self._cross - static_echoes
        # (slots,): each burst's small change of the static echoes. Its real part is gain, and its imaginary part phase.
        matched = (moving * static.conj()).sum(axis=(1, 2, 3))
        energies = (static_echoes * static.conj()).sum(axis=(1, 2, 3)).real
        changes = matched / np.maximum(energies, TINY)
        if np.var(changes.imag) > MOSTLY_PHASE * np.var(changes.real):
            return moving - changes[:, None, None, None] * static_echoes
        return moving
