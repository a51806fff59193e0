"""The frames in raw files that were played out. Such a file states no sizes, but its cyclic prefixes show them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.iq import read_raw
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.files.stream_names import common_name, existing_antenna_paths, symbols_path

# What a capture may state of them, beside `cp_length`.
STREAM_SIZES = ("num_antennas", "num_carriers", "num_symbols")
# A prefix is a copy, so it differs from its symbol's end by no more than rounding to integers does.
_COPY_ERROR = 1e-3
# So many symbols must bear a size out.
_CHECKED_SYMBOLS = 16
# The most antennas that are looked for in one file, unless their number is stated.
_MOST_INTERLEAVED = 16


def read_sent_streams(paths: Sequence[FilePath], variables: Variables, is_repeated: bool) -> Array:
    """(frames, symbols, samples, antennas) without prefixes.

    Args:
        paths: A file for each antenna; one with all of them interleaved; or the name that `design` was given.
        variables: The capture's, with `cp_length` and any of `STREAM_SIZES`.
        is_repeated: The files were played over and over, so their ends matter.
    """
    variables.require(["cp_length"])
    cp_length = checks.whole("cp_length", variables.scalar("cp_length"))
    sizes = {name: checks.whole(name, variables.scalar(name), 1) for name in STREAM_SIZES if name in variables}
    name = paths[0]
    designed_paths = existing_antenna_paths(name) if len(paths) == 1 and not user_path(name).exists() else []
    if len(paths) == 1 and not designed_paths and "num_antennas" not in sizes:
        _warn_of_other_antennas(user_path(name))
    paths = designed_paths or paths
    samples = finite_numbers(str(name), read_raw(paths))
    sizes = _sizes_of_design(paths[0], len(samples), cp_length) | sizes
    if len(paths) > 1 and sizes.get("num_antennas", len(paths)) != len(paths):
        raise InputError(f"num_antennas is {sizes['num_antennas']}, and tx has {len(paths)} files")
    streams, num_carriers = _with_symbol_size(name, samples, cp_length, sizes)

    symbol_length = num_carriers + cp_length
    num_symbols = sizes.get("num_symbols", len(streams) // symbol_length)
    if "num_symbols" not in sizes and (num_symbols > limits.MAX_SYMBOLS or streams.size > limits.MAX_FRAME_VALUES):
        raise InputError(f"{name} is too long for one frame; give a frame's length with --set num_symbols=N")
    frame_length = num_symbols * symbol_length
    num_frames, left_over = divmod(len(streams), frame_length)
    if not num_frames or (left_over and is_repeated):
        raise InputError(
            f"{name} has {len(streams)} samples for each antenna, which are not whole frames of {num_symbols} symbols "
            f"of {num_carriers} + {cp_length}"
        )
    return streams[: num_frames * frame_length].reshape(num_frames, num_symbols, symbol_length, -1)[:, :, cp_length:]


def _warn_of_other_antennas(path: Path) -> None:
    common = common_name(path)
    if common and len(existing_antenna_paths(common)) > 1:
        warnings.warn(f"{path} is one antenna's file; --tx {common} takes those beside it too", stacklevel=1)


def _sizes_of_design(path: FilePath, num_samples: int, cp_length: int) -> dict[str, int]:
    """Those of the symbols that `design --frames` saved beside antenna 0's file, if they fit its length."""
    common = common_name(path)
    if not (common and symbols_path(common).is_file()):
        return {}
    saved = Variables(symbols_path(common), "symbols")
    shape = saved.raw("symbols").shape if "symbols" in saved else ()
    if len(shape) != 4:
        return {}
    num_frames, num_symbols, num_carriers, _ = shape
    fits = num_samples == num_frames * num_symbols * (num_carriers + cp_length)
    return {"num_symbols": num_symbols, "num_carriers": num_carriers} if fits else {}


def _with_symbol_size(name: FilePath, samples: Array, cp_length: int, sizes: dict[str, int]) -> tuple[Array, int]:
    """The (samples, antennas) streams of (samples, files), and their number of subcarriers."""
    if not cp_length and "num_carriers" not in sizes:
        raise InputError(f"without prefixes {name} does not show its symbols' length; give --set num_carriers=N")
    antenna_counts: Sequence[int] = range(1, _MOST_INTERLEAVED + 1)
    if samples.shape[1] > 1 or "num_antennas" in sizes:
        antenna_counts = [sizes.get("num_antennas", samples.shape[1])]
    for num_antennas in antenna_counts:
        streams = samples.ravel()[: samples.size - samples.size % num_antennas].reshape(-1, num_antennas)
        candidates = [sizes["num_carriers"]] if "num_carriers" in sizes else _repeats_of_prefix(streams, cp_length)
        for num_carriers in candidates:
            if _has_prefixes(streams, num_carriers, cp_length):
                return streams, num_carriers
    symbols = f"symbols of {sizes['num_carriers']} samples" if "num_carriers" in sizes else "symbols"
    raise InputError(
        f"{name} does not begin with OFDM {symbols} that have a prefix of {cp_length}; "
        "check cp_length, which `design` takes as --cp-length"
    )


def _repeats_of_prefix(streams: Array, cp_length: int) -> list[int]:
    """The distances at which the first prefix's last sample comes again."""
    later = streams[cp_length : cp_length + limits.MAX_CARRIERS]
    if not len(later):
        return []
    errors = squared_magnitude(later - streams[cp_length - 1]).sum(axis=1)
    distances = 1 + np.flatnonzero(errors <= _COPY_ERROR * squared_magnitude(later).sum(axis=1).mean())
    return distances[distances >= cp_length].tolist()


def _has_prefixes(streams: Array, num_carriers: int, cp_length: int) -> bool:
    symbol_length = num_carriers + cp_length
    count = min(len(streams) // symbol_length, _CHECKED_SYMBOLS)
    if not count or not cp_length:
        return bool(count)
    symbols = streams[: count * symbol_length].reshape(count, symbol_length, -1)
    # The first half of a prefix may fade in.
    copies = symbols[:, cp_length // 2 : cp_length]
    originals = symbols[:, num_carriers + cp_length // 2 :]
    return bool(squared_magnitude(copies - originals).sum() < _COPY_ERROR * squared_magnitude(originals).sum())
