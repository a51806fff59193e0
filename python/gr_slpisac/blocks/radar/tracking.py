"""Blocks that take detections."""

import functools

from gr_slpisac import checks
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import detections_of, to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.radar import Detection, DetectionLog, Track, Tracker
from gr_slpisac.radar.detections import check_log_path
from gr_slpisac.radar.tracker import follow
from gr_slpisac.waveform import FrameConfig


class TargetTracker(Block):
    """Turns `detections` into `tracks` with stable identities.

    `look_angle_deg` steers a precoder at the strongest track, as it will be `lead_s` later, and stays with
    that track while it lasts. A track without an angle never steers. `interval_s` is the time that one
    detection spans; 0 means one frame. Behind a faster source, old messages count in `messages_dropped`.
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
        self._new_tracker = functools.partial(
            Tracker.for_frames,
            frame_config(config),
            checks.real("interval_s", interval_s, low=0),
            acceleration_mps2=acceleration_mps2,
            angular_acceleration_dps2=angular_acceleration_dps2,
            confirm_hits=confirm_hits,
            max_misses=max_misses,
        )
        self._lead_s = checks.real("lead_s", lead_s, low=0)
        self._tracks_port, self._angle_port = map(self.add_message_output, ("tracks", "look_angle_deg"))
        self.on_message("detections", self._update, detections_of, RECENT)
        self.on_reset()

    def on_reset(self) -> None:
        self._tracker = self._new_tracker()
        self._followed: int | None = None
        self.tracks: list[Track] = []

    def _update(self, interval: tuple[float, list[Detection]]) -> None:
        time_s, detections = interval
        self.tracks = self._tracker.update(time_s, detections)
        fields = {"time_s": time_s, "tracks": self.tracks, "messages_dropped": self.messages_dropped}
        self.message_port_pub(self._tracks_port, to_message(fields))
        if track := follow(self.tracks, self._followed):
            self._followed = track.identity
            self.message_port_pub(self._angle_port, pmt.from_double(track.angle_after(self._lead_s)))


class DetectionWriter(Block):
    """Writes `detections` to a .csv or .jsonl file as they come. Each run begins the file anew."""

    def __init__(self, path: str = "detections.csv") -> None:
        super().__init__("Detection Writer")
        self._path = path
        self._log: DetectionLog | None = None
        self.on_message("detections", self._write, detections_of)
        self.on_reset()

    def on_reset(self) -> None:
        self._has_begun = False

    def on_start(self) -> None:
        check_log_path(self._path)

    def on_stop(self) -> None:
        log, self._log = self._log, None
        if log:
            log.close()

    def _write(self, interval: tuple[float, list[Detection]]) -> None:
        # Opened this late, an older file survives a flowgraph that fails as it starts.
        self._log, self._has_begun = self._log or DetectionLog(self._path, append=self._has_begun), True
        self._log.write(*interval)
