"""Following targets from one interval to the next."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.virtual_array import virtual_array_of
from gr_slpisac.waveform import FrameConfig

# Squared Mahalanobis distance: a true detection in three dimensions exceeds it once in 60,000.
_GATE = 25.0
_FIRST_ANGLE_RATE_DPS = 100.0
# Hardware errors, not noise, set the accuracy of a strong echo.
_FINEST_BINS = 0.02
_WALKING_MPS, _BODY_M, _SWAY_MPS = 4.0, 0.15, 0.1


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


@dataclass
class _Filter:
    """The state is range, range rate, angle and angle rate."""

    state: Array
    covariance: Array
    snr_db: float
    has_angle: bool
    identity: int | None = None
    hits: int = 1
    misses: int = 0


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
        self._filters: list[_Filter] = []
        self._identities = itertools.count(1)
        self._time_s: float | None = None
        self._step_s = 0.0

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
            detections: What was found in it.
        """
        self._step_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._predict(self._step_s)
        self._time_s = time_s
        unclaimed = list(detections)
        # Confirmed tracks choose first, so that a stray new one cannot take their detections.
        for confirmed in (True, False):
            filters = [each for each in self._filters if (each.identity is not None) == confirmed]
            unclaimed = self._assign(filters, unclaimed)
        unclaimed = [detection for detection in unclaimed if not self._claim_by_place(detection)]
        self._filters = [each for each in self._filters if each.misses <= (self._max_misses if each.identity else 1)]
        for detection in unclaimed:
            measured, noise = self._measurement(detection)
            covariance = np.diag([*np.diag(noise), _FIRST_ANGLE_RATE_DPS**2])
            state, has_angle = np.append(np.nan_to_num(measured), 0), not math.isnan(detection.angle_deg)
            self._filters.append(_Filter(state, covariance, detection.snr_db, has_angle))

        tracks = []
        for each in self._filters:
            if each.identity is None and each.hits >= self._confirm_hits:
                each.identity = next(self._identities)
            if each.identity is not None:
                range_m, velocity_mps = each.state[:2].tolist()
                angle_deg, rate_dps = each.state[2:].tolist() if each.has_angle else (math.nan, math.nan)
                tracks.append(
                    Track(each.identity, range_m, velocity_mps, angle_deg, rate_dps, each.snr_db, each.misses)
                )
        return tracks

    def _predict(self, step_s: float) -> None:
        transition = np.kron(np.eye(2), [[1, step_s], [0, 1]])
        push = np.array([step_s**2 / 2, step_s])
        process_noise = np.kron(np.diag(self._accelerations**2), np.outer(push, push))
        for each in self._filters:
            each.state = transition @ each.state
            each.covariance = transition @ each.covariance @ transition.T + process_noise
            each.misses += 1

    def _measurement(self, detection: Detection) -> tuple[Array, Array]:
        has_angle = not math.isnan(detection.angle_deg)
        measured = np.array([detection.range_m, detection.velocity_mps, detection.angle_deg])
        # Without an angle it comes from a map, where a detection is only as fine as its cell.
        spread_bins = max(0.6 * 10 ** (-detection.snr_db / 20), _FINEST_BINS) if has_angle else 0.4
        # A walker's echo wanders over its body, and its torso sways, however fine the bins are.
        is_person = has_angle and abs(detection.velocity_mps) < _WALKING_MPS and self._resolutions[1] < _WALKING_MPS / 4
        body = np.array([_BODY_M, _SWAY_MPS, math.degrees(_BODY_M / max(detection.range_m, 1))]) * is_person
        return measured, np.diag((spread_bins * self._resolutions) ** 2 + body**2)

    def _assign(self, filters: list[_Filter], detections: list[Detection]) -> list[Detection]:
        distances = np.zeros((len(filters), len(detections)))
        for (row, each), (column, detection) in itertools.product(enumerate(filters), enumerate(detections)):
            innovation, covariance = self._innovation(each, detection)
            distances[row, column] = innovation @ np.linalg.solve(covariance, innovation)
        claimed = set()
        for row, column in zip(*optimize.linear_sum_assignment(np.minimum(distances, _GATE)), strict=True):
            if distances[row, column] < _GATE:
                self._correct(filters[row], detections[column])
                claimed.add(column)
        return [detection for column, detection in enumerate(detections) if column not in claimed]

    def _claim_by_place(self, detection: Detection) -> bool:
        """Give a track that has just missed a slow detection at its own place: a person turns within an interval."""
        for each in self._filters:
            if each.identity and each.misses and max(abs(each.state[1]), abs(detection.velocity_mps)) < _WALKING_MPS:
                before, jump_mps = each.covariance, detection.velocity_mps - each.state[1]
                each.covariance = before + np.diag([(jump_mps * each.misses * self._step_s) ** 2, jump_mps**2, 0, 0])
                innovation, covariance = self._innovation(each, detection)
                if innovation @ np.linalg.solve(covariance, innovation) < _GATE / 2:
                    self._correct(each, detection)
                    return True
                each.covariance = before
        return False

    def _innovation(self, each: _Filter, detection: Detection) -> tuple[Array, Array]:
        """The detection less the prediction, and its covariance. The angle counts if both have one."""
        measured, noise = self._measurement(detection)
        size = 3 if each.has_angle and not math.isnan(detection.angle_deg) else 2
        return (measured - each.state[:3])[:size], (each.covariance[:3, :3] + noise)[:size, :size]

    def _correct(self, each: _Filter, detection: Detection) -> None:
        if not each.has_angle and not math.isnan(detection.angle_deg):
            each.has_angle, each.state[2:] = True, (detection.angle_deg, 0)
            each.covariance[2:, 2:] = np.diag([self._resolutions[2] ** 2, _FIRST_ANGLE_RATE_DPS**2])
        innovation, innovation_covariance = self._innovation(each, detection)
        observed = each.covariance[: len(innovation)]
        gain = np.linalg.solve(innovation_covariance, observed).T
        each.state = each.state + gain @ innovation
        covariance = each.covariance - gain @ observed
        each.covariance = (covariance + covariance.T) / 2
        each.hits, each.misses, each.snr_db = each.hits + 1, 0, detection.snr_db


def follow(tracks: Sequence[Track], followed: int | None) -> Track | None:
    """The track to look at: the one followed so far while it lasts, and then the strongest with an angle."""
    return follow_several(tracks, [followed])[0]


def follow_several(tracks: Sequence[Track], followed: Sequence[int | None]) -> list[Track | None]:
    """A track for each look: the one that it had while that lasts, and then the strongest that has no look."""
    with_angle = {track.identity: track for track in tracks if not math.isnan(track.angle_deg)}
    free = sorted((track for track in with_angle.values() if track.identity not in followed), key=lambda t: t.snr_db)
    return [with_angle[each] if each in with_angle else free.pop() if free else None for each in followed]
