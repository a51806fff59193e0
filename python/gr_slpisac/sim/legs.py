"""The ways between the radar and a target: straight, or by a side wall."""

import math
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.sim.walker import Motion


class Leg(NamedTuple):
    """One way, at some times. All are (times,).

    Attributes:
        path_m: Its length. It is negative once a target has passed through the radar.
        rate_mps: How fast that grows.
        angle_deg: Where it leaves the arrays.
        heading: The line that the target walks on, as a unit phasor: 1 is along this way, and 1j toward larger angles.
        handedness: 1, or -1 for a mirror image.
        gain: The amplitude that it keeps, beside the spreading. It is 0 where there is no such way.
    """

    path_m: Array
    rate_mps: Array
    angle_deg: Array
    heading: Array
    handedness: float = 1.0
    gain: Array | float = 1.0

    def offset_m(self, along_m: Array, aside_m: float) -> Array:
        """Where a body's part is, from its offsets along the walk and aside: further off, plus 1j times across."""
        return (along_m + 1j * self.handedness * aside_m) * self.heading


def straight_leg(motion: Motion, start_deg: Array) -> Leg:
    """That of a target which moves so about a line of sight at these (times,) angles."""
    if not motion.place_m.imag.any() and not motion.velocity_mps.imag.any():
        return Leg(motion.place_m.real, motion.velocity_mps.real, start_deg, np.ones(len(start_deg), complex))
    toward = np.exp(1j * np.angle(motion.place_m))
    angle_deg = start_deg + np.angle(motion.place_m, deg=True)
    return Leg(np.abs(motion.place_m), (motion.velocity_mps / toward).real, angle_deg, motion.heading / toward)


def leg_by_wall(straight: Leg, across_mps: Array, wall_m: float, loss_db: float) -> Leg:
    """The way to a target's mirror image.

    Args:
        straight: The way to the target itself.
        across_mps: (times,), its velocity toward larger angles.
        wall_m: How far to the side the wall is. It runs straight ahead, and positive is at positive angles.
        loss_db: Of one reflection.
    """
    toward = np.exp(1j * np.radians(straight.angle_deg))
    place_m = np.abs(straight.path_m) * toward
    image_m = place_m.conj() + 2j * wall_m
    toward_image = np.exp(1j * np.angle(image_m))
    velocity_mps = (np.sign(straight.path_m) * straight.rate_mps + 1j * across_mps) * toward
    is_in_room = place_m.imag * math.copysign(1, wall_m) < abs(wall_m)
    return Leg(
        path_m=np.abs(image_m),
        rate_mps=(velocity_mps.conj() / toward_image).real,
        angle_deg=np.angle(image_m, deg=True),
        heading=(straight.heading * toward).conj() / toward_image,
        handedness=-1.0,
        gain=np.where(is_in_room, 10 ** (-loss_db / 20), 0),
    )
