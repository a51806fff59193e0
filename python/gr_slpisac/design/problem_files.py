"""Problem files, as users save them."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.design.frame_files import FRAME_FORMAT_VERSION, check_frame_path, load_frames, save_frames
from gr_slpisac.design.problem import PER_USER_FIELDS, Problem
from gr_slpisac.design.user_terms import Modulations, check_per_user
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.axes import names_time
from gr_slpisac.files.paths import FilePath
from gr_slpisac.waveform import draw_symbols
from gr_slpisac.waveform.antenna_array import load_steering

SCALARS = (
    "psk_order",
    "noise_power_w",
    "snr_target_db",
    "tx_power_w",
    "illumination_w",
    "target_angle_deg",
    "spacing_wavelengths",
)
OPTIONAL = ("qam_order", "channel_error_db", "zone_bins", "sector_deg", "antenna_positions_wavelengths")
_MEASURED_ARRAY = ("steering_angles_deg", "steering_vectors")
CHANNEL_AXES = ("carriers", "users", "antennas")
SYMBOL_AXES = ("symbols", "carriers", "users")

# Frame files were read and written from here in the first release.
__all__ = ["FRAME_FORMAT_VERSION", "SCALARS", "check_frame_path", "load_frames", "load_problem", "save_frames"]


def load_problem(
    path: FilePath,
    *,
    channel_axes: Sequence[str] | None = None,
    symbol_axes: Sequence[str] | None = None,
    centred: bool = False,
    overrides: Mapping[str, Array | float] | None = None,
    symbol_indices: bool = False,
    active_indices: bool = False,
    first_index: int = 0,
    num_symbols: int | None = None,
    steering_file: str | None = None,
) -> Problem:
    """Read a problem from an .npz, .mat or .npy file. Symbols may be at any common scale.

    Args:
        path: The file.
        channel_axes: The stored order of the channel's axes, if it is not (carriers, users, antennas).
        symbol_axes: The stored order of the symbols' axes, if it is not (symbols, carriers, users).
        centred: Subcarriers run from the lowest frequency up.
        overrides: Variables that add to the file's or replace them.
        symbol_indices: `symbols` holds the numbers of constellation points.
        active_indices: `active` lists the subcarriers in use. If any is negative, they count from DC.
        first_index: 0, or 1 for MATLAB's counting, in both kinds of indices.
        num_symbols: For a file without symbols, draw this many OFDM symbols at random.
        steering_file: Measured steering vectors, if they are not in the problem's own file.
    """
    variables = Variables(path, "channel", overrides)
    variables.refuse_misspelt(["channel", "symbols", "active", *SCALARS, *OPTIONAL, *_MEASURED_ARRAY])
    many = variables.raw("channel", "; name it with --channel FILE:NAME").ndim > 3
    channel = _framed(variables, "channel", CHANNEL_AXES, channel_axes, many)
    fields = _fields(variables, steering_file or (path if "steering_vectors" in variables else None))
    first_index = checks.whole("first_index", first_index, 0, 1)
    active = _active(variables, channel.shape[-3], centred, first_index if active_indices else None)
    is_drawn = num_symbols is not None and "symbols" not in variables
    if is_drawn:
        frames = max(
            [np.shape(fields[name])[0] for name in PER_USER_FIELDS if np.ndim(fields.get(name, 0)) == 2], default=0
        )
        count = checks.whole("num_symbols", num_symbols, 1, limits.MAX_SYMBOLS)
        shape = (*((frames,) if frames else channel.shape[:-3]), count, *channel.shape[-3:-1])
        limits.check_size("the symbols", math.prod(shape))
        symbols = np.zeros(shape, complex)
    else:
        symbols = _stored_symbols(variables, channel.shape[-3], channel.shape[-2], symbol_axes)
        symbols = np.fft.ifftshift(symbols, axes=-2) if centred else symbols
    used = np.ones(channel.shape[-3], bool) if active is None else active
    # `Problem` names the shapes that do not fit.
    if (
        symbols.shape[-2:] == channel.shape[-3:-1]
        and symbols.size
        and used.shape == symbols.shape[-2:-1]
        and used.any()
    ):
        frames_of = symbols.reshape(-1, *symbols.shape[-3:])
        shapes = (len(frames_of), symbols.shape[-1])
        orders = (
            check_per_user(name, fields.get(name, 0), shapes, checks.whole) for name in ("psk_order", "qam_order")
        )
        modulations = Modulations.of(next(orders), next(orders), shapes[1])
        if is_drawn:
            frames_of = _drawn(np.random.default_rng(0), modulations, frames_of.shape)
        else:
            frames_of[:, :, used] = _points(frames_of[:, :, used], modulations, first_index if symbol_indices else None)
        symbols = frames_of.reshape(symbols.shape)
    channel = np.fft.ifftshift(channel, axes=-3) if centred else channel
    return Problem(channel, symbols, active=active, **fields)


def _fields(variables: Variables, steering_file: FilePath | None) -> dict[str, Any]:
    """All of a problem but its channel, its symbols and its subcarriers."""
    needless = ["psk_order"] * ("qam_order" in variables and bool(np.all(variables.raw("qam_order"))))
    needless += ["spacing_wavelengths"] * bool(steering_file or "antenna_positions_wavelengths" in variables)
    variables.require(name for name in SCALARS if name not in needless)
    # MATLAB's [] stands for a variable that is left out.
    given = [name for name in OPTIONAL if name in variables and variables.raw(name).size]
    fields = {name: variables.numbers(name) for name in (*SCALARS, *given) if name in variables}
    if steering_file:
        fields["antenna_array"] = load_steering(os.fspath(steering_file))
        if fields["antenna_array"] is None:
            raise InputError(f"{steering_file} has no steering_vectors, those of the transmit array")
    return fields


def _stored_symbols(variables: Variables, carriers: int, users: int, stored_axes: Sequence[str] | None) -> Array:
    stored = variables.raw("symbols", "; name them with --symbols FILE:NAME, or draw them with --frames N").shape
    # With one user MATLAB drops the last axis, so many frames have three axes too.
    many = len(stored) > 3 or (len(stored) == 3 and users == 1 and stored[-1] == carriers != 1)
    return _framed(variables, "symbols", SYMBOL_AXES, stored_axes, many)


def _points(values: Array, modulations: Modulations, first_index: int | None) -> Array:
    """(frames, symbols, carriers, users) points at a scale of 1, from indices or from points at another scale."""
    are_whole = bool(np.all(values == np.rint(values.real)))
    if first_index is None:
        if are_whole and 0 <= values.real.min() < values.real.max():
            raise InputError("symbols holds whole numbers, not points; if they are indices, add --symbol-indices")
        return modulations.at_unit_scale(values)
    for kind, frames, users in modulations.groups(len(values)):
        indices = values[frames, :, :, users].real - first_index
        if not (are_whole and np.all((indices >= 0) & (indices < kind.order))):
            raise InputError(
                f"as indices of {kind}, symbols must be whole numbers from {first_index} to "
                f"{kind.order - 1 + first_index}; --first-index says where they start"
            )
        values[frames, :, :, users] = kind.points[indices.astype(int)]
    return values


def _drawn(rng: np.random.Generator, modulations: Modulations, shape: tuple[int, ...]) -> Array:
    if len(modulations.kind) == 1:
        return draw_symbols(rng, modulations.of_frame(0), shape)
    return np.stack([draw_symbols(rng, modulations.of_frame(frame), shape[1:]) for frame in range(shape[0])])


def _active(variables: Variables, carriers: int, centred: bool, first_index: int | None) -> Array | None:
    """(carriers,) bool in FFT order, from a mask or, with `first_index`, from a list."""
    if "active" not in variables or not variables.raw("active").size:
        return None
    values = finite_numbers("active", variables.vector("active")).real
    if first_index is None:
        if not np.isin(values, (0, 1)).all() or (values.size != carriers and values.size <= 2):
            raise InputError(
                f"active has shape {values.shape}, and is not a mask of {carriers} ones and zeros; "
                "if it lists the subcarriers in use, add --active-indices"
            )
        return np.fft.ifftshift(values != 0) if centred else values != 0
    from_dc = values.min() < 0
    lowest = -(carriers // 2) if from_dc else first_index
    if not np.isin(values, np.arange(lowest, lowest + carriers)).all() or len(np.unique(values)) < values.size:
        raise InputError(
            f"as indices, active must hold different whole numbers from {lowest} to {lowest + carriers - 1}; "
            "--first-index says where they start"
        )
    mask = np.isin(np.arange(carriers), (values.astype(int) - first_index * (not from_dc)) % carriers)
    return np.fft.ifftshift(mask) if centred and not from_dc else mask


def _framed(variables: Variables, name: str, axes: Sequence[str], stored: Sequence[str] | None, many: bool) -> Array:
    has_frames = names_time(stored) if stored else many
    return variables.array(name, ("frames", *axes) if has_frames else axes, stored)


def with_random_symbols(problem: Problem, num_frames: int, seed: int = 0) -> Problem:
    """The same problem with this many frames of fresh symbols. Several channels are used in turn."""
    shape = (checks.whole("the number of frames", num_frames, 1), *problem.frames.shape[1:])
    limits.check_size("the frames", num_frames * int(np.prod(problem.frame_shape)))
    part = problem.select(np.arange(num_frames) % len(problem.channels)) if len(problem.channels) > 1 else problem
    symbols = _drawn(np.random.default_rng(checks.whole("seed", seed)), part.modulations, shape)
    return part.unchecked(symbols=symbols, channel=part.channels)
