"""The PSK Slicer block."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import to_message
from gr_slpisac.errors import InputError
from gr_slpisac.radar import spectra
from gr_slpisac.waveform import FrameConfig, nearest_psk_index


class PskSlicer(FrameBlock):
    """Demodulates frames for users who are perfectly synchronised, and counts their symbol errors.

    Inputs: each user's received stream; then, optionally, each user's sent symbols. Outputs: each user's
    point indices; then, optionally, each user's received points, scaled to a mean modulus of 1.
    """

    def __init__(self, config: FrameConfig | None = None) -> None:
        config = frame_config(config)
        users, symbols = config.num_users, config.symbols_per_frame
        inputs = [Port(config.frame_length)] * users + [Port(symbols)] * users
        outputs = [Port(symbols, dtype=np.int16)] * users + [Port(symbols)] * users
        super().__init__("PSK Slicer", inputs, outputs, optional_inputs=users, optional_outputs=users)
        self._config = config
        self._errors_port = self.add_message_output("errors")
        self.on_reset()

    def on_reset(self) -> None:
        users = self._config.num_users
        self.errors, self.symbols = np.zeros(users, int), 0
        # (users, symbols) of the newest frame, as received.
        self.latest_points = np.zeros((users, 0), np.complex64)

    @property
    def symbol_error_rate(self) -> float:
        return float(self.errors.mean() / self.symbols) if self.symbols else float("nan")

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        config, users = self._config, self._config.num_users
        if len(inputs) not in (users, 2 * users):
            raise InputError("connect the sent symbols of every user, or of none")
        points = spectra(config, np.stack(inputs[:users]))
        points = (points if config.active.all() else points[..., config.active]).reshape(users, count, -1)
        decisions = nearest_psk_index(points, config.psk_order)
        self.latest_points = points[:, -1].copy()
        if len(inputs) > users:
            # The sent points may be of any modulus and rotation, as gr-digital's are.
            apart_rad = np.abs(np.angle(points * np.stack(inputs[users:]).conj()))
            self.errors = self.errors + (~(apart_rad < np.pi / config.psk_order) | (points == 0)).sum(axis=(1, 2))
            self.symbols += count * config.symbols_per_frame
            if self.has_subscribers(self._errors_port):
                counts = {"symbols": self.symbols, "errors": self.errors, "symbol_error_rate": self.symbol_error_rate}
                self.message_port_pub(self._errors_port, to_message(counts))
        if self.connected_outputs == users:
            return list(decisions)
        return [*decisions, *(points / (np.abs(points).mean(axis=2, keepdims=True) + np.float32(1e-30)))]
