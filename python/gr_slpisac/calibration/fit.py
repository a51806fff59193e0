"""Working out a radio's loop delay and chains from the echoes of a known reference."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.calibration.model import Calibration, Quality, StaticRoom
from gr_slpisac.calibration.phase_tracking import TRUSTED_ERROR_DEG, early_samples, fit_phases
from gr_slpisac.calibration.reference_fit import difference, misfit, rank_one, without_room
from gr_slpisac.errors import InputError
from gr_slpisac.link.phy.sounding import phase_line
from gr_slpisac.radar.maps.range_doppler import spectra, taper
from gr_slpisac.scenario import CalibrationSetup, RadioSettings
from gr_slpisac.waveform import Chains, FrameConfig
from gr_slpisac.waveform.delay import delay_ramp
from gr_slpisac.waveform.training import sounding_code, training_sequence

# The longest loop delay that is looked for, with the reference's own.
SEARCH_SAMPLES = 2048
_SYMBOLS_PER_ANTENNA = 8
_LEAST_PEAK_RATIO, _LEAST_SNR = 25.0, 100.0
_OVERSAMPLING = 16
_RESPONSE_DEGREE, _RESPONSE_POINTS = 6, 17
_LEAST_RISE = 3.0
# A mean of two has a quarter of their difference as its error, and each side's chains half of that.
_REPEAT_OVER_ERROR = 8


def probe_config(config: FrameConfig) -> FrameConfig:
    return dataclasses.replace(config, layout="bare", num_symbols=_SYMBOLS_PER_ANTENNA * config.num_antennas)


def probe_samples(config: FrameConfig) -> Array:
    """(symbols, carriers, antennas): orthogonal soundings, turned at random so that only one delay fits."""
    code = np.tile(sounding_code(config.num_antennas), (_SYMBOLS_PER_ANTENNA, 1))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(code), 1)))
    order = np.random.default_rng(1).permutation(len(code))
    return (code[order] * turns)[:, None, :] * training_sequence(config)[:, None]


def estimate_calibration(
    config: FrameConfig,
    radio: RadioSettings,
    setup: CalibrationSetup,
    tx: Array,
    rx: Array,
    *,
    rooms: Array | None = None,
    reflector_stays: bool = False,
) -> Calibration:
    """Fit the chains to the reference, and refuse a fit that is worse than `setup.max_error_db`.

    Args:
        config, radio, setup: The frame, the channel map and the reference.
        tx: (antennas, length), the probe as sent.
        rx: ([2,] rx antennas, length + SEARCH_SAMPLES), its mean echo. Two separate measurements are compared.
        rooms: (2, rx antennas, length + SEARCH_SAMPLES), the echo without the reflector, before and after.
        reflector_stays: Whether the reflector belongs to the room that is stored.
    """
    echoes = np.broadcast_to(rx, (2, *rx.shape[-2:]))
    tones = np.sort(config.carrier_indices[config.active])
    rough = _rough_delay(tx, echoes[0] if rooms is None else echoes[0] - _turned_onto(rooms[0], echoes[0]))
    # The window starts half a prefix early, so that chains may be early as well as late.
    channels = [_channel(config, tx, each, rough, config.cp_length // 2) for each in echoes]
    if rooms is not None:
        empty = [_channel(config, tx, each, rough, config.cp_length // 2) for each in rooms]
        channels = [without_room(*each) for each in zip(channels, empty, strict=True)]
        if _power(channels[0]) < _LEAST_RISE * _power(empty[0] - _turned_onto(empty[1], empty[0])):
            raise InputError(
                "no echo of the reflector stands out from how the room changed without it: place it when asked, "
                "keep people still, or use a larger or nearer one"
            )
    both = (channels[0] + _turned_onto(channels[1], channels[0])) / 2
    # A window keeps echoes from other ranges out of the fit.
    window = taper("hann", int(np.ptp(tones)) + 1)[tones - tones[0]]
    delays = _pair_delays(config, tones, np.moveaxis(both, 0, -1) * window)
    ramps = np.exp(-2j * np.pi * np.multiply.outer(tones, delays) / config.num_carriers)
    # Where other echoes are still in the measurement, only a fit without a frequency response may keep them out.
    for degree, weights in [(min(_RESPONSE_DEGREE, len(tones) // 3), None), (0, window)][: 1 + (rooms is None)]:
        curves = [_curves(tones, each / ramps, degree, weights) for each in (both, *channels)]
        quality = _judged([each(tones) * ramps for each in curves], rooms is not None)
        if quality.error_db <= setup.max_error_db:
            break
    else:
        raise InputError(_complaint(quality, setup))

    points = np.linspace(tones[0], tones[-1], _RESPONSE_POINTS if degree else 0)
    band = (tones[0] / config.num_carriers, tones[-1] / config.num_carriers)
    rx_steering, tx_steering = (array.steering(setup.place[1]) for array in (config.rx_array, config.tx_array))
    centre = curves[0](np.clip([0], tones[0], tones[-1]))[0]
    left, _, right = np.linalg.svd(centre / np.outer(rx_steering, tx_steering).conj())
    # Only the product of both sides can be measured, so what all pairs share is split evenly between them.
    responses = np.log(curves[0](points) / centre)
    responses -= responses.mean(axis=(1, 2), keepdims=True) / 2
    calibration = Calibration(
        config.sample_rate_hz,
        config.carrier_hz,
        radio.channels("tx", config.num_antennas),
        radio.channels("rx", config.num_rx_antennas),
        float(rough + delays.mean() - setup.delay_s * config.sample_rate_hz),
        tx=_chains(right[0], delays.mean(axis=0), band, responses.mean(axis=1)),
        rx=_chains(left[:, 0], delays.mean(axis=1), band, responses.mean(axis=2)),
        quality=quality,
        phase_error_deg=min(math.degrees(10 ** (quality.error_db / 20) / math.sqrt(2)), TRUSTED_ERROR_DEG),
    )
    if rooms is None:
        return calibration
    return dataclasses.replace(calibration, room=_room(config, calibration, tx, echoes if reflector_stays else rooms))


def _power(values: Array) -> float:
    return float(squared_magnitude(values).sum())


def _turned_onto(values: Array, other: Array) -> Array:
    return values * np.exp(1j * np.angle(np.vdot(values, other)))


def _channel(config: FrameConfig, tx: Array, rx: Array, delay: int, early: int) -> Array:
    """(tones from the lowest up, rx antennas, antennas), with `delay` taken out."""
    probe, tones = probe_config(config), np.sort(config.carrier_indices[config.active])
    lacking = max(early - delay, 0)
    heard, sent = spectra(probe, np.pad(rx, ((0, 0), (lacking, 0)))[:, delay - early + lacking :]), spectra(probe, tx)
    pairs = np.einsum("rmn,tmn->rtn", heard, sent.conj()) / (squared_magnitude(sent).sum(axis=1) + 1e-30)
    return np.moveaxis((pairs * delay_ramp(config.num_carriers, -early))[..., tones], -1, 0)


def _curves(tones: Array, channel: Array, degree: int, weights: Array | None) -> Callable[[Array], Array]:
    """A smooth channel at any tones: a polynomial for each pair of antennas."""

    def basis(at: Array) -> Array:
        return np.polynomial.legendre.legvander((at - tones.mean()) / max(np.ptp(tones) / 2, 1), degree)

    root = np.ones((len(tones), 1)) if weights is None else np.sqrt(weights)[:, None]
    terms = np.linalg.lstsq(root * basis(tones), root * channel.reshape(len(tones), -1), rcond=None)[0]
    return lambda at: (basis(at) @ terms).reshape(len(at), *channel.shape[1:])


def _judged(channels: list[Array], room_subtracted: bool) -> Quality:
    """From the mean of two measurements, and each."""
    unexplained, apart = misfit(channels[0]), difference(*map(rank_one, channels[1:]))
    # As much of a disturbance falls on the chains of one side as on each row that shows it.
    error = max(unexplained / max(min(channels[0].shape[1:]) - 1, 1), apart / _REPEAT_OVER_ERROR)
    error_db, misfit_db, repeat_db = to_db([error, unexplained, apart]).tolist()
    return Quality(error_db, misfit_db, repeat_db, room_subtracted)


def _complaint(quality: Quality, setup: CalibrationSetup) -> str:
    if quality.repeat_db - to_db(_REPEAT_OVER_ERROR) >= quality.error_db - 0.1:
        cause = (
            f"two measurements differ by {quality.repeat_db:.0f} dB; keep people still, let the radios warm up, and "
            "use more bursts or a larger or nearer reflector"
        )
    elif quality.room_subtracted or setup.cable_length_m:
        cause = (
            f"{quality.misfit_db:.0f} dB of the echo is not from one place; move the reflector away from walls, "
            "change nothing else between the measurements, and shield cables"
        )
    else:
        cause = (
            f"{quality.misfit_db:.0f} dB of the echo is not from one place, as with leakage or clutter; "
            "set calibration.subtract_room = true"
        )
    return f"the calibration's error is {quality.error_db:.0f} dB, and max_error_db is {setup.max_error_db:g}: {cause}"


def _room(config: FrameConfig, calibration: Calibration, tx: Array, echoes: Array) -> StaticRoom | None:
    """The static channel, if two measurements of it agree well enough to follow phases by."""
    tones, whole = np.sort(config.carrier_indices[config.active]), round(calibration.loop_delay_samples)
    first, second = (_channel(config, tx, each, whole, early_samples(config))[tones != 0] for each in echoes)
    if (tones != 0).sum() < 2 or fit_phases(first, second).error_deg > TRUSTED_ERROR_DEG:
        return None
    hearing = calibration.rx.response(config.num_carriers)
    hearing *= delay_ramp(config.num_carriers, calibration.loop_delay_samples - whole)[:, None]
    chains = (hearing[:, :, None] * calibration.tx.response(config.num_carriers)[:, None])[tones[tones != 0]]
    rows = ((second + _turned_onto(first, second)) / 2 / chains).reshape(len(chains), -1).T
    real, imag = (tuple(map(tuple, part.tolist())) for part in (rows.real, rows.imag))
    return StaticRoom(tuple((tones[tones != 0] / config.num_carriers).tolist()), real, imag)


def _rough_delay(tx: Array, rx: Array) -> int:
    size = fft.next_fast_len(rx.shape[1])
    sent = fft.fft(tx, size).conj()
    profile = sum(squared_magnitude(fft.ifft(sent * heard)).sum(axis=0) for heard in fft.fft(rx, size))
    profile = np.asarray(profile)[:SEARCH_SAMPLES]
    # The more pairs of antennas are summed, the less the noise's own peaks stand out.
    if not profile.max() > (1 + _LEAST_PEAK_RATIO / np.sqrt(len(tx) * len(rx))) * np.median(profile):
        raise InputError("no echo of the reference was found; check the cables or the reflector, and raise the gains")
    return int(profile.argmax())


def _pair_delays(config: FrameConfig, tones: Array, pairs: Array) -> Array:
    """(rx antennas, antennas), from a channel with its tones last."""
    size, reach = _OVERSAMPLING * config.num_carriers, max(config.cp_length / 2, 1)
    lags = fft.fftfreq(size) * config.num_carriers
    delays = np.zeros(pairs.shape[:2])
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
        delays[pair] = -slope * config.num_carriers / (2 * np.pi)
    return delays


def _chains(gains: Array, delays: Array, band: tuple[float, float], responses: Array) -> Chains:
    """Only differences between antennas can be measured: the mean power is 1, and the first phase 0.

    `responses` is (points, antennas), as natural logarithms.
    """
    gains = gains / np.sqrt(squared_magnitude(gains).mean()) * np.exp(-1j * np.angle(gains[0]))
    chains = Chains(
        tuple(20 * np.log10(np.abs(gains))), tuple(np.degrees(np.angle(gains))), tuple(delays - delays.mean())
    )
    gain_db, phase_deg = (responses.real.T * 20 / math.log(10)).tolist(), np.degrees(responses.imag.T).tolist()
    return (
        dataclasses.replace(chains, band=band, response_db=gain_db, response_deg=phase_deg)
        if responses.size
        else chains
    )
