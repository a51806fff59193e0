"""Why two measurements of one scene differ. The room is blamed only if the radio is not the cause.

A channel here is (tones, rx antennas, antennas), with the active tones from the lowest up.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.calibration.model import Calibration
from gr_slpisac.calibration.phase_tracking import early_samples, expected_channel, fit_phases
from gr_slpisac.calibration.probe import (
    active_tones,
    probed_channel,
    strongest_delay,
    tone_window,
    total_power,
    turned_onto,
)
from gr_slpisac.waveform import FrameConfig

# A difference with less than this times the noise's own power is mostly noise.
_MOSTLY_NOISE = 2.0
# A cause explains a difference if it leaves less than this share. Somebody who moves leaves about half.
_UNEXPLAINED_SHARE = 0.1
# In samples. This much, over a band of 52 of 64 tones, is an error of -30 dB.
_LEAST_SLIP = 0.02


@dataclass(frozen=True)
class RadioFault:
    """What the radio did, with what to do about it. `is_noise` if it only heard too little."""

    text: str
    is_noise: bool = False


_NOISE = RadioFault("that is the receiver's noise; raise the gains, or use more bursts", is_noise=True)


def radio_fault(config: FrameConfig, first: Array, second: Array) -> RadioFault | None:
    """What of the radio explains the difference between two channels; None if nothing does."""
    tones = active_tones(config)
    difference = first - turned_onto(second, first)
    change = total_power(difference)
    noise = change * _noise_share(config, difference)
    if change < _MOSTLY_NOISE * noise:
        return _NOISE
    explained_below = noise + _UNEXPLAINED_SHARE * (change - noise)

    slip = _delay_between(config, first, second)
    in_step = _delayed(config, tones, second, -slip)
    if abs(slip) > _LEAST_SLIP and total_power(first - turned_onto(in_step, first)) < explained_below:
        return RadioFault(
            f"the radio's own timing moved by {abs(slip):.2f} samples, and the room did not; "
            "check the references, and that nothing else sets the device's time"
        )
    phases = fit_phases(in_step, first)
    if phases.misfit * total_power(first) < explained_below:
        moved_deg = max(np.ptp(phases.rx_deg), np.ptp(phases.tx_deg))
        return RadioFault(
            f"the radio's chains turned by up to {moved_deg:.1f} degrees, and the room did not move; "
            "let the radios warm up, check their references, and tighten the cables"
        )
    return None


def why_room_is_unknown(config: FrameConfig, calibration: Calibration, tx: Array, halves: Array) -> str | None:
    """What of the radio keeps a calibration's stored room from being recognised; None if nothing does.

    Args:
        config: The frame configuration.
        calibration: One that holds a room.
        tx: (antennas, length), the probe as sent.
        halves: (2, rx antennas, length + SEARCH_SAMPLES), two mean echoes of it, uncorrected.
    """
    strongest = strongest_delay(tx, halves[0])
    if strongest is None:
        return "the receiver hears nothing of the transmitter; check the cables, and use the gains of the calibration"
    tones = active_tones(config)
    early = early_samples(config)
    stored = _delayed(config, tones, expected_channel(config, calibration)[tones], -early)
    first, second = (probed_channel(config, tx, half, strongest, config.cp_length // 2) for half in halves)
    # The carrier's leakage lies on DC, where no room is stored.
    for channel in (stored, first, second):
        channel[tones == 0] = 0
    now = (first + turned_onto(second, first)) / 2

    within_window = _delay_between(config, stored, now)
    slip = strongest + within_window - round(calibration.loop_delay_samples)
    in_step = fit_phases(_delayed(config, tones, now, -within_window), stored).misfit
    as_it_is = fit_phases(_delayed(config, tones, now, slip - within_window), stored).misfit
    if abs(slip) > 1 or (abs(slip) > _LEAST_SLIP and in_step < _UNEXPLAINED_SHARE * as_it_is):
        if in_step < _UNEXPLAINED_SHARE:
            return (
                f"the radio's loop delay has changed by {slip:+.2f} samples, as another master clock or FPGA image "
                "would make it; the room is as it was, but calibrate again"
            )
        return None
    # The mean of two halves has a quarter of their difference as its noise.
    difference = first - turned_onto(second, first)
    noise = total_power(difference) * _noise_share(config, difference) / 4
    if as_it_is * (total_power(now) - noise) < _MOSTLY_NOISE * noise:
        return "leakage and clutter are too weak against the receiver's noise; use the gains of the calibration"
    return None


def _delay_profile(config: FrameConfig, channel: Array, size: int) -> Array:
    """(size,): the power at each delay, over all pairs of antennas. A sample is `size / num_carriers` of them."""
    tones = active_tones(config)
    padded = np.zeros((size, *channel.shape[1:]), complex)
    padded[tones] = channel * tone_window(tones)[:, None, None]
    return squared_magnitude(fft.ifft(padded, axis=0)).sum(axis=(1, 2))


def _noise_share(config: FrameConfig, channel: Array) -> float:
    """Noise lies at all delays alike, and a room at a few."""
    profile = _delay_profile(config, channel, config.num_carriers)
    return min(float(np.median(profile) / (profile.mean() + 1e-300)), 1.0)


def _delayed(config: FrameConfig, tones: Array, channel: Array, delay_samples: float) -> Array:
    return channel * np.exp(-2j * np.pi * tones * delay_samples / config.num_carriers)[:, None, None]


def _delay_between(config: FrameConfig, first: Array, second: Array) -> float:
    """By how many samples `second` lags `first`, whatever the chains' phases."""
    tones = active_tones(config)
    products = second * first.conj()
    steps = 4  # to a sample, so that the search begins within the main lobe
    profile = _delay_profile(config, products, steps * config.num_carriers)
    rough = math.remainder(profile.argmax() / steps, config.num_carriers)

    def mismatch(delay: float) -> float:
        return -total_power(_delayed(config, tones, products, -delay).sum(axis=0))

    return float(optimize.minimize_scalar(mismatch, bounds=(rough - 0.5, rough + 0.5), method="bounded").x)
