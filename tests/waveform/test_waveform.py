import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gr_slpisac.errors import InputError
from gr_slpisac.waveform import (
    Calibration,
    Chains,
    FrameConfig,
    assemble_frames,
    extract_payload,
    nearest_psk_index,
    psk_points,
)
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst

GUARDED = FrameConfig(layout="link", num_carriers=64, cp_length=16, guard_carriers=(6, 5), dc_null=True)
CALIBRATION = Calibration(120e6, 24e9, (0, 1), (1, 0), 165.4, Chains((1, -1), (0, 40), (0.1, -0.1)), Chains.ideal(2))


def test_the_papers_numerology():
    config = FrameConfig()
    assert (config.frame_length, config.symbols_per_frame) == (640, 512)
    assert config.range_bin_m == pytest.approx(1.249, abs=1e-3)
    assert config.velocity_bin_mps == pytest.approx(1171, abs=1)
    assert GUARDED.carrier_indices[GUARDED.active].tolist() == [*range(1, 27), *range(-26, 0)]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"cp_length": 33}, "longer than the symbol"),
        ({"guard_carriers": (16, 16)}, "no subcarrier"),
        ({"num_users": 2.5}, "whole number"),
        ({"dac_amplitude": 1.5}, "at most 1"),
        ({"num_carriers": 65536, "num_symbols": 65536}, "the limit is"),
        ({"layout": "lnik"}, "did you mean 'link'"),
    ],
)
def test_bad_frames_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        FrameConfig(**changes)


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_slicing_tolerates_almost_half_a_sector(order):
    for turn in (-0.99, 0.99):
        received = 3 * psk_points(order) * np.exp(1j * turn * np.pi / order)
        assert nearest_psk_index(received, order).tolist() == list(range(order))


@pytest.mark.parametrize("config", [FrameConfig(), FrameConfig(cp_length=0), FrameConfig(layout="link"), GUARDED])
def test_a_frame_is_cyclic_symbols_of_constant_modulus(config):
    phases = np.random.default_rng(0).random((2, config.num_symbols, config.num_carriers, config.num_antennas))
    samples = config.dac_amplitude * np.exp(2j * np.pi * phases)
    frames = assemble_frames(config, samples)
    assert frames.shape == (6, 2, config.frame_length)
    np.testing.assert_allclose(np.abs(frames), config.dac_amplitude)
    np.testing.assert_array_equal(np.moveaxis(extract_payload(config, frames), 0, -1), samples)
    symbols = frames.reshape(-1, config.symbol_length)
    np.testing.assert_allclose(symbols[:, : config.cp_length], symbols[:, config.num_carriers :])


def test_a_frames_number_is_in_the_cyclic_shifts_of_its_pilots():
    config = dataclasses.replace(GUARDED, link_version=2)
    frames = assemble_frames(config, np.ones((70, 16, 64, 6), complex), first_number=config.frame_numbers - 1)
    symbols = frames.reshape(6, 70, -1, 80)
    for number, own in zip([config.frame_numbers - 1, *range(69)], symbols.swapaxes(0, 1), strict=True):
        for at, shift in ((config.payload_offset // 80 - 1, number % 32), (-1, number // 32)):
            np.testing.assert_array_equal(own[:, at, 16:], np.roll(symbols[:, 1, -1, 16:], shift, axis=1))
            np.testing.assert_array_equal(own[:, at, :16], own[:, at, 64:])


def test_training_symbols_keep_to_the_active_subcarriers():
    header = assemble_frames(GUARDED, np.ones((1, 16, 64, 6), complex))[:, 0, : GUARDED.payload_offset]
    power = np.abs(np.fft.fft(header.reshape(-1, 80)[:, 16:])) ** 2
    assert power[:, ~GUARDED.active].sum() < 1e-8 * power.sum()
    assert power[:, GUARDED.active].min() > 0.5 * power[:, GUARDED.active].mean()


def test_a_fractional_delay_of_a_smooth_pulse():
    def pulse(time):
        return np.exp(-(((time - 40) / 8) ** 2) + 0.5j * time)

    np.testing.assert_allclose(
        delay_burst(pulse(np.arange(80)), 1.3, 2j), 2j * pulse(np.arange(144) - DELAY_MARGIN - 1.3), atol=1e-7
    )


def test_a_calibration_is_refused_for_another_set_up(tmp_path):
    CALIBRATION.save(tmp_path / "c.json")
    loaded, sizes = Calibration.load(tmp_path / "c.json"), {"num_antennas": 2, "num_rx_antennas": 2}
    assert loaded == CALIBRATION
    loaded.check_frame(FrameConfig(**sizes))
    for changes, message in (
        ({"sample_rate_hz": 1e6}, "sample rate"),
        ({"carrier_hz": 24.1e9}, "frequency"),
        ({"num_antennas": 3}, "antennas"),
    ):
        with pytest.raises(InputError, match=message):
            loaded.check_frame(FrameConfig(**sizes | changes))
    with pytest.raises(InputError, match="channel map"):
        loaded.check_channels((0, 1), (0, 1))


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3),
)


@given(
    key=st.sampled_from(
        ["version", "format", "tx", "tx_channels", "loop_delay_samples", "carrier_hz", "rx.gain_db", "other"]
    ),
    value=JSON_VALUES,
)
def test_a_damaged_calibration_loads_or_is_refused(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    CALIBRATION.save(path)
    content = json.loads(path.read_text())
    (content["rx"] if "." in key else content)[key.split(".")[-1]] = value
    path.write_text(json.dumps(content))
    try:
        assert np.isfinite(Calibration.load(path).rx.response(8)).all()
    except InputError as error:
        assert "damaged.json" in str(error)
