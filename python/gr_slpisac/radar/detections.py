"""A detected target."""

from dataclasses import dataclass

from gr_slpisac import aliases


@dataclass(frozen=True)
class Detection:
    """One target, as measured in one interval.

    Attributes:
        range_m: Its range.
        velocity_mps: The range rate: positive recedes.
        angle_deg: From broadside; NaN where no angle was measured.
        snr_db: From the estimator, the echo's whole energy over the noise power of one sample. From CFAR, the cell's
            power over the noise around it.
        is_multipath: It is somebody's reflection in a wall, so nobody is at this place.
    """

    range_m: float
    velocity_mps: float
    angle_deg: float
    snr_db: float
    is_multipath: bool = False


aliases.reach_old_names(__name__)
