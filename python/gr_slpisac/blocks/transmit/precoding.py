"""What the blocks that design frames have in common."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value, live_parameter
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import FRAME_START, LAST_FRAME, LOOK_ANGLE, number_from_message, to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.design import DesignGoal, Designs, Problem, SolverOptions, design_frames
from gr_slpisac.design.problem import check_illumination
from gr_slpisac.design.solver import make_task
from gr_slpisac.design.totals import Totals
from gr_slpisac.waveform import Calibration, FrameConfig, assemble_frames
from gr_slpisac.waveform.calibration import calibration_for

_LIVE = ("look_angle_deg", "snr_target_db", "illumination_w")


class PrecodingBlock(FrameBlock):
    """Outputs: a stream for each antenna, then the reference, which is the signal toward the look angle.

    `totals` sums up the reports. Look angle, SNR target and illumination can be set while it runs: by
    method, by assignment, or by a message to the port of that name. A bad value warns, and the old one holds.
    """

    look_angle_deg = live_parameter("look_angle_deg")
    snr_target_db = live_parameter("snr_target_db")
    illumination_w = live_parameter("illumination_w")

    def __init__(
        self,
        name: str,
        config: FrameConfig,
        inputs: Sequence[Port],
        goal: DesignGoal,
        options: SolverOptions,
        calibration: Calibration | str | None,
        **batching: int,
    ) -> None:
        outputs = [Port(config.frame_length)] * (config.num_antennas + 1)
        super().__init__(name, inputs, outputs, optional_outputs=1, **batching)
        check_illumination(goal.illumination_w, config.num_antennas, config.tx_power_w)
        self.config, self.goal, self.options = config, goal, options
        self.totals = Totals()
        loaded = calibration_for(config, calibration)
        self._tx_response = loaded.tx.response(config.num_carriers) if loaded else None
        self._goal_lock = threading.Lock()
        self._report_port = self.add_message_output("report")
        for parameter in _LIVE:
            decode = functools.partial(number_from_message, name=parameter)
            self.on_message(parameter, getattr(self, f"set_{parameter}"), decode, RECENT)
        # A missing kernel is reported now, and not in the middle of a stream.
        make_task(
            self.problem(goal, np.ones(config.channel_shape), np.ones((1, 1, config.num_active, config.num_users))),
            options,
        )

    def on_reset(self) -> None:
        self.totals = Totals()

    def get_live(self, name: str) -> float:
        return getattr(self.goal, name)

    @keeps_old_value
    def _change(self, **changes: float) -> None:
        with self._goal_lock:
            goal = dataclasses.replace(self.goal, **changes)
            check_illumination(goal.illumination_w, self.config.num_antennas, self.config.tx_power_w)
            self.goal = goal

    def set_look_angle_deg(self, look_angle_deg: float) -> None:
        self._change(look_angle_deg=look_angle_deg)

    def set_snr_target_db(self, snr_target_db: float) -> None:
        self._change(snr_target_db=snr_target_db)

    def set_illumination_w(self, illumination_w: float) -> None:
        self._change(illumination_w=illumination_w)

    def problem(self, goal: DesignGoal, channel: Array, symbols: Array, served: Array | None = None) -> Problem:
        """`symbols` is (frames, symbols, active subcarriers, users)."""
        config = self.config
        if config.num_active < config.num_carriers:
            symbols = symbols[:, :, np.maximum(np.cumsum(config.active) - 1, 0)]
        return Problem.for_frames(config, goal, channel, symbols, served=served, tx_response=self._tx_response)

    def design(self, problem: Problem) -> Designs:
        return design_frames(problem, self.options, self.stopping)

    def transmit(self, problem: Problem, designs: Designs, is_last: bool, **more_fields: Any) -> list[Array]:
        """Report and tag the frames, and return the output streams."""
        config, count = self.config, len(designs.reports)
        self.totals.add(designs.reports)
        if self.has_subscribers(self._report_port):
            common = {"look_angle_deg": problem.target_angle_deg, "snr_target_db": problem.snr_target_db, **more_fields}
            for frame, report in enumerate(designs.reports, self.frames_done):
                self.message_port_pub(self._report_port, to_message({"frame": frame, **vars(report), **common}))
        indices = {frame: pmt.from_uint64(self.frames_done + frame) for frame in range(count)}
        self.tag_frames(range(config.num_antennas + 1), FRAME_START, indices)
        self.tag_frames([config.num_antennas], LOOK_ANGLE, {0: pmt.from_double(problem.target_angle_deg)})
        if is_last:
            self.tag_frames([0], LAST_FRAME, {count - 1: pmt.PMT_T})

        samples = designs.samples.astype(np.complex64, copy=False)
        samples *= 1 / config.radiated_scale
        streams = list(assemble_frames(config, samples))
        if self.connected_outputs > config.num_antennas:
            # Chains' delays cannot be shown in one beam; their gains and phases, as at DC, can.
            weights = problem.look_row[0].astype(np.complex64)
            streams.append(np.asarray(sum(weight * stream for weight, stream in zip(weights, streams, strict=True))))
        return streams
