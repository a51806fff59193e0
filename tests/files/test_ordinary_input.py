"""Files as users bring them give the clean file's result, or a refusal that names the option to use."""

import json
import struct
import tarfile
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
from scipy import io

from gr_slpisac.cli.main import main
from gr_slpisac.errors import InputError
from gr_slpisac.files import read_arrays, read_toml
from gr_slpisac.radar import Recording, RecordingWriter
from gr_slpisac.scenario import parse_value
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig
from support import problem_arrays, random_problem

ACTIVE = np.abs(np.fft.fftfreq(16, 1 / 16)) < 7
PROBLEM = problem_arrays(random_problem(0, 4, 2, 16, 2, distance_m=20, active=ACTIVE))
INDICES = np.rint(np.angle(PROBLEM["symbols"]) / (np.pi / 2) - 0.5).astype(int) % 4
SCALARS = {"cp_length": 8, "sample_rate_hz": 1e7, "carrier_hz": 5.8e9, "spacing_wavelengths": 0.5}
SET = " ".join(f"--set={name}={value}" for name, value in SCALARS.items())


def without(*names):
    return {name: value for name, value in PROBLEM.items() if name not in names}


def designed(run, variables, options="", name="own.mat"):
    with Path(name).open("wb") as file:
        io.savemat(file, variables) if name.lower().endswith(".mat") else np.savez(file, **variables)
    result = run(f"design ~/{name} -o ~/F.NPZ --isl-db=-20 --leakage-db=-20 {options}")
    return result if isinstance(result, str) else np.load("F.NPZ")["samples"]


NO_POWER = without("tx_power_w")
FORMS = {
    "a struct beside": (PROBLEM | {"zz": {"snr_target_db": 0.0}, "aa": {"channel": 1.0}}, ""),
    "structs that agree": (NO_POWER | {"a": {"tx_power_w": 10, "x": 1}, "b": {"tx_power_w": 10, "x": 2}}, ""),
    "a settled clash": (NO_POWER | {"a": {"tx_power_w": 1}, "b": {"tx_power_w": 2}}, "--set=tx_power_w=10."),
    "own names": (without("channel") | {"run": {"H": PROBLEM["channel"]}}, "--channel own.mat:run.H"),
    "tiny symbols": (PROBLEM | {"symbols": 1e-3 * PROBLEM["symbols"]}, ""),
    "indices": (PROBLEM | {"symbols": INDICES.astype(np.uint8)}, "--symbol-indices"),
    "MATLAB's indices": (
        PROBLEM | {"symbols": INDICES + 1.0, "active": np.flatnonzero(ACTIVE) + 1.0},
        "--symbol-indices --active-indices --first-index 1",
    ),
    "tones from DC": (PROBLEM | {"active": np.arange(-6, 7)}, "--active-indices"),
    "NaN on unused tones": (
        PROBLEM | {name: np.where(ACTIVE[axes], PROBLEM[name], np.nan) for name, axes in
                   (("channel", np.s_[:, None, None]), ("symbols", np.s_[:, None]))},
        "",
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_a_problem_in_another_form_gives_the_clean_frame(form, run):
    np.testing.assert_allclose(designed(run, *FORMS[form]), designed(run, PROBLEM, name="CLEAN.NPZ"), atol=1e-3)


def test_unrelated_objects_in_an_npz_are_left_alone(run):
    assert designed(run, PROBLEM | {"notes": {"who": "me"}}, name="own.npz").shape == (2, 16, 4)
    assert "pickled objects" in designed(run, PROBLEM | {"active": {"a": 1}}, name="own.npz")


@pytest.mark.parametrize(
    "variables, options, message",
    [
        (NO_POWER | {"a": {"tx_power_w": 1}, "b": {"tx_power_w": 2}}, "", "a.tx_power_w and b.tx_power_w"),
        (PROBLEM | {"symbols": INDICES}, "", "--symbol-indices"),
        (PROBLEM | {"symbols": INDICES + 1}, "--symbol-indices", "--first-index"),
        (PROBLEM | {"active": np.flatnonzero(ACTIVE)}, "", "--active-indices"),
        (without("symbols"), "", "--frames N"),
        (without("channel"), "", "--channel FILE:NAME"),
        (without("tx_power_w", "psk_order"), "", "no psk_order, tx_power_w; give each as in --set"),
        (PROBLEM | {"channel": PROBLEM["channel"] * np.nan}, "", "is NaN"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(variables, options, message, run):
    assert message in designed(run, variables, options)


def test_a_channel_alone_serves_where_symbols_are_drawn_and_the_summary_says_what_was_assumed(run, capsys):
    assert designed(run, without("symbols"), "--frames 3 --num-symbols 5").shape == (3, 5, 16, 4)
    assert main(["bench", "own.mat", "--frames", "2", "--leakage-db=-20"]) == 0
    printed = capsys.readouterr().out
    assert "4 antennas, 2 users, 16 symbols of 16 subcarriers, 13 in use" in printed
    assert "channel (carriers, users, antennas)" in printed


def test_a_variable_wins_over_a_field_in_v73_too(tmp_path):
    with h5py.File(tmp_path / "p.mat", "w", userblock_size=512) as file:
        file["gain"], file["a/gain"], file["a/loss"], file["b/loss"] = 1.0, 2.0, 3.0, 3.0
    assert read_arrays(tmp_path / "p.mat")["gain"] == 1
    with h5py.File(tmp_path / "p.mat", "r+") as file:
        file["c/loss"] = 4.0
    with pytest.raises(InputError, match="clash"):
        read_arrays(tmp_path / "p.mat")


def test_a_measured_channel_may_have_nan_on_unused_tones(tmp_path):
    config, channel = FrameConfig(4, 2, 16, guard_carriers=(2, 1)), PROBLEM["channel"]
    for name, filler in (("zero", 0), ("nan", np.nan)):
        np.save(tmp_path / name, np.where(ACTIVE[:, None, None], channel, filler))
    np.testing.assert_array_equal(*(MeasuredChannel(config, tmp_path / f"{n}.npy").taps(0, 0) for n in ("zero", "nan")))


@pytest.mark.parametrize(
    "text, value",
    [
        (".5", 0.5),
        ("-.5", -0.5),
        ("5.e9", 5e9),
        ("5.", 5.0),
        ("[.5, 1.]", [0.5, 1.0]),
        ("1.2.3", "1.2.3"),
        (".", "."),
        ("7", 7),
    ],
)
def test_numbers_may_be_typed_as_in_matlab(text, value):
    assert parse_value(text) == value and type(parse_value(text)) is type(value)


def mat_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat_matrix(kind, shape, *content):
    head = mat_element(6, struct.pack("<II", kind, 0)) + mat_element(5, struct.pack("<2i", *shape))
    return mat_element(14, head + mat_element(1, b"x") + b"".join(content))


def in_struct(value):
    return mat_matrix(2, (1, 1), mat_element(5, struct.pack("<i", 8)), mat_element(1, b"field\0\0\0"), value)


def nested(depth):
    return mat_matrix(1, (1, 1), nested(depth - 1)) if depth else mat_element(14, b"")


@pytest.mark.parametrize(
    "variable, message",
    [
        (in_struct(mat_matrix(1, (20_000, 10_000))), "the limit is"),
        (mat_matrix(1, (1, 1), mat_matrix(5, (10**6, 10**6))), "the limit is"),
        (in_struct(mat_matrix(6, (1, 1), struct.pack("<II", 9, 2**32 - 8))), "the limit is|cut short"),
        (nested(500), "nested more than"),
    ],
    ids=["cell", "sparse", "data", "deep"],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_sizes_inside_a_struct_or_a_cell_are_refused_before_they_cost_memory(variable, message, compressed, tmp_path):
    packed = zlib.compress(variable)
    body = struct.pack("<II", 15, len(packed)) + packed if compressed else variable
    (tmp_path / "p.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + body)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_arrays(tmp_path / "p.mat")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("text", ["a." * 50_000 + "b = 1", "[" + '"a".' * 50_000 + "b]", "a = " + "[\n" * 99], ids=len)
def test_deep_toml_is_refused_and_dots_in_text_are_not(text, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match="nested more than"):
        read_toml(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(f"# {'.[' * 99}\na = '{'.{' * 99}'\nb = {[0.5] * 99}")
    assert len(read_toml(tmp_path / "s.toml")["b"]) == 99


def scene(frames=1, receivers=2):
    """tx, and the echo of a target 3 samples away at 30 degrees, made without the product."""
    rng = np.random.default_rng(0)
    tx = np.exp(2j * np.pi * rng.random((frames, 8, 32, 2)))
    stream = np.concatenate([tx[:, :, -8:], tx], axis=2).reshape(-1, 2)
    steering = (-1j) ** np.arange(2)
    rx = np.outer(np.roll(stream @ steering, 3), steering[:receivers])
    return tx, stream, rx + complex_noise(rng, rx.shape, 0.01)


def strongest(result):
    assert isinstance(result, dict), result
    return tuple(round(result["detections"][0][name]) for name in ("range_m", "angle_deg"))


RX = np.ascontiguousarray(1000 * scene()[2])
PAIRS = RX.view(float).astype(np.int16)


@pytest.mark.parametrize(
    "rx, options",
    [
        (PAIRS, "--iq interleaved"),
        (PAIRS.T, "--iq interleaved --rx-axes antennas,samples"),
        (np.hstack([RX.real, RX.imag]), "--iq split"),
        ((PAIRS + 32768.0).astype(np.uint16), "--iq interleaved"),
        (PAIRS.reshape(-1, 2, 2), ""),
        (PAIRS.view([("I", "i2"), ("Q", "i2")]), ""),
    ],
)
def test_real_samples_are_read_as_i_and_q_or_refused(rx, options, run):
    np.savez("c.npz", tx=scene()[0], rx=rx, **SCALARS)
    assert strongest(run(f"radar c.npz {options}")) == (45, 30)
    assert not options or "--iq interleaved" in run("radar c.npz")


def test_raw_file_sink_captures_with_our_own_frames(run):
    from gr_slpisac.design import design_frames, save_frames

    tx, _, rx = scene(frames=3)
    reports = design_frames(random_problem(frames=(3,), symbols=1)).reports
    for name in ("f.npz", "f.mat", "f.sigmf-meta"):
        save_frames(name, tx, reports, cp_length=8)
    rx.astype("c8").tofile("both.DAT")
    (1000 * rx).view(float).astype("i2").tofile("both.sc16")
    for antenna in range(2):
        rx[: len(rx) + antenna - 1, antenna].astype("c8").tofile(f"rx{antenna}")
    with Path("rx0").open("ab") as file:
        file.write(bytes(21))
    for arguments in ("rx0 rx1 --tx f.npz", "both.DAT --rx-antennas 2 --tx f.mat", "both.sc16 --rx-antennas 2 --tx f"):
        result = run(f"radar {arguments} {SET}")
        assert (*strongest(result), result["frames"], result["read_as"]["num_rx_antennas"]) == (45, 30, 3, 2)
    assert "--rx-antennas" in run(f"radar both.DAT --tx f.npz {SET}") and "--tx" in run(f"radar rx0 {SET}")


def test_a_capture_that_is_mostly_unused_says_so(run):
    tx, _, rx = scene()
    np.savez("c.npz", sent=tx, heard=np.tile(rx, (5, 1)), **SCALARS)
    with pytest.warns(UserWarning, match="only the first 320 of the 1600 samples.*--repeat-tx"):
        assert run("radar c.npz:heard --tx c.npz:sent")["frames"] == 1
    assert run("radar c.npz:heard --tx c.npz:sent --repeat-tx")["frames"] == 5


def foreign(datatype="cf32_le", header_bytes=0, name="x", **more):
    """Three bursts, 1000 samples apart, each with 7 samples too many."""
    _, tx, rx = scene(frames=3, receivers=1)
    parts = np.pad(0.2 * np.hstack([tx, rx]).reshape(3, 320, 3), ((0, 0), (0, 7), (0, 0))).view(float)
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    parts = parts if kind == "f" else np.rint((parts + (kind == "u")) * 2 ** (bits - 1))
    stored = parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")
    suffixes = (".SIGMF-DATA", ".SIGMF-META") if name.isupper() else (".sigmf-data", ".sigmf-meta")
    data = b"".join(bytes(header_bytes) + burst.tobytes() for burst in stored) + bytes(more.get("trailing_bytes", 0))
    Path(more.get("dataset", name + suffixes[0])).write_bytes(data)
    fields = {"datatype": datatype, "version": "1.2.0", "num_channels": 3, "sample_rate": 5e6, **more}
    captures = [{"sample_start": 327 * n, "frequency": 2.4e9, "header_bytes": header_bytes} for n in range(3)]
    for n, capture in enumerate(captures):
        capture |= {"datetime": f"2026-01-01T00:00:00.000{2 * n}Z"} if more else {"global_index": 1000 * n}
    core = [{f"core:{key}": value for key, value in each.items()} for each in (fields, *captures)]
    Path(name + suffixes[1]).write_text(json.dumps({"global": core[0], "captures": core[1:], "annotations": []}))
    Path("sizes.toml").write_text("[frame]\nnum_antennas = 2\nnum_rx_antennas = 1\nnum_symbols = 8")


@pytest.mark.parametrize(
    "datatype",
    ["ci8", "cu8", *(f"c{part}_{end}" for part in ("f32", "f64", "i16", "u16", "i32", "u32") for end in ("le", "be"))],
)
def test_another_programs_sigmf_is_read_at_its_own_rate_in_every_datatype(datatype, run):
    foreign(datatype, header_bytes=10)
    result = run("radar x --scenario sizes.toml")
    assert strongest(result) == pytest.approx((90, 30), abs=1) and result["read_as"]["carrier_hz"] == 2.4e9


@pytest.mark.parametrize("name", ["x.sigmf", "x.sigmf.gz", "X.SIGMF-META", "dataset"])
def test_archives_capitals_and_other_datasets_are_the_same_recording(name, run):
    config = FrameConfig(2, num_symbols=8, num_rx_antennas=1)
    foreign()
    expected = Recording("x", config).read(0, 3)
    if name == "dataset":
        foreign(header_bytes=44, name=name, dataset="capture.wav", trailing_bytes=9000)
    elif name.isupper():
        foreign(name="X")
    else:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
            for suffix in ("data", "meta"):
                archive.add(f"x.sigmf-{suffix}", f"x/x.sigmf-{suffix}")
                Path(f"x.sigmf-{suffix}").unlink()
    recording = Recording(name, config)
    np.testing.assert_array_equal(recording.read(0, 3)[0], expected[0])
    assert (recording.read(0, 3)[1], expected[1], recording.period_samples) == ([0, 1000, 2000], [0, 1000, 2000], 1000)


@pytest.mark.parametrize(
    "old, new, message", [("cf32", "rf32", "real"), ("2400000000.0", "9e8", "retuned"), ("327", "900", "order")]
)
def test_sigmf_that_cannot_be_read_rightly_is_refused(old, new, message, run):
    foreign()
    Path("x.sigmf-meta").write_text(Path("x.sigmf-meta").read_text().replace(old, new, 1))
    assert message in run("radar x --scenario sizes.toml")


def test_our_recordings_mark_each_burst_as_a_capture(tmp_path):
    writer, times = RecordingWriter(tmp_path / "run", FrameConfig(1, num_rx_antennas=1), 640), [5, 645, 9000, 20_000]
    for part in (times[:1], times[1:]):
        writer.write([np.ones((len(part), 640))] * 2, part)
        writer.close()
    theirs = sigmf.fromfile(str(tmp_path / "run.sigmf-meta"))
    theirs.validate()
    marks = [(each["core:sample_start"], each["core:global_index"]) for each in theirs.get_captures()]
    assert marks == [(0, 5), (1280, 9000), (1920, 20_000)]
    (tmp_path / "run.frame-times").unlink()
    assert Recording(tmp_path / "run").read(0, 4)[1] == times
