"""The Channel Sensing block."""

import math
import warnings
from collections import deque
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers, to_db
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.messages import fields_of, map_message, to_pdu, vector_of
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.transmit.link_transmitter import link_config
from gr_slpisac.radar import RangeDopplerMap
from gr_slpisac.radar.maps.packet_times import LEAST_SNAPSHOTS, DopplerGrid, can_be_mapped, stretches
from gr_slpisac.radar.maps.passive import PassiveRadar
from gr_slpisac.waveform import FrameConfig

# A pause is drawn no longer than this, so that its columns fit in a display's queue.
_MOST_COLUMNS_AT_ONCE = 100
# Packets that come at random change a map's pace by less than this factor.
_PACE_CHANGE = 2.0


class ChannelSensing(Block):
    """What moves around a user, from the CSI of its User Receiver.

    - Message input: `channel`, the User Receiver's PDUs of (active subcarriers, antennas).
    - Message outputs: `map`, by each path's extra length and its rate of growth; then `spectrum`, a column of the
      spectrogram, in dB against the static paths.

    Args:
        config: The frame configuration, in the link layout. None is the paper's frame in that layout.
        length: The latest channel estimates in a map, from 8 to 4096. Once there are so many, a map comes after every
            quarter of that. Columns are evenly spaced in time, so uneven estimates give a map more or fewer than one.
    """

    def __init__(self, config: FrameConfig | None = None, length: int = 64) -> None:
        super().__init__("Channel Sensing")
        self._config = config = link_config(config)
        self._length = checks.whole("length", length, LEAST_SNAPSHOTS, 4096)
        self._hop = self._length // 4
        self._radar = PassiveRadar(config.carrier_indices[config.active], config.sample_rate_hz / config.num_carriers)
        self._map_port, self._spectrum_port = map(self.add_message_output, ("map", "spectrum"))
        self.on_message("channel", self._add, self._estimate_of)
        self.on_reset()

    def on_reset(self) -> None:
        self._count = 0
        self._has_warned = False
        self._forget()

    def _forget(self) -> None:
        self._estimates: deque[tuple[float, Array]] = deque(maxlen=self._length)
        self._grid: DopplerGrid | None = None
        self._last_column_s: float | None = None

    def _estimate_of(self, message: Any) -> tuple[float, Array]:
        channel = finite_numbers("channel", vector_of(message, "channel")).reshape(
            self._config.num_active, self._config.num_antennas
        )
        return checks.real("time_s", fields_of(pmt.car(message), "channel", "time_s")["time_s"]), channel

    def _add(self, estimate: tuple[float, Array]) -> None:
        # An estimate may come a little late. One that lies further back is from a clock that has started again.
        if self._estimates and estimate[0] < self._estimates[-min(self._hop + 1, len(self._estimates))][0]:
            self._forget()
        self._estimates.append(estimate)
        self._count += 1
        if len(self._estimates) == self._length and self._count % self._hop == 0:
            self._publish()

    def _publish(self) -> None:
        times_s, channel = map(np.array, zip(*sorted(self._estimates, key=lambda each: each[0]), strict=True))
        # What came before a pause is not what moves now.
        latest = stretches(times_s)[-1]
        times_s = times_s[latest]
        if not can_be_mapped(times_s):
            return
        self._grid = _steady_grid(self._grid, times_s, self._length)
        found = self._radar.delay_doppler(channel[latest], times_s, self._grid)
        if found.aliases_hz and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self.name()}: the estimates' times make Doppler shifts {found.alias_step_hz:.0f} Hz apart look "
                "alike; where noise hides the difference, the slowest is shown",
                stacklevel=1,
            )
        radar_map = found.as_map(self._config.carrier_hz)
        self.message_port_pub(self._map_port, map_message(radar_map))
        self._publish_columns(radar_map, times_s, self._grid.duration_s * self._hop / self._length)

    def _publish_columns(self, radar_map: RangeDopplerMap, times_s: Array, period_s: float) -> None:
        """One for each period since the last. Those within a pause have the map's lowest level."""
        last_s = times_s[-1] - period_s if self._last_column_s is None else self._last_column_s
        num_due = max(round((times_s[-1] - last_s) / period_s), 0)
        self._last_column_s = last_s + num_due * period_s
        column_db = to_db(radar_map.power.max(axis=1))
        empty_db = np.full_like(column_db, column_db.min())
        axis = {
            "first_velocity_mps": radar_map.velocities_mps[0],
            "velocity_bin_mps": radar_map.velocity_bin_mps,
            "column_period_s": period_s,
        }
        num_measured = math.ceil(np.ptp(times_s) / period_s)
        for age in reversed(range(min(num_due, _MOST_COLUMNS_AT_ONCE))):
            self.message_port_pub(self._spectrum_port, to_pdu(axis, column_db if age < num_measured else empty_db))


def _steady_grid(held: DopplerGrid | None, times_s: Array, length: int) -> DopplerGrid:
    """A spectrogram has one axis for all its columns, so the grid changes only when the estimates' pace does."""
    own = DopplerGrid.for_times(times_s)
    # A short stretch after a pause gets the rows that it will have once it is whole.
    own = DopplerGrid(own.rows // len(times_s) * length, own.step_s)
    if held is None or own.is_even(times_s):
        return own
    duration_s = length * np.diff(times_s).mean()
    ratios = (own.step_s / held.step_s, duration_s / held.duration_s)
    return held if all(1 / _PACE_CHANGE < ratio < _PACE_CHANGE for ratio in ratios) else own
