"""The base station's flowgraph. It takes a sink and a source, real or emulated."""

import dataclasses
import math
from typing import Any

from gr_slpisac.blocks import (
    DetectionWriter,
    FrameRecorder,
    FrameRepeater,
    TargetEstimator,
    TargetTracker,
)
from gr_slpisac.blocks.core.wiring import feed
from gr_slpisac.calibration import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.loopback import scenario_transmitter
from gr_slpisac.flowgraphs.user import CheckedUser, users_summary
from gr_slpisac.radio.burst_loop import BurstLoop
from gr_slpisac.radio.protocol import radio_behind
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario


class BaseStation(BurstLoop):
    """Sends `frames` frames, or without end if that is 0: fresh ones for its users, or those of `replay`.

    `users` are those who listen on the radio's own `user_channels`.
    """

    def __init__(
        self,
        scenario: Scenario,
        usrp: tuple[Any, Any],
        calibration: Calibration | None = None,
        frames: int = 0,
        replay: str = "",
        record: str = "",
        track: bool = False,
        detections: str = "",
    ) -> None:
        config, plan = scenario.frame, BurstPlan.of(scenario.frame, scenario.radio)
        frames = math.ceil(frames / plan.frames) * plan.frames
        if plan.frames > 1 and scenario.link.frames_per_plan > 1:
            # The frames of one burst go out together, so nothing is gained by precoding them apart.
            most = max(plan.frames, scenario.link.frames_per_plan)
            link = dataclasses.replace(scenario.link, frames_per_plan=most, precode_late=False)
            scenario = dataclasses.replace(scenario, link=link)
        if replay and track:
            raise InputError("frames that were designed beforehand cannot follow a track")
        transmitter = None if replay else scenario_transmitter(scenario, frames, calibration)
        origin = transmitter or FrameRepeater(config, replay, frames, calibration=calibration)
        super().__init__("base station", config, scenario.radio, origin, usrp, calibration=calibration)
        self.transmitter, self.plan = transmitter, plan
        self.msg_connect(self.aligner, "calibration", origin, "calibration")
        if transmitter:
            self.msg_connect(self.scheduler, "slots", transmitter, "slots")
        self.users: list[CheckedUser] = []
        if replay or radio_behind(usrp[0]).plays_users:
            self.ignore_users()
        else:
            for user, port in enumerate(self.user_ports):
                self.users.append(CheckedUser(self, port, config, user, scenario.link))
        self.estimator = TargetEstimator(config, scenario.radar, plan.frame_period)
        recorders = [FrameRecorder(config, record, plan.frame_period, scenario.goal.looks_deg[0])] if record else []
        self.consumers: list[Any] = [self.estimator, *recorders]
        for block in self.consumers:
            feed(self, self.aligned, block)
        if detections:
            self.consumers.append(DetectionWriter(detections))
            self.msg_connect(self.estimator, "detections", self.consumers[-1], "detections")
        self.tracker = None
        if track:
            interval_s = scenario.radar.interval_s(plan.frame_period / config.sample_rate_hz)
            lead_s, looks = scenario.radio.lead_s + interval_s, len(scenario.goal.looks_deg)
            self.tracker = TargetTracker(config, interval_s, lead_s=lead_s, num_looks=looks)
            self.msg_connect(self.estimator, "detections", self.tracker, "detections")
            self.msg_connect(self.tracker, "look_angle_deg", transmitter, "look_angle_deg")

    def is_complete(self) -> bool:
        """Whether the last frame has been through. A block that waits for datagrams never ends by itself."""
        last_blocks = self.consumers + [user.checker for user in self.users]
        return self.aligner.has_ended and all(block.stopping.is_set() for block in last_blocks)

    def _users_summary(self, overflows: int) -> dict[str, Any]:
        if not self.users:
            return {}
        summary = users_summary(self.users)
        for user in summary["users"]:
            # It is the radio's stream. Only the aligner tells an overflow from an earlier run's last packet.
            user["overflows"] = overflows
        return summary

    def summary(self) -> dict[str, Any]:
        latest, result = self.estimator.latest, self.monitor.summary()
        designed = {**self.transmitter.totals.summary(), **self.transmitter.summary()} if self.transmitter else {}
        return {
            **designed,
            **result,
            **self._users_summary(result["overflows"]),
            "frames": result["bursts"] * self.plan.frames,
            "frames_not_estimated": self.estimator.frames_skipped,
            "intervals": self.estimator.intervals,
            "intervals_not_searched": self.estimator.intervals_skipped,
            **self.estimator.bursts.fields(),
            "detections": [vars(each) for each in latest.detections] if latest else [],
            **(
                {
                    "tracks": [vars(each) for each in self.tracker.tracks],
                    "intervals_not_tracked": self.tracker.messages_dropped,
                }
                if self.tracker
                else {}
            ),
        }
