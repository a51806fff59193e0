"""Detection at a constant false-alarm rate, on maps that wrap around in both directions."""

import math

import numpy as np
from scipy import optimize

from gr_slpisac import checks
from gr_slpisac.arrays import Array, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap
from gr_slpisac.radar.maps.zone import zone_columns
from gr_slpisac.radar.settings import CFAR_KINDS, WINDOWS
from gr_slpisac.waveform import FrameConfig

# In a narrow part of a map, clutter and its skirts may fill over a quarter of the training cells.
_RANK_SHARE, _NARROW_RANK_SHARE = 0.75, 0.5
_MUCH_STRONGER, _ABOVE_RIDGE, _RIDGE_CELLS = 10, 6, 6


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
    ) -> None:
        probability = checks.real("false_alarm_probability", false_alarm_probability, 1e-30, 0.5)
        self._kind = checks.one_of("cfar", kind, CFAR_KINDS)
        guard, training = checks.whole("guard", guard, 0, 64), checks.whole("training", training, 1, 64)
        self._rule, self._rank_share = (probability, kind, guard, training, spacing), rank_share
        self._parts: dict[tuple[int, int], Cfar] = {}
        reach = [
            max(0, min(guard + training, (size // step - 1) // 2)) for size, step in zip(shape, spacing, strict=True)
        ]
        steps = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1).T
        self._offsets = steps[np.abs(steps).max(axis=1) > guard] * spacing
        count = len(self._offsets)
        if count < 2:
            raise InputError(f"a map of {shape[0]} x {shape[1]} cells is too small for CFAR with a guard of {guard}")
        self._border = np.maximum(np.abs(self._offsets).max(axis=0), 1)
        along = [
            [
                sign * (step + cell)
                for cell in range(1, _RIDGE_CELLS + 1)
                for sign in (-1, 1)
                if 2 * (step + cell) < size
            ]
            for size, step in zip(shape, spacing, strict=True)
        ]
        self._lines = [np.outer(cells, unit).astype(int) for cells, unit in zip(along, np.eye(2), strict=True)]
        self._rank = math.ceil(rank_share * count)
        ranks = count - np.arange(self._rank)
        # Both thresholds are exact for independent, exponentially distributed cells.
        if kind == "ca":
            self._factor, self._noise_scale = count * (probability ** (-1 / count) - 1), 1.0
        else:
            log_factor = optimize.brentq(lambda x: np.log1p(np.exp(x) / ranks).sum() + math.log(probability), -9, 99)
            self._factor, self._noise_scale = math.exp(log_factor), float(1 / (1 / ranks).sum())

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
        step = WINDOWS[checks.one_of("window", window, WINDOWS)]
        spacing = (step, math.ceil(step * config.num_carriers / config.num_active - 0.25))
        return cls((config.num_symbols, config.num_carriers), false_alarm_probability, kind, guard, training, spacing)

    def _neighbours(self, power: Array, offsets: Array) -> list[Array]:
        (rows, columns), (above, beside) = power.shape[-2:], self._border
        padded = np.pad(power, [(0, 0)] * (power.ndim - 2) + [(above, above), (beside, beside)], mode="wrap")
        return [padded[..., top : top + rows, left : left + columns] for top, left in (offsets + self._border).tolist()]

    def exceeds(self, power: Array) -> Array:
        """Which cells are over their threshold.

        Args:
            power: (..., velocities, ranges).
        """
        training = self._neighbours(power, self._offsets)
        if self._kind == "ca":
            return power > sum(training) * (self._factor / len(training))
        # A cell beats the rank-th smallest training cell if it beats that many of them: no sorting.
        scaled = power * (1 / self._factor)
        beaten, below = np.zeros(power.shape, np.min_scalar_type(len(training))), np.empty(power.shape, bool)
        for cells in training:
            beaten += np.less(cells, scaled, out=below).view(np.uint8)
        return beaten >= self._rank

    def peaks(self, power: Array) -> tuple[Array, Array]:
        """One cell for each target.

        Args:
            power: (maps, velocities, ranges).

        Returns:
            The (peaks, 3) indices of map, row and column, and the (peaks,) SNRs in dB.
        """
        cells = np.argwhere(self.exceeds(power))

        def around(offsets: Array) -> Array:
            rows, columns = np.moveaxis((cells[:, None, 1:] + offsets) % power.shape[1:], -1, 0)
            return power[cells[:, :1], rows, columns]

        ring = around(np.mgrid[-1:2, -1:2].reshape(2, -1).T)
        # Of two equal neighbours the first counts. On an axis of one cell, a cell is its own neighbour.
        earlier = ring[:, [0, 1, 2, 3] if power.shape[1] > 1 else [3]]
        highest = (ring[:, 4] >= ring.max(axis=1)) & (ring[:, 4] > earlier.max(axis=1))
        cells, peak = cells[highest], ring[highest, 4]
        # A strong target's sidelobes form ridges along its row and its column, which a 2-D window does
        # not notice. A peak in line with a much stronger cell must stand out from its own line too.
        for axis, line in enumerate(self._lines):
            strongest = power[cells[:, 0], :, cells[:, 2]] if axis == 0 else power[cells[:, 0], cells[:, 1]]
            ridge = np.sort(around(line), axis=1)[:, int(self._rank_share * len(line))] if len(line) else 0
            clear = (strongest.max(axis=1, initial=0) < _MUCH_STRONGER * peak) | (peak > _ABOVE_RIDGE * ridge)
            cells, peak = cells[clear], peak[clear]
        training = around(self._offsets)
        level = training.mean(axis=1) if self._kind == "ca" else np.sort(training, axis=1)[:, self._rank - 1]
        return cells, to_db(peak) - to_db(level * self._noise_scale)

    def _for_part(self, shape: tuple[int, int]) -> "Cfar":
        """A narrow part makes up for its columns with rows, or the clutter's few rows would set its threshold."""
        if shape not in self._parts:
            probability, kind, guard, training, spacing = self._rule
            columns, wanted = max(shape[1] // spacing[1] - 1, 1) | 1, 2 * (guard + training) + 1
            longer = min(max(training * wanted // columns, training), 64)
            rank_share = _NARROW_RANK_SHARE if longer > training else self._rank_share
            self._parts[shape] = Cfar(shape, probability, kind, guard, longer, spacing, rank_share)
        return self._parts[shape]

    def peaks_apart(self, power: Array, inside: Array) -> tuple[Array, Array]:
        """As `peaks`, with a clean zone's columns judged among themselves, as are the rest.

        Training cells from outside a zone would hide all that it shows.

        Args:
            power: (maps, velocities, ranges).
            inside: The indices of the zone's columns, in order of range.
        """
        size = power.shape[2]
        parts = [part for part in (inside, (inside[-1] + 1 + np.arange(size - len(inside))) % size) if len(part)]
        try:
            found = [self._for_part((power.shape[1], len(part))).peaks(power[..., part]) for part in parts]
        except InputError:
            # A part has too few cells to train on.
            return self.peaks(power)
        for part, (cells, _) in zip(parts, found, strict=True):
            cells[:, 2] = part[cells[:, 2]]
        cells, snr_db = (np.concatenate(each) for each in zip(*found, strict=True))
        # A peak on the border shows on both sides of it.
        around = [power[cells[:, 0], cells[:, 1], (cells[:, 2] + step) % size] for step in (-1, 0, 1)]
        is_highest = around[1] >= np.maximum(around[0], around[2])
        return cells[is_highest], snr_db[is_highest]

    def detect(self, radar_map: RangeDopplerMap, inside: Array | None = None) -> list[Detection]:
        """One detection for each peak, at the centre of its cell, strongest first.

        Args:
            radar_map: The map to search.
            inside: The indices of columns that are judged apart from the rest; by default, the map's clean zone.
        """
        if inside is None and radar_map.zone_m:
            inside = zone_columns(radar_map.power, radar_map.zone_m / radar_map.range_bin_m)
        power = radar_map.power[None]
        cells, snr_db = self.peaks(power) if inside is None else self.peaks_apart(power, inside)
        return cell_detections(radar_map, cells[:, 1:], snr_db)


def cell_detections(axes: RangeDopplerMap, cells: Array, snr_db: Array) -> list[Detection]:
    """Detections at (row, column) cells of a map, strongest first."""
    ranges_m, velocities_mps = axes.ranges_m[cells[:, 1]].tolist(), axes.velocities_mps[cells[:, 0]].tolist()
    found = map(Detection, ranges_m, velocities_mps, [math.nan] * len(cells), snr_db.tolist())
    return sorted(found, key=lambda detection: -detection.snr_db)
