"""Blocks that take detections."""

import functools

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import detections_of, to_message
from gr_slpisac.radar import Detection, DetectionLog, Track, Tracker
from gr_slpisac.radar.files.detection_log import check_log_path
from gr_slpisac.radar.tracking.tracker import follow_several
from gr_slpisac.waveform import FrameConfig


class TargetTracker(Block):
    """Turns detections into tracks with stable identities, by a Kalman filter for each target.

    - Message input: `detections`. Behind a faster source, old messages count in `messages_dropped`.
    - Message outputs: `tracks`, then `look_angle_deg`.

    `look_angle_deg` steers a precoder at the strongest track, and stays with that track while it lasts. A track without
    an angle never steers.

    Args:
        config: The frame configuration. None is the paper's.
        interval_s: The time that one detection spans, in seconds; 0 means one frame.
        acceleration_mps2: Process noise: how sharply targets may accelerate in range, in m/s^2.
        angular_acceleration_dps2: The same in angle, in deg/s^2.
        confirm_hits: Detections that confirm a track.
        max_misses: A confirmed track ends when it is missed in more intervals in a row than this.
        lead_s: Steer at where the track will be this many seconds later.
        num_looks: With more than 1, `look_angle_deg` is a vector that steers each look at a track of its own. Spare
            looks, and tracks within one beam, share one.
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
        *,
        num_looks: int = 1,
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
        self._array = frame_config(config).tx_array
        self._num_looks = checks.whole("num_looks", num_looks, 1, limits.MAX_LOOKS)
        self._tracks_port, self._angle_port = map(self.add_message_output, ("tracks", "look_angle_deg"))
        self.on_message("detections", self._update, detections_of, RECENT)
        self.on_reset()

    def on_reset(self) -> None:
        self._tracker = self._new_tracker()
        self._followed: list[int | None] = [None] * self._num_looks
        self.tracks: list[Track] = []

    def _update(self, interval: tuple[float, list[Detection]]) -> None:
        time_s, detections = interval
        self.tracks = self._tracker.update(time_s, detections)
        fields = {"time_s": time_s, "tracks": self.tracks, "messages_dropped": self.messages_dropped}
        self.message_port_pub(self._tracks_port, to_message(fields))
        chosen = follow_several(self.tracks, self._followed)
        if first := next(filter(None, chosen), None):
            self._followed = [track.identity if track else None for track in chosen]
            angles_deg: list[float] = []
            for track in chosen:
                angle_deg = float(np.clip((track or first).angle_after(self._lead_s), *self._array.sector_deg))
                angles_deg.append(
                    next((each for each in angles_deg if self._array.are_close(each, angle_deg)), angle_deg)
                )
            self.message_port_pub(self._angle_port, to_message(angles_deg if self._num_looks > 1 else angles_deg[0]))


class DetectionWriter(Block):
    """Writes detections to a file as they come. Each run begins the file anew.

    - Message input: `detections`.

    Args:
        path: A .csv or .jsonl file.
    """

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
