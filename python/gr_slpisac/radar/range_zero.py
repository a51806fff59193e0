"""Which delay is a range of 0, where no calibration says so: that of the leakage, or else of the strongest echo."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.radar.static_paths import StaticPath, StaticPaths, find_static_paths
from gr_slpisac.waveform import FrameConfig

LEAKAGE = "leakage"
STRONGEST_ECHO = "strongest echo"

# Echoes that explain all of a path but this share (-25 dB) explain it as well as real arrays allow.
_UNEXPLAINED_SHARE = 10**-2.5
# Enough angles to span the echoes of any array that has fewer elements than half of them.
_ECHO_ANGLES = 721
# Directions in which all echoes together have less than this share of the most are outside their span.
_SPAN_SHARE = 1e-4


@dataclass(frozen=True)
class RangeZero:
    """What was taken for a range of 0.

    Attributes:
        delay_samples: Its delay, between samples.
        source: "leakage"; or "strongest echo", if nothing comes before that and it cannot be shown to be leakage.
        description: The same for users, with what is not known. It completes "a range of 0 is ...".
        is_certain: It couples the antennas as only leakage does. Otherwise it may be a target at some range.
        stands_out: False if no path stands out of the noise, so that the delay means nothing.
    """

    delay_samples: float
    source: str
    description: str
    is_certain: bool = False
    stands_out: bool = True


def find_range_zero(config: FrameConfig, channel: Array) -> RangeZero:
    """The earliest path that is neither noise nor a stronger path's sidelobe.

    Args:
        config: The frame configuration.
        channel: The static channel, (carriers, rx antennas, antennas) in FFT order, and zero on unused subcarriers.
            Its strongest path lies within a few samples of delay 0. Delays are cyclic, and may be negative.
    """
    return earliest_path(config, find_static_paths(config, channel))


def echo_reach_samples(config: FrameConfig) -> float:
    """The delays that a frame is made for: its prefix, or a usual one if it has next to none."""
    return max(config.cp_length, config.num_carriers / 4)


def earliest_path(config: FrameConfig, found: StaticPaths) -> RangeZero:
    """The path of least delay, and what is known of it.

    Args:
        config: The frame configuration.
        found: The paths.
    """
    strongest = found.paths[0]
    # A far echo wraps round to a negative delay. So more than a prefix early, only evident leakage counts.
    earliest_echo_samples = strongest.delay_samples - echo_reach_samples(config)
    candidates = [
        path
        for path in found.paths
        if path.power >= found.least_power
        and (path.delay_samples >= earliest_echo_samples or is_leakage(config, path, found.least_power))
    ]
    # Noise that is summed over several antennas varies less, which the cautious `least_power` leaves aside.
    if strongest.power < found.least_power / min(strongest.gains.shape):
        description = "the strongest echo, which does not stand out of the noise"
        return RangeZero(strongest.delay_samples, STRONGEST_ECHO, description, stands_out=False)
    earliest = min(candidates, default=strongest, key=lambda path: path.delay_samples)
    if is_leakage(config, earliest, found.least_power):
        return RangeZero(earliest.delay_samples, LEAKAGE, "the leakage between the antennas", is_certain=True)
    if earliest is not strongest:
        return RangeZero(earliest.delay_samples, LEAKAGE, "the earliest path, which may be leakage or a near echo")
    if min(earliest.gains.shape) == 1:
        return RangeZero(earliest.delay_samples, STRONGEST_ECHO, "the strongest echo, which may be the leakage")
    return RangeZero(earliest.delay_samples, STRONGEST_ECHO, "the strongest echo, as no leakage shows before it")


def is_leakage(config: FrameConfig, path: StaticPath, least_power: float) -> bool:
    """Whether a path couples the antennas as no echoes could. With one antenna on a side, none does.

    One echo is of rank one, whatever the chains do to it. Several at one range lie in the span of the arrays' echoes.

    Args:
        config: The frame configuration.
        path: The path.
        least_power: The power that noise might have.
    """
    least_unexplained = max(least_power, _UNEXPLAINED_SHARE * path.power)
    beyond_one_echo = np.sum(np.linalg.svd(path.gains, compute_uv=False)[1:] ** 2)
    if beyond_one_echo <= least_unexplained:
        return False
    outside = _outside_all_echoes(config)
    # An uneven array's echoes may span everything, and then the rank is all that there is to go by.
    if not len(outside) or outside.shape[1] != path.gains.size:
        return True
    return bool(squared_magnitude(outside @ path.gains.ravel()).sum() > least_unexplained)


def _outside_all_echoes(config: FrameConfig) -> Array:
    """(directions, rx antennas x antennas): orthonormal rows, which give zero for an echo from any angle."""
    angles_deg = np.degrees(np.arcsin(np.linspace(-1, 1, _ECHO_ANGLES)))
    steering = np.einsum("ar,at->art", config.rx_array.steering(angles_deg), config.tx_array.steering(angles_deg))
    echoes = steering.conj().reshape(_ECHO_ANGLES, -1)
    powers, directions = np.linalg.eigh(echoes.conj().T @ echoes)
    return directions[:, powers < _SPAN_SHARE * powers[-1]].T


def delay_profile(sent: Array, heard: Array) -> Array:
    """The matched filter's power at each whole lag at which `sent` fits in `heard`, summed over all pairs.

    Args:
        sent: (antennas, length) samples.
        heard: (channels, samples), at least as long.

    Returns:
        (samples - length + 1,), from a lag of 0 up.
    """
    num_lags = heard.shape[1] - sent.shape[1] + 1
    if num_lags < 1:
        raise InputError(f"{heard.shape[1]} samples were heard, fewer than the {sent.shape[1]} that were sent")
    size = fft.next_fast_len(heard.shape[1])
    heard_spectra = fft.fft(heard.astype(complex), size)
    profile = np.zeros(num_lags)
    for samples in sent:
        matched = fft.ifft(heard_spectra * fft.fft(samples.astype(complex), size).conj(), overwrite_x=True)
        profile += squared_magnitude(matched[:, :num_lags]).sum(axis=0)
    return profile
