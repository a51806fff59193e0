"""Uneven and measured arrays, on echoes that are worked out here."""

import numpy as np
import pytest

from gr_slpisac.calibration.fit import estimate_calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples
from gr_slpisac.errors import InputError
from gr_slpisac.radar import Integrator, RadarSettings, Recording, RecordingWriter, estimate_frame
from gr_slpisac.radar.estimation.virtual_array import EvenLines, virtual_array_of
from gr_slpisac.radar.maps.range_doppler import receive_beam
from gr_slpisac.scenario import CalibrationSetup, RadioSettings, load_scenario
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.waveform import FrameConfig, assemble_frames
from support import slpisac_json

TX, RX = np.array([0, 0.45, 1.3, 1.9]), np.array([0, 0.6, 2.7])
SIZES = {"num_antennas": 4, "num_rx_antennas": 3, "num_users": 1, "num_carriers": 64, "cp_length": 16}
# Range bins, Doppler bins, degrees, amplitude.
ECHOES = [(3.3, 1.4, -37.3, 1.0), (9.6, -2.2, 21.7, 0.03)]


def response(places, angle_deg, is_flawed):
    """Flawed antennas have patterns and phases of their own."""
    sine, own = np.sin(np.radians(angle_deg)), np.arange(len(places))
    flaws = (1 + 0.3 * np.cos(2 * np.multiply.outer(sine, np.ones(len(places))) + own)) * np.exp(1j * own**2)
    return np.exp(2j * np.pi * np.multiply.outer(sine, places)) * (flaws if is_flawed else 1)


@pytest.fixture(params=["positions", "measured"])
def config(request, tmp_path):
    if request.param == "positions":
        return FrameConfig(**SIZES, antenna_positions_wavelengths=TX, rx_antenna_positions_wavelengths=RX)
    angles_deg = np.arange(-75, 76, 3)
    vectors = {
        "steering_vectors": response(TX, angles_deg, True),
        "rx_steering_vectors": response(RX, angles_deg, True),
    }
    np.savez(tmp_path / "array.npz", steering_angles_deg=angles_deg, **vectors)
    return FrameConfig(**SIZES, steering_file=str(tmp_path / "array.npz"))


def frame_and_echo(config, frame=0, doppler_scale=1.0):
    rng, is_flawed = np.random.default_rng(frame), bool(config.steering_file)
    samples = np.exp(2j * np.pi * rng.random((16, 64, 4)))
    heard = 1e-3 * rng.standard_normal((3, 1280, 2)) @ [1, 1j]
    for delay, doppler, angle_deg, size in ECHOES:
        beam = np.fft.fft(samples @ response(TX, angle_deg, is_flawed).conj()) * np.exp(
            -2j * np.pi * np.fft.fftfreq(64) * delay
        )
        stream = np.fft.ifft(beam)[:, np.arange(-16, 64)].ravel()
        stream *= size * np.exp(-2j * np.pi * doppler * doppler_scale * (frame + np.arange(1280) / 1280))
        heard += np.outer(response(RX, angle_deg, is_flawed).conj(), stream)
    return samples, assemble_frames(config, samples[None])[:, 0], heard


def assert_the_echoes(config, detections):
    found = [(each["range_m"] / config.range_bin_m, each["angle_deg"]) for each in detections]
    np.testing.assert_allclose(found, [(echo[0], echo[2]) for echo in ECHOES], atol=0.15)


def test_the_estimator_finds_the_angles_in_a_frame_and_in_an_interval(config):
    assert_the_echoes(config, map(vars, estimate_frame(config, *frame_and_echo(config)[1:]).detections))
    integrator = Integrator(config, RadarSettings(integrate_frames=8, dynamic_range_db=40))
    estimates = [integrator.add(*frame_and_echo(config, frame, 0.02)[1:], 1280 * frame) for frame in range(8)]
    assert_the_echoes(config, map(vars, estimates[-1][0].detections))


def test_the_simulator_and_the_receive_beam_use_the_same_array(config):
    tx, is_flawed = frame_and_echo(config)[1], bool(config.steering_file)
    echo = EchoSimulator(config, (Target(2 * config.range_bin_m, 0, -37.3),), Scene(0)).receive(tx[:, None])[:, 0]
    expected = np.outer(response(RX, -37.3, is_flawed).conj(), response(TX, -37.3, is_flawed).conj() @ tx[:, :-2])
    assert abs(np.vdot(expected, echo[:, 2:])) == pytest.approx(
        np.linalg.norm(expected) * np.linalg.norm(echo), rel=1e-4
    )
    assert np.linalg.norm(receive_beam(config, echo[:, None], -37.3)) == pytest.approx(np.linalg.norm(echo), rel=1e-4)


def test_captures_and_recordings_carry_the_array(config, tmp_path):
    samples, tx, rx = frame_and_echo(config)
    places = {"antenna_positions_wavelengths": TX, "rx_antenna_positions_wavelengths": RX}
    scalars = {"cp_length": 16, "sample_rate_hz": 120e6, "carrier_hz": 24e9} | ({} if config.steering_file else places)
    np.savez(tmp_path / "capture.npz", tx=samples, rx=rx.T, **scalars)
    result = slpisac_json("radar", tmp_path / "capture.npz", "--steering", config.steering_file)
    assert_the_echoes(config, result["detections"])
    writer = RecordingWriter(tmp_path / "take", config)
    writer.write(list(np.concatenate([tx, rx])[:, None]), [0])
    writer.close()
    assert Recording(tmp_path / "take").config == config


def test_calibration_takes_the_arrays_own_response_out(config):
    is_flawed, probe, errors_deg = bool(config.steering_file), probe_config(config), np.array([0, 40, -75, 120])
    tx = assemble_frames(probe, probe_samples(config)[None])[:, 0]
    beam = (response(TX, 35, is_flawed).conj() * np.exp(1j * np.radians(errors_deg))) @ tx
    rx = np.outer(response(RX, 35, is_flawed).conj(), np.pad(beam, (100, SEARCH_SAMPLES - 100)))
    found = estimate_calibration(config, RadioSettings(), CalibrationSetup(range_m=10, angle_deg=35), tx, rx)
    np.testing.assert_allclose([*found.tx.phase_deg, *found.rx.phase_deg], [*errors_deg, 0, 0, 0], atol=0.5)
    assert np.abs([*found.tx.gain_db, *found.rx.gain_db]).max() < 0.05


def test_even_lines_keep_the_fast_path_and_odd_arrays_are_refused(config):
    assert isinstance(virtual_array_of(FrameConfig(antenna_positions_wavelengths=0.5 * np.arange(6))), EvenLines)
    assert virtual_array_of(config).size == 12
    with pytest.raises(InputError, match=r"5 numbers|the frame has 5"):
        virtual_array_of(
            FrameConfig(
                **{name: getattr(config, name) for name in ("steering_file", "antenna_positions_wavelengths")},
                num_antennas=5,
            )
        )


def test_a_scenario_finds_its_steering_file_beside_it(tmp_path):
    angles_deg = np.arange(-40, 41, 4)
    np.savez(tmp_path / "a.npz", steering_angles_deg=angles_deg, steering_vectors=response(TX, angles_deg, True))
    (tmp_path / "s.toml").write_text("[frame]\nnum_antennas = 4\nsteering_file = 'a.npz'\n")
    assert load_scenario(tmp_path / "s.toml").frame.tx_array.sector_deg == (-40, 40)
    with pytest.raises(InputError, match="look_angle_deg must be at most 40"):
        load_scenario(tmp_path / "s.toml", {"goal.look_angle_deg": 50})
