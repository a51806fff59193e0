"""A user's constellation: its points, its decision boundaries and its soft decisions.

PSK and square QAM follow one rule. A point has a direction, and two decision boundaries run at a half angle to
either side of it. A PSK point must keep its distance from both. A QAM point takes its quadrant's diagonal as
its direction, so that the two distances are |I| and |Q|, and each must lie in a cell of the grid.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, clipped, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.waveform.psk import nearest_psk_index, psk_points

QAM_ORDERS = (16, 64, 256)
# A value this near a point is that point, which allows for points that were rounded to three decimals.
_TOLERANCE = 2e-3
# The gains that are tried, around a first guess from the inner points.
_GAIN_STEPS = np.geomspace(0.75, 1.33, 96)
# Finer than those steps, which are 0.6% apart.
_BINS_PER_CELL = 256


@dataclass(frozen=True)
class Constellation:
    """Square QAM of mean power 1, or PSK of modulus 1.

    Attributes:
        psk_order: The number of PSK points.
        qam_order: 16, 64 or 256, which replaces PSK; or 0.
    """

    psk_order: int = 4
    qam_order: int = 0

    def __post_init__(self) -> None:
        if checks.whole("qam_order", self.qam_order) not in (0, *QAM_ORDERS):
            raise InputError(f"qam_order must be 16, 64 or 256, or 0 for PSK, not {self.qam_order}")
        checks.whole("psk_order", self.psk_order, 0 if self.qam_order else 2, limits.MAX_PSK_ORDER)

    def __str__(self) -> str:
        return f"{self.qam_order}-QAM" if self.qam_order else f"{self.psk_order}-PSK"

    @property
    def order(self) -> int:
        return self.qam_order or self.psk_order

    @property
    def half_angle_rad(self) -> float:
        return math.pi / (4 if self.qam_order else self.psk_order)

    @property
    def unit_distance(self) -> float:
        """From a point to its nearest decision boundary."""
        return math.sqrt(1.5 / (self.qam_order - 1)) if self.qam_order else math.sin(self.half_angle_rad)

    @property
    def outer_cell(self) -> int:
        """The number, from 0, of the cell that has no outer boundary. PSK has only that one."""
        return math.isqrt(self.qam_order) // 2 - 1 if self.qam_order else 0

    @property
    def mean_boundaries(self) -> float:
        """How many decision boundaries the mean point has at `unit_distance`."""
        return 4 - 2 / (self.outer_cell + 1) if self.qam_order else min(self.psk_order - 1, 2)

    @cached_property
    def points(self) -> Array:
        """PSK runs anticlockwise. QAM's index is side x (level of I) + (level of Q), each from the lowest up."""
        if not self.qam_order:
            return psk_points(self.psk_order)
        levels = np.arange(-2 * self.outer_cell - 1, 2 * self.outer_cell + 2, 2) * self.unit_distance
        return np.add.outer(levels, 1j * levels).ravel()

    @cached_property
    def gray_labels(self) -> Array:
        """Each point's bits, as a number. Neighbours differ in one bit if the order is a power of two."""
        side = math.isqrt(self.qam_order) or self.psk_order
        labels = np.arange(side) ^ (np.arange(side) >> 1)
        return np.add.outer(side * labels, labels).ravel() if self.qam_order else labels

    def nearest_index(self, received: Array) -> Array:
        """The index into `points` of the nearest to each value.

        Args:
            received: Complex values of any shape. QAM must be at a gain of 1.
        """
        if not self.qam_order:
            return nearest_psk_index(received, self.psk_order)
        half_side = self.outer_cell + 1
        i, q = (
            np.clip(np.floor(np.nan_to_num(part) / (2 * self.unit_distance)) + half_side, 0, 2 * half_side - 1)
            for part in (received.real, received.imag)
        )
        return (2 * half_side * i + q).astype(np.int32)

    def nearest_points(self, received: Array) -> Array:
        """The nearest point to each value.

        Args:
            received: Complex values of any shape. QAM must be at a gain of 1.
        """
        if not self.qam_order:
            return self.points.take(self.nearest_index(received))
        width = 2 * self.unit_distance
        cells = clipped(np.floor(_parts(received) * (1 / width)), -self.outer_cell - 1, self.outer_cell)
        return ((cells + 0.5) * width).view(np.result_type(received, np.complex64))

    def decide(self, received: Array) -> Array:
        """As `nearest_index`, at an unknown gain.

        Args:
            received: One frame's complex values, of any shape.
        """
        return self.nearest_index(received / self.estimate_gain(received) if self.qam_order else received)

    def directions(self, points: Array) -> Array:
        """Each point's direction, of modulus 1.

        Args:
            points: Constellation points, of any shape.
        """
        if not self.qam_order:
            return points
        return (np.sign(points.real) + 1j * np.sign(points.imag)) * math.sqrt(0.5)

    def cells(self, points: Array) -> Array:
        """(2, ...): the cell, from 0, that each point has along its two distances.

        Args:
            points: Constellation points, of any shape.
        """
        along = edge_distances(points * self.directions(points).conj(), math.sqrt(0.5), math.sqrt(0.5))
        if not self.qam_order:
            return np.zeros_like(along)
        return np.floor(along / (2 * self.unit_distance))

    def misfits(self, symbols: Array) -> Array:
        """Which values are no points, as a mask of the same shape.

        Args:
            symbols: (frames, ...) values. PSK may have another rotation in each frame.
        """
        with np.errstate(all="ignore"):
            if self.qam_order:
                return ~(np.abs(symbols - self.points[self.nearest_index(symbols)]) <= _TOLERANCE)
            # Points of one PSK constellation, however it is turned, share their order-th power.
            powers = symbols
            exponent = self.psk_order
            while exponent % 2 == 0:
                powers = powers * powers
                exponent //= 2
            powers = powers**exponent if exponent > 1 else powers
            first = powers[(slice(None), *[slice(1)] * (powers.ndim - 1))]
            return ~(squared_magnitude(powers - first / np.abs(first)) <= min(_TOLERANCE * self.psk_order, 0.5) ** 2)

    def at_unit_scale(self, symbols: Array) -> Array:
        """One frame's points, with any common scale taken out. What fits no scale is left as it is.

        Args:
            symbols: The frame's points, of any shape.
        """
        if not self.qam_order:
            modulus = abs(symbols.flat[0])
            return symbols / modulus if 0 < modulus < math.inf and abs(modulus - 1) > 1e-4 else symbols
        # A short frame may lack the outermost level.
        largest = max(np.abs(symbols.real).max(), np.abs(symbols.imag).max(), 1e-30)
        scales = [1.0, *(largest / ((2 * cell + 1) * self.unit_distance) for cell in range(self.outer_cell, -1, -1))]
        return next((symbols / scale for scale in scales if not self.misfits(symbols[None] / scale).any()), symbols)

    def estimate_gain(self, received: Array) -> float:
        """A receiver's estimate of the gain of one frame's points, without knowing what was sent.

        The precoder lets outer points land far out, so their power says nothing. But it keeps every point away
        from the decision boundaries, so the gain is the one that puts the boundaries in the gaps.

        Args:
            received: The frame's complex values, of any shape.
        """
        if not self.qam_order:
            return float(np.abs(received).sum()) / received.size
        parts = np.abs(_parts(received).ravel())
        if not math.isfinite(parts.max()):
            parts = np.nan_to_num(parts)
        num_inner = max(len(parts) * self.outer_cell // (self.outer_cell + 1), 1)
        parts.partition(num_inner)
        inner = parts[:num_inner]
        guess = 2 * float(inner.sum()) / len(inner) / self.outer_cell + 1e-30
        places, signs = _crowding_rule(self.outer_cell)
        # How many lie below each of the bins' edges. A search for each place would take five times as long.
        bins = np.minimum(parts * (_BINS_PER_CELL / guess), places.max()).astype(np.intp)
        crowding = np.bincount(bins + 1, minlength=places.max() + 2).cumsum().take(places) @ signs
        best = (crowding == crowding.min()).nonzero()[0]
        width = guess * (_GAIN_STEPS[best[len(best) // 2]] + _GAIN_STEPS[best[(len(best) - 1) // 2]]) / 2
        inner = parts.compress(parts < self.outer_cell * width)
        centres = np.floor(inner * (1 / width)) + 0.5
        fitted = inner @ centres / (centres @ centres) if len(centres) else width
        return float((width + fitted) / (4 * self.unit_distance))

    def soft_bits(self, received: Array) -> Array:
        """(values, bits): max-log LLRs up to the noise power, about +1 for a one and -1 for a zero.

        QAM takes the distance from the nearest boundary of each bit, since outer points lie beyond the grid.

        Args:
            received: Complex values at a gain of 1, of any shape.
        """
        if not self.qam_order:
            points, ones, zeros = self._soft_rule
            correlation = points @ _parts(received).reshape(-1, 2).T.astype(np.float32)
            return (correlation.take(ones, axis=0).max(axis=1) - correlation.take(zeros, axis=0).max(axis=1)).T
        # Gray coding is a reflection, so each bit's distance comes from folding the last one's about its middle.
        folded = _parts(received).ravel() * (1 / self.unit_distance)
        middle = self.outer_cell + 1
        columns = np.empty((len(folded), middle.bit_length()))
        for bit in range(columns.shape[1]):
            columns[:, bit] = folded
            folded = middle - np.abs(folded)
            middle //= 2
        return clipped(columns, -2, 2).reshape(received.size, -1)

    @cached_property
    def _soft_rule(self) -> tuple[Array, Array, Array]:
        """The (points, 2) I and Q, and for each bit the points at which it is a one, and a zero."""
        is_one = (self.gray_labels & (1 << np.arange(self.order.bit_length() - 1)[::-1, None])) != 0
        ones, zeros = (
            np.array([np.resize(np.flatnonzero(own), -(-self.order // 2)) for own in each])
            for each in (is_one, ~is_one)
        )
        return _parts(self.points).reshape(-1, 2).astype(np.float32), ones, zeros


def _parts(values: Array) -> Array:
    """I and Q in turn, along the last axis."""
    return np.ascontiguousarray(values, np.result_type(values, np.complex64)).view(
        np.result_type(values.real, np.float32)
    )


@lru_cache(maxsize=len(QAM_ORDERS))
def _crowding_rule(outer_cell: int) -> tuple[Array, Array]:
    """For each gain that is tried, the bins at several distances around each boundary; and how their counts add up."""
    reaches = np.array([0.1, 0.2, 0.3, 0.4, -0.1, -0.2, -0.3, -0.4])
    edges = np.add.outer(np.arange(1, outer_cell + 1), reaches).ravel()
    places = np.round(np.outer(_GAIN_STEPS, edges) * _BINS_PER_CELL).astype(np.intp)
    return places, np.tile(np.sign(reaches), outer_cell).astype(np.intp)


constellation = lru_cache(maxsize=64)(Constellation)


def constellations_of(psk_order: Any, qam_order: Any, num_users: int) -> tuple[Constellation, ...]:
    """Each user's, from orders that are one for all or each user's own."""
    orders = (
        checks.for_each(name, checks.one_or_each(checks.whole, name, value), num_users)
        for name, value in (("psk_order", psk_order), ("qam_order", qam_order))
    )
    return tuple(map(constellation, *orders))


def antennas_per_user(outer_cell: Array, is_peak_limited: bool = False) -> Array:
    """About how many antennas a user's constellation takes.

    Constant modulus leaves one real freedom for each antenna and subcarrier. A part of a point that must lie in
    an inner cell takes one, and a part that need only be far enough out takes half. Under a limit on the peak an
    antenna keeps both freedoms, and every user takes one antenna, as with zero forcing.

    Args:
        outer_cell: Each user's `Constellation.outer_cell`, in any shape.
        is_peak_limited: Whether the envelope is the peak-limited one.
    """
    if is_peak_limited:
        return np.ones(np.shape(outer_cell))
    return 1 + outer_cell / (outer_cell + 1)


def edge_distances(rotated: Array, sine: ArrayLike, cosine: ArrayLike) -> Array:
    """(2, ...): distances from the two boundaries of a sector of this half angle, around the real axis."""
    along = rotated.real * sine
    across = rotated.imag * cosine
    return np.stack([along - across, along + across])


def from_edges(weights: Array, sine: ArrayLike, cosine: ArrayLike) -> Array:
    """The adjoint of `edge_distances`."""
    return (weights[0] + weights[1]) * sine + 1j * (weights[1] - weights[0]) * cosine


def draw_symbols(rng: np.random.Generator, constellations: tuple[Constellation, ...], shape: tuple[int, ...]) -> Array:
    """Independent, equally likely points as complex64.

    Args:
        rng: The random generator.
        constellations: Each user's.
        shape: The result's, (..., users).
    """
    if len(set(constellations)) == 1:
        return constellations[0].points.astype(np.complex64)[rng.integers(constellations[0].order, size=shape)]
    indices = rng.integers([each.order for each in constellations], size=shape)
    return np.stack([each.points.astype(np.complex64)[indices[..., k]] for k, each in enumerate(constellations)], -1)
