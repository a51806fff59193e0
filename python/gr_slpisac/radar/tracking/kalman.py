"""A constant-velocity Kalman filter for one target, and how accurate a detection is taken to be."""

import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.residue import NEAREST_RANGE_M
from gr_slpisac.radar.moving.body import FASTEST_PERSON_MPS

# The state, in metres, degrees and seconds. A detection measures the first three.
RANGE = 0
VELOCITY = 1
ANGLE = 2
ANGLE_RATE = 3

# The doubt about a new track's angle rate: wide enough that its next detections decide it.
_FIRST_ANGLE_RATE_DPS = 100.0
# An estimate's rms error is this over the root of its SNR. The Cramer-Rao bound has sqrt(6) / (2 pi) = 0.39.
_ERROR_BINS_AT_0_DB = 0.6
# Hardware errors, not noise, set the accuracy of a strong echo. Tuned.
_FINEST_BINS = 0.02
# A map's detection is only as fine as its cell. An even spread over one has an rms of 0.29, before any noise.
_CELL_ERROR_BINS = 0.4
# A walker's echo wanders over its body by this rms, however fine the bins are. Tuned.
_BODY_M = 0.15
# Its torso's velocity sways by this rms with each step. Tuned.
_SWAY_MPS = 0.1
# Only with finer bins than this does a low velocity say that a target is a person.
_COARSEST_PERSON_BIN_MPS = FASTEST_PERSON_MPS / 4


@dataclass(frozen=True, eq=False)
class Measurement:
    """A detection, with its errors.

    Attributes:
        values: (3,): range, range rate and angle. The angle may be NaN.
        variances: (3,), of their independent errors.
        snr_db: The detection's.
    """

    values: Array
    variances: Array
    snr_db: float

    @property
    def has_angle(self) -> bool:
        return not math.isnan(self.values[ANGLE])


def measurement_of(detection: Detection, resolutions: Array) -> Measurement:
    """`resolutions` are (3,): the radar's in range, range rate and angle."""
    values = np.array([detection.range_m, detection.velocity_mps, detection.angle_deg])
    if math.isnan(detection.angle_deg):
        # Without an angle it comes from a map.
        return Measurement(values, (_CELL_ERROR_BINS * resolutions) ** 2, detection.snr_db)

    error_bins = max(_ERROR_BINS_AT_0_DB * 10 ** (-detection.snr_db / 20), _FINEST_BINS)
    variances = (error_bins * resolutions) ** 2
    is_person = abs(detection.velocity_mps) < FASTEST_PERSON_MPS and resolutions[VELOCITY] < _COARSEST_PERSON_BIN_MPS
    if is_person:
        body_deg = math.degrees(_BODY_M / max(detection.range_m, NEAREST_RANGE_M))
        variances += np.array([_BODY_M, _SWAY_MPS, body_deg]) ** 2
    return Measurement(values, variances, detection.snr_db)


@dataclass(frozen=True, eq=False)
class Motion:
    """The (4, 4) matrices that carry a state over one step."""

    transition: Array
    process_noise: Array

    @classmethod
    def over(cls, step_s: float, accelerations: Array) -> "Motion":
        """With random accelerations that hold for the step, of these (2,) rms values in range and in angle."""
        steady = np.array([[1, step_s], [0, 1]])
        from_acceleration = np.array([step_s**2 / 2, step_s])
        return cls(
            transition=np.kron(np.eye(2), steady),
            process_noise=np.kron(np.diag(accelerations**2), np.outer(from_acceleration, from_acceleration)),
        )


@dataclass(frozen=True, eq=False)
class _Innovation:
    """A measurement less its prediction, and the covariance of that. The angle is in it if both have one."""

    values: Array
    covariance: Array


class KalmanFilter:
    """One target's state.

    Args:
        first: Its first measurement.
        angle_resolution_deg: The doubt about an angle that comes only with a later one.

    Attributes:
        state: (4,). The angle and its rate mean nothing until `has_angle`.
        covariance: (4, 4).
    """

    def __init__(self, first: Measurement, angle_resolution_deg: float) -> None:
        self.state = np.append(np.nan_to_num(first.values), 0)
        self.covariance = np.diag([*first.variances, _FIRST_ANGLE_RATE_DPS**2])
        self.has_angle = first.has_angle
        self._angle_resolution_deg = angle_resolution_deg

    def predict(self, motion: Motion) -> None:
        self.state = motion.transition @ self.state
        self.covariance = motion.transition @ self.covariance @ motion.transition.T + motion.process_noise

    def distance(self, measurement: Measurement) -> float:
        """The squared Mahalanobis distance of a measurement from the prediction."""
        innovation = self._innovation(measurement)
        return float(innovation.values @ np.linalg.solve(innovation.covariance, innovation.values))

    def correct(self, measurement: Measurement) -> None:
        if measurement.has_angle and not self.has_angle:
            self._start_angle(measurement.values[ANGLE])
        innovation = self._innovation(measurement)
        measured_rows = self.covariance[: len(innovation.values)]
        gain = np.linalg.solve(innovation.covariance, measured_rows).T
        self.state = self.state + gain @ innovation.values
        covariance = self.covariance - gain @ measured_rows
        # Rounding would make it drift from symmetry.
        self.covariance = (covariance + covariance.T) / 2

    def allow_for_turn(self, velocity_mps: float, unseen_s: float) -> None:
        """Widen the doubt, as if the target may have taken this velocity at any time since it was last seen."""
        jump_mps = velocity_mps - self.state[VELOCITY]
        self.covariance = self.covariance + np.diag([(jump_mps * unseen_s) ** 2, jump_mps**2, 0, 0])

    def _start_angle(self, angle_deg: float) -> None:
        self.has_angle = True
        self.state[ANGLE] = angle_deg
        self.state[ANGLE_RATE] = 0
        self.covariance[ANGLE:, ANGLE:] = np.diag([self._angle_resolution_deg**2, _FIRST_ANGLE_RATE_DPS**2])

    def _innovation(self, measurement: Measurement) -> _Innovation:
        size = 3 if self.has_angle and measurement.has_angle else 2
        values = measurement.values[:size] - self.state[:size]
        return _Innovation(values, self.covariance[:size, :size] + np.diag(measurement.variances[:size]))
