"""The SLP Precoder block."""

import dataclasses
import functools
import math
import time
import warnings

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import Port, frame_config
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import LAST_FRAME, vector_of
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import Calibration, FrameConfig, psk_points
from gr_slpisac.waveform.psk import at_unit_modulus

_WAIT_S, _PATIENCE_S = 0.005, 3.0


class SlpPrecoder(PrecodingBlock):
    """Designs a constant-modulus frame for each frame of symbols.

    Inputs: a stream of PSK symbols of any modulus for each user, then the channel: a (carriers, users, antennas) vector
    for each frame. With channel_input="message" that comes to the `channel` port, and the latest holds.
    A frame with a NaN among its inputs goes out with no data, and is reported as bad_input.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        snr_target_db: float = 10.0,
        noise_power_w: float = 1e-10,
        illumination_w: float = 8.0,
        look_angle_deg: float = 10.0,
        channel_input: str = "stream",
        method: str = "alm-rcg",
        isl_db: float = -60.0,
        priority: str = "communication",
        leakage_db: float = -60.0,
        backend: str = "auto",
        threads: int = 1,
        deadline_s: float | None = None,
        calibration: Calibration | str | None = None,
    ) -> None:
        config = frame_config(config)
        streamed = checks.one_of("channel_input", channel_input, ("stream", "message")) == "stream"
        inputs = [Port(config.symbols_per_frame)] * config.num_users + [
            Port(1, math.prod(config.channel_shape))
        ] * streamed
        goal = DesignGoal(snr_target_db, noise_power_w, illumination_w, look_angle_deg)
        options = SolverOptions(method, backend, priority, isl_db, leakage_db, threads, deadline_s or None)
        super().__init__("SLP Precoder", config, inputs, goal, options, calibration)
        self._streamed, self._waited_s = streamed, 0.0
        self._held: Array | None = None
        if not streamed:
            self.on_message("channel", self.set_channel, functools.partial(vector_of, what="channel"), RECENT)

    @keeps_old_value
    def set_channel(self, channel: Array) -> None:
        """Hold a (carriers, users, antennas) channel, as a message does."""
        shape = self.config.channel_shape
        if np.shape(channel) not in (shape, (math.prod(shape),)):
            raise InputError(f"the channel has shape {np.shape(channel)}; expected {shape}, or that flattened")
        used = np.where(self.config.active[:, None, None], np.array(channel, complex).reshape(shape), 0)
        self._held = finite_numbers("the channel", used)[None]

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._streamed or self._held is not None:
            return super().run(inputs, outputs)
        # The scheduler cannot wait for a message, and would call again at once.
        time.sleep(_WAIT_S)
        self._waited_s += _WAIT_S
        if self._waited_s > _PATIENCE_S:
            warnings.warn("SLP Precoder: still waiting for the first message on the channel port", stacklevel=1)
            self._waited_s = -math.inf
        return 0

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        config, users = self.config, self.config.num_users
        symbols = np.stack(inputs[:users], axis=-1).reshape(count, config.num_symbols, -1, users)
        channel = inputs[users].reshape(count, *config.channel_shape) if self._held is None else self._held
        if config.num_active < config.num_carriers:
            channel = np.where(config.active[:, None, None], channel, 0)
        usable = _is_finite(symbols) & _is_finite(channel)
        symbols, served = at_unit_modulus(symbols), None
        if not usable.all():
            channel = np.where(usable[:, None, None, None], channel, 0)
            symbols[~usable] = symbols[usable.argmax()] if usable.any() else psk_points(config.psk_order)[0]
            served = np.repeat(usable[:, None], users, axis=1)
        elif (channel == channel[:1]).all():
            channel = channel[:1]
        problem = self.problem(self.goal, channel, symbols, served)
        designs = self.design(problem)
        for frame in np.flatnonzero(~usable):
            designs.reports[frame] = dataclasses.replace(designs.reports[frame], status="bad_input", margin_ratio=0.0)
            warnings.warn("SLP Precoder: a frame with NaN or infinite input went out with no data", stacklevel=1)
        return self.transmit(problem, designs, is_last=bool(self.frame_tags(0, LAST_FRAME)))


def _is_finite(frames: Array) -> Array:
    return np.isfinite(frames.view(frames.real.dtype)).reshape(len(frames), -1).all(axis=1)
