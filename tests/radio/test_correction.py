"""What a calibration does to bursts and echoes, and the state that it is in."""

import dataclasses
import types

import numpy as np
import pytest

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import StaticRoom
from gr_slpisac.radio.correction import Correction, _Glide
from gr_slpisac.waveform import Chains, FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import DELAY_MARGIN

CONFIG = FrameConfig(2, 1, 32, 8, 8, num_rx_antennas=2, sample_rate_hz=1e6, carrier_hz=5.8e9, guard_carriers=(4, 3))
ROOM = np.array([[1, 0.5j], [-0.7, 0.9 - 0.2j]])
STORED = StaticRoom((-0.5, 0.5), *(tuple((value, value) for value in part.ravel()) for part in (ROOM.real, ROOM.imag)))
FLAT = Calibration(1e6, 5.8e9, (0, 1), (0, 1), 50.0, Chains.ideal(2), Chains.ideal(2))


def bursts(count, room=ROOM, rx_fraction=0.0, seed=0):
    """What was sent, and what a receiver hears that takes its samples so much late."""
    spectra = 1j ** np.random.default_rng(seed).integers(4, size=(count, 8, 32, 2))
    spectra *= CONFIG.active[:, None]
    heard = spectra @ room.T * np.exp(2j * np.pi * np.fft.fftfreq(32) * rx_fraction)[:, None]
    tx, rx = (
        assemble_frames(CONFIG, np.fft.ifft(each, axis=2)).swapaxes(0, 1).astype("F") for each in (spectra, heard)
    )
    return tx, np.pad(rx, ((0, 0), (0, 0), (DELAY_MARGIN, DELAY_MARGIN)))


def test_the_radiated_frames_get_the_transmit_chains_and_the_echoes_lose_the_receive_chains():
    tx_chains, rx_chains = Chains((0, 6.0206), (0, 90), (0, 1)), Chains((0, -6.0206), (0, 180), (2, 0))
    tx, rx = bursts(2)
    radiated, echoes, are_whole = Correction(CONFIG, dataclasses.replace(FLAT, tx=tx_chains, rx=rx_chains)).apply(
        tx, rx, [0, 1]
    )
    np.testing.assert_allclose(radiated[:, 1, 1:], 2j * tx[:, 1, :-1], atol=1e-5)
    np.testing.assert_allclose(echoes[:, 0, :320], rx[:, 0, DELAY_MARGIN + 2 :][:, :320], atol=1e-5)
    np.testing.assert_allclose(echoes[:, 1, :320], -2 * rx[:, 1, DELAY_MARGIN:][:, :320], atol=1e-5)
    assert radiated.shape == tx.shape and are_whole == [True, True]


def run(correction, count, **heard):
    for number in range(count):
        result = correction.apply(*bursts(1, seed=number, **heard), [0.005 * number], heard.get("rx_fraction", 0))
    return result


@pytest.mark.parametrize("rx_fraction", [0, 0.4, -0.5])
def test_the_stored_room_restores_the_phases_at_any_fraction_of_a_sample(rx_fraction):
    turned = ROOM * np.exp(1j * np.radians([[0], [-50]])) * np.exp(1j * np.radians([0, 30]))
    correction = Correction(CONFIG, dataclasses.replace(FLAT, room=STORED))
    assert correction.state == "restoring"
    run(correction, 20, room=turned, rx_fraction=rx_fraction)
    now = correction.calibration
    assert (np.diff(now.tx.phase_deg)[0], np.diff(now.rx.phase_deg)[0]) == pytest.approx((30, -50), abs=0.2)
    assert correction.state == "trusted" and correction.summary()["phase_error_deg"] < 0.3


def test_another_room_is_lost_after_the_restoring_bursts_with_one_warning():
    correction = Correction(CONFIG, dataclasses.replace(FLAT, room=STORED))
    other = np.array([[0.1, 2], [1.5j, 0]])
    run(correction, 95, room=other)
    assert correction.state == "restoring"
    with pytest.warns(UserWarning, match="lost") as warned:
        run(correction, 5, room=other)
    assert correction.state == "lost" and len(warned) == 1


def test_the_radio_is_asked_once_whether_a_usable_calibration_fits():
    asked = []
    correction = Correction(CONFIG, FLAT)
    correction.radio = types.SimpleNamespace(fits=lambda calibration: bool(asked.append(calibration)))
    assert correction.state == "unchecked"
    with pytest.warns(UserWarning, match="mismatched") as warned:
        run(correction, 3)
    assert asked == [FLAT] and len(warned) == 1 and correction.state == "mismatched"
    assert Correction(CONFIG, dataclasses.replace(FLAT, phase_error_deg=0.2)).state == "measured"


@pytest.mark.filterwarnings("ignore:the radio was retuned")
@pytest.mark.parametrize(
    "offsets_hz, is_stale",
    [([6e3, 6e3 + 90, 6e3 - 90], False), ([6e3, 6e3 + 110], True), ([6e3, 6e3 - 110], True), ([-26e3], True)],
)
def test_a_synthesisers_step_is_no_retune_but_a_change_within_a_run_is(offsets_hz, is_stale):
    correction, without = Correction(CONFIG, FLAT), Correction(CONFIG, None)
    for offset_hz in offsets_hz:
        correction.note_frequency(5.8e9 + offset_hz)
        without.note_frequency(5.8e9 + offset_hz)
    assert correction.summary()["calibration_stale"] == is_stale == (correction.state == "stale")
    assert without.state == "none" and not without.is_stale


def test_a_step_in_the_phases_is_followed_as_by_two_equal_lags_however_the_bursts_are_grouped():
    glide, goal_deg = _Glide(2), np.array([3.0, -1.0])
    lags_deg = np.concatenate([glide.lags_deg(goal_deg, count) for count in (1, 7, 4, 20)])
    elapsed = np.arange(1, 33)[:, None] / 12
    np.testing.assert_allclose(lags_deg, goal_deg * (1 + elapsed) * np.exp(-elapsed))
    glide.lags_deg(goal_deg, 200)
    assert glide.lags_deg(goal_deg, 1) is None
