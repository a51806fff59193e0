"""An antenna array: where every part of the package gets its steering vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.waveform.steering import steering_vector

_CLOSE_CORRELATION = 0.8


class AntennaArray:
    """Antennas along one line. The signal sent toward an angle is a^H x, and an echo arrives as conj(a).

    Args:
        size: The number of antennas.
        spacing_wavelengths: Their distance, if they are evenly spaced.
        positions_wavelengths: (size,) places along the line, if they are not.
    """

    def __init__(
        self, size: int, spacing_wavelengths: float = 0.5, positions_wavelengths: Sequence[float] | Array = ()
    ) -> None:
        self.size = size
        self.sector_deg = (-90.0, 90.0)
        # None unless the antennas are evenly spaced from 0 up, which has fast paths.
        self.spacing_wavelengths: float | None = spacing_wavelengths
        self._positions = spacing_wavelengths * np.arange(size)
        if len(positions_wavelengths):
            self._positions = finite_numbers("the antennas' positions", positions_wavelengths).real.astype(float)
            if self._positions.shape != (size,) or np.abs(self._positions).max() > 1000:
                raise InputError(
                    f"the antennas' positions must be {size} numbers, in wavelengths and up to 1000, "
                    f"not {np.ravel(self._positions).tolist()}"
                )
            step = self._positions[1] if size > 1 else spacing_wavelengths
            is_even = step > 0 and np.allclose(self._positions, step * np.arange(size), rtol=0, atol=1e-9)
            self.spacing_wavelengths = float(step) if is_even else None

    @property
    def aperture_wavelengths(self) -> float:
        """From the first antenna to the last."""
        return float(np.ptp(self._positions))

    def steering(self, angle_deg: ArrayLike) -> Array:
        """Steering vectors, unnormalised: isotropic elements have a modulus of 1.

        Args:
            angle_deg: Angles from broadside, of any shape.

        Returns:
            Complex (..., antennas).
        """
        if self.spacing_wavelengths:
            return steering_vector(self.size, angle_deg, self.spacing_wavelengths)
        return np.exp(2j * np.pi * np.multiply.outer(np.sin(np.radians(angle_deg)), self._positions))

    def are_close(self, first_deg: float, second_deg: float) -> bool:
        """Within about a quarter of a beamwidth: one look lights both, and two are hard to keep flat.

        Args:
            first_deg: One angle from broadside.
            second_deg: The other.
        """
        first, second = self.steering(np.array([first_deg, second_deg]))
        powers = squared_magnitude(first).sum() * squared_magnitude(second).sum()
        return bool(abs(np.vdot(first, second)) ** 2 > _CLOSE_CORRELATION * powers)

    def check_angle(self, name: str, angle_deg: Any) -> float:
        """Refuse an angle at which the array is not known.

        Args:
            name: What the message calls it.
            angle_deg: The angle from broadside.
        """
        return checks.real(name, angle_deg, *self.sector_deg)


class MeasuredArray(AntennaArray):
    """Steering vectors measured at some angles, with each antenna's magnitude and phase interpolated between.

    Args:
        angles_deg: (angles,), close enough that no phase moves by half a turn from one to the next.
        vectors: Complex (angles, antennas). Each angle's common phase, and the scale of them all, do not matter.
    """

    def __init__(self, angles_deg: Array, vectors: Array) -> None:
        from scipy.interpolate import CubicSpline

        angles_deg = finite_numbers("the steering vectors' angles", angles_deg).real.astype(float)
        vectors = finite_numbers("the steering vectors", vectors)
        if vectors.ndim != 2 or angles_deg.shape != vectors.shape[:1] or not vectors.any():
            raise InputError(f"steering vectors of shape {vectors.shape} must be ({angles_deg.size} angles, antennas)")
        if (
            len(np.unique(angles_deg)) < max(len(angles_deg), 4)
            or np.abs(angles_deg).max() > 90
            or np.ptp(angles_deg) < 7
        ):
            raise InputError("steering vectors need 4 or more different angles, in degrees from -90 to 90")
        _refuse_real(vectors)
        super().__init__(vectors.shape[1])
        order = np.argsort(angles_deg)
        angles_deg = angles_deg[order]
        vectors = vectors[order] / math.sqrt(squared_magnitude(vectors).mean())
        # Against each neighbour, phases move slowly even at the far end of a long array.
        steps = np.unwrap(np.angle(vectors[:, 1:] * vectors[:, :-1].conj()), axis=0)
        phases = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
        self._magnitude = CubicSpline(angles_deg, np.abs(vectors))
        self._phase = CubicSpline(angles_deg, phases)
        self.spacing_wavelengths = None
        self.sector_deg = (float(angles_deg[0]), float(angles_deg[-1]))
        self._positions = np.polyfit(np.sin(np.radians(angles_deg)), phases, 1)[0] / (2 * np.pi)

    def steering(self, angle_deg: ArrayLike) -> Array:
        """Interpolated steering vectors. Beyond the measured angles, the nearest holds.

        Args:
            angle_deg: Angles from broadside, of any shape.

        Returns:
            Complex (..., antennas).
        """
        angle_deg = np.clip(angle_deg, *self.sector_deg)
        return self._magnitude(angle_deg) * np.exp(1j * self._phase(angle_deg))


def _refuse_real(vectors: Array) -> None:
    """Real numbers may be phases, in either unit. Only a lone antenna's pattern is complete without any."""
    is_pattern = vectors.shape[1] == 1 and vectors.real.min() >= 0
    if not (vectors.imag.any() or is_pattern):
        raise InputError(
            "the steering vectors are real, and must be complex gains; if they are phases, store "
            "exp(1j * phase) for radians, or exp(1j * pi / 180 * phase) for degrees"
        )
    if vectors.imag.any() and not vectors.real.any():
        raise InputError("the steering vectors are imaginary; if they are 1j * phase, store exp(1j * phase)")


def load_steering(path: str, name: str = "steering_vectors") -> MeasuredArray | None:
    """The array whose (angles, antennas) vectors a file has under `name`, beside `steering_angles_deg`."""
    variables = Variables(path, name)
    variables.refuse_misspelt(["steering_angles_deg", "steering_vectors", "rx_steering_vectors"])
    if name not in variables and any(each in variables for each in ("steering_vectors", "rx_steering_vectors")):
        return None
    angles_deg = variables.vector("steering_angles_deg")
    vectors = variables.array(name, ("angles", "antennas"))
    try:
        return MeasuredArray(angles_deg, vectors.T if len(vectors) != angles_deg.size else vectors)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
