"""Whether a calibration reads angles rightly.

A calibration takes the reflector's angle on trust. With the wrong sign it fits just as well, and every angle is then
off by twice that angle. Only a reflector at a second place shows it.
"""

import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.calibration.model import Calibration
from gr_slpisac.waveform import AntennaArray, Chains, FrameConfig

# A reflector placed by eye, and coupling of -25 dB between two antennas, are each good for about half of this.
TOLERANCE_DEG = 5.0
# Far enough aside that a mirrored array shows, and near enough that the antennas' patterns are still alike.
_ASIDE_DEG = 20.0
_STEP_DEG = 0.1


@dataclass(frozen=True)
class AngleCheck:
    """Where a calibration reads a reflector, with each array alone.

    Attributes:
        true_deg: Where the reflector stood.
        tx_deg: Where the transmit array reads it. One antenna reads no angle, and gives NaN.
        rx_deg: The same for the receive array.
    """

    true_deg: float
    tx_deg: float
    rx_deg: float

    @property
    def wrong_sides(self) -> list[str]:
        readings = {"transmit": self.tx_deg, "receive": self.rx_deg}
        return [side for side, read_deg in readings.items() if abs(read_deg - self.true_deg) > TOLERANCE_DEG]

    @property
    def holds(self) -> bool:
        return not self.wrong_sides

    @property
    def verdict(self) -> str:
        """In words, with what to do."""
        if self.holds:
            return f"right, to within {TOLERANCE_DEG:g} degrees"
        if abs(self.tx_deg - self.rx_deg) > TOLERANCE_DEG:
            return (
                "wrong: the two arrays disagree. Number both from the same end, check their spacing and the "
                "channel map, and calibrate again"
            )
        return (
            "wrong: a reflector was not at the angle that was given for it. Positive angles lie toward antenna 0's "
            "end of the array; check the sign of calibration.angle_deg, and calibrate again"
        )


def telling_angle_deg(calibrated_at_deg: float) -> float:
    """Where to put the reflector for a check: straight ahead, which has no sign, unless the calibration was there."""
    return 0.0 if abs(calibrated_at_deg) >= TOLERANCE_DEG else _ASIDE_DEG


def check_angle(config: FrameConfig, calibration: Calibration, witness: Calibration, true_deg: float) -> AngleCheck:
    """Read the reflector of one calibration with another.

    Args:
        config: Gives the arrays.
        calibration: The one to check, with the phases that the radio has now.
        witness: One that has just been made against a reflector at `true_deg`.
        true_deg: That reflector's angle.
    """
    tx_deg = _read_deg(config.tx_array, calibration.tx, witness.tx, true_deg)
    rx_deg = _read_deg(config.rx_array, calibration.rx, witness.rx, true_deg)
    return AngleCheck(true_deg, tx_deg, rx_deg)


def _read_deg(array: AntennaArray, chains: Chains, witness: Chains, true_deg: float) -> float:
    if array.size == 1:
        return math.nan
    echo = witness.gains * array.steering(true_deg).conj() / chains.gains
    angles_deg = np.arange(*array.sector_deg, _STEP_DEG)
    steering = array.steering(angles_deg)
    match = np.abs(steering @ echo) / np.linalg.norm(steering, axis=1)
    # A sparse array's grating lobes match alike, so the one nearest to the truth counts.
    is_peak = (match >= np.roll(match, 1)) & (match >= np.roll(match, -1))
    candidates_deg = angles_deg[is_peak & (match > 0.999 * match.max())]
    return round(float(candidates_deg[np.abs(candidates_deg - true_deg).argmin()]), 1)
