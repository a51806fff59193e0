"""How the velocities at one range change with time."""

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.integration import frame_sums
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.radar.moving.clutter import static_channel, without_static
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

_MOSTLY_PHASE = 6.0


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
        self._config, self.length = config, checks.whole("the spectrogram's length", length, 4, 1 << 14)
        self._period = checks.whole("period_samples", period_samples or config.frame_length, config.frame_length)
        self.hop = self.length // 4
        self.look_at(range_m, angle_deg)
        self._window = taper("hann", self.length)
        self._cross = np.zeros((self.length, config.num_carriers, 1, config.num_antennas), complex)
        self._gram = np.zeros((self.length, config.num_carriers, config.num_antennas, config.num_antennas), complex)
        self._origin: int | None = None
        self._slots = 0

    def look_at(self, range_m: float, angle_deg: float) -> None:
        """Watch another place from now on.

        Args:
            range_m: Its range.
            angle_deg: Its angle from broadside.
        """
        config, angle_deg = self._config, checks.real("angle_deg", angle_deg, -90, 90)
        delay = checks.real("range_m", range_m, 0, config.num_carriers * config.range_bin_m) / config.range_bin_m
        self._rx_weights = config.rx_array.steering(angle_deg)
        tx_weights = config.tx_array.steering(angle_deg)
        self._weights = np.outer(delay_ramp(config.num_carriers, -delay), tx_weights)

    @property
    def velocities_mps(self) -> Array:
        period_s = self._period / self._config.sample_rate_hz
        return fft.fftshift(fft.fftfreq(self.length, period_s)) * self._config.wavelength_m / 2

    @property
    def column_period_s(self) -> float:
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
        self._origin = time_samples if self._origin is None else self._origin
        slot = round((time_samples - self._origin) / self._period)
        self._slots = max(self._slots, slot - self.length)
        columns = []
        while self._slots <= slot:
            place, present = self._slots % self.length, self._slots == slot and np.isfinite(rx).all()
            sums = frame_sums(self._config, tx, (self._rx_weights @ rx)[None]) if present else (0, 0)
            self._cross[place], self._gram[place] = sums
            self._slots += 1
            if self._slots >= self.length and self._slots % self.hop == 0:
                columns.append(self._column())
        return columns

    def _column(self) -> Array:
        moving, static = without_static(self._cross, self._gram), static_channel(self._cross, self._gram)
        # Each burst's common phase, from the static echoes, if they are strong and the radio's phase noise shows.
        echoes = static @ self._gram
        matched, energies = ((each * static.conj()).sum(axis=(1, 2, 3)) for each in (moving, echoes))
        changes = matched / np.maximum(energies.real, 1e-300)
        if np.var(changes.imag) > _MOSTLY_PHASE * np.var(changes.real):
            moving = moving - changes[:, None, None, None] * echoes
        series = (moving[:, :, 0] * self._weights).sum(axis=(1, 2))
        return squared_magnitude(fft.fftshift(fft.ifft(np.roll(series, -self._slots) * self._window)))
