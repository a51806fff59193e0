"""Searching only the near ranges of a wide band.

An echo from nearby turns little from one subcarrier to the next. So neighbouring subcarriers' sums are added. That
gives an interval of fewer subcarriers, with the same bandwidth, the same range bins and white noise.
It spans fewer bins.
"""

import dataclasses
import math
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.virtual_array import virtual_array_of
from gr_slpisac.radar.moving.clutter import static_channel
from gr_slpisac.waveform import FrameConfig

# The search spans this many times the ranges that are wanted. Their ends then lose 0.6 dB, and their middle nothing.
_SPAN_OVER_WANTED = 2.5
# With fewer bins, a strong mover's sidelobes would fill the cells that the noise is measured in.
_LEAST_BINS = 64
# Where guard bands take most of the band, at least so many groups are left.
_LEAST_GROUPS = 32


class NearRanges:
    """Adds subcarriers in groups, as large as the ranges allow. A group that lacks a subcarrier is left out.

    Args:
        config: The frame configuration.
        max_range_m: The farthest range that is wanted.

    Attributes:
        group_size: 1 if nothing can be saved.
        config: That of the groups.
    """

    def __init__(self, config: FrameConfig, max_range_m: float) -> None:
        self._whole_config = config
        wanted_bins = min(max_range_m / config.range_bin_m, config.num_carriers)
        largest = int(config.num_carriers // max(_LEAST_BINS, _SPAN_OVER_WANTED * wanted_bins))
        largest = min(largest, config.num_active // _LEAST_GROUPS)
        self.group_size = max(size for size in range(1, max(largest, 1) + 1) if config.num_carriers % size == 0)
        num_groups = config.num_carriers // self.group_size

        offsets = np.arange(self.group_size) - self.group_size // 2
        # (groups, group_size), with the groups in FFT order.
        self._members = (self.group_size * np.arange(num_groups)[:, None] + offsets) % config.num_carriers
        tones = config.carrier_indices[self._members]
        is_used = config.active[self._members] & (tones != 0)
        is_whole = is_used.all(axis=1) & (np.ptp(tones, axis=1) < self.group_size)
        self._gram_weights = np.repeat(is_whole[:, None], self.group_size, axis=1).astype(float)
        # An echo from the middle of the wanted ranges adds up in phase.
        self._cross_weights = self._gram_weights * np.exp(1j * np.pi * wanted_bins * offsets / config.num_carriers)
        self.config = _config_of_groups(config, self.group_size, is_whole) if self.group_size > 1 else config

    def plain_sums(self, cross: Array, gram: Array) -> tuple[Array, Array]:
        """The groups' sums, in which strong static echoes leave a little that looks like noise."""
        return self._added(cross, self._cross_weights), self._added(gram, self._gram_weights)

    def sums(self, cross: Array, gram: Array) -> tuple[Array, Array, Array]:
        """The groups' `cross` and `gram`, with the static echoes kept exactly static; and all subcarriers' movers."""
        static = static_channel(cross, gram)
        moving: Array = cross - static @ gram
        group_moving, group_gram = self.plain_sums(moving, gram)
        group_static = static_channel(*self.plain_sums(cross.sum(axis=0)[None], gram.sum(axis=0)[None]))
        return group_moving + group_static @ group_gram, group_gram, moving

    def is_folded(self, detection: Detection, moving: Array, period_s: float) -> bool:
        """Whether a target that the groups show is really a whole span or more further off.

        Args:
            detection: As found in the groups.
            moving: (frames, carriers, rx antennas, antennas), from `sums`.
            period_s: From one frame to the next.
        """
        config = self._whole_config
        array = virtual_array_of(config)
        angle_deg = 0.0 if math.isnan(detection.angle_deg) else detection.angle_deg
        tx, rx = array.steering(array.spatial_frequency(np.array(angle_deg)))
        doppler_rad = 4 * np.pi * detection.velocity_mps * period_s / config.wavelength_m
        at_velocity = np.tensordot(np.exp(1j * doppler_rad * np.arange(len(moving))).astype(moving.dtype), moving, 1)
        by_carrier = at_velocity.reshape(config.num_carriers, -1) @ np.outer(rx, tx).ravel()
        delays = detection.range_m / config.range_bin_m + self.config.num_carriers * np.arange(self.group_size)
        filters = np.exp(2j * np.pi * np.outer(delays, config.carrier_indices) / config.num_carriers)
        near, *far = squared_magnitude(filters @ by_carrier)
        return bool(max(far) > near)

    def _added(self, sums: Array, weights: Array) -> Array:
        members = sums.reshape(*sums.shape[:2], -1)[:, self._members]
        added = weights[:, None].astype(sums.dtype) @ members
        return added.reshape(len(sums), len(weights), *sums.shape[2:])


@lru_cache(maxsize=16)
def near_ranges_of(config: FrameConfig, max_range_m: float) -> NearRanges:
    """As the class, made once for each stream. A `max_range_m` of 0 means all ranges."""
    return NearRanges(config, max_range_m or math.inf)


def _config_of_groups(config: FrameConfig, group_size: int, is_whole: Array) -> FrameConfig:
    used = np.flatnonzero(np.fft.fftshift(is_whole))
    return dataclasses.replace(
        config,
        layout="bare",
        link_version=1,
        edge_samples=0,
        num_carriers=len(is_whole),
        cp_length=round(config.cp_length / group_size),
        guard_carriers=(int(used[0]), len(is_whole) - 1 - int(used[-1])),
        dc_null=True,
    )
