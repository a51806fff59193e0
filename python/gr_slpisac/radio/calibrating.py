"""Working out a radio's loop delay and chains from the echoes of a known reference."""

import dataclasses

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.link.sounding import phase_line
from gr_slpisac.radar.range_doppler import spectra, taper
from gr_slpisac.scenario import CalibrationSetup, RadioSettings
from gr_slpisac.waveform import Calibration, Chains, FrameConfig
from gr_slpisac.waveform.delay import delay_ramp
from gr_slpisac.waveform.training import sounding_code, training_sequence

# The longest loop delay that is looked for, with the reference's own.
SEARCH_SAMPLES = 2048
_SYMBOLS_PER_ANTENNA = 8
_LEAST_PEAK_RATIO, _LEAST_SNR = 25.0, 100.0
_OVERSAMPLING = 16


def probe_config(config: FrameConfig) -> FrameConfig:
    return dataclasses.replace(config, layout="bare", num_symbols=_SYMBOLS_PER_ANTENNA * config.num_antennas)


def probe_samples(config: FrameConfig) -> Array:
    """(symbols, carriers, antennas): orthogonal soundings, turned at random so that only one delay fits."""
    code = np.tile(sounding_code(config.num_antennas), (_SYMBOLS_PER_ANTENNA, 1))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(code), 1)))
    order = np.random.default_rng(1).permutation(len(code))
    return (code[order] * turns)[:, None, :] * training_sequence(config)[:, None]


def estimate_calibration(
    config: FrameConfig, radio: RadioSettings, setup: CalibrationSetup, tx: Array, rx: Array
) -> Calibration:
    """From the probe as sent, (antennas, length), and its mean echo, (rx antennas, length + SEARCH_SAMPLES)."""
    probe = probe_config(config)
    rough = _rough_delay(tx, rx)
    # The window starts half a prefix early, so that chains may be early as well as late.
    start = rough - config.cp_length // 2
    heard = spectra(probe, np.pad(rx, ((0, 0), (config.cp_length, 0)))[:, start + config.cp_length :])
    sent = spectra(probe, tx)
    order = np.argsort(config.carrier_indices[config.active])
    tones = config.carrier_indices[config.active][order]
    pairs = np.einsum("rmn,tmn->rtn", heard, sent.conj()) / (squared_magnitude(sent).sum(axis=1) + 1e-30)
    pairs = (pairs * delay_ramp(config.num_carriers, start - rough))[..., config.active][..., order]
    # A window keeps echoes from other ranges out of the fit.
    pairs = pairs * taper("hann", int(np.ptp(tones)) + 1)[tones - tones[0]]

    delays, gains = _fit_pairs(config, tones, pairs)
    rx_steering, tx_steering = (array.steering(setup.place[1]) for array in (config.rx_array, config.tx_array))
    left, _, right = np.linalg.svd(gains / np.outer(rx_steering, tx_steering).conj())
    return Calibration(
        config.sample_rate_hz,
        config.carrier_hz,
        radio.channels("tx", config.num_antennas),
        radio.channels("rx", config.num_rx_antennas),
        float(rough + delays.mean() - setup.delay_s * config.sample_rate_hz),
        tx=_chains(right[0], delays.mean(axis=0)),
        rx=_chains(left[:, 0], delays.mean(axis=1)),
    )


def _rough_delay(tx: Array, rx: Array) -> int:
    size = fft.next_fast_len(rx.shape[1])
    sent = fft.fft(tx, size).conj()
    profile = sum(squared_magnitude(fft.ifft(sent * heard)).sum(axis=0) for heard in fft.fft(rx, size))
    profile = np.asarray(profile)[:SEARCH_SAMPLES]
    # The more pairs of antennas are summed, the less the noise's own peaks stand out.
    if not profile.max() > (1 + _LEAST_PEAK_RATIO / np.sqrt(len(tx) * len(rx))) * np.median(profile):
        raise InputError("no echo of the reference was found; check the cables or the reflector, and raise the gains")
    return int(profile.argmax())


def _fit_pairs(config: FrameConfig, tones: Array, pairs: Array) -> tuple[Array, Array]:
    """The delay and the complex gain between each transmit and each receive antenna."""
    size, reach = _OVERSAMPLING * config.num_carriers, max(config.cp_length / 2, 1)
    lags = fft.fftfreq(size) * config.num_carriers
    delays, gains = np.zeros(pairs.shape[:2]), np.zeros(pairs.shape[:2], complex)
    for pair in np.ndindex(delays.shape):
        padded = np.zeros(size, complex)
        padded[tones] = pairs[pair]
        profile = squared_magnitude(fft.ifft(padded))
        peak = int((profile * (np.abs(lags) <= reach)).argmax())
        if not profile[peak] > _LEAST_SNR * np.median(profile):
            raise InputError(
                f"the path from transmit antenna {pair[1]} to receive antenna {pair[0]} is too weak to measure; "
                "check both cables, or raise the gains"
            )
        slope = phase_line(tones, pairs[pair], -2 * np.pi * lags[peak] / config.num_carriers)[1]
        delays[pair], gains[pair] = (
            -slope * config.num_carriers / (2 * np.pi),
            pairs[pair] @ np.exp(-1j * slope * tones),
        )
    return delays, gains


def _chains(gains: Array, delays: Array) -> Chains:
    """Only differences between antennas can be measured: the mean power is 1, and the first phase 0."""
    gains = gains / np.sqrt(squared_magnitude(gains).mean()) * np.exp(-1j * np.angle(gains[0]))
    return Chains(
        tuple(20 * np.log10(np.abs(gains))), tuple(np.degrees(np.angle(gains))), tuple(delays - delays.mean())
    )
