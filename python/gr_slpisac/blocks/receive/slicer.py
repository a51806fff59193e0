"""The PSK Slicer block."""

from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import MODULATION_TAGS, to_message, with_modulation_tag
from gr_slpisac.errors import InputError
from gr_slpisac.radar import spectra
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.constellation import Constellation


class PskSlicer(FrameBlock):
    """Demodulates PSK or QAM frames for users who are perfectly synchronised, and counts their symbol errors.

    - Stream inputs: each user's received stream; then, optionally, each user's sent symbols.
    - Stream outputs: each user's point indices (int16); then, optionally, each user's received points, scaled to a gain
      of 1.
    - Message output: `errors`, the counts so far, if the sent symbols are connected.

    A QAM user estimates its gain from each frame. The modulation follows the tags on the sent symbols, or
    `set_modulation`.

    Args:
        config: The frame configuration. None is the paper's.
    """

    def __init__(self, config: FrameConfig | None = None) -> None:
        config = frame_config(config)
        users, symbols = config.num_users, config.symbols_per_frame
        inputs = [Port(config.frame_length)] * users + [Port(symbols)] * users
        outputs = [Port(symbols, dtype=np.int16)] * users + [Port(symbols)] * users
        super().__init__("PSK Slicer", inputs, outputs, optional_inputs=users, optional_outputs=users)
        self._config = self._untagged = config
        self._errors_port = self.add_message_output("errors")
        self.on_reset()

    def on_reset(self) -> None:
        self._config, users = self._untagged, self._config.num_users
        self.errors, self.symbols = np.zeros(users, int), 0
        # (users, symbols) of the newest frame, as received.
        self.latest_points = np.zeros((users, 0), np.complex64)

    @property
    def symbol_error_rate(self) -> float:
        """The SER so far, averaged over the users; NaN until symbols have been compared."""
        return float(self.errors.mean() / self.symbols) if self.symbols else float("nan")

    @keeps_old_value
    def set_modulation(self, psk_order: Any = 4, qam_order: Any = 0) -> None:
        """Change the constellations to decide on. A bad value warns, and the old one holds.

        Args:
            psk_order: Points of the PSK constellation: one for all users, or (users,).
            qam_order: 16, 64 or 256, and 0 for PSK: one for all users, or (users,).
        """
        self._config = self._untagged = self._config.with_modulation(psk_order, qam_order)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        users = self._config.num_users
        if len(inputs) not in (users, 2 * users):
            raise InputError("connect the sent symbols of every user, or of none")
        for port, key, value in self.opening_tags(range(users, len(inputs)), MODULATION_TAGS):
            with self.tolerating("the old value is kept"):
                self._config = with_modulation_tag(self._config, port - users, key, value)
        config, count = self._config, self.batch_count
        points = spectra(config, np.stack(inputs[:users])[:, :count])
        points = (points if config.active.all() else points[..., config.active]).reshape(users, count, -1)
        self.latest_points = points[:, -1].copy()
        gives_points = self.connected_outputs > users
        for kind, own in zip(config.constellations, points, strict=True):
            if kind.qam_order or gives_points:
                own /= np.array([kind.estimate_gain(frame) for frame in own], np.float32)[:, None] + np.float32(1e-30)
        decisions = [kind.nearest_index(own) for kind, own in zip(config.constellations, points, strict=True)]
        if len(inputs) > users:
            pairs = zip(config.constellations, points, inputs[users:], strict=True)
            self.errors = self.errors + [_count_errors(kind, own, sent[:count]) for kind, own, sent in pairs]
            self.symbols += count * config.symbols_per_frame
            if self.has_subscribers(self._errors_port):
                counts = {"symbols": self.symbols, "errors": self.errors, "symbol_error_rate": self.symbol_error_rate}
                self.message_port_pub(self._errors_port, to_message(counts))
        return [*decisions, *(points if gives_points else ())]


def _count_errors(kind: Constellation, received: Array, sent: Array) -> int:
    """In (frames, symbols). The sent points may be of any scale, and PSK of any rotation, as gr-digital's are."""
    if kind.qam_order:
        wanted = kind.nearest_index(np.stack([kind.at_unit_scale(frame) for frame in sent]))
        return int(np.count_nonzero(kind.nearest_index(received) != wanted))
    apart_rad = np.abs(np.angle(received * sent.conj()))
    return int(np.count_nonzero(~(apart_rad < kind.half_angle_rad) | (received == 0)))
