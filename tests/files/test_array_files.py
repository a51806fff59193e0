"""However a problem or a capture was saved, it is the same."""

import pickle
import zipfile

import h5py
import numpy as np
import pytest
import sigmf
from scipy import io

from gr_slpisac.design import load_frames, load_problem, save_frames
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path, read_arrays, write_csv
from gr_slpisac.radar import load_capture
from support import problem_arrays, random_problem


def as_matlab(value):
    """Doubles, with at least two axes and no trailing ones of length 1."""
    value = np.atleast_2d(value) * 1.0
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value.real if np.allclose(value.imag, 0, atol=1e-15) else value


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = as_matlab(value).T
            file[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag") if np.iscomplexobj(value) else value
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_record(path, arrays):
    with path.open("wb") as file:
        np.save(
            file, np.array(tuple(arrays.values()), [(name, value.dtype, value.shape) for name, value in arrays.items()])
        )


SAVERS = {
    "v7": lambda path, arrays: io.savemat(
        path, {name: as_matlab(value) for name, value in arrays.items()}, do_compression=True
    ),
    "struct": lambda path, arrays: io.savemat(
        path, {"problem": {name: as_matlab(value) for name, value in arrays.items()}, "note": "hi"}
    ),
    "v7.3": save_v73,
    "single": lambda path, arrays: io.savemat(
        path, {name: value.astype("F" if np.iscomplexobj(value) else "f") for name, value in arrays.items()}
    ),
    "record": save_record,
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize(
    "sizes",
    [
        {"active": np.arange(8) > 0},
        {"order": 2},
        {"users": 1},
        {"users": 1, "antennas": 1},
        {"users": 1, "frames": (2,)},
        {"symbols": 1},
    ],
    ids=str,
)
def test_a_problem_from_matlab_is_the_clean_one(saver, sizes, tmp_path):
    problem = random_problem(**{"carriers": 8, "symbols": 3, **sizes})
    SAVERS[saver](tmp_path / "p.mat", problem_arrays(problem))
    loaded = problem_arrays(load_problem(tmp_path / "p.mat"))
    for name, value in problem_arrays(problem).items():
        assert loaded[name].shape == value.shape
        np.testing.assert_allclose(loaded[name], value, rtol=1e-6 if value.ndim else 0)


@pytest.mark.parametrize("saver", SAVERS)
def test_a_capture_from_matlab_is_the_clean_one(saver, tmp_path):
    rng = np.random.default_rng(0)
    arrays = {"tx": rng.random((3, 8, 1, 2)) @ [1, 1j], "rx": rng.random((30, 1, 2)) @ [1, 1j]}
    scalars = {"cp_length": 2, "sample_rate_hz": 7.68e6, "carrier_hz": 24e9, "spacing_wavelengths": 0.5}
    np.savez(tmp_path / "c.npz", **arrays, **scalars)
    SAVERS[saver](tmp_path / "c.mat", dict(np.load(tmp_path / "c.npz")))
    clean, other = load_capture(tmp_path / "c.npz"), load_capture(tmp_path / "c.mat")
    assert other.config == clean.config
    np.testing.assert_allclose([other.tx, other.rx], [clean.tx, clean.rx], rtol=1e-6)


def test_other_axes_and_centred_subcarriers_are_stated_by_option(tmp_path):
    problem = random_problem(carriers=7, symbols=3, active=np.arange(7) > 0)
    arrays = problem_arrays(problem)
    arrays["channel"] = np.fft.fftshift(problem.channel, axes=0).transpose(2, 1, 0)
    arrays["symbols"] = np.fft.fftshift(problem.symbols, axes=1).transpose(2, 1, 0)
    np.savez(tmp_path / "p.npz", **arrays | {"active": np.fft.fftshift(problem.active)})
    axes = {"channel_axes": ["antennas", "users", "carriers"], "symbol_axes": ["users", "carriers", "symbols"]}
    loaded = load_problem(tmp_path / "p.npz", centred=True, **axes)
    for name in ("channel", "symbols", "active"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(problem, name))
    with pytest.raises(InputError, match=r"symbols has shape \(4, 7, 3\); expected \(symbols, 6, 4\)"):
        load_problem(tmp_path / "p.npz")
    np.savez(tmp_path / "p.npz", **{"actve" if name == "active" else name: value for name, value in arrays.items()})
    with pytest.raises(InputError, match="did you mean 'active'"):
        load_problem(tmp_path / "p.npz")


def declare_huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("channel.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})


def declare_huge_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("channel", (10**6, 10**6), "f8", chunks=True)


def truncated(save):
    def write(path):
        save(path, problem_arrays(random_problem()))
        path.write_bytes(path.read_bytes()[:3000])

    return write


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "Is a directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("1,2,3"), "not an .npz"),
        (lambda path: path.write_bytes(pickle.dumps({})), "pickle"),
        (lambda path: np.savez(path, channel=np.array([{}])), "pickled objects"),
        (declare_huge_npz, "the limit is"),
        (declare_huge_mat, "the limit is"),
        (truncated(lambda path, arrays: np.savez(path, **arrays)), "cut short"),
        (truncated(SAVERS["v7"]), "cut short"),
        (truncated(save_v73), "cut short"),
    ],
)
def test_bad_files_are_refused_with_their_cause(write, message, tmp_path):
    write(tmp_path / "bad.npz")
    with pytest.raises(InputError, match=message):
        read_arrays(tmp_path / "bad.npz")


def test_frames_save_in_every_format(tmp_path):
    samples = (np.random.default_rng(0).random((2, 3, 8, 2, 2)) @ [1, 1j]).astype(np.complex64)
    for name in ("f.npz", "f.mat"):
        save_frames(tmp_path / name, samples)
        np.testing.assert_array_equal(load_frames(tmp_path / name, (3, 8, 2)), samples)
    streams = np.concatenate([samples[:, :, -2:], samples], axis=2).reshape(-1, 2)
    raw = save_frames(tmp_path / "f.cf32", samples, cp_length=2)
    np.testing.assert_array_equal([np.fromfile(path, np.complex64) for path in raw], streams.T)
    theirs = sigmf.fromfile(save_frames(tmp_path / "f.sigmf-meta", samples, cp_length=2, sample_rate_hz=1e6)[0])
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), streams)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "kept") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -2.5}])
    assert (tmp_path / "t.csv").read_text().splitlines() == ["name,value", "'=1+1,-2.5"]
