"""Assigning detections to tracks, confirming and ending those, and choosing which to look at."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from gr_slpisac import checks
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.virtual_array import virtual_array_of
from gr_slpisac.radar.moving.body import FASTEST_PERSON_MPS
from gr_slpisac.radar.tracking.kalman import (
    ANGLE,
    ANGLE_RATE,
    RANGE,
    VELOCITY,
    KalmanFilter,
    Measurement,
    Motion,
    measurement_of,
)
from gr_slpisac.waveform import FrameConfig

# Squared Mahalanobis distance: a true detection in three dimensions exceeds it once in 60,000.
_GATE = 25.0
# Narrower, since allowing for a turn has already widened the track's doubt. Tuned.
_TURN_GATE = _GATE / 2
# A track that is not confirmed yet ends after more misses in a row than this.
_TENTATIVE_MISSES = 1


@dataclass(frozen=True)
class Track:
    """A confirmed target, as filtered.

    Attributes:
        identity: The track's number, from 1.
        range_m: Its range.
        velocity_mps: The range rate: positive recedes.
        angle_deg: From broadside; NaN until a detection has had an angle.
        angle_rate_dps: In degrees per second; NaN as long as the angle is.
        snr_db: That of its last detection.
        misses: The intervals since it was last detected.
    """

    identity: int
    range_m: float
    velocity_mps: float
    angle_deg: float
    angle_rate_dps: float
    snr_db: float
    misses: int

    def angle_after(self, seconds: float) -> float:
        """The extrapolated angle in degrees, held within -90 to 90.

        Args:
            seconds: How far ahead.
        """
        return min(max(self.angle_deg + self.angle_rate_dps * seconds, -90), 90)


@dataclass(eq=False)
class _Target:
    """A track's filter and history. It has an identity once it is confirmed."""

    filter: KalmanFilter
    snr_db: float
    identity: int | None = None
    hits: int = 1
    misses: int = 0

    @property
    def is_confirmed(self) -> bool:
        return self.identity is not None

    def take(self, measurement: Measurement) -> None:
        self.filter.correct(measurement)
        self.snr_db = measurement.snr_db
        self.hits += 1
        self.misses = 0

    def as_track(self, identity: int) -> Track:
        state = self.filter.state.tolist()
        has_angle = self.filter.has_angle
        return Track(
            identity=identity,
            range_m=state[RANGE],
            velocity_mps=state[VELOCITY],
            angle_deg=state[ANGLE] if has_angle else math.nan,
            angle_rate_dps=state[ANGLE_RATE] if has_angle else math.nan,
            snr_db=self.snr_db,
            misses=self.misses,
        )


class Tracker:
    """A Kalman filter for each target, with detections assigned to all of them at once.

    The three resolutions say how accurate a detection is at a given SNR.

    Args:
        range_resolution_m: The radar's resolution in range.
        velocity_resolution_mps: Its resolution in range rate.
        angle_resolution_deg: Its resolution in angle.
        acceleration_mps2: How sharply targets may turn: their rms acceleration in range.
        angular_acceleration_dps2: The same in angle, in degrees per second squared.
        confirm_hits: The detections that confirm a track.
        max_misses: A track ends after more than this many intervals in a row without a detection.
    """

    def __init__(
        self,
        range_resolution_m: float,
        velocity_resolution_mps: float,
        angle_resolution_deg: float = 15.0,
        acceleration_mps2: float = 3.0,
        angular_acceleration_dps2: float = 30.0,
        confirm_hits: int = 3,
        max_misses: int = 5,
    ) -> None:
        resolutions = (range_resolution_m, velocity_resolution_mps, angle_resolution_deg)
        self._resolutions = np.array([checks.real("a resolution", value, positive=True) for value in resolutions])
        accelerations = (acceleration_mps2, angular_acceleration_dps2)
        self._accelerations = np.array([checks.real("an acceleration", value, low=0) for value in accelerations])
        self._confirm_hits = checks.whole("confirm_hits", confirm_hits, 1)
        self._max_misses = checks.whole("max_misses", max_misses)
        self._targets: list[_Target] = []
        self._identities = itertools.count(1)
        self._time_s: float | None = None

    @classmethod
    def for_frames(cls, config: FrameConfig, interval_s: float = 0.0, **motion: Any) -> "Tracker":
        """A tracker with the resolutions of these frames.

        Args:
            config: The frame configuration.
            interval_s: The time that each detection spans, or 0 for one frame.
            **motion: The constructor's accelerations, `confirm_hits` and `max_misses`.
        """
        velocity_mps = config.wavelength_m / (2 * interval_s) if interval_s else config.velocity_bin_mps
        # Off broadside a beam is wider; this allows for angles up to 60 degrees.
        angle_deg = math.degrees(2 / virtual_array_of(config).length_wavelengths)
        return cls(config.range_bin_m, velocity_mps, angle_deg, **motion)

    def update(self, time_s: float, detections: Sequence[Detection]) -> list[Track]:
        """Take an interval's detections, and return the confirmed tracks.

        Args:
            time_s: The interval's time.
            detections: What was found in it. Reflections are passed over.
        """
        step_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s = time_s
        self._predict(step_s)

        unclaimed = [measurement_of(each, self._resolutions) for each in detections if not each.is_multipath]
        # Confirmed tracks choose first, so that a stray new one cannot take their detections.
        unclaimed = _assign([target for target in self._targets if target.is_confirmed], unclaimed)
        unclaimed = _assign([target for target in self._targets if not target.is_confirmed], unclaimed)
        unclaimed = [measurement for measurement in unclaimed if not self._claim_as_turn(measurement, step_s)]

        self._targets = [target for target in self._targets if not self._has_ended(target)]
        for measurement in unclaimed:
            self._targets.append(_Target(KalmanFilter(measurement, self._resolutions[ANGLE]), measurement.snr_db))
        self._confirm()
        return [target.as_track(target.identity) for target in self._targets if target.identity is not None]

    def _predict(self, step_s: float) -> None:
        motion = Motion.over(step_s, self._accelerations)
        for target in self._targets:
            target.filter.predict(motion)
            # Until it takes a detection.
            target.misses += 1

    def _claim_as_turn(self, measurement: Measurement, step_s: float) -> bool:
        """Give a track that has just missed a slow detection at its own place: a person turns within an interval."""
        velocity_mps = measurement.values[VELOCITY]
        for target in self._targets:
            are_both_slow = max(abs(target.filter.state[VELOCITY]), abs(velocity_mps)) < FASTEST_PERSON_MPS
            if not (target.is_confirmed and target.misses and are_both_slow):
                continue
            turned = copy.copy(target.filter)
            turned.allow_for_turn(velocity_mps, unseen_s=target.misses * step_s)
            if turned.distance(measurement) < _TURN_GATE:
                target.filter = turned
                target.take(measurement)
                return True
        return False

    def _has_ended(self, target: _Target) -> bool:
        return target.misses > (self._max_misses if target.is_confirmed else _TENTATIVE_MISSES)

    def _confirm(self) -> None:
        for target in self._targets:
            if not target.is_confirmed and target.hits >= self._confirm_hits:
                target.identity = next(self._identities)


def _assign(targets: list[_Target], measurements: list[Measurement]) -> list[Measurement]:
    """Update the targets by global nearest neighbours, and return the measurements that none took."""
    distances = np.zeros((len(targets), len(measurements)))
    for row, target in enumerate(targets):
        distances[row] = [target.filter.distance(measurement) for measurement in measurements]
    # Outside the gate every pair costs the same, so that far ones do not sway the choice among near ones.
    rows, columns = optimize.linear_sum_assignment(np.minimum(distances, _GATE))
    claimed = set()
    for row, column in zip(rows, columns, strict=True):
        if distances[row, column] < _GATE:
            targets[row].take(measurements[column])
            claimed.add(column)
    return [measurement for column, measurement in enumerate(measurements) if column not in claimed]


def follow(tracks: Sequence[Track], followed: int | None) -> Track | None:
    """The track to look at: the one followed so far while it lasts, and then the strongest with an angle.

    Args:
        tracks: The confirmed tracks.
        followed: The identity of the one followed so far, if any.
    """
    return follow_several(tracks, [followed])[0]


def follow_several(tracks: Sequence[Track], followed: Sequence[int | None]) -> list[Track | None]:
    """A track for each look: the one that it had while that lasts, and then the strongest that has no look.

    Args:
        tracks: The confirmed tracks.
        followed: For each look, the identity of the track that it had, if any.
    """
    with_angle = {track.identity: track for track in tracks if not math.isnan(track.angle_deg)}
    without_look = [track for track in with_angle.values() if track.identity not in followed]
    without_look.sort(key=lambda track: track.snr_db)
    chosen: list[Track | None] = []
    for identity in followed:
        if identity in with_angle:
            chosen.append(with_angle[identity])
        elif without_look:
            chosen.append(without_look.pop())
        else:
            chosen.append(None)
    return chosen
