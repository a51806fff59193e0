"""Files of designed frames."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.design.report import Report
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables, atomic_path, check_writable
from gr_slpisac.files.array_files import write_arrays
from gr_slpisac.files.iq import RAW_FLOAT_SUFFIXES
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.files.sigmf_files import SIGMF_SUFFIXES, SigmfReader, sigmf_path, write_sigmf_meta
from gr_slpisac.files.sigmf_names import DATA, META, is_sigmf
from gr_slpisac.files.stream_names import antenna_path, symbols_path
from gr_slpisac.files.variables import named_array
from gr_slpisac.waveform.layout import with_prefixes, with_soft_edges

FRAME_FORMAT_VERSION = 1
_ARRAY_SUFFIXES = (".npz", ".mat")


def check_frame_path(path: FilePath, has_symbols: bool = False) -> None:
    """Refuse a name that `save_frames` could not write, with the frames' symbols if `has_symbols`."""
    known = (*_ARRAY_SUFFIXES, *SIGMF_SUFFIXES, *RAW_FLOAT_SUFFIXES)
    if Path(path).suffix.lower() not in known:
        raise InputError(f"cannot tell the format of {path}; end its name in one of {', '.join(known)}")
    is_pair = Path(path).suffix.lower() in SIGMF_SUFFIXES
    for each in [sigmf_path(path, suffix) for suffix in (META, DATA)] if is_pair else [Path(path)]:
        check_writable(each)
    if has_symbols and Path(path).suffix.lower() not in _ARRAY_SUFFIXES:
        check_writable(symbols_path(path))


def played_streams(samples: Array, cp_length: int, edge_samples: int = 0) -> Array:
    """(antennas, samples): ([frames,] symbols, carriers, antennas) one after another, with their prefixes."""
    checks.whole("cp_length", cp_length, 0, samples.shape[-2])
    checks.whole("edge_samples", edge_samples, 0, cp_length // 2)
    streams = with_prefixes(samples, cp_length).reshape(samples.shape[-1], -1).astype("<c8")
    return with_soft_edges(streams, samples.shape[-2], cp_length, edge_samples)


def save_frames(
    path: FilePath,
    samples: Array,
    reports: Sequence[Report] = (),
    cp_length: int = 0,
    sample_rate_hz: float | None = None,
    edge_samples: int = 0,
    symbols: Array | None = None,
) -> list[Path]:
    """Write frames in the format that the name asks for.

    Args:
        path: An .npz or .mat file holds the array and the reports. SigMF, and one .cf32 file for each antenna, hold
            streams with cyclic prefixes.
        samples: `([frames,] symbols, carriers, antennas)` time samples.
        reports: One for each frame, or none.
        cp_length: Samples in the streams' cyclic prefix.
        sample_rate_hz: For SigMF's metadata.
        edge_samples: Samples of each prefix that fade in.
        symbols: The users' `([frames,] symbols, carriers, users)` points, if they are to be kept. Streams have no room
            for them, so they go into NAME_symbols.npz.

    Returns:
        The files written.
    """
    check_frame_path(path, has_symbols=symbols is not None)
    path = user_path(path)
    suffix = path.suffix.lower()
    if suffix in _ARRAY_SUFFIXES:
        _save_arrays(path, samples, reports, symbols)
        return [path]
    streams = played_streams(samples, cp_length, edge_samples)
    # On a full disk, old streams must not be left beside new symbols, nor the other way round.
    with contextlib.ExitStack() as all_or_none:
        if symbols is not None:
            write_arrays(all_or_none.enter_context(atomic_path(symbols_path(path))), {"symbols": symbols})
        if suffix in RAW_FLOAT_SUFFIXES:
            paths = [antenna_path(path, antenna) for antenna in range(len(streams))]
            for stream, each in zip(streams, paths, strict=True):
                # NumPy's tofile would hide a full disk.
                all_or_none.enter_context(atomic_path(each)).write_bytes(stream.tobytes())
        else:
            paths = [sigmf_path(path, META), sigmf_path(path, DATA)]
            all_or_none.enter_context(atomic_path(paths[1])).write_bytes(streams.T.tobytes())
            sizes = {"num_symbols": samples.shape[-3], "num_carriers": samples.shape[-2], "cp_length": cp_length}
            fields: dict[str, Any] = {"format_version": FRAME_FORMAT_VERSION, **sizes}
            if gains := _qam_gains(reports):
                fields["user_gains"] = gains
            description = "Designed frames, one channel for each antenna"
            write_sigmf_meta(path, len(streams), description, fields, sample_rate_hz)
    return paths if symbols is None else [*paths, symbols_path(path)]


def _qam_gains(reports: Sequence[Report]) -> list[list[float | None]]:
    """Each frame's `user_gains` with None for PSK, as JSON takes them; empty if nobody has QAM."""
    gains = [[None if math.isnan(gain) else gain for gain in report.user_gains] for report in reports]
    return gains if any(gain is not None for frame in gains for gain in frame) else []


def _save_arrays(path: Path, samples: Array, reports: Sequence[Report], symbols: Array | None) -> None:
    content = {"samples": samples, "format_version": np.array(FRAME_FORMAT_VERSION)}
    if symbols is not None:
        content["symbols"] = symbols
    for name in ("isl_db", "margin_ratio", "illumination_ratio", "constraints_met", "zone_db") if reports else ():
        content[name] = np.array([getattr(report, name) for report in reports]).reshape(samples.shape[:-3])
    for name in ("user_gains", "user_error_rates") if reports else ():
        content[name] = np.array([getattr(report, name) for report in reports]).reshape(*samples.shape[:-3], -1)
    write_arrays(path, content)


def load_frames(path: FilePath, frame_shape: tuple[int, int, int]) -> Array:
    """Read (frames, symbols, carriers, antennas) samples that `save_frames` wrote as .npz or .mat.

    Args:
        path: The file.
        frame_shape: The (symbols, carriers, antennas) that each frame must have.
    """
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


def load_sent_frames(source: str) -> dict[str, Any]:
    """A capture's `tx` from FILE[:NAME], with the prefix and the rate if it is our SigMF and so states them."""
    if not is_sigmf(source):
        return {"tx": named_array(source, "tx", "samples")}
    reader = SigmfReader(source)
    if "slpisac:num_symbols" not in reader.fields:
        raise InputError(f"{source} does not hold frames from `slpisac design`")
    symbols, carriers, cp_length = (
        checks.whole(key, reader.fields.get(key), key != "slpisac:cp_length")
        for key in ("slpisac:num_symbols", "slpisac:num_carriers", "slpisac:cp_length")
    )
    count = reader.count - reader.count % (symbols * (carriers + cp_length))
    limits.check_size(source, checks.whole(f"the samples in whole frames of {source}", count, 1) * reader.num_channels)
    tx = reader.read(0, count).reshape(-1, symbols, carriers + cp_length, reader.num_channels)[:, :, cp_length:]
    stated = {"cp_length": cp_length, "sample_rate_hz": reader.fields.get("core:sample_rate")}
    return {"tx": tx, **{name: value for name, value in stated.items() if value}}
