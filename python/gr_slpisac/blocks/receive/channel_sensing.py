"""The Channel Sensing block."""

from collections import deque
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers, to_db
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.messages import fields_of, map_message, to_pdu, vector_of
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.transmit.link_transmitter import link_config
from gr_slpisac.radar.maps.passive import LEAST_SNAPSHOTS, PassiveRadar
from gr_slpisac.waveform import FrameConfig


class ChannelSensing(Block):
    """What moves around a user, from the CSI of its User Receiver.

    - Message input: `channel`, the User Receiver's PDUs of (active subcarriers, antennas).
    - Message outputs: `map`, by each path's extra length and its rate of growth; then `spectrum`, a column of the
      spectrogram, in dB against the static paths.

    Args:
        config: The frame configuration, in the link layout. None is the paper's frame in that layout.
        length: The latest channel estimates in a map, from 8 to 4096. Once there are so many, both outputs come after
            every quarter of that.
    """

    def __init__(self, config: FrameConfig | None = None, length: int = 64) -> None:
        super().__init__("Channel Sensing")
        self._config = config = link_config(config)
        self._length = checks.whole("length", length, LEAST_SNAPSHOTS, 4096)
        self._radar = PassiveRadar(config.carrier_indices[config.active], config.sample_rate_hz / config.num_carriers)
        self._map_port, self._spectrum_port = map(self.add_message_output, ("map", "spectrum"))
        self.on_message("channel", self._add, self._estimate_of)
        self.on_reset()

    def on_reset(self) -> None:
        self._estimates: deque[tuple[float, Array]] = deque(maxlen=self._length)
        self._count = 0

    def _estimate_of(self, message: Any) -> tuple[float, Array]:
        channel = finite_numbers("channel", vector_of(message, "channel")).reshape(
            self._config.num_active, self._config.num_antennas
        )
        return checks.real("time_s", fields_of(pmt.car(message), "channel", "time_s")["time_s"]), channel

    def _add(self, estimate: tuple[float, Array]) -> None:
        if self._estimates and estimate[0] <= self._estimates[-1][0]:
            self._estimates.clear()
        self._estimates.append(estimate)
        self._count += 1
        if len(self._estimates) < self._length or self._count % (self._length // 4):
            return
        times_s, channel = map(np.array, zip(*self._estimates, strict=True))
        radar_map = self._radar.delay_doppler(channel, times_s).as_map(self._config.carrier_hz)
        axis = {
            "first_velocity_mps": radar_map.velocities_mps[0],
            "velocity_bin_mps": radar_map.velocity_bin_mps,
            "column_period_s": float(np.median(np.diff(times_s))) * (self._length // 4),
        }
        self.message_port_pub(self._map_port, map_message(radar_map))
        self.message_port_pub(self._spectrum_port, to_pdu(axis, to_db(radar_map.power.max(axis=1))))
