"""Sensing at a user, from its channel estimates: what moves, by its delay and Doppler shift.

The user's clock and oscillator, and a Wi-Fi card's gain, change from one estimate to the next. So each is referred
to the paths that stand still, and delays count from the strongest of those, which is taken for the direct path.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, taper
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS

LEAST_SNAPSHOTS = 8
_DELAY_OVERSAMPLING, _ALIGNMENT_OVERSAMPLING, _NEWTON_STEPS = 4, 16, 3
# Gains count as stepping if they vary this much, and this many times what noise would give, with this little memory.
_LEAST_STEPS, _STEPS_OVER_NOISE, _STEP_MEMORY = 1e-3, 10.0, 0.6


@dataclass(frozen=True, eq=False)
class DelayDoppler:
    """`power` is (Doppler shifts, delays), relative to the static paths. Delays start at the direct path's.

    Doppler shifts rise with the row, and have zero in the middle. A path that gets shorter has a positive one.
    """

    power: Array
    delay_step_s: float
    doppler_step_hz: float

    @property
    def delays_s(self) -> Array:
        return self.delay_step_s * np.arange(self.power.shape[1])

    @property
    def dopplers_hz(self) -> Array:
        return self.doppler_step_hz * (np.arange(len(self.power)) - len(self.power) // 2)

    def as_map(self, carrier_hz: float) -> RangeDopplerMap:
        """By each path's extra length, and the rate at which it grows."""
        flipped = np.roll(self.power[::-1], 1 - len(self.power) % 2, axis=0)
        return RangeDopplerMap(
            flipped, SPEED_OF_LIGHT_MPS * self.delay_step_s, SPEED_OF_LIGHT_MPS * self.doppler_step_hz / carrier_hz
        )


class PassiveRadar:
    """Delay-Doppler sensing from a receiver's CSI.

    Args:
        tones: (tones,), each estimate's subcarriers, counted from DC.
        spacing_hz: The subcarrier spacing.
    """

    def __init__(self, tones: Array, spacing_hz: float) -> None:
        self._tones, self._spacing_hz = (
            np.asarray(tones),
            checks.real("the subcarrier spacing", spacing_hz, positive=True),
        )
        if len(self._tones) < 4:
            raise InputError(f"sensing needs a channel of 4 tones or more, not {len(self._tones)}")
        self._size = 1 << int(np.ptp(self._tones)).bit_length()
        self._window = taper("hann", int(np.ptp(self._tones)) + 1)[self._tones - self._tones.min()]

    def _delays_rad(self, values: Array) -> Array:
        """(rows,): the phase slope at which (rows, tones, paths) add up to the most power."""
        padded = np.zeros((len(values), _ALIGNMENT_OVERSAMPLING * self._size, values.shape[2]), np.complex64)
        padded[:, self._tones] = values
        slopes = 2 * np.pi * squared_magnitude(fft.ifft(padded, axis=1)).sum(axis=2).argmax(axis=1) / padded.shape[1]
        centred = self._tones - self._tones.mean()
        for _ in range(_NEWTON_STEPS):
            turned = values * np.exp(1j * np.outer(slopes, centred))[..., None]
            total, first, second = np.moveaxis((1j * centred) ** np.arange(3)[:, None] @ turned, 1, 0)
            bend = (squared_magnitude(first) + (second * total.conj()).real).sum(axis=1)
            slopes = slopes - (first * total.conj()).real.sum(axis=1) / np.minimum(bend, -1e-300)
        return slopes

    def referred(self, channel: Array) -> Array:
        """The CSI with each snapshot's own gain, phase and timing taken out, in the same shape.

        Args:
            channel: (snapshots, tones, paths).
        """
        powers = squared_magnitude(channel).sum(axis=(1, 2))
        reference = channel[np.argsort(powers)[len(powers) // 2]]
        for _ in range(2):
            products = (channel * reference.conj()).sum(axis=2)
            ramps = np.exp(1j * np.outer(self._delays_rad(products[..., None]), self._tones))
            gains = (products * ramps).sum(axis=1) / max(squared_magnitude(reference).sum(), 1e-300)
            aligned = channel * (ramps / np.where(gains, gains, 1)[:, None])[..., None]
            aligned = _without_gain_steps(aligned)
            reference = aligned.mean(axis=0)
        direct = self._delays_rad(reference[None] * self._window[:, None])[0]
        return (
            aligned
            * np.exp(1j * direct * self._tones)[:, None]
            / np.sqrt(max(squared_magnitude(reference).mean(), 1e-300))
        )

    def delay_doppler(self, channel: Array, times_s: Array) -> DelayDoppler:
        """The map of what moves. Paths are added in power.

        Args:
            channel: (snapshots, tones, paths) CSI.
            times_s: (snapshots,) rising times, which need not be even.

        Returns:
            A map whose power is (Doppler shifts, delays), relative to the static paths.
        """
        count = len(channel)
        if count < LEAST_SNAPSHOTS or not (step_s := float(np.median(np.diff(times_s)))) > 0:
            raise InputError(f"sensing needs {LEAST_SNAPSHOTS} estimates or more, at different times")
        limits.check_size("a window of estimates, squared,", count**2)
        # A long gap would fold the shifts onto each other, so the step follows the usual spacing.
        dopplers_hz = (np.arange(count) - count // 2) / (count * step_s)
        window = np.sin(np.pi * (times_s - times_s[0] + step_s / 2) / (np.ptp(times_s) + step_s)) ** 2
        referred = self.referred(channel)
        moving = (referred - np.tensordot(window / window.sum(), referred, 1)) * (window / window.sum())[:, None, None]
        steps = np.arange(_DELAY_OVERSAMPLING * self._size // 4) / (_DELAY_OVERSAMPLING * self._size)
        profiles = np.exp(2j * np.pi * np.outer(steps, self._tones)) * self._window / self._window.sum() @ moving
        spectra = np.tensordot(np.exp(-2j * np.pi * np.outer(dopplers_hz, times_s - times_s[0])), profiles, 1)
        return DelayDoppler(squared_magnitude(spectra).mean(axis=2), steps[1] / self._spacing_hz, 1 / (count * step_s))


def _without_gain_steps(channel: Array) -> Array:
    """A card's AGC steps each antenna's gain apart. Nearby motion does so too, but smoothly, and stays."""
    static = channel.mean(axis=0)
    powers = squared_magnitude(static).sum(axis=0) + 1e-300
    gains = (channel * static.conj()).sum(axis=1) / powers
    changes = (gains - 1) * np.sqrt(powers)
    varying, noise = squared_magnitude(changes).mean(), squared_magnitude(channel - gains[:, None] * static).mean()
    memory = abs(np.vdot(changes[1:], changes[:-1])) / changes.size
    if varying < max(_LEAST_STEPS * powers.mean(), _STEPS_OVER_NOISE * noise) or memory > _STEP_MEMORY * varying:
        return channel
    return channel / np.where(gains, gains, 1)[:, None]
