"""The probe that a calibration sends, and the channel that its echo shows.

A channel here is (tones, rx antennas, antennas), with the active tones from the lowest up.
"""

import dataclasses

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.maps.range_doppler import spectra, taper
from gr_slpisac.radar.range_zero import delay_profile
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp
from gr_slpisac.waveform.training import sounding_code, training_sequence

# The longest loop delay that is looked for, with the reference's own. USRPs are reported to have 50 to 200 samples.
SEARCH_SAMPLES = 2048
# Enough symbols in a random order that a delay of a whole symbol fits none of them.
_SYMBOLS_PER_ANTENNA = 8
# Over the median, for one pair of antennas. Noise alone gets there at about one in 10^8 delays.
_LEAST_PEAK_RATIO = 25.0


def probe_config(config: FrameConfig) -> FrameConfig:
    """The probe's frame, which has no preamble."""
    return dataclasses.replace(config, layout="bare", num_symbols=_SYMBOLS_PER_ANTENNA * config.num_antennas)


def probe_samples(config: FrameConfig) -> Array:
    """(symbols, carriers, antennas): orthogonal soundings, turned at random so that only one delay fits."""
    code = np.tile(sounding_code(config.num_antennas), (_SYMBOLS_PER_ANTENNA, 1))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(code), 1)))
    order = np.random.default_rng(1).permutation(len(code))
    return (code[order] * turns)[:, None, :] * training_sequence(config)[:, None]


def active_tones(config: FrameConfig) -> Array:
    """(tones,): each active subcarrier's distance from the carrier, from the lowest up."""
    return np.sort(config.carrier_indices[config.active])


def tone_window(tones: Array) -> Array:
    """(tones,): a Hann window across the band, which keeps echoes from other ranges apart."""
    return taper("hann", int(np.ptp(tones)) + 1)[tones - tones[0]]


def strongest_delay(tx: Array, rx: Array) -> int | None:
    """The whole delay of the strongest echo, or None if there is only noise.

    Args:
        tx: (antennas, length), the probe as sent.
        rx: (rx antennas, length + SEARCH_SAMPLES), its echo.
    """
    profile = delay_profile(tx, rx)[:SEARCH_SAMPLES]
    return int(profile.argmax()) if stands_out(profile, len(tx) * len(rx)) else None


def stands_out(profile: Array, terms: int) -> bool:
    """Whether a matched filter's (lags,) power, a sum of so many terms, has a peak that noise would not give."""
    # The more are summed, the less the noise's own peaks stand out.
    least_ratio = 1 + _LEAST_PEAK_RATIO / np.sqrt(terms)
    return bool(profile.max() > least_ratio * np.median(profile))


def probed_channel(config: FrameConfig, tx: Array, rx: Array, delay: int, early: int) -> Array:
    """The channel, with `delay` taken out.

    Args:
        config: The frame configuration.
        tx: (antennas, length), the probe as sent.
        rx: (rx antennas, length + SEARCH_SAMPLES), its echo.
        delay: In whole samples.
        early: Each symbol's window starts so far into its prefix, so that chains may be early as well as late.
    """
    first = delay - early
    echo = rx[:, first:] if first >= 0 else np.pad(rx, ((0, 0), (-first, 0)))
    heard = spectra(probe_config(config), echo)
    sent = spectra(probe_config(config), tx)
    # The antennas' codes are orthogonal, so least squares is one correlation for each.
    pairs = np.einsum("rmn,tmn->rtn", heard, sent.conj()) / (squared_magnitude(sent).sum(axis=1) + 1e-30)
    pairs *= delay_ramp(config.num_carriers, -early)
    return np.moveaxis(pairs[..., active_tones(config)], -1, 0)


def total_power(values: Array) -> float:
    return float(squared_magnitude(values).sum())


def turned_onto(values: Array, other: Array) -> Array:
    """`values` with the common phase of `other`. A receiver that starts again may come up at any phase."""
    return values * np.exp(1j * np.angle(np.vdot(values, other)))


def static_part(slots: Array, echoes: Array) -> Array:
    """The mean of (bursts, ...) under a window over their rising (bursts,) slots, which takes out whatever moves."""
    weights = taper("hann", int(np.ptp(slots)) + 1)[slots - slots[0]]
    return np.tensordot(weights / weights.sum(), echoes, 1)
