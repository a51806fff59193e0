"""Telling a map's peaks that are targets from the sidelobes of a stronger echo in their row or their column."""

import math

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.maps.cells import DOPPLER, RANGE, lines_through, power_around, power_at

# The highest sidelobe without a window is 13 dB down, so a peak within 10 dB of the strongest in its line is not one.
_MUCH_STRONGER = 10
# A ridge's level is taken from this many cells to either side of a peak. Tuned: few enough to follow its slope.
_RIDGE_CELLS = 6
# How far a peak must stand above that level, as a power ratio (8 dB). Tuned: a lower one passes more sidelobes.
_ABOVE_RIDGE = 6

# A column's noise is the median of this many cells to either side, so two other targets of 7 rows each do not set it.
_ZONE_LINE_CELLS = 16
# The window's sidelobes of two equal echoes add to at most this many times the power of one.
_SIDELOBES_IN_PHASE = 4
# A window's response is sampled this finely, to find its sidelobes' crests.
_SAMPLES_PER_BIN = 8


class Sidelobes:
    """The rules for maps of one shape and window.

    Args:
        shape: A map's (velocities, ranges).
        spacing: The bins between independent cells, along (velocities, ranges).
        rank_share: A ridge's level is that of the cell with this share of those nearby below it.
        tapers: The maps' window, as (velocities,) and (ranges,) weights; None for no window.
    """

    def __init__(
        self, shape: tuple[int, int], spacing: tuple[int, int], rank_share: float, tapers: tuple[Array, Array] | None
    ) -> None:
        self._spacing = spacing
        self._rank_share = rank_share
        self._ridge_offsets = [_line_offsets(shape, spacing, axis, _RIDGE_CELLS) for axis in (DOPPLER, RANGE)]
        self._zone_line_offsets = _line_offsets(shape, spacing, DOPPLER, _ZONE_LINE_CELLS)
        self._window_sidelobes = [_sidelobe_envelope(weights) for weights in tapers or map(np.ones, shape)]

    def is_on_ridge(self, power: Array, cells: Array, shares_rows: bool = False) -> Array:
        """(cells, 2): whether each may be a sidelobe along Doppler, and along range.

        A strong target's sidelobes form ridges along its column and its row, which 2-D training cells do not notice.
        So a peak in line with a much stronger cell must stand out from its own line too.

        Args:
            power: (maps, velocities, ranges).
            cells: (cells, 3), the peaks.
            shares_rows: Targets often have one velocity. A stronger one's main lobe would then pass for a ridge, so
                along range it is enough that a peak stands well clear of one side.
        """
        peak = power_at(power, cells)
        on_ridge = np.zeros((len(cells), 2), bool)
        for axis, offsets in enumerate(self._ridge_offsets):
            if not len(offsets):
                continue
            strongest = lines_through(power, cells, axis).max(axis=1)
            nearby = power_around(power, cells, offsets)
            ridge = np.sort(nearby, axis=1)[:, int(self._rank_share * len(offsets))]
            on_ridge[:, axis] = (strongest >= _MUCH_STRONGER * peak) & (peak <= _ABOVE_RIDGE * ridge)
            if shares_rows and axis == RANGE:
                lower_side = np.max(np.split(nearby, 2, axis=1), axis=2).min(axis=0)
                is_clear = peak > _MUCH_STRONGER * lower_side
                on_ridge[:, axis] &= ~is_clear | self._is_under_window_bound(power, cells, axis)
        return on_ridge

    def may_be_in_zone(self, power: Array, cells: Array, threshold_over_noise: float) -> Array:
        """(cells, 2), along Doppler and along range. A zone removes the data's sidelobes, and two other kinds remain.

        The window's own have a known bound, and change little from cell to cell. Phase noise spreads an echo along
        Doppler, over a long stretch of its column.

        Args:
            power: (maps, velocities, ranges).
            cells: (cells, 3), peaks within the zone.
            threshold_over_noise: The detector's, as a power ratio.
        """
        along_doppler = self._is_under_window_bound(power, cells, DOPPLER) & ~self._is_isolated(power, cells, DOPPLER)
        along_range = self._is_under_window_bound(power, cells, RANGE) & ~self._is_isolated(power, cells, RANGE)
        if len(self._zone_line_offsets):
            # The median of exponentially distributed cells is ln 2 times their mean.
            column_noise = np.median(power_around(power, cells, self._zone_line_offsets), axis=1) / math.log(2)
            along_doppler |= power_at(power, cells) <= threshold_over_noise * column_noise
        return np.column_stack([along_doppler, along_range])

    def _is_under_window_bound(self, power: Array, cells: Array, axis: int) -> Array:
        """Whether the window's sidelobes of any cell in line with each of these could be as high as it is."""
        lines = lines_through(power, cells, axis)
        size = lines.shape[1]
        distances = (cells[:, 1 + axis, None] - np.arange(size)) % size
        highest = (lines * self._window_sidelobes[axis][distances]).max(axis=1)
        return power_at(power, cells) <= _SIDELOBES_IN_PHASE * highest

    def _is_isolated(self, power: Array, cells: Array, axis: int) -> Array:
        """Whether the power falls well below each of these on both sides, by the end of its main lobe."""
        offsets = np.zeros((self._spacing[axis] + 1, 2), int)
        offsets[:, axis] = 1 + np.arange(len(offsets))
        valley_before = power_around(power, cells, -offsets).min(axis=1)
        valley_after = power_around(power, cells, offsets).min(axis=1)
        return power_at(power, cells) > _ABOVE_RIDGE * np.maximum(valley_before, valley_after)


def _sidelobe_envelope(weights: Array) -> Array:
    """(bins,): a bound on a window's sidelobes at each distance from an echo's strongest cell, over that cell.

    The main lobe does not count: it falls steadily, so it has no peak but its top.
    """
    size = len(weights)
    response = squared_magnitude(fft.rfft(weights, _SAMPLES_PER_BIN * size))
    half_bin = _SAMPLES_PER_BIN // 2
    rising = np.flatnonzero(np.diff(response) > 0)
    if not len(rising):
        return np.zeros(size)
    sidelobes = np.where(np.arange(len(response)) >= rising[0], response, 0)
    highest_beyond = np.maximum.accumulate(sidelobes[::-1])[::-1]
    # At worst the echo lies half a bin nearer than its strongest cell, which then also understates it.
    bins_apart = np.minimum(np.arange(size), size - np.arange(size))
    envelope = highest_beyond[np.maximum(_SAMPLES_PER_BIN * bins_apart - half_bin, 0)] / response[half_bin]
    envelope[0] = 0
    return envelope


def _line_offsets(shape: tuple[int, int], spacing: tuple[int, int], axis: int, count: int) -> Array:
    """(cells, 2): the offsets of up to `count` cells to either side along one axis, beyond a peak's own main lobe."""
    distances = spacing[axis] + 1 + np.arange(count)
    distances = distances[2 * distances < shape[axis]]
    offsets = np.zeros((2 * len(distances), 2), int)
    offsets[:, axis] = np.concatenate([-distances, distances])
    return offsets
