"""Drawn symbols, a user's samples, measured channels and steering tables, as a lab saves them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import io

from gr_slpisac.errors import InputError
from gr_slpisac.files import read_arrays
from gr_slpisac.files.array_files import write_arrays
from gr_slpisac.files.sample_files import open_samples
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, MeasuredArray
from support import RELEASED, problem_arrays, random_problem

ACTIVE = np.abs(np.fft.fftfreq(16, 1 / 16)) < 7
PROBLEM = problem_arrays(random_problem(0, 4, 2, 16, 2, distance_m=20, active=ACTIVE))
DESIGN = "design p.npz --frames 3 --seed 5 --isl-db=-20 --leakage-db=-20"


@pytest.mark.parametrize("name", ["f.npz", "f.mat", "f.cf32", "f.sigmf-meta"])
def test_the_symbols_that_were_drawn_are_those_that_the_users_hear(name, run):
    np.savez("p.npz", **PROBLEM)
    run(f"{DESIGN} -o same.npz")
    holder = run(f"{DESIGN} -o {name}")["files"][-1]
    assert holder == (name if name in ("f.npz", "f.mat") else "f_symbols.npz")
    symbols = read_arrays(holder)["symbols"]
    spectrum = np.fft.fft(np.load("same.npz")["samples"], axis=2)
    heard = np.einsum("nkt,fmnt->fmnk", PROBLEM["channel"], spectrum)
    assert np.abs(np.angle(heard * symbols.conj())[:, :, ACTIVE]).max() < np.pi / 4
    np.testing.assert_allclose(np.abs(symbols), np.broadcast_to(ACTIVE[:, None], (3, 2, 16, 2)), atol=1e-6)


def test_the_symbols_never_replace_an_input(run):
    np.savez("f_symbols.npz", **PROBLEM)
    assert "is an input of this command" in run("design f_symbols.npz --frames 2 -o f.cf32")
    assert not Path("f_0.cf32").exists()


PAIRS = np.fromfile(RELEASED / "e4433ba" / "air.sc16", "<i2").reshape(-1, 2)
AIR = PAIRS @ [1, 1j]
USER = f"user {RELEASED}/e4433ba/scenario.toml --radio=emulated --input"


def test_a_user_gets_the_same_packets_from_a_mat_file(run):
    io.savemat("air.mat", {"heard": AIR, "noise": AIR[::-1]})
    expected = run(f"{USER} {RELEASED}/e4433ba/air.sc16")["packets_delivered"]
    assert run(f"{USER} air.mat:heard")["packets_delivered"] == expected > 0


@pytest.mark.parametrize(
    ("stored", "iq"),
    [(AIR, None), (AIR[:, None], None), (PAIRS, "interleaved"), (PAIRS.T, "split"), (PAIRS.ravel(), "interleaved")],
)
def test_samples_may_be_a_row_a_column_or_pairs_under_any_name(stored, iq, tmp_path):
    with (tmp_path / "air.dat").open("wb") as file:
        np.save(file, stored)
    samples = open_samples(str(tmp_path / "air.dat"), iq)
    np.testing.assert_array_equal(samples.read(5, samples.length), AIR[5:, None])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"rx": AIR, "sample_rate_hz": 12345.0}, "recorded at 12345 S/s"),
        ({"rx": np.stack([AIR, AIR])}, "2 channels"),
        ({"rx": PAIRS}, "--iq interleaved"),
        ({"one": AIR, "other": AIR}, "air.mat:NAME"),
        ({"rx": np.zeros(0)}, "no samples"),
        (b"# Created by Octave", "save with -v7"),
    ],
)
def test_an_array_file_that_is_not_one_users_samples_is_refused(content, message, run):
    if isinstance(content, bytes):
        Path("air.mat").write_bytes(content)
    else:
        io.savemat("air.mat", content)
    assert message in run(f"{USER} air.mat")


@pytest.mark.parametrize(
    ("content", "kind"), [(b"0.25,-0.5\r\n" * 99, "text"), (b"RIFF\n\0\0\0WAVE" * 9, "a WAV file")]
)
def test_other_formats_are_not_taken_for_raw_samples(content, kind, run):
    Path("air.dat").write_bytes(content)
    assert f"is {kind}, and not raw samples" in run(f"{USER} air.dat")


def test_a_large_complex_array_reaches_matlab_in_its_own_order(tmp_path):
    values = complex_noise(np.random.default_rng(0), (40, 30, 1, 4))[:, ::2]
    write_arrays(tmp_path / "a.mat", {"values": values})
    np.testing.assert_array_equal(io.loadmat(tmp_path / "a.mat")["values"], values)


CONFIG = FrameConfig(2, 1, 64, cp_length=16, guard_carriers=(6, 5), dc_null=True)
TAPS = complex_noise(np.random.default_rng(0), (5, 3, 1, 2)).astype(complex)
CHANNEL = np.fft.fft(TAPS, 64, axis=1)


def replay(folder, name="", **variables):
    np.savez(folder / "h.npz", **variables)
    return MeasuredChannel(CONFIG, f"{folder}/h.npz{name}")


def snapshot_of(taps):
    """Which of the true snapshots these are, but for their scale."""
    errors = [np.linalg.norm(taps / np.linalg.norm(taps) - each / np.linalg.norm(each)) for each in TAPS]
    assert min(errors) < 1e-3
    return int(np.argmin(errors))


@pytest.mark.parametrize(
    "holes",
    [[np.s_[:, [-21, -7, 7, 21]]], [np.s_[:, ::2, :, 0], np.s_[:, 1::2, :, 1]], [np.s_[2, 5, 0, 1]]],
    ids=["pilots", "interleaved antennas", "one value"],
)
def test_nan_marks_what_was_not_measured(holes, tmp_path):
    channel = CHANNEL.copy()
    for hole in holes:
        channel[hole] = np.nan
    measured = replay(tmp_path, channel=channel)
    assert [snapshot_of(measured.taps(frame, 0)) for frame in range(5)] == [0, 1, 2, 3, 4]


def test_a_lost_snapshot_is_bridged_by_its_neighbour(tmp_path):
    channel = CHANNEL.copy()
    channel[[0, 3]] = np.nan
    with pytest.warns(UserWarning, match="2 of 5 snapshots"):
        measured = replay(tmp_path, channel=channel)
    assert [snapshot_of(measured.taps(frame, 0)) for frame in range(5)] == [1, 1, 2, 2, 4]


def test_tones_that_are_zero_throughout_were_not_measured(tmp_path):
    channel = CHANNEL.copy()
    channel[:, [7, 21, -7, -21]] = 0
    assert replay(tmp_path, channel=channel).misfit_db < -60


@pytest.mark.parametrize("name", ["time", "timestamp_us", "Period"])
def test_timing_under_another_name_is_not_passed_over_in_silence(name, tmp_path):
    with pytest.warns(UserWarning, match=f"'{name}' is not read.*time_us or period_us"):
        replay(tmp_path, channel=CHANNEL, **{name: np.arange(5)})


def test_a_named_channel_is_replayed_at_its_period(tmp_path):
    measured = replay(tmp_path, ":csi", csi=CHANNEL, channel=CHANNEL[::-1], period_us=2000)
    assert [snapshot_of(measured.taps(0, 1e-3 * ms)) for ms in (1, 1.9, 2.1, 9, 11)] == [0, 0, 1, 4, 0]


@pytest.mark.parametrize(
    ("name", "variables", "message"),
    [
        ("", {"channel": CHANNEL, "time_ms": np.arange(5)}, "'time_ms'; did you mean 'time_us'"),
        ("", {"channel": CHANNEL, "period_s": 1}, "did you mean 'period_us'"),
        ("", {"channel": CHANNEL, "Tones": np.arange(-32, 32)}, "did you mean 'tones'"),
        ("", {"chanel": CHANNEL, "time_us": np.arange(5)}, "did you mean 'channel'"),
        (":cis", {"csi": CHANNEL}, "has no cis; it has csi"),
        ("", {"csi": CHANNEL, "other": CHANNEL}, "h.npz:NAME"),
        ("", {"channel": CHANNEL, "period_us": 0}, "period_us must be above 0"),
        ("", {"channel": CHANNEL * np.nan}, "all NaN"),
        ("", {"channel": CHANNEL * [1, np.nan]}, "from antenna 1 to user 0 is NaN"),
        ("", {"channel": CHANNEL + np.inf}, "infinite"),
    ],
)
def test_a_faulty_channel_file_is_refused_with_its_fault(name, variables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        replay(tmp_path, name, **variables)


def test_a_named_channel_is_found_beside_its_scenario_and_is_never_replaced(run):
    Path("lab").mkdir()
    with Path("lab/sweep.csv").open("wb") as file:
        np.savez(file, csi=np.ones((32, 4, 6)))
    Path("lab/own.toml").write_text('[fading]\nfile = "sweep.csv:csi"')
    assert load_scenario("lab/own.toml").fading.file == "lab/sweep.csv:csi"
    assert "is an input of this command" in run("sweep lab/own.toml --vary seed=1 --trials 1 --out lab")


def test_sense_takes_a_name_and_unmeasured_tones_too(run):
    tones = np.arange(-28, 29)
    times_s = 2e-3 * np.arange(64)[:, None]
    channel = 1 + 0.1 * np.exp(2j * np.pi * (39 * times_s - tones * 312500 * 200e-9))
    channel[:, [7, 28]] = np.nan
    np.savez("h.npz", csi=channel, tones=tones, num_carriers=64, sample_rate_hz=20e6, period_us=2000)
    result = run("sense h.npz:csi")
    assert result["read_as"]["tones"] == 55
    assert result["strongest"]["doppler_hz"] == pytest.approx(39, abs=4)
    assert result["strongest"]["delay_s"] == pytest.approx(200e-9, abs=30e-9)


ANGLES_DEG = np.arange(-60, 61, 10)
PHASES = np.pi * np.outer(np.sin(np.radians(ANGLES_DEG)), np.arange(4))


@pytest.mark.parametrize("table", [PHASES, np.degrees(PHASES) % 360, PHASES + 0j])
def test_real_steering_phases_are_not_taken_for_amplitudes(table, run):
    np.savez("p.npz", **PROBLEM)
    np.savez("s.npz", steering_angles_deg=ANGLES_DEG, steering_vectors=table)
    assert "s.npz: the steering vectors are real" in run("design p.npz --steering s.npz -o f.npz")


def test_a_lone_antenna_may_have_a_real_pattern():
    gains = MeasuredArray(ANGLES_DEG, np.cos(np.radians(ANGLES_DEG))[:, None]).steering([0, 60])
    assert gains[1, 0] / gains[0, 0] == pytest.approx(0.5)


def test_steering_phases_that_lack_their_exponential_are_refused(run):
    np.savez("p.npz", **PROBLEM)
    np.savez("s.npz", steering_angles_deg=ANGLES_DEG, steering_vectors=1j * PHASES)
    assert "s.npz: the steering vectors are imaginary" in run("design p.npz --steering s.npz -o f.npz")
