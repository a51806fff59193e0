"""Problem files in, and frame files out."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.report import Report
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables, atomic_path, check_writable
from gr_slpisac.files.sigmf_files import SIGMF_SUFFIXES, sigmf_path, write_sigmf_meta
from gr_slpisac.waveform import random_psk_symbols
from gr_slpisac.waveform.layout import with_prefixes

FRAME_FORMAT_VERSION = 1
SCALARS = (
    "psk_order",
    "noise_power_w",
    "snr_target_db",
    "tx_power_w",
    "illumination_w",
    "target_angle_deg",
    "spacing_wavelengths",
)
_CHANNEL_AXES = ("carriers", "users", "antennas")
_SYMBOL_AXES = ("symbols", "carriers", "users")
_ARRAY_SUFFIXES = (".npz", ".mat")
_RAW_SUFFIXES = (".cf32", ".fc32", ".cfile")

FilePath = str | os.PathLike[str]


def load_problem(
    path: FilePath,
    *,
    channel_axes: Sequence[str] | None = None,
    symbol_axes: Sequence[str] | None = None,
    centred: bool = False,
    overrides: Mapping[str, Array | float] | None = None,
) -> Problem:
    """Read a problem from an .npz, .mat or .npy file.

    `channel_axes` and `symbol_axes` name the stored order if it is another. `centred` says that subcarriers
    run from the lowest frequency up. `overrides` add to the file's variables or replace them.
    """
    variables = Variables(path, "channel", overrides)
    variables.refuse_misspelt(["channel", "symbols", "active", *SCALARS])
    channel = _framed(variables, "channel", _CHANNEL_AXES, channel_axes, variables.raw("channel").ndim > 3)
    carriers, users = channel.shape[-3:-1]
    stored = variables.raw("symbols").shape
    # With one user MATLAB drops the last axis, so many frames have three axes too.
    many = len(stored) > 3 or (len(stored) == 3 and users == 1 and stored[-1] == carriers != 1)
    symbols = _framed(variables, "symbols", _SYMBOL_AXES, symbol_axes, many)
    active = variables.vector("active") if "active" in variables and variables.raw("active").size else None
    if centred:
        channel, symbols = np.fft.ifftshift(channel, axes=-3), np.fft.ifftshift(symbols, axes=-2)
        active = None if active is None else np.fft.ifftshift(active)
    scalars = {name: variables.scalar(name) for name in SCALARS}
    return Problem(channel, symbols, active=active, **scalars)  # type: ignore[arg-type]


def _framed(variables: Variables, name: str, axes: Sequence[str], stored: Sequence[str] | None, many: bool) -> Array:
    has_frames = "frames" in stored if stored else many
    return variables.array(name, ("frames", *axes) if has_frames else axes, stored)


def with_random_symbols(problem: Problem, num_frames: int, seed: int = 0) -> Problem:
    """The same problem with this many frames of fresh symbols. Several channels are used in turn."""
    shape = (checks.whole("the number of frames", num_frames, 1), *problem.frames.shape[1:])
    limits.check_size("the frames", num_frames * int(np.prod(problem.frame_shape)))
    symbols = random_psk_symbols(np.random.default_rng(checks.whole("seed", seed)), problem.psk_order, shape)
    channels = problem.channels
    return problem.replace(
        symbols=symbols, channel=channels[np.arange(num_frames) % len(channels)] if len(channels) > 1 else channels
    )


def check_frame_path(path: FilePath) -> None:
    """Refuse a name that `save_frames` could not write."""
    known = (*_ARRAY_SUFFIXES, *SIGMF_SUFFIXES, *_RAW_SUFFIXES)
    if Path(path).suffix.lower() not in known:
        raise InputError(f"cannot tell the format of {path}; end its name in one of {', '.join(known)}")
    check_writable(path)


def save_frames(
    path: FilePath,
    samples: Array,
    reports: Sequence[Report] = (),
    cp_length: int = 0,
    sample_rate_hz: float | None = None,
) -> list[Path]:
    """Write ([frames,] symbols, carriers, antennas) samples in the format that the name asks for.

    .npz and .mat hold the array and the reports. SigMF, and one .cf32 file for each antenna, hold streams
    with prefixes of `cp_length`. Returns the files written.
    """
    check_frame_path(path)
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix in _ARRAY_SUFFIXES:
        _save_arrays(path, samples, reports)
        return [path]
    checks.whole("cp_length", cp_length, 0, samples.shape[-2])
    streams = with_prefixes(samples, cp_length).reshape(samples.shape[-1], -1).astype("<c8")
    if suffix in _RAW_SUFFIXES:
        paths = [path.with_name(f"{path.stem}_{antenna}{path.suffix}") for antenna in range(len(streams))]
        with contextlib.ExitStack() as all_or_none:
            for stream, each in zip(streams, paths, strict=True):
                stream.tofile(all_or_none.enter_context(atomic_path(each)))
        return paths
    with atomic_path(sigmf_path(path, ".sigmf-data")) as scratch:
        streams.T.copy().tofile(scratch)
        sizes = {"num_symbols": samples.shape[-3], "num_carriers": samples.shape[-2], "cp_length": cp_length}
        fields = {"format_version": FRAME_FORMAT_VERSION, **sizes}
        write_sigmf_meta(path, len(streams), "Designed frames, one channel for each antenna", fields, sample_rate_hz)
    return [sigmf_path(path, ".sigmf-meta"), sigmf_path(path, ".sigmf-data")]


def _save_arrays(path: Path, samples: Array, reports: Sequence[Report]) -> None:
    content = {"samples": samples, "format_version": np.array(FRAME_FORMAT_VERSION)}
    for name in ("isl_db", "margin_ratio", "illumination_ratio", "constraints_met") if reports else ():
        content[name] = np.array([getattr(report, name) for report in reports]).reshape(samples.shape[:-3])
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".mat":
            from scipy import io

            limits.check_size("a .mat file", samples.size, 2**32 // samples.itemsize - 1024)
            io.savemat(file, content)
        else:
            np.savez(file, **content)  # type: ignore[arg-type, unused-ignore]


def load_frames(path: FilePath, frame_shape: tuple[int, int, int]) -> Array:
    """Read (frames, symbols, carriers, antennas) samples that `save_frames` wrote as .npz or .mat."""
    variables = Variables(path, "samples")
    if "format_version" in variables and variables.scalar("format_version") > FRAME_FORMAT_VERSION:
        raise InputError(f"{path} was written by a later release of gr-slpisac")
    stored = variables.raw("samples").shape
    single = (*stored, 1, 1)[:3] == frame_shape and len(stored) <= 3
    samples = variables.array("samples", ("frames", "symbols", "carriers", "antennas")[single:])
    if samples.shape[-3:] != frame_shape or not samples.size:
        raise InputError(
            f"{path} has samples of shape {stored}; expected ([frames,] {', '.join(map(str, frame_shape))})"
        )
    if not np.isfinite(samples).all() or not samples.any():
        raise InputError(f"{path} has samples that are NaN, infinite or all zero")
    return samples.reshape(-1, *frame_shape)
