"""Blocks that take detections."""

from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.messages import detections_of, to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.files import check_writable
from gr_slpisac.radar import DetectionLog, Track, Tracker
from gr_slpisac.radar.tracker import follow
from gr_slpisac.waveform import FrameConfig


class TargetTracker(Block):
    """Turns `detections` into `tracks` with stable identities.

    `look_angle_deg` steers a precoder at the strongest track, as it will be `lead_s` later, and stays with
    that track while it lasts. `interval_s` is the time that one detection spans; 0 means one frame.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        interval_s: float = 0.0,
        acceleration_mps2: float = 3.0,
        angular_acceleration_dps2: float = 30.0,
        confirm_hits: int = 3,
        max_misses: int = 5,
        lead_s: float = 0.0,
    ) -> None:
        super().__init__("Target Tracker")
        self._tracker = Tracker.for_frames(
            frame_config(config),
            checks.real("interval_s", interval_s, low=0),
            acceleration_mps2=acceleration_mps2,
            angular_acceleration_dps2=angular_acceleration_dps2,
            confirm_hits=confirm_hits,
            max_misses=max_misses,
        )
        self._lead_s = checks.real("lead_s", lead_s, low=0)
        self._followed: int | None = None
        self.tracks: list[Track] = []
        self._tracks_port, self._angle_port = map(self.add_message_output, ("tracks", "look_angle_deg"))
        self.on_message("detections", self._update)

    def _update(self, message: Any) -> None:
        time_s, detections = detections_of(message)
        self.tracks = self._tracker.update(time_s, detections)
        self.message_port_pub(self._tracks_port, to_message({"time_s": time_s, "tracks": self.tracks}))
        if track := follow(self.tracks, self._followed):
            self._followed = track.identity
            self.message_port_pub(self._angle_port, pmt.from_double(track.angle_after(self._lead_s)))


class DetectionWriter(Block):
    """Writes `detections` to a .csv or .jsonl file as they come."""

    def __init__(self, path: str = "detections.csv") -> None:
        super().__init__("Detection Writer")
        self._path = path
        self._log: DetectionLog | None = None
        self.on_message("detections", self._write)

    def on_start(self) -> None:
        check_writable(self._path)

    def on_stop(self) -> None:
        if self._log:
            self._log.close()
            self._log = None

    def _write(self, message: Any) -> None:
        # Opened this late, an older file survives a flowgraph that fails as it starts.
        self._log = self._log or DetectionLog(self._path)
        self._log.write(*detections_of(message))
