"""A calibration that fails names what is at fault. The echoes are made here, without the product's simulator."""

import dataclasses

import numpy as np
import pytest

from gr_slpisac.calibration.angle_check import AngleCheck, check_angle, telling_angle_deg
from gr_slpisac.calibration.diagnosis import why_room_is_unknown
from gr_slpisac.calibration.fit import estimate_calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples, static_part
from gr_slpisac.errors import InputError
from gr_slpisac.radio.probes import _in_one_phase
from gr_slpisac.scenario import CalibrationSetup, RadioSettings
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(3, 1, 64, 16, 16, num_rx_antennas=3, guard_carriers=(6, 5), dc_null=True, sample_rate_hz=7.68e6)
PROBE = assemble_frames(probe_config(CONFIG), probe_samples(CONFIG)[None])[:, 0]
TX, RX, LEAKAGE = (np.exp(2j * np.pi * np.random.default_rng(1).random(shape)) for shape in (3, (3, 1), (3, 3)))
LOOP_DELAY, SAMPLES_PER_M = 80.4, 2 * 7.68e6 / 299_792_458


def point(range_m, angle_deg, gain, reversed_rx=False):
    """Whatever lies at a positive angle is nearest to antenna 0, and a longer path lags in phase."""
    lags = np.exp(-1j * np.pi * np.arange(3) * np.sin(np.radians(angle_deg)))
    return range_m * SAMPLES_PER_M, gain * np.outer(lags[::-1] if reversed_rx else lags, lags)


def echo(seed, paths=(), slip=0.0, turn_deg=0.0, noise=1e-3, gain=1.0):
    size = PROBE.shape[1] + SEARCH_SAMPLES
    rng = np.random.default_rng(seed)
    sent = np.fft.fft(PROBE * (TX * np.exp(1j * np.radians([0, turn_deg, 0])))[:, None], size)
    heard = sum(
        gains @ sent * np.exp(-2j * np.pi * np.fft.fftfreq(size) * (LOOP_DELAY + slip + delay))
        for delay, gains in [(0, LEAKAGE), point(9, -35, 0.3), *paths]
    )
    common = gain * np.exp(2j * np.pi * rng.random())
    return common * RX * np.fft.ifft(heard) + noise * (rng.standard_normal((3, size, 2)) @ [1, 1j])


def calibrated(true_deg=10, stated_deg=10, after=None, second=None, everywhere=None, reversed_rx=False, strength=0.6):
    """`after` changes the second empty room, and `second` the second half of the reflector's measurement."""
    common, second = everywhere or {}, dict(second or {})
    reflector = [point(4, true_deg, strength, reversed_rx)]
    more = second.pop("paths", [])
    halves = [echo(2, reflector, **common), echo(3, reflector + more, **common | second)]
    rooms = np.array([echo(4, **common), echo(5, **common | (after or {}))])
    setup = CalibrationSetup(range_m=4, angle_deg=stated_deg)
    return estimate_calibration(CONFIG, RadioSettings(), setup, PROBE, np.array(halves), rooms=rooms)


def test_a_steady_radio_in_a_still_room_is_measured():
    calibration = calibrated()
    assert calibration.loop_delay_samples == pytest.approx(LOOP_DELAY, abs=0.005) and calibration.room
    np.testing.assert_allclose(calibration.tx.gains, TX / TX[0], atol=0.003)
    np.testing.assert_allclose(calibration.rx.gains, RX[:, 0] / RX[0], atol=0.003)


@pytest.mark.parametrize(
    "fault, cause",
    [
        ({"after": {"slip": 0.5}}, r"radio's own timing moved by 0\.50 samples"),
        ({"after": {"slip": -0.12}}, r"radio's own timing moved by 0\.12 samples"),
        ({"second": {"slip": 0.25}}, r"radio's own timing moved by 0\.25 samples"),
        ({"after": {"turn_deg": 60}}, r"radio's chains turned by up to 60\.0 degrees"),
        ({"second": {"turn_deg": 25}}, r"radio's chains turned by up to 25\.0 degrees"),
        ({"everywhere": {"noise": 0.6}}, "noise"),
    ],
)
def test_the_radios_own_faults_are_not_laid_on_the_room(fault, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        calibrated(**fault)
    assert not any(words in str(refusal.value) for words in ("people", "walls", "room changed"))


@pytest.mark.parametrize(
    "fault, cause",
    [
        ({"after": {"paths": [point(3, 50, 0.6)]}}, "room changed without it"),
        ({"after": {"paths": [point(3, 50, 0.15)]}}, "change nothing else|keep people still"),
        ({"second": {"paths": [point(3, 50, 0.2)]}}, "change nothing else|keep people still"),
    ],
)
def test_somebody_who_moves_is_not_laid_on_the_radio(fault, cause):
    with pytest.raises(InputError, match=cause):
        calibrated(**fault)


@pytest.mark.parametrize(
    "now, cause",
    [
        ({"slip": 0.4}, "loop delay has changed by +0.40 samples"),
        ({"slip": -37.25}, "loop delay has changed by -37.25 samples"),
        ({"gain": 0}, "hears nothing"),
        ({"gain": 1e-3, "noise": 3e-3}, "too weak"),
        ({"paths": [point(3, 50, 0.9)]}, None),
    ],
)
def test_a_stored_room_that_is_not_recognised_has_its_cause(now, cause):
    halves = np.array([echo(seed, **now) for seed in (6, 7)])
    found = why_room_is_unknown(CONFIG, calibrated(), PROBE, halves)
    assert found is None if cause is None else cause in found


@pytest.mark.parametrize(
    "made, checked_deg, reads, advice",
    [
        ({}, 0, (0, 0), "right"),
        ({}, -31, (-31, -31), "right"),
        ({"true_deg": 10, "stated_deg": -10}, 0, (-20.3, -20.3), "sign"),
        ({"true_deg": 0, "stated_deg": 0, "reversed_rx": True}, 20, (20, -20), "same end"),
    ],
)
def test_a_second_place_shows_a_wrong_sign_or_a_reversed_array(made, checked_deg, reads, advice):
    witness = calibrated(checked_deg, checked_deg, reversed_rx=made.get("reversed_rx", False))
    check = check_angle(CONFIG, calibrated(**made), witness, checked_deg)
    assert (check.tx_deg, check.rx_deg) == pytest.approx(reads, abs=0.15)
    assert advice in check.verdict and check.holds == (advice == "right")


def test_the_check_stands_where_a_wrong_sign_would_show():
    assert [telling_angle_deg(each) for each in (10, -5, 4, 0)] == [0, 0, 20, 20]
    assert AngleCheck(0, np.nan, 4.9).holds and not AngleCheck(0, np.nan, -5.1).holds


def test_a_sparse_array_is_not_failed_for_its_grating_lobes():
    config = dataclasses.replace(CONFIG, spacing_wavelengths=2.0)
    calibration = calibrated()
    assert check_angle(config, calibration, calibration, 12).tx_deg == pytest.approx(12, abs=0.1)


def test_probes_on_both_sides_of_an_overflow_add_up_and_a_mover_does_not():
    slots = np.array([*range(20), *range(21, 32)])
    static = np.array([[1, 2j, -1]])
    restart = np.where(slots > 20, np.exp(2.5j), 1)[:, None, None]
    np.testing.assert_allclose(static_part(slots, _in_one_phase(slots, static * restart)), static, atol=1e-12)
    whole = np.arange(5, 37)
    assert abs(static_part(whole, np.exp(1.3j * whole)[:, None, None])) < 2e-3
