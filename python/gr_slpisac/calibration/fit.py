"""Working out a radio's loop delay and chains from the echoes of a known reference.

A channel here is (tones, rx antennas, antennas), with the active tones from the lowest up.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.calibration.delays import pair_delays
from gr_slpisac.calibration.diagnosis import RadioFault, radio_fault
from gr_slpisac.calibration.model import Calibration, Quality, StaticRoom
from gr_slpisac.calibration.overlay import room_turn
from gr_slpisac.calibration.phase_tracking import TRUSTED_ERROR_DEG, early_samples, fit_phases
from gr_slpisac.calibration.probe import (
    active_tones,
    probed_channel,
    strongest_delay,
    tone_window,
    total_power,
    turned_onto,
)
from gr_slpisac.calibration.reference_fit import difference, misfit, rank_one, without_room
from gr_slpisac.errors import InputError
from gr_slpisac.scenario import CalibrationSetup, RadioSettings
from gr_slpisac.waveform import Chains, FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

# A pair of antennas with less than 20 dB is taken to be unplugged.
_LEAST_PAIR_SNR = 100.0
# A polynomial of this degree follows a droop and one cycle of ripple. A spline through the points follows it in turn.
_RESPONSE_DEGREE = 6
_RESPONSE_POINTS = 17
# Each term of that polynomial is fitted to at least this many tones.
_TONES_PER_TERM = 3
# The reflector must change the echo this many times more than the room changed by itself.
_LEAST_RISE = 3.0
# A mean of two has a quarter of their difference as its error, and each side's chains half of that.
_REPEAT_OVER_ERROR = 8


@dataclass(frozen=True)
class _Measured:
    """Channels, each without the whole `delay` of the reference.

    Attributes:
        delay: In samples.
        heard: Two measurements with the reference in place.
        empty: The room without it, before and after; or none.
        reference: `heard`, less the room where that is known.
    """

    delay: int
    heard: list[Array]
    empty: list[Array]
    reference: list[Array]

    @property
    def mean(self) -> Array:
        first, second = self.reference
        return (first + turned_onto(second, first)) / 2


@dataclass(frozen=True)
class _Change:
    """Between two measurements of one scene: the power that would reach a fit, and the radio's fault if it is that."""

    power: float
    fault: RadioFault | None

    @classmethod
    def between(cls, config: FrameConfig, first: Array, second: Array) -> "_Change":
        fault = radio_fault(config, first, second)
        power = _power_apart(first, second)
        if fault and fault.is_noise:
            # A smooth fit keeps only its own few terms of the noise.
            power *= min((_RESPONSE_DEGREE + 1) / len(first), 1)
        return cls(power, fault)


def _power_apart(first: Array, second: Array) -> float:
    return total_power(first - turned_onto(second, first))


class _SmoothChannel:
    """A polynomial across the band for each pair of antennas, fitted with `weights` on the tones."""

    def __init__(self, tones: Array, channel: Array, degree: int, weights: Array) -> None:
        self.degree = degree
        self._tones = tones
        self._pairs = channel.shape[1:]
        root = np.sqrt(weights)[:, None]
        self._terms = np.linalg.lstsq(root * self._basis(tones), root * channel.reshape(len(tones), -1), rcond=None)[0]

    def _basis(self, tones: Array) -> Array:
        half_span = max(np.ptp(self._tones) / 2, 1)
        return np.polynomial.legendre.legvander((tones - self._tones.mean()) / half_span, self.degree)

    def at(self, tones: Array) -> Array:
        """The channel at any tones, whole or not."""
        return (self._basis(tones) @ self._terms).reshape(len(tones), *self._pairs)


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
        config: The frame configuration.
        radio: Gives the channel map.
        setup: The reference.
        tx: (antennas, length), the probe as sent.
        rx: ([2,] rx antennas, length + SEARCH_SAMPLES), its mean echo. Two separate measurements are compared.
        rooms: (2, rx antennas, length + SEARCH_SAMPLES), the echo without the reflector, before and after.
        reflector_stays: Whether the reflector belongs to the room that is stored.
    """
    echoes = np.broadcast_to(rx, (2, *rx.shape[-2:]))
    measured = _measure(config, tx, echoes, rooms)
    delays = _checked_delays(config, measured.mean)
    smooth, quality = _fit_responses(config, measured, delays, setup.max_error_db)
    if quality.error_db > setup.max_error_db:
        raise InputError(
            f"the calibration's error is {quality.error_db:.0f} dB, and max_error_db is {setup.max_error_db:g}: "
            + _cause(config, setup, measured, quality)
        )
    tx_chains, rx_chains = _split_into_chains(config, smooth, delays, angle_deg=setup.place[1])
    # Half of the error's power is in the phase.
    phase_error_deg = math.degrees(10 ** (quality.error_db / 20) / math.sqrt(2))
    calibration = Calibration(
        config.sample_rate_hz,
        config.carrier_hz,
        *radio.channel_map(config),
        loop_delay_samples=float(measured.delay + delays.mean() - setup.delay_s * config.sample_rate_hz),
        tx=tx_chains,
        rx=rx_chains,
        quality=quality,
        phase_error_deg=min(phase_error_deg, TRUSTED_ERROR_DEG),
    )
    if rooms is None:
        return calibration
    room = _static_room(config, calibration, tx, echoes if reflector_stays else rooms)
    return dataclasses.replace(calibration, room=room)


def _measure(config: FrameConfig, tx: Array, echoes: Array, rooms: Array | None) -> _Measured:
    own_echo = echoes[0] if rooms is None else echoes[0] - turned_onto(rooms[0], echoes[0])
    delay = strongest_delay(tx, own_echo)
    if delay is None:
        raise InputError("no echo of the reference was found; check the cables or the reflector, and raise the gains")
    early = config.cp_length // 2
    heard = [probed_channel(config, tx, echo, delay, early) for echo in echoes]
    if rooms is None:
        return _Measured(delay, heard, empty=[], reference=heard)

    empty = [probed_channel(config, tx, echo, delay, early) for echo in rooms]
    reference = [_reflector_alone(config, channel, room) for channel, room in zip(heard, empty, strict=True)]
    if total_power(reference[0]) < _LEAST_RISE * _power_apart(*empty):
        raise InputError(_no_rise(radio_fault(config, *empty)))
    return _Measured(delay, heard, empty, reference)


def _reflector_alone(config: FrameConfig, channel: Array, room: Array) -> Array:
    if min(channel.shape[1:]) == 1:
        # Every such channel has rank one, so only its shape across the band tells how the room has turned.
        on_carriers = np.zeros((2, config.num_carriers, *channel.shape[1:]), complex)
        on_carriers[:, active_tones(config)] = channel, room
        room = room_turn(config, *on_carriers) * room
    return without_room(channel, room)


def _no_rise(fault: RadioFault | None) -> str:
    if fault is None:
        return (
            "no echo of the reflector stands out from how the room changed without it: place it when asked, "
            "keep people still, or use a larger or nearer one"
        )
    if fault.is_noise:
        return "no echo of the reflector stands out from the noise: place it when asked, or raise the gains"
    return f"no echo of the reflector stands out from the change between two measurements without it: {fault.text}"


def _checked_delays(config: FrameConfig, channel: Array) -> Array:
    """(rx antennas, antennas), in samples, within half a prefix either way. A pair that shows none is refused."""
    tones = active_tones(config)
    windowed = channel * tone_window(tones)[:, None, None]
    found = pair_delays(config, tones, windowed, reach_samples=max(config.cp_length / 2, 1))
    weak_pairs = np.argwhere(~(found.peak_ratios > _LEAST_PAIR_SNR))
    if len(weak_pairs):
        receiver, antenna = weak_pairs[0]
        raise InputError(
            f"the path from transmit antenna {antenna} to receive antenna {receiver} is too weak to measure; "
            "check both cables, or raise the gains"
        )
    return found.delay_samples


def _fit_responses(
    config: FrameConfig, measured: _Measured, delays: Array, max_error_db: float
) -> tuple[_SmoothChannel, Quality]:
    """What is left of the reference's channel without each pair's delay, and how good that is."""
    tones = active_tones(config)
    ramps = np.exp(-2j * np.pi * np.multiply.outer(tones, delays) / config.num_carriers)

    def fitted(degree: int, weights: Array) -> tuple[_SmoothChannel, Quality]:
        fits = [_SmoothChannel(tones, each / ramps, degree, weights) for each in (measured.mean, *measured.reference)]
        mean, first, second = (each.at(tones) * ramps for each in fits)
        return fits[0], _quality(mean, first, second, room_subtracted=bool(measured.empty))

    smooth, quality = fitted(min(_RESPONSE_DEGREE, len(tones) // _TONES_PER_TERM), np.ones(len(tones)))
    if quality.error_db <= max_error_db or measured.empty:
        return smooth, quality
    # Other echoes are still in the measurement, and only a windowed fit without a frequency response may keep them out.
    return fitted(0, tone_window(tones))


def _quality(mean: Array, first: Array, second: Array, room_subtracted: bool) -> Quality:
    unexplained = misfit(mean)
    apart = difference(rank_one(first), rank_one(second))
    # As much of a disturbance falls on the chains of one side as on each row that shows it.
    rows_that_show = max(min(mean.shape[1:]) - 1, 1)
    error = max(unexplained / rows_that_show, apart / _REPEAT_OVER_ERROR)
    return Quality(float(to_db(error)), float(to_db(unexplained)), float(to_db(apart)), room_subtracted)


def _cause(config: FrameConfig, setup: CalibrationSetup, measured: _Measured, quality: Quality) -> str:
    """Why the error is too large, and what to do."""
    changes = [_Change.between(config, *pair) for pair in (measured.heard, measured.empty) if pair]
    largest = max(changes, key=lambda change: change.power)
    remedy = "keep people still, change nothing else between the measurements, or use a larger or nearer reflector"
    if largest.fault:
        remedy = largest.fault.text
    is_from_repeat = math.isclose(quality.repeat_db - to_db(_REPEAT_OVER_ERROR), quality.error_db, abs_tol=0.1)
    if is_from_repeat:
        return f"two measurements differ by {quality.repeat_db:.0f} dB; {remedy}"

    finding = f"{quality.misfit_db:.0f} dB of the echo is not from one place"
    if to_db(largest.power / total_power(measured.mean)) > quality.misfit_db:
        return f"{finding}; {remedy}"
    # Nothing changed enough to explain it, so it is there all the time.
    if measured.empty or setup.cable_length_m:
        return f"{finding}; move the reflector away from walls, and shield cables"
    return f"{finding}, as with leakage or clutter; set calibration.subtract_room = true"


def _split_into_chains(
    config: FrameConfig, smooth: _SmoothChannel, delays: Array, angle_deg: float
) -> tuple[Chains, Chains]:
    """The transmit and the receive chains, whose product the channel is once the reference's steering is out."""
    tones = active_tones(config)
    at_carrier = smooth.at(np.clip([0], tones[0], tones[-1]))[0]
    steering = np.outer(config.rx_array.steering(angle_deg), config.tx_array.steering(angle_deg)).conj()
    left, _, right = np.linalg.svd(at_carrier / steering)
    tx = _flat_chains(right[0], delays.mean(axis=0))
    rx = _flat_chains(left[:, 0], delays.mean(axis=1))
    if not smooth.degree:
        return tx, rx

    log_responses = np.log(smooth.at(np.linspace(tones[0], tones[-1], _RESPONSE_POINTS)) / at_carrier)
    # Only the product of both sides can be measured, so what all pairs share is split evenly between them.
    log_responses -= log_responses.mean(axis=(1, 2), keepdims=True) / 2
    band = (tones[0] / config.num_carriers, tones[-1] / config.num_carriers)
    return _with_response(tx, band, log_responses.mean(axis=1)), _with_response(rx, band, log_responses.mean(axis=2))


def _flat_chains(gains: Array, delays: Array) -> Chains:
    """Only differences between antennas can be measured: the mean power is 1, and the first phase 0."""
    gains = gains / np.sqrt(squared_magnitude(gains).mean()) * np.exp(-1j * np.angle(gains[0]))
    return Chains(tuple(20 * np.log10(np.abs(gains))), tuple(np.angle(gains, deg=True)), tuple(delays - delays.mean()))


def _with_response(chains: Chains, band: tuple[float, float], log_response: Array) -> Chains:
    """`log_response` is (points, antennas), as natural logarithms."""
    gain_db = log_response.real.T * 20 / math.log(10)
    phase_deg = np.degrees(log_response.imag.T)
    return dataclasses.replace(chains, band=band, response_db=gain_db.tolist(), response_deg=phase_deg.tolist())


def _static_room(config: FrameConfig, calibration: Calibration, tx: Array, echoes: Array) -> StaticRoom | None:
    """The static channel, if two measurements of it agree well enough to follow phases by."""
    carriers = config.num_carriers
    # The carrier's leakage lies on DC.
    is_kept = active_tones(config) != 0
    tones = active_tones(config)[is_kept]
    whole_delay = round(calibration.loop_delay_samples)
    first, second = (probed_channel(config, tx, echo, whole_delay, early_samples(config))[is_kept] for echo in echoes)
    if len(tones) < 2 or fit_phases(first, second).error_deg > TRUSTED_ERROR_DEG:
        return None
    hearing = calibration.rx.response(carriers)
    hearing *= delay_ramp(carriers, calibration.loop_delay_samples - whole_delay)[:, None]
    chains = hearing[:, :, None] * calibration.tx.response(carriers)[:, None]
    room = (second + turned_onto(first, second)) / 2 / chains[tones]
    rows = room.reshape(len(tones), -1).T
    return StaticRoom(
        frequencies=tuple((tones / carriers).tolist()),
        real=tuple(map(tuple, rows.real.tolist())),
        imag=tuple(map(tuple, rows.imag.tolist())),
    )
