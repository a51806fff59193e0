"""What the blocks that design frames have in common."""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value, live_parameter
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import (
    FRAME_START,
    LAST_FRAME,
    LOOK_ANGLE,
    ZONE_BINS,
    number_from_message,
    numbers_from_message,
    to_message,
    with_phases,
    word_from_message,
)
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.transmit.peak_watch import PeakWatch
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import calibration_for
from gr_slpisac.design import DesignGoal, Designs, Problem, Report, SolverOptions, design_frames
from gr_slpisac.design.solver import make_task
from gr_slpisac.design.totals import Totals
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.spectrum import guard_share

_FRAMES_PER_SPECTRUM = 128
# What can change while a block runs, and how each one's message is read.
_LIVE = {
    "look_angle_deg": numbers_from_message,
    "snr_target_db": numbers_from_message,
    "illumination_w": numbers_from_message,
    "envelope": word_from_message,
    "papr_db": number_from_message,
}


class PrecodingBlock(FrameBlock):
    """Outputs: a stream for each antenna, then a reference for each look, which is the signal toward it.

    `totals` sums up the reports. Look angle, SNR target, illumination, envelope and peak limit can be set while it
    runs: by method, by assignment, or by a message to the port of that name. A bad value warns, and the old one holds.
    `set_zone_m` changes the clean zone. It warns once if samples pass full scale, unless `warns_of_full_scale` is off.
    The references stay as many as the looks were at first; with fewer looks, the last is repeated.
    The `calibration` port takes the phases that an Echo Aligner follows.
    """

    look_angle_deg = live_parameter("look_angle_deg")
    snr_target_db = live_parameter("snr_target_db")
    illumination_w = live_parameter("illumination_w")
    envelope = live_parameter("envelope")
    papr_db = live_parameter("papr_db")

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
        outputs = [Port(config.frame_length)] * (config.num_antennas + len(goal.looks_deg))
        super().__init__(name, inputs, outputs, optional_outputs=len(goal.looks_deg), **batching)
        self.config = config
        self.goal = goal
        self.options = options
        # Those of the frames in hand, since another thread may replace `options` between their design and report.
        self.pinned_options: SolverOptions | None = None
        self.totals = Totals()
        self.warns_of_full_scale = True
        self._peak_watch = PeakWatch(config)
        self._calibration = calibration_for(config, calibration)
        self._follow(self._calibration)
        self.on_message("calibration", self._follow, functools.partial(with_phases, self._calibration), RECENT)
        self._settings_lock = threading.Lock()
        self._has_had_zone = False
        self._report_port = self.add_message_output("report")
        for parameter, read in _LIVE.items():
            decode = functools.partial(read, name=parameter)
            self.on_message(parameter, getattr(self, f"set_{parameter}"), decode, RECENT)
        self.check(config, goal)

    def check(self, config: FrameConfig, goal: DesignGoal) -> None:
        """Refuse now what would fail in the middle of a stream, such as a missing kernel."""
        goal.check_frame(config)
        symbols = np.tile([each.points[0] for each in config.constellations], (1, config.num_carriers, 1))
        make_task(Problem.for_frames(config, goal, np.ones(config.channel_shape), symbols), self.options)

    def on_reset(self) -> None:
        self.totals = Totals()
        self._peak_watch = PeakWatch(self.config)
        self._follow(self._calibration)

    def _follow(self, calibration: Calibration | None) -> None:
        self.tx_response = calibration.tx.response(self.config.num_carriers) if calibration else None

    def get_live(self, name: str) -> Any:
        return getattr(self.goal if hasattr(self.goal, name) else self.options, name)

    @keeps_old_value
    def _change(self, **changes: Any) -> None:
        with self._settings_lock:
            goal = dataclasses.replace(self.goal, **changes)
            goal.check_frame(self.config)
            if (
                len(goal.looks_deg) > len(self.goal.looks_deg)
                or "zone_m" in changes
                or self.options.method == "mm-admm"
            ):
                self.check(self.config, goal)
            self.goal = goal

    @keeps_old_value
    def _change_options(self, **changes: Any) -> None:
        with self._settings_lock:
            self.options = dataclasses.replace(self.options, **changes)

    def set_look_angle_deg(self, look_angle_deg: float | Sequence[float]) -> None:
        """From the next frames on.

        Args:
            look_angle_deg: One look, or (looks,).
        """
        self._change(look_angle_deg=look_angle_deg)

    def set_snr_target_db(self, snr_target_db: float | Sequence[float]) -> None:
        """From the next frames on.

        Args:
            snr_target_db: One for all users, or (users,).
        """
        self._change(snr_target_db=snr_target_db)

    def set_illumination_w(self, illumination_w: float) -> None:
        """From the next frames on.

        Args:
            illumination_w: The least power toward each look, per OFDM symbol.
        """
        self._change(illumination_w=illumination_w)

    def set_zone_m(self, zone_m: float) -> None:
        """From the next frames on.

        Args:
            zone_m: The clean zone's reach; 0 for a low ISL instead.
        """
        self._change(zone_m=zone_m)

    def set_envelope(self, envelope: str) -> None:
        """From the next frames on.

        Args:
            envelope: "constant-modulus" or "peak-limited".
        """
        self._change_options(envelope=envelope)

    def set_papr_db(self, papr_db: float) -> None:
        """From the next frames on. With a constant modulus it waits for the peak-limited envelope.

        Args:
            papr_db: The limit on the interpolated peak, over the nominal sample power; `math.inf` for none.
        """
        self._change_options(papr_db=papr_db)

    def problem(
        self, goal: DesignGoal, channel: Array, symbols: Array, served: Array | None = None, **more: Any
    ) -> Problem:
        """`symbols` is (frames, symbols, active subcarriers, users). `more` replaces fields of the problem."""
        config = self.config
        if config.num_active < config.num_carriers:
            symbols = symbols[:, :, np.maximum(np.cumsum(config.active) - 1, 0)]
        return Problem.for_frames(config, goal, channel, symbols, served=served, tx_response=self.tx_response, **more)

    @property
    def may_share_core(self) -> bool:
        # The solver's threads would inherit that one core.
        return self.options.threads == 1

    @property
    def _frame_options(self) -> SolverOptions:
        return self.pinned_options or self.options

    def design(self, problem: Problem) -> Designs:
        return design_frames(problem, self._frame_options, self.stopping)

    def transmit(
        self, problem: Problem, designs: Designs, is_last: bool, goal: DesignGoal | None = None, **more_fields: Any
    ) -> list[Array]:
        """Report and tag the frames, and return the output streams. `goal` is the one behind `problem`."""
        self.announce(problem, designs.reports, is_last, goal or self.goal, **more_fields)
        return self.streams_of(problem, designs, goal or self.goal)

    def announce(self, problem: Problem, reports: list[Report], is_last: bool, goal: DesignGoal, **more: Any) -> None:
        """Count, report and tag the frames of this `process` call."""
        self.publish_reports(reports, self.frames_done, goal, **more)
        self.tag_batch(problem, len(reports), is_last, goal)

    def publish_reports(self, reports: list[Report], first_frame: int, goal: DesignGoal, **more: Any) -> None:
        """Count and report frames from this index on. `goal` is the one that they were designed for."""
        known = set(self.totals.users_given_up)
        self.totals.add(reports)
        for user in self.totals.users_given_up.keys() - known:
            cause = "it is too weak or too like another, or the array is too small for its QAM"
            warnings.warn(f"{self.name()}: user {user} was given up in a frame; {cause}", stacklevel=1)
        if self.has_subscribers(self._report_port):
            common = {"look_angle_deg": goal.look_angle_deg, "snr_target_db": goal.snr_target_db, **more}
            options = self._frame_options
            common |= {"objective": options.objective, "envelope": options.envelope, "papr_db": options.papr_db}
            for frame, report in enumerate(reports, first_frame):
                self.message_port_pub(self._report_port, to_message({"frame": frame, **vars(report), **common}))

    def tag_batch(self, problem: Problem, count: int, is_last: bool, goal: DesignGoal) -> None:
        """Tag the `count` frames of this `process` call. `goal` is the one behind `problem`."""
        indices = {frame: pmt.from_uint64(self.frames_done + frame) for frame in range(count)}
        self.tag_frames(range(self.connected_outputs), FRAME_START, indices)
        if is_last:
            self.tag_frames([0], LAST_FRAME, {count - 1: pmt.PMT_T})
        self._has_had_zone |= bool(problem.zone_bins)
        for port, angle_deg in enumerate(self._references_deg(goal), self.config.num_antennas):
            self.tag_frames([port], LOOK_ANGLE, {0: pmt.from_double(angle_deg)})
            if self._has_had_zone:
                self.tag_frames([port], ZONE_BINS, {0: pmt.from_double(problem.zone_bins or 0.0)})

    def _references_deg(self, goal: DesignGoal) -> list[float]:
        looks = range(self.connected_outputs - self.config.num_antennas)
        return [goal.looks_deg[min(look, len(goal.looks_deg) - 1)] for look in looks]

    def streams_of(self, problem: Problem, designs: Designs, goal: DesignGoal) -> list[Array]:
        """A (frames, samples) array for each connected output, for frames from `frames_done` on."""
        streams = self.assemble(designs.samples)
        self.measure(streams, designs.reports, self.frames_done)
        return self.with_references(streams, problem, goal)

    def assemble(self, samples: Array) -> Array:
        """(antennas, frames, samples) for the DACs, from designed frames from `frames_done` on."""
        for_dacs = samples.astype(np.complex64, copy=False) * np.float32(1 / self.config.radiated_scale)
        return assemble_frames(self.config, for_dacs, self.frames_done)

    def with_references(self, streams: Array, problem: Problem, goal: DesignGoal) -> list[Array]:
        """A (frames, samples) array for each connected output, from (antennas, frames, samples) streams."""
        antennas = list(streams)
        references = []
        designed_deg = np.atleast_1d(problem.target_angle_deg).tolist()
        for angle_deg in self._references_deg(goal):
            # Chains' delays cannot be shown in one beam; their gains and phases, as at DC, can.
            weights = problem.look_rows[designed_deg.index(angle_deg), 0].astype(np.complex64)
            references.append(np.asarray(sum(weight * each for weight, each in zip(weights, antennas, strict=True))))
        return antennas + references

    def measure(self, streams: Array, reports: list[Report], first_frame: int) -> None:
        """What only the assembled (antennas, frames, samples) streams show."""
        if any(self.config.guard_carriers) and -first_frame % _FRAMES_PER_SPECTRUM < len(reports):
            self.totals.add_spectrum(guard_share(streams[:, 0], self.config.active))
        self.totals.add_stream_peak(self._peak_watch.stream_peak_db(streams, reports, first_frame))
        options = self._frame_options
        if self.warns_of_full_scale and (complaint := self._peak_watch.complaint(streams, reports, options)):
            warnings.warn(f"{self.name()}: {complaint}", stacklevel=1)
