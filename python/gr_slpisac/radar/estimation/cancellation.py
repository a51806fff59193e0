"""Finding targets by successive cancellation: take the strongest, fit it, subtract it, and look again."""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.echoes import (
    SAME_TARGET_BINS,
    Echo,
    core_of,
    strong_neighbours,
    strongest_first,
    targets_among,
)
from gr_slpisac.radar.estimation.estimate import detection_of
from gr_slpisac.radar.estimation.grid import DELAY, DOPPLER, strongest_cell
from gr_slpisac.radar.estimation.refinement import Peak
from gr_slpisac.radar.estimation.residue import STRONG_SNR, dynamic_range_floor
from gr_slpisac.radar.estimation.thresholds import GRID_LOSS, detection_threshold, noise_at, noise_power, usual_noise
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING
from gr_slpisac.radar.settings import RadarSettings

# The steps allowed beyond `max_targets`, since DC, leakage and patches take steps and give no target.
_SPARE_STEPS = 12
# Each step tries at most this many peaks, and then this many patches. It bounds the work.
_MOST_TRIES = 4
# Refitting ends when no echo moves more than this. So far off, an echo leaves (pi d)^2 / 3 of itself: -61 dB.
_SETTLED_BINS = 5e-4
# Or it ends after this many sweeps over the echoes.
_MOST_SWEEPS = 12
# Beyond this many echoes, each new one brings one sweep only: a scene that no points explain never settles.
_FEW_ECHOES = 4
# The offsets in range of a narrow patch and of a wide one. Half a bin apart, they span every delay between them.
_PATCHES_BINS = ([-0.5, 0.0, 0.5], [-1.0, -0.5, 0.0, 0.5, 1.0])
# A fit counts if it takes this many standard deviations more energy than noise would give it.
_FIT_DEVIATIONS = 6

# Leakage stands still, to within this. Tuned.
_LEAKAGE_DOPPLER_BINS = 0.3
# It is this near to zero range. Tuned.
_LEAKAGE_DELAY_BINS = 1.2
# A smaller delay than this is put down to the error of fitting it as a point, and taken for none. Tuned.
_ZERO_DELAY_BINS = 0.03
# No direction explains at least this share of it. Tuned.
_LEAST_UNDIRECTED_SHARE = 0.1


class CancellationSearch:
    """The search for all targets, still or moving. It leaves them cancelled from the aperture.

    Args:
        aperture: The frame or the interval.
        settings: The estimator's settings.
        power: The aperture's map.
    """

    def __init__(self, aperture: Aperture, settings: RadarSettings, power: Array) -> None:
        self._aperture = aperture
        self._settings = settings
        self._threshold = detection_threshold(settings.false_alarm_probability, aperture.densities)
        self._echoes: list[Echo] = []
        self._cancelled_dc: object = None
        self._take_map(power)

    def run(self) -> list[Detection]:
        """The targets, strongest first."""
        max_targets = self._settings.max_targets
        for _ in range(max_targets + _SPARE_STEPS):
            has_taken_more = self._take_dc() or self._take_peak() or self._take_residue()
            if not has_taken_more:
                break
            self._refit(1 if len(self._echoes) > _FEW_ECHOES else _MOST_SWEEPS)
            self._drop_strays()
            self._take_map(self._aperture.power(self._aperture.element_steps, OVERSAMPLING))
            if len(targets_among(self._aperture, self._echoes)) >= max_targets:
                break
        else:
            # The peaks have used up the steps, so the residue has not had its turn.
            self._take_residue()
        if _FEW_ECHOES < len(self._echoes) < max_targets:
            self._refit(_MOST_SWEEPS)
        return self._detections()

    def _take_map(self, power: Array) -> None:
        """Go on with this map of what is left."""
        self._power = power
        self._noise = noise_power(power)
        self._least_noise = float(self._noise.min())

    def _detections(self) -> list[Detection]:
        aperture = self._aperture
        detections = []
        for echo in targets_among(aperture, self._echoes):
            if echo.energy > self._detection_level(echo.frequencies):
                noise = usual_noise(aperture, self._noise, echo.frequencies)
                detections.append(detection_of(aperture, echo.frequencies, echo.energy, noise))
        return detections

    def _detection_level(self, frequencies: Array) -> float:
        """The energy that a point here must exceed."""
        return self._threshold * noise_at(self._aperture, self._noise, frequencies)

    def _stands_out(self, energy: float, unknowns: int) -> bool:
        """Whether a fit with so many complex unknowns took more than noise would give it."""
        from_noise = unknowns + _FIT_DEVIATIONS * math.sqrt(unknowns)
        return energy > (from_noise + self._threshold) * self._least_noise

    def _take_dc(self) -> bool:
        """Cancel the receivers' DC offsets, if they show now and have not before."""
        if self._cancelled_dc is not None:
            return False
        fit = self._aperture.absorb_dc()
        if fit.cancelled is None:
            return False
        if not self._stands_out(fit.energy, self._aperture.config.num_rx_antennas):
            self._aperture.restore(fit.cancelled)
            return False
        self._cancelled_dc = fit.cancelled
        return True

    def _take_peak(self) -> bool:
        """Account for the strongest peak that is over the threshold, if there is one."""
        aperture = self._aperture
        floor = dynamic_range_floor((echo.energy for echo in self._echoes), self._settings.dynamic_range_db)
        candidates = self._candidates(floor)
        # The highest on the grid need not be the highest between its points.
        for _ in range(_MOST_TRIES):
            cell = strongest_cell(candidates)
            if not candidates[cell]:
                break
            start = aperture.frequencies_of(cell)
            peak = aperture.refine(start)
            if peak.energy > max(self._detection_level(start), floor) and self._account_for(peak):
                return True
            candidates[aperture.cells_near(start, reach_bins=1)] = 0
        return False

    def _candidates(self, floor: float) -> Array:
        """The map, with zero in each cell that cannot be a new target's."""
        level = GRID_LOSS * np.maximum(self._threshold * self._noise, floor)
        candidates = np.where(self._power > level, self._power, 0)
        for echo in self._echoes:
            if not echo.is_leakage:
                candidates[self._aperture.cells_near(echo.frequencies, SAME_TARGET_BINS)] = 0
        return candidates

    def _account_for(self, peak: Peak) -> bool:
        """Take a peak for a stronger echo's residue, for leakage or for a point. False if it can be none of them."""
        aperture = self._aperture
        for neighbour in strong_neighbours(aperture, peak.frequencies, peak.energy, self._echoes):
            # Where a patch around a stronger echo explains more than this point does, the peak is its residue.
            if self._widen_patch(neighbour, rival_energy=peak.energy):
                return True
        parent = core_of(aperture, peak.frequencies, peak.energy, self._echoes)
        if parent:
            return self._widen_patch(parent)
        echo = self._cancel_as_leakage(peak.frequencies)
        if echo is None:
            echo = Echo(peak.frequencies, peak.energy, aperture.cancel(peak.frequencies))
        self._echoes.append(echo)
        return True

    def _cancel_as_leakage(self, frequencies: Array) -> Echo | None:
        """Leakage joins each pair of antennas at a phase of its own, so that no targets can stand in for it."""
        aperture = self._aperture
        if any(echo.is_leakage for echo in self._echoes):
            return None
        from_origin = aperture.apart_bins(frequencies, np.zeros(3))
        if from_origin[DOPPLER] > _LEAKAGE_DOPPLER_BINS or from_origin[DELAY] > _LEAKAGE_DELAY_BINS:
            return None
        place = np.zeros(3)
        if from_origin[DELAY] > _ZERO_DELAY_BINS:
            place[DELAY] = frequencies[DELAY]

        fit = aperture.absorb(place, [0])
        undirected = aperture.array.share_from_no_direction(fit.channel[:, 0])
        if undirected > _LEAST_UNDIRECTED_SHARE and self._stands_out(undirected * fit.energy, fit.channel.size):
            return Echo(place, fit.energy, fit.cancelled, is_leakage=True)
        aperture.restore(fit.cancelled)
        return None

    def _take_residue(self) -> bool:
        """Widen one patch. What an echo leaves between the antennas makes no peak, but lifts the whole map's floor."""
        strong = [echo for echo in self._echoes if echo.energy > STRONG_SNR * self._least_noise]
        return any(self._widen_patch(echo) for echo in strongest_first(strong)[:_MOST_TRIES])

    def _widen_patch(self, echo: Echo, rival_energy: float = 0.0) -> bool:
        """Give an echo the next wider patch, if that takes clearly more than its rival. `_refit` then cancels it."""
        wider = _next_patch(echo)
        if wider is None:
            return False
        trial = self._aperture.absorb(echo.frequencies, wider)
        self._aperture.restore(trial.cancelled)
        if not self._stands_out(trial.energy - rival_energy, trial.channel.size):
            return False
        echo.patch_bins = wider
        return True

    def _drop_strays(self) -> None:
        """A refit may have drawn a point up against a stronger one. That one's patch then takes its place."""
        bare_points = [echo for echo in self._echoes if not (echo.is_leakage or echo.patch_bins)]
        for echo in bare_points:
            others = [other for other in self._echoes if other is not echo]
            parent = core_of(self._aperture, echo.frequencies, echo.energy, others)
            if parent and _next_patch(parent):
                self._aperture.restore(echo.cancelled)
                self._echoes = others
                self._widen_patch(parent)
                self._refit(1)

    def _refit(self, most_sweeps: int) -> None:
        """Fit each echo again with the others cancelled, since each was biased by those found after it."""
        for _ in range(most_sweeps):
            moves_bins = [self._refit_echo(echo) for echo in self._echoes]
            if self._cancelled_dc is not None:
                self._aperture.restore(self._cancelled_dc)
                self._cancelled_dc = self._aperture.absorb_dc().cancelled
            if max(moves_bins, default=0) < _SETTLED_BINS:
                return

    def _refit_echo(self, echo: Echo) -> float:
        """Restore one echo, and fit and cancel it anew. Returns how far it moved, in bins."""
        aperture = self._aperture
        before = echo.frequencies
        if echo.patch is not None:
            aperture.restore(echo.patch)
        aperture.restore(echo.cancelled)

        if echo.is_leakage:
            leakage = aperture.absorb(echo.frequencies, [0])
            echo.energy = leakage.energy
            echo.cancelled = leakage.cancelled
        else:
            peak = aperture.refine(echo.frequencies)
            echo.frequencies = peak.frequencies
            echo.energy = peak.energy
            echo.cancelled = aperture.cancel(peak.frequencies)

        if echo.patch_bins:
            patch = aperture.absorb(echo.frequencies, echo.patch_bins)
            echo.patch = patch.cancelled
            echo.residue = max(patch.energy - patch.channel.size * self._least_noise, 0)
        return aperture.apart_bins(echo.frequencies, before).max()


def _next_patch(echo: Echo) -> list[float] | None:
    """The offsets of the next wider patch; None if it has the widest."""
    for offsets_bins in _PATCHES_BINS:
        if len(offsets_bins) > len(echo.patch_bins):
            return offsets_bins
    return None
