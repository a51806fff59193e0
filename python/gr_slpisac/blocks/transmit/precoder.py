"""The SLP Precoder block."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.blocks.core.base import keeps_old_value, live_parameter
from gr_slpisac.blocks.core.frame_block import Port, frame_config
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import (
    LAST_FRAME,
    MODULATION_TAGS,
    number_from_message,
    numbers_from_message,
    vector_of,
    with_modulation_tag,
)
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.design.user_terms import Modulations
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

# Short enough that the first channel message is not kept waiting.
_WAIT_S = 0.005
# After this long without one, the port is probably not connected.
_PATIENCE_S = 3.0
_USER_TAGS = (*MODULATION_TAGS, "snr_target_db", "noise_power_w")


class SlpPrecoder(PrecodingBlock):
    """Symbol-level precoding: designs a constant-modulus or a peak-limited frame for each frame of symbols.

    - Stream inputs: each user's symbols, at any scale; then, if it is streamed, the CSI: a (carriers, users, antennas)
      vector for each frame.
    - Stream outputs: each antenna's stream; then, optionally, a reference for each look: the signal toward it.
    - Message inputs: `channel`, if the CSI is not streamed; `calibration`, from an Echo Aligner; `look_angle_deg`,
      `snr_target_db`, `illumination_w`, `noise_power_w`, `envelope` and `papr_db`, which change those while it runs.
    - Message output: `report`, for each frame.

    A frame with a NaN among its inputs goes out with no data, and is reported as `bad_input`. A tag on a user's symbols
    changes that user's `psk_order`, `qam_order`, `snr_target_db` or `noise_power_w`, from the frame that it is in. The
    design's arguments are those of `DesignGoal` and `SolverOptions`.

    Args:
        config: The frame configuration. None is the paper's.
        snr_target_db: The SNR in dB that sets the constructive-interference margin: one for all users, or (users,).
        noise_power_w: The noise power at a user, in watts: one for all users, or (users,).
        illumination_w: The least power toward each look, in watts for each OFDM symbol.
        look_angle_deg: The radar's look in degrees from broadside, or (looks,) for several.
        channel_input: "stream", or "message": the CSI then comes to the `channel` port, and the latest holds.
        method: One of `gr_slpisac.design.METHODS`, a Python function of your own, or its name as "module:function".
        isl_db: The normalised ISL in dB at which the solver may stop.
        priority: What holds when margins and ISL conflict: "communication" or "sensing".
        leakage_db: The most power on unused subcarriers, in dB relative to all.
        backend: "native", "numpy" or "auto".
        threads: The solver's threads.
        deadline_s: The most time for each frame, in seconds; results then depend on the machine's speed. None or 0 is
            no limit.
        calibration: A calibration or its file, so that the design allows for the transmit chains' response.
        objective: "margin", the paper's problem, or "error-rate": the lowest expected SER that the radar's needs leave.
        evaluations: The most evaluations for each OFDM symbol, a repeatable bound on work. None or 0 is no limit.
        channel_error_db: The CSI error in dB, which counts as noise: one for all users, or (users,). None adds none.
        zone_m: The reach of a clean zone in metres, in place of a low ISL: no echo from `sector_deg` has sidelobes
            within this distance of it. 0 is no zone.
        sector_deg: The (lowest, highest) angle in degrees from which the zone's echoes come.
        zone_window: The window of the range-Doppler map, which the zone allows for. None is "hann".
        zone_db: With a zone, the sidelobe level in dB at which the solver may stop, in place of `isl_db`.
        scan_deg: Angles in degrees that the last look takes in turn, one in each frame.
        amplifier_peak_db: Scales each frame until its interpolated peak is this many dB above the nominal sample power,
            to compare methods of different PAPR through one amplifier. None does not scale.
        envelope: "constant-modulus", the paper's, or "peak-limited", which limits the interpolated peak instead.
        papr_db: That limit, in dB over the nominal sample power. `math.inf` is none.
    """

    noise_power_w = live_parameter("noise_power_w")

    def __init__(
        self,
        config: FrameConfig | None = None,
        snr_target_db: float | tuple[float, ...] = 10.0,
        noise_power_w: float | tuple[float, ...] = 1e-10,
        illumination_w: float = 8.0,
        look_angle_deg: float | tuple[float, ...] = 10.0,
        channel_input: str = "stream",
        method: Any = "alm-rcg",
        isl_db: float = -60.0,
        priority: str = "communication",
        leakage_db: float = -60.0,
        backend: str = "auto",
        threads: int = 1,
        deadline_s: float | None = None,
        calibration: Calibration | str | None = None,
        *,
        objective: str = "margin",
        evaluations: int | None = None,
        channel_error_db: float | tuple[float, ...] | None = None,
        zone_m: float = 0.0,
        sector_deg: tuple[float, float] = (-90.0, 90.0),
        zone_window: str | None = None,
        zone_db: float = -60.0,
        scan_deg: tuple[float, ...] = (),
        amplifier_peak_db: float | None = None,
        envelope: str = "constant-modulus",
        papr_db: float = 5.0,
    ) -> None:
        config = frame_config(config)
        streamed = checks.one_of("channel_input", channel_input, ("stream", "message")) == "stream"
        inputs = [Port(config.symbols_per_frame)] * config.num_users + [
            Port(1, math.prod(config.channel_shape))
        ] * streamed
        zone = (zone_m, sector_deg, zone_window)
        goal = DesignGoal(
            snr_target_db, noise_power_w, illumination_w, look_angle_deg, channel_error_db, *zone, scan_deg
        )
        options = SolverOptions(
            method=method,
            backend=backend,
            priority=priority,
            isl_db=isl_db,
            leakage_db=leakage_db,
            threads=threads,
            deadline_s=deadline_s or None,
            objective=objective,
            evaluations=evaluations or None,
            zone_db=zone_db,
            amplifier_peak_db=amplifier_peak_db,
            envelope=envelope,
            papr_db=papr_db,
        )
        super().__init__("SLP Precoder", config, inputs, goal, options, calibration)
        self._streamed = streamed
        self._waited_s = 0.0
        self._held: Array | None = None
        self._untagged = config
        decode = functools.partial(numbers_from_message, name="noise_power_w")
        self.on_message("noise_power_w", self.set_noise_power_w, decode, RECENT)
        if not streamed:
            self.on_message("channel", self.set_channel, functools.partial(vector_of, what="channel"), RECENT)

    def on_reset(self) -> None:
        super().on_reset()
        self.config = self._untagged

    def set_noise_power_w(self, noise_power_w: float | Sequence[float]) -> None:
        """Change the users' noise power from the next frame designed. A bad value warns, and the old one holds.

        Args:
            noise_power_w: The noise power at a user, in watts: one for all users, or (users,).
        """
        self._change(noise_power_w=noise_power_w)

    @keeps_old_value
    def _follow_tag(self, user: int, key: str, value: Any) -> None:
        if key in MODULATION_TAGS:
            self.check(config := with_modulation_tag(self.config, user, key, value), self.goal)
            self.config = config
        else:
            values = list(checks.for_each(key, getattr(self.goal, key), self.config.num_users))
            values[user] = number_from_message(value, key)
            self._change(**{key: values})

    @keeps_old_value
    def set_channel(self, channel: Array) -> None:
        """Hold this CSI until the next, as a message does. A bad value warns, and the old one holds.

        Args:
            channel: The complex frequency response, (carriers, users, antennas) or that flattened.
        """
        shape = self.config.channel_shape
        if np.shape(channel) not in (shape, (math.prod(shape),)):
            raise InputError(f"the channel has shape {np.shape(channel)}; expected {shape}, or that flattened")
        used = np.where(self.config.active[:, None, None], np.array(channel, complex).reshape(shape), 0)
        self._held = np.ascontiguousarray(finite_numbers("the channel", used)[None])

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
        users = self.config.num_users
        if self.goal.scan_deg:
            self.cut_batch(1)
        for tag in self.opening_tags(range(users), _USER_TAGS):
            self._follow_tag(*tag)
        config = self.config
        goal = self.goal.at_frame(self.frames_done)
        self.pinned_options = self.options
        count = self.batch_count
        inputs = [frames[:count] for frames in inputs]
        symbols = np.stack(inputs[:users], axis=-1).reshape(count, config.num_symbols, -1, users)
        channel = inputs[users].reshape(count, *config.channel_shape) if self._held is None else self._held
        if config.num_active < config.num_carriers:
            channel = np.where(config.active[:, None, None], channel, 0)
        usable = _is_finite(symbols) & _is_finite(channel)
        served = None
        if not usable.all():
            channel = np.where(usable[:, None, None, None], channel, 0)
            symbols[~usable] = (
                symbols[usable.argmax()] if usable.any() else [each.points[0] for each in config.constellations]
            )
            served = np.repeat(usable[:, None], users, axis=1)
        elif (channel == channel[:1]).all():
            channel = channel[:1]
        modulations = Modulations.of(config.psk_order, config.qam_order, users)
        problem = self.problem(goal, channel, modulations.at_unit_scale(symbols), served)
        designs = self.design(problem)
        for frame in np.flatnonzero(~usable):
            designs.reports[frame] = dataclasses.replace(designs.reports[frame], status="bad_input", margin_ratio=0.0)
            warnings.warn("SLP Precoder: a frame with NaN or infinite input went out with no data", stacklevel=1)
        return self.transmit(problem, designs, bool(self.frame_tags(0, LAST_FRAME)), goal)


def _is_finite(frames: Array) -> Array:
    return np.isfinite(frames.view(frames.real.dtype)).reshape(len(frames), -1).all(axis=1)
