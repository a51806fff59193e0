"""Detection at a constant false-alarm rate (CFAR), on maps that wrap around in both directions.

A cell is a detection if it is over its CFAR threshold, is the highest of its neighbours, and is no sidelobe of a
stronger echo in its row or its column.
"""

import math

import numpy as np
from scipy import fft, optimize

from gr_slpisac import checks
from gr_slpisac.arrays import Array, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.maps.cells import DOPPLER, RANGE, is_local_maximum, power_around, power_at
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, carrier_taper, taper
from gr_slpisac.radar.maps.sidelobes import Sidelobes
from gr_slpisac.radar.maps.zone import zone_columns
from gr_slpisac.radar.settings import CFAR_KINDS, WINDOWS
from gr_slpisac.waveform import FrameConfig

# The usual rank for OS-CFAR: other targets may fill a quarter of the training cells.
_RANK_SHARE = 0.75
# In a narrow part of a map, clutter and its skirts may fill over a quarter of them.
_NARROW_RANK_SHARE = 0.5
# Bounds the work for each cell, which grows with the square of the reach.
_MOST_CELLS_ON_A_SIDE = 64
# Guard bands widen a peak. Up to this share of a bin, that is not worth a wider spacing of the training cells.
_TOLERATED_WIDENING_BINS = 0.25


class Cfar:
    """Cell-averaging or ordered-statistic CFAR for (..., velocities, ranges) power maps.

    A window or unused subcarriers make neighbouring cells alike, which would raise the false-alarm rate. So the
    training cells are `spacing` bins apart.

    Args:
        shape: A map's (velocities, ranges).
        false_alarm_probability: For each cell.
        kind: "ca" for cell averaging, or "os" for the ordered statistic.
        guard: Guard cells on each side, in steps of `spacing`.
        training: Training cells on each side, in the same steps.
        spacing: The step in bins, along (velocities, ranges).
        rank_share: The ordered statistic is the one with this share of the training cells at or below it.
        tapers: The maps' window, as (velocities,) and (ranges,) weights; None for no window. In a clean zone its
            sidelobes are the only ones.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        false_alarm_probability: float = 1e-6,
        kind: str = "os",
        guard: int = 1,
        training: int = 3,
        spacing: tuple[int, int] = (1, 1),
        rank_share: float = _RANK_SHARE,
        *,
        tapers: tuple[Array, Array] | None = None,
    ) -> None:
        self._probability = checks.real("false_alarm_probability", false_alarm_probability, 1e-30, 0.5)
        self._kind = checks.one_of("cfar", kind, CFAR_KINDS)
        self._guard = checks.whole("guard", guard, 0, _MOST_CELLS_ON_A_SIDE)
        self._training = checks.whole("training", training, 1, _MOST_CELLS_ON_A_SIDE)
        self._spacing = spacing
        self._rank_share = rank_share
        self._part_detectors: dict[tuple[int, int], Cfar] = {}

        self._training_offsets = _training_offsets(shape, spacing, self._guard, self._training)
        count = len(self._training_offsets)
        if count < 2:
            raise InputError(f"a map of {shape[0]} x {shape[1]} cells is too small for CFAR with a guard of {guard}")
        self._sidelobes = Sidelobes(shape, spacing, rank_share, tapers)

        # The threshold is `_factor` times the training cells' level, and the noise power `_noise_scale` times it.
        self._rank = math.ceil(rank_share * count)
        if kind == "ca":
            self._factor = _ca_factor(self._probability, count)
            self._noise_scale = 1.0
        else:
            self._factor = _os_factor(self._probability, count, self._rank)
            self._noise_scale = 1 / _os_mean(count, self._rank)

    @classmethod
    def for_frames(
        cls,
        config: FrameConfig,
        false_alarm_probability: float = 1e-6,
        kind: str = "os",
        window: str = "none",
        guard: int = 1,
        training: int = 3,
    ) -> "Cfar":
        """A detector for the maps that `range_doppler_power` makes.

        Args:
            config: The frame configuration.
            false_alarm_probability: For each cell.
            kind: "ca" or "os".
            window: The maps' window, which sets the training cells' spacing.
            guard: Guard cells on each side, in steps of that spacing.
            training: Training cells on each side, in the same steps.
        """
        doppler_step = WINDOWS[checks.one_of("window", window, WINDOWS)]
        range_step = math.ceil(doppler_step * config.num_carriers / config.num_active - _TOLERATED_WIDENING_BINS)
        shape = (config.num_symbols, config.num_carriers)
        tapers = (taper(window, config.num_symbols), fft.fftshift(carrier_taper(config, window)))
        return cls(shape, false_alarm_probability, kind, guard, training, (doppler_step, range_step), tapers=tapers)

    def exceeds(self, power: Array) -> Array:
        """Which cells are over their threshold.

        Args:
            power: (..., velocities, ranges).
        """
        training_maps = _shifted_maps(power, self._training_offsets)
        if self._kind == "ca":
            return power > sum(training_maps) * (self._factor / len(training_maps))
        # A cell beats the rank-th smallest training cell if it beats that many of them: no sorting.
        scaled = power * (1 / self._factor)
        num_beaten = np.zeros(power.shape, np.min_scalar_type(len(training_maps)))
        is_beaten = np.empty(power.shape, bool)
        for training_map in training_maps:
            np.less(training_map, scaled, out=is_beaten)
            num_beaten += is_beaten.view(np.uint8)
        return num_beaten >= self._rank

    def peaks(self, power: Array, *, shares_rows: bool = False) -> tuple[Array, Array]:
        """One cell for each target.

        Args:
            power: (maps, velocities, ranges).
            shares_rows: Targets often have one velocity, so a peak counts even if a stronger one hides one side of it.

        Returns:
            The (peaks, 3) indices of map, row and column, and the (peaks,) SNRs in dB.
        """
        cells, snr_db = self._candidates(power)
        is_target = ~self._sidelobes.is_on_ridge(power, cells, shares_rows).any(axis=1)
        return cells[is_target], snr_db[is_target]

    def peaks_apart(self, power: Array, inside: Array) -> tuple[Array, Array]:
        """As `peaks`, with a clean zone's columns judged among themselves, as are the rest.

        Training cells from outside a zone would hide all that it shows. And the data leave no ridges in a zone, so what
        lies in line with a peak there is other targets, which do not count against it.

        Args:
            power: (maps, velocities, ranges).
            inside: The indices of the zone's columns, in order of range.
        """
        try:
            cells, snr_db = self._candidates_by_part(power, inside)
        except InputError:
            # A part has too few cells to train on.
            cells, snr_db = self._candidates(power)
        # Ridges are judged on the whole map: those outside a zone come from the echoes within it.
        is_sidelobe = self._sidelobes.is_on_ridge(power, cells)
        in_zone = np.isin(cells[:, 2], inside)
        is_sidelobe[in_zone] &= self._sidelobes.may_be_in_zone(power, cells[in_zone], self._factor / self._noise_scale)
        is_target = ~is_sidelobe.any(axis=1)
        return cells[is_target], snr_db[is_target]

    def detect(
        self, radar_map: RangeDopplerMap, inside: Array | None = None, *, shares_rows: bool = False
    ) -> list[Detection]:
        """One detection for each peak, at the centre of its cell, strongest first.

        Args:
            radar_map: The map to search.
            inside: The indices of columns that are judged apart from the rest; by default, the map's clean zone.
            shares_rows: As for `peaks`. Where there is a zone, that has its own rule.
        """
        if inside is None and radar_map.zone_m:
            inside = zone_columns(radar_map.power, radar_map.zone_m / radar_map.range_bin_m)
        power = radar_map.power[None]
        cells, snr_db = (
            self.peaks(power, shares_rows=shares_rows) if inside is None else self.peaks_apart(power, inside)
        )
        return cell_detections(radar_map, cells[:, 1:], snr_db)

    def _candidates(self, power: Array) -> tuple[Array, Array]:
        """As `peaks`, but with the sidelobes among them: every local maximum that is over its threshold."""
        cells = np.argwhere(self.exceeds(power))
        cells = cells[is_local_maximum(power, cells)]
        return cells, to_db(power_at(power, cells)) - to_db(self._noise_power(power, cells))

    def _noise_power(self, power: Array, cells: Array) -> Array:
        training = power_around(power, cells, self._training_offsets)
        if self._kind == "ca":
            return training.mean(axis=1)
        return np.sort(training, axis=1)[:, self._rank - 1] * self._noise_scale

    def _candidates_by_part(self, power: Array, inside: Array) -> tuple[Array, Array]:
        num_rows, num_columns = power.shape[1:]
        outside = (inside[-1] + 1 + np.arange(num_columns - len(inside))) % num_columns
        all_cells = []
        all_snr_db = []
        for columns in (inside, outside):
            if len(columns):
                cells, snr_db = self._part_detector((num_rows, len(columns)))._candidates(power[..., columns])
                cells[:, 2] = columns[cells[:, 2]]
                all_cells.append(cells)
                all_snr_db.append(snr_db)
        cells = np.concatenate(all_cells)
        # A peak on the border shows on both sides of it.
        is_highest = is_local_maximum(power, cells)
        return cells[is_highest], np.concatenate(all_snr_db)[is_highest]

    def _part_detector(self, shape: tuple[int, int]) -> "Cfar":
        """A narrow part makes up for its columns with rows, or the clutter's few rows would set its threshold."""
        if shape not in self._part_detectors:
            full_width = 2 * (self._guard + self._training) + 1
            width = 2 * _most_steps(shape[RANGE], self._spacing[RANGE]) + 1
            training = int(np.clip(self._training * full_width // width, self._training, _MOST_CELLS_ON_A_SIDE))
            rank_share = _NARROW_RANK_SHARE if training > self._training else self._rank_share
            self._part_detectors[shape] = Cfar(
                shape, self._probability, self._kind, self._guard, training, self._spacing, rank_share
            )
        return self._part_detectors[shape]


def cell_detections(axes: RangeDopplerMap, cells: Array, snr_db: Array) -> list[Detection]:
    """Detections at (detections, 2) cells of a map, each a row and a column, strongest first."""
    velocities_mps = axes.velocities_mps[cells[:, 0]].tolist()
    ranges_m = axes.ranges_m[cells[:, 1]].tolist()
    found = [
        Detection(range_m, velocity_mps, angle_deg=math.nan, snr_db=level_db)
        for range_m, velocity_mps, level_db in zip(ranges_m, velocities_mps, snr_db.tolist(), strict=True)
    ]
    return sorted(found, key=lambda detection: -detection.snr_db)


def _ca_factor(probability: float, count: int) -> float:
    """The threshold over the mean of `count` cells. It is exact for independent, exponentially distributed ones."""
    return count * (probability ** (-1 / count) - 1)


def _os_factor(probability: float, count: int, rank: int) -> float:
    """The threshold T over the rank-th smallest of such cells: probability = prod n / (n + T), n = count down."""
    counts = count - np.arange(rank)

    def log_shortfall(log_factor: float) -> float:
        return np.log1p(np.exp(log_factor) / counts).sum() + math.log(probability)

    # These bounds on log T hold the root for every probability and count that is allowed.
    return math.exp(optimize.brentq(log_shortfall, -9, 99))


def _os_mean(count: int, rank: int) -> float:
    """The mean of the rank-th smallest of `count` exponentially distributed cells of mean 1."""
    return float((1 / (count - np.arange(rank))).sum())


def _most_steps(size: int, step: int) -> int:
    """How many steps fit to either side of a cell, on an axis that wraps around, before the two sides meet."""
    return max((size // step - 1) // 2, 0)


def _training_offsets(shape: tuple[int, int], spacing: tuple[int, int], guard: int, training: int) -> Array:
    """(cells, 2): the rows and columns from a cell under test to its training cells, a frame around the guard cells."""
    rows = min(guard + training, _most_steps(shape[DOPPLER], spacing[DOPPLER]))
    columns = min(guard + training, _most_steps(shape[RANGE], spacing[RANGE]))
    steps = np.mgrid[-rows : rows + 1, -columns : columns + 1].reshape(2, -1).T
    is_training = np.abs(steps).max(axis=1) > guard
    return steps[is_training] * spacing


def _shifted_maps(power: Array, offsets: Array) -> list[Array]:
    """For each offset, a view like `power` in which each cell holds the power that far from it."""
    num_rows, num_columns = power.shape[-2:]
    margin = np.abs(offsets).max(axis=0)
    padding = [(0, 0)] * (power.ndim - 2) + [(cells, cells) for cells in margin]
    padded = np.pad(power, padding, mode="wrap")
    return [padded[..., top : top + num_rows, left : left + num_columns] for top, left in (offsets + margin).tolist()]
