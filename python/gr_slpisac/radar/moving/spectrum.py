"""The Doppler spectrum of what moves in an interval: the data that the search for movers works on."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, without
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.grid import DELAY, DOPPLER, fft_frequencies, whole_bins
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import STRONG_SNR
from gr_slpisac.radar.estimation.thresholds import MEDIAN_OVER_MEAN, detection_threshold
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING, wrapped
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.radar.moving.clutter import frames_present, static_channel
from gr_slpisac.radar.moving.drift import (
    MIRROR_SHARE,
    SLOW_BINS,
    chain_drift,
    chain_patterns,
    mirrored,
    static_residue,
    with_delay_pattern,
)
from gr_slpisac.radar.moving.echo_space import EchoSpace
from gr_slpisac.radar.moving.gaps import with_gaps_filled

# A Hann window's main lobe is 4 bins wide, so in a shorter interval it would cover over a quarter of the velocities.
_LEAST_TAPERED_FRAMES = 16
# Its rms width over an even window's: sqrt(1 - 15 / (2 pi^2)).
_HANN_DENSITY = 0.49
# The static echoes' vector is distrusted if it has this many times the noise of the rest. Tuned.
_NOISY_STATIC = 2
# Phase noise that reaches the threshold at one velocity is counted this many times over, to keep it under. Tuned.
_PHASE_NOISE_MARGIN = 2
# A target must have twice the amplitude of what missing frames may leave.
_OVER_GAP_RESIDUE = 4
# And this many times the power of a step's other side, which noise and movers make differ from its own. Tuned.
_OVER_STEP_RESIDUE = 2.5


def _taper(is_present: Array) -> Array:
    """(frames,), for an interval with a strong mover. It runs from the first frame that is present to the last."""
    present = np.flatnonzero(is_present)
    span = slice(present[0], present[-1] + 1)
    window = np.zeros(len(is_present))
    window[span] = taper("hann" if len(is_present) >= _LEAST_TAPERED_FRAMES else "none", len(window[span]))
    return window


class MoverSpectrum:
    """An interval without its static echoes and its chains' drift.

    With only weak movers it is matched-filtered, which is best against noise. With a strong one, sidelobes matter more
    than the 3 dB or so that it costs to lower them: each frame's data are divided out, and the frames are tapered.

    Args:
        aperture: The interval, for its axes and its matched filter.
        cross: (frames, carriers, rx antennas, antennas).
        gram: (frames, carriers, antennas, antennas).
        false_alarm_probability: For each cell.
        is_aligned: Each burst was scaled onto the static echoes.
        weights: (frames,), if the sums were multiplied by any.

    Attributes:
        space: The space that the vectors are in.
        window: (frames,), of norm 1, and zero where a frame is missing and was not filled in.
        by_frame: (frames, values), windowed.
        by_velocity: (velocities, values), the oversampled transform of that.
        outputs: (directions, velocities, ranges), the matched filter's complex map.
        doppler_rad: (velocities,), from -pi to pi, in FFT order.
        threshold: The detection threshold, over the noise.
        gap_sidelobes: The mean share of an echo's peak that missing frames spread to each other velocity.
        drift_residue: (velocities, ranges), the power that drift may have left.
        step_residue: The same for a step on a chain.
    """

    def __init__(
        self,
        aperture: Aperture,
        cross: Array,
        gram: Array,
        false_alarm_probability: float,
        is_aligned: bool,
        weights: Array | None = None,
    ) -> None:
        self.aperture = aperture
        self.doppler_rad = wrapped(fft_frequencies(OVERSAMPLING * len(cross)))
        is_present = frames_present(gram)
        num_present = int(is_present.sum())
        self._is_present = is_present
        if weights is None:
            weights = is_present.astype(float)
        static = static_channel(cross, gram)
        moving: Array = cross - static @ gram

        self.space = EchoSpace(aperture, gram.sum(axis=0) / num_present, num_present)
        whole_window = np.ones(len(cross))
        self._transform(self.space.matched(moving), whole_window * is_present)
        self._set_outputs()

        densities = aperture.densities
        removed_drift = None
        if self._has_strong_echo():
            whole_window = _taper(is_present)
            if len(cross) >= _LEAST_TAPERED_FRAMES:
                densities[DOPPLER] *= _HANN_DENSITY
            self.space = self.space.with_flat_band()
            frames = self.space.equalised(moving, gram, weights)
            filled = with_gaps_filled(frames, weights) if (whole_window * (1 - weights)).any() else None
            if filled is None:
                # Dividing by a frame's data takes its weight out, so the window puts that back.
                self._transform(frames, whole_window * weights)
            else:
                self._transform(filled, whole_window)
            removed_drift = chain_drift(self.by_velocity, self.space.of_channel(chain_patterns(static)))
            self.by_velocity -= removed_drift
            self._set_outputs()
        self.threshold = detection_threshold(false_alarm_probability, densities)
        # (frames,): what the window lacks, over the sum of what it has.
        self._gaps = whole_window * (1 - weights) / (whole_window @ weights)
        self.gap_sidelobes = float(self._gaps @ self._gaps)
        self.by_frame = fft.fft(self.by_velocity, axis=0, norm="forward")[: len(cross)]

        static_vector = self.space.of_channel(static[None])
        self.drift_residue = self._drift_residue(static_vector, num_present, removed_drift)
        self.step_residue = np.zeros_like(self.drift_residue) if removed_drift is None else self._step_residue(static)
        self._distrust_static(static_vector[0], is_aligned)

    @property
    def window_loss(self) -> float:
        """An echo's energy over its peak in the windowed spectrum: 1 without a taper, and 1.5 with Hann's."""
        # A frame that was filled in brings no echo and no noise of its own.
        noise_share = (self.window[self._is_present] ** 2).sum()
        return float(self._is_present.sum() * noise_share / self.window.sum() ** 2)

    def units_of(self, bodies: Sequence[Place]) -> Array:
        """(bodies, values): their unit vectors. There may be none."""
        return np.array([body.unit for body in bodies]).reshape(len(bodies), self.by_frame.shape[1])

    def snapshot_at(self, doppler_rad: Array | float) -> Array:
        """(..., values): the spectrum at any Doppler shifts, between the cells too."""
        turns = np.exp(1j * np.multiply.outer(doppler_rad, np.arange(len(self.by_frame))))
        return turns.astype(self.by_frame.dtype) @ self.by_frame

    def _transform(self, frames: Array, window: Array) -> None:
        """Set `window` and `by_velocity`, from (frames, values) and a (frames,) window of any size."""
        self.window = window / np.linalg.norm(window)
        # Without the mean that this window sees, nothing is left at zero velocity.
        mean = window @ frames / window.sum()
        windowed = (frames - mean) * self.window[:, None]
        self.by_velocity = fft.ifft(windowed.astype(np.complex64), len(self.doppler_rad), axis=0, norm="forward")

    def _set_outputs(self) -> None:
        self.outputs = self.space.profiles(self.by_velocity)

    def _has_strong_echo(self) -> bool:
        power = squared_magnitude(self.outputs)
        return bool(power.max() > STRONG_SNR * middle(whole_bins(power)))

    def _drift_residue(self, static_vector: Array, num_present: int, removed_drift: Array | None) -> Array:
        """(velocities, ranges), from the (1, values) static echoes and the (velocities, values) drift."""
        doppler_bins = self.doppler_rad / self.aperture.bins_rad[DOPPLER]
        static_power = squared_magnitude(self.space.profiles(static_vector)).max(axis=0)
        residue = static_residue(static_power, num_present, doppler_bins)
        if removed_drift is None:
            return residue
        # Taking the drift out mirrors any limb that it hid.
        is_slow = np.abs(doppler_bins) <= SLOW_BINS
        removed_power = squared_magnitude(self.space.profiles(removed_drift[is_slow])).max(axis=(0, 1))
        residue[is_slow] += MIRROR_SHARE * removed_power
        if self._gaps.any():
            residue += self._gap_residue(removed_drift)
        return residue

    def _step_residue(self, static: Array) -> Array:
        """(velocities, ranges): what a step leaves that was too small to be mended.

        It may be one of gain and phase at once, or of timing, so it is not taken out as drift is. But it too lies along
        the patterns of the (carriers, rx antennas, antennas) static channel, and is the same on both sides of zero.
        """
        aperture = self.aperture
        tones_rad = aperture.config.carrier_indices * aperture.bins_rad[DELAY]
        patterns = self.space.of_channel(with_delay_pattern(chain_patterns(static), tones_rad))
        is_slow = np.abs(self.doppler_rad) <= SLOW_BINS * aperture.bins_rad[DOPPLER]
        slow = self.by_velocity[is_slow]
        # (velocities, directions, ranges)
        power = squared_magnitude(self.space.profiles(slow - without(slow, patterns))).swapaxes(0, 1)
        residue = np.zeros(self.outputs.shape[1:])
        residue[is_slow] = _OVER_STEP_RESIDUE * np.minimum(power, mirrored(power)).max(axis=1)
        return residue

    def _gap_residue(self, removed_drift: Array) -> Array:
        """(velocities, ranges): what is left where a mover's sidelobes were taken for drift.

        Missing frames spread a mover over both sides of zero velocity, as drift is. Whatever of that was taken out
        along the static echoes now stands there as its negative.
        """
        removed_power = squared_magnitude(self.space.profiles(removed_drift)).max(axis=0)
        nearby = ndimage.maximum_filter1d(removed_power, 2 * OVERSAMPLING + 1, axis=0, mode="wrap")
        sidelobe_power = self._gaps.sum() ** 2 * squared_magnitude(self.outputs).max()
        return _OVER_GAP_RESIDUE * np.minimum(nearby, sidelobe_power)

    def _distrust_static(self, static_vector: Array, is_aligned: bool) -> None:
        """Phase noise lies along the static echoes' (values,) vector, so scale that down to the noise of the rest."""
        unit = static_vector / (np.linalg.norm(static_vector) + TINY)
        if is_aligned:
            # Aligning has taken all that lay along it, a target's part too.
            weight = 0.0
        else:
            noise = middle(squared_magnitude(whole_bins(self.outputs))) / MEDIAN_OVER_MEAN
            phase_noise = self._noise_along(unit)
            if phase_noise <= _NOISY_STATIC * noise:
                return
            weight = math.sqrt(noise / phase_noise)
        self.space.distrust(unit, weight)
        self.by_frame = self.space.whitened(self.by_frame)
        self.by_velocity = self.space.whitened(self.by_velocity)
        self._set_outputs()

    def _noise_along(self, unit: Array) -> float:
        """The noise power along a (values,) unit vector, be it spread over all velocities or gathered in a few."""
        power = squared_magnitude(self.by_velocity @ unit.conj())
        spread = middle(power) / MEDIAN_OVER_MEAN
        # Phase noise is on both sides of zero velocity, and a target on one.
        two_sided_peak = np.minimum(power, mirrored(power)).max()
        return max(spread, _PHASE_NOISE_MARGIN * two_sided_peak / self.threshold)
