"""Captures that begin before or after their frames, and raw files as what was sent."""

import json
from pathlib import Path

import numpy as np
import pytest

from gr_slpisac.cli.main import main
from gr_slpisac.design import save_frames
from gr_slpisac.radar import load_capture
from gr_slpisac.sim.noise import complex_noise

SCALARS = {"cp_length": 8, "sample_rate_hz": 1e7, "carrier_hz": 5.8e9, "spacing_wavelengths": 0.5}
SET = " ".join(f"--set={name}={value}" for name, value in SCALARS.items())
BIN_M = 299_792_458 / 2e7
FRAME = 16 * 40
LEAKAGE = np.array([[1, 1j], [0.5, -1j]])
# A target at 30 degrees.
ECHO = np.outer([1, -1j], [1, -1j])


def frames(count=2):
    """(frames, symbols, samples, antennas), with guard bands."""
    points = 1j ** np.random.default_rng(0).integers(4, size=(count, 16, 32, 2))
    return np.fft.ifft(points * (np.abs(np.fft.fftfreq(32)) < 0.42)[:, None], axis=2, norm="ortho")


def heard(tx, length, *paths, repeats=1, noise=1e-4):
    """(samples, 2). A path is its delay, its gains, and perhaps its Doppler shift in turns for each frame."""
    stream = np.tile(np.concatenate([tx[:, :, -8:], tx], axis=2).reshape(-1, 2), (repeats, 1))
    size = 2 * (len(stream) + length)
    rx = complex_noise(np.random.default_rng(1), (length, 2), noise).astype(complex)
    for delay, gains, *turns in paths:
        ramp = np.exp(-2j * np.pi * np.fft.fftfreq(size) * delay)[:, None]
        delayed = np.fft.ifft(np.fft.fft(stream, size, axis=0) * ramp, axis=0)[:length]
        rx += delayed @ gains * np.exp(2j * np.pi * sum(turns) * np.arange(length) / FRAME)[:, None]
    return rx


def room(start):
    return (start, LEAKAGE), (start + 4.5, 0.1 * ECHO)


def capture(tx, rx, **options):
    return load_capture("c.npz", overrides={"tx": tx, "rx": rx}, **options)


@pytest.fixture(autouse=True)
def scalars_in_a_file(run):
    np.savez("c.npz", **SCALARS)


def delays_of(result):
    assert isinstance(result, dict), result
    return sorted(each["range_m"] / BIN_M for each in result["detections"])


@pytest.mark.parametrize("start", [1, 5.3, 700.5])
def test_ranges_count_from_the_leakage_of_an_early_capture(start, run):
    np.savez("c.npz", tx=frames(), rx=heard(frames(), 2100, *room(start)), **SCALARS)
    result = run("radar c.npz")
    assert delays_of(result) == pytest.approx([4.5], abs=0.02)
    assert (result["range_zero"]["source"], result["frames"]) == ("leakage", 2)
    assert result["range_zero"]["start_sample"] == pytest.approx(start, abs=0.02)


def test_the_summary_says_what_it_took_for_a_range_of_0(capsys):
    np.savez("c.npz", tx=frames(1), rx=heard(frames(1), 1000, (300, ECHO), (305, 0.2 * ECHO)), **SCALARS)
    assert main(["radar", "c.npz"]) == 0
    printed = capsys.readouterr().out
    assert "the strongest echo, as no leakage shows before it; the frames begin at sample 300.00" in printed
    assert float(printed.split("Target 2")[1].split()[0]) == pytest.approx(5 * BIN_M, abs=0.3)


@pytest.mark.parametrize(
    ("paths", "source"),
    [
        ([(300.4, 0.1 * LEAKAGE), (306, ECHO)], "leakage"),
        ([(300.4, 0.05 * LEAKAGE), (306, ECHO, 1)], "leakage"),
        ([(300.4, 0.01 * ECHO, 1)], "strongest echo"),
    ],
    ids=["a stronger echo", "a stronger mover", "a mover alone"],
)
def test_the_start_is_found_whatever_is_strongest_and_under_a_dc_offset(paths, source):
    start = capture(frames(), heard(frames(), 1700, *paths) + 0.5).start
    assert (start.start_sample, start.source) == (pytest.approx(300.4, abs=0.05), source)


@pytest.mark.parametrize("is_band_limited", [True, False])
def test_a_start_between_samples_costs_frames_without_guard_bands_little(is_band_limited):
    tx = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 16, 32, 2)))
    if is_band_limited:
        rx = heard(tx, 1700, (300.3, LEAKAGE), noise=1e-8)
    else:
        delayed = np.fft.ifft(np.fft.fft(tx, axis=2) * np.exp(0.7j * 2 * np.pi * np.fft.fftfreq(32))[:, None], axis=2)
        rx = heard(delayed, 1700, (301, LEAKAGE), noise=1e-8)
    found = capture(tx, rx)
    error = found.rx - np.einsum("tr,tfn->rfn", LEAKAGE, found.tx)
    assert found.start.start_sample == pytest.approx(300.3, abs=0.003)
    assert np.mean(np.abs(error) ** 2) < 1e-4


def test_one_receive_antenna_finds_its_start_and_admits_the_doubt():
    start = capture(frames(), heard(frames(), 1400, *room(20.5))[:, 0]).start
    assert start.start_sample == pytest.approx(20.5, abs=0.05)
    assert "may be the leakage" in start.description


@pytest.mark.parametrize(
    ("length", "paths"),
    [
        (1280, [(20, ECHO)]),
        (1400, [(6, ECHO)]),
        (1400, [(20, ECHO, 2)]),
        (1400, [(6, ECHO + ECHO.conj())]),
        (1400, room(0.1)),
        (1280, []),
    ],
    ids=["no room", "within the prefix", "a far mover", "two targets at one range", "leakage", "noise"],
)
def test_frames_that_evidently_begin_at_the_first_sample_are_left_as_they_are(length, paths):
    rx = heard(frames(), length, *paths)
    found = capture(frames(), rx)
    assert (found.start.source, found.start.is_in_doubt) == ("first sample", False)
    np.testing.assert_array_equal(found.rx.reshape(2, -1), rx[:1280].T)


def test_a_stated_start_overrules_the_search(run):
    np.savez("c.npz", tx=frames(1), rx=heard(frames(1), 1000, (306, ECHO)), start_sample=300, **SCALARS)
    assert delays_of(run("radar c.npz")) == pytest.approx([6], abs=0.02)
    result = run("radar c.npz --start-sample 303.5")
    assert (delays_of(result), result["range_zero"]["source"]) == (pytest.approx([2.5], abs=0.02), "stated")
    assert "hold none of tx" in run("radar c.npz --start-sample 990")


def test_frames_that_are_not_in_the_capture_are_an_error_and_no_empty_scene(run):
    np.savez("c.npz", tx=frames()[:1], rx=heard(frames()[1:], 1200, *room(300)), **SCALARS)
    assert "found nowhere in c.npz" in run("radar c.npz")
    assert run("radar c.npz --start-sample 0")["detections"] == []


def assert_frames_meet_their_leakage(found, shape):
    assert found.tx.shape == shape
    np.testing.assert_allclose(found.rx[..., 8:], np.einsum("tr,tfn->rfn", LEAKAGE, found.tx)[..., 8:], atol=0.06)


@pytest.mark.parametrize(
    ("count", "start", "shape"),
    [(1, 50, (2, 1, 560)), (3, 50, (2, 2, FRAME)), (1, -50, (2, 1, 560)), (12, -5500, (2, 3, FRAME))],
)
def test_what_a_capture_cuts_off_is_left_out_with_a_warning(count, start, shape):
    tx = frames(count)
    # As a link's pilots are, some symbols are the same in every frame.
    tx[:, :4] = tx[0, :4]
    with pytest.warns(UserWarning, match=f"begin at sample {start}, so rx lacks some"):
        assert_frames_meet_their_leakage(capture(tx, heard(tx, count * FRAME, (start, LEAKAGE))), shape)


@pytest.mark.parametrize(("count", "start", "used"), [(1, 700, 3), (1, -100, 4), (20, -3100, 4), (3, -700, 4)])
def test_a_loop_may_be_joined_anywhere(count, start, used):
    rx = heard(frames(count), 3150, (start, LEAKAGE), repeats=7 if count < 7 else 1)
    assert_frames_meet_their_leakage(capture(frames(count), rx, repeat_tx=True), (2, used, FRAME))


def test_sigmf_of_the_echoes_alone_takes_its_frames_from_tx(run):
    heard(frames(), 1500, *room(99)).astype("<c8").tofile("rx.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 2, "core:sample_rate": 1e7}
    captures = [{"core:sample_start": 0, "core:frequency": 5.8e9}]
    Path("rx.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    np.save("tx.npy", frames())
    result = run("radar rx.sigmf-meta --tx tx.npy --set cp_length=8 --set spacing_wavelengths=0.5")
    assert delays_of(result) == pytest.approx([4.5], abs=0.02)


@pytest.fixture
def played():
    save_frames("f.cf32", frames(), cp_length=8, edge_samples=2)
    np.stack([np.fromfile(f"f_{antenna}.cf32", "<c8") for antenna in (0, 1)], axis=1).tofile("both.dat")
    heard(frames(), 1500, *room(99)).astype("<c8").tofile("rx.cf32")


@pytest.mark.parametrize(
    "arguments",
    [
        "rx.cf32 --tx f.cf32",
        "--tx f.cf32 rx.cf32",
        "rx.cf32 --tx f_0.cf32 f_1.cf32",
        "--tx f_0.cf32 f_1.cf32 rx.cf32",
        "rx.cf32 --tx both.dat",
    ],
)
def test_the_raw_files_that_were_sent_serve_as_tx(arguments, played, run):
    result = run(f"radar {arguments} --rx-antennas 2 {SET}")
    assert delays_of(result) == pytest.approx([4.5], abs=0.02)
    assert result["detections"][0]["angle_deg"] == pytest.approx(30, abs=0.5)
    assert [result["read_as"][f"num_{each}"] for each in ("antennas", "symbols", "carriers")] == [2, 32, 32]


def test_raw_files_are_cut_into_frames_as_stated_or_as_designed(played):
    options = {"overrides": SCALARS, "rx_antennas": 2, "tx_files": ["f.cf32"]}
    expected = capture(frames(), heard(frames(), 1280)).tx
    stated = load_capture("rx.cf32", **options | {"overrides": SCALARS | {"num_symbols": 16}})
    np.testing.assert_allclose(stated.tx, expected, atol=1e-6)
    save_frames("f.cf32", frames(), cp_length=8, symbols=np.ones((2, 16, 32, 1)))
    np.testing.assert_allclose(load_capture("rx.cf32", **options).tx, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--tx f.cf32 --set cp_length=6", "that have a prefix of 6"),
        ("--tx f.cf32 --set cp_length=0", "--set num_carriers=N"),
        ("--tx f.cf32 --set num_carriers=64", "symbols of 64 samples"),
        ("--tx f.cf32 --set num_antennas=3", "tx has 2 files"),
        ("--tx f.cf32 --set num_symbols=5 --repeat-tx", "not whole frames of 5 symbols"),
        ("--tx f_0.cf32 c.npz", "must be raw samples"),
        ("--tx g.cf32", "cannot read g.cf32"),
    ],
)
def test_raw_files_that_do_not_fit_are_refused(options, message, played, run):
    assert message in run(f"radar rx.cf32 --rx-antennas 2 {SET} {options}")


def test_one_antennas_file_of_several_gives_a_warning(played):
    with pytest.warns(UserWarning, match="--tx f.cf32 takes those beside it too"):
        load_capture("rx.cf32", overrides=SCALARS, rx_antennas=2, tx_files=["f_0.cf32"])
