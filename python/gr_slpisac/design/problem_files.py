"""Problem files, as users save them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.design.frame_files import FRAME_FORMAT_VERSION, check_frame_path, load_frames, save_frames
from gr_slpisac.design.problem import Problem
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.paths import FilePath
from gr_slpisac.waveform import random_psk_symbols
from gr_slpisac.waveform.psk import at_unit_modulus, psk_points

SCALARS = (
    "psk_order",
    "noise_power_w",
    "snr_target_db",
    "tx_power_w",
    "illumination_w",
    "target_angle_deg",
    "spacing_wavelengths",
)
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
) -> Problem:
    """Read a problem from an .npz, .mat or .npy file. Symbols may be at any common scale.

    Args:
        path: The file.
        channel_axes, symbol_axes: The stored order, if it is another.
        centred: Subcarriers run from the lowest frequency up.
        overrides: Variables that add to the file's or replace them.
        symbol_indices: `symbols` holds the numbers of constellation points.
        active_indices: `active` lists the subcarriers in use. If any is negative, they count from DC.
        first_index: 0, or 1 for MATLAB's counting, in both.
        num_symbols: For a file without symbols, draw this many OFDM symbols at random.
    """
    variables = Variables(path, "channel", overrides)
    variables.refuse_misspelt(["channel", "symbols", "active", *SCALARS])
    many = variables.raw("channel", "; name it with --channel FILE:NAME").ndim > 3
    channel = _framed(variables, "channel", CHANNEL_AXES, channel_axes, many)
    variables.require(SCALARS)
    scalars = {name: variables.scalar(name) for name in SCALARS}
    first_index = checks.whole("first_index", first_index, 0, 1)
    active = _active(variables, channel.shape[-3], centred, first_index if active_indices else None)
    order = checks.whole("psk_order", scalars["psk_order"], 2, limits.MAX_PSK_ORDER)
    if num_symbols is not None and "symbols" not in variables:
        count = checks.whole("num_symbols", num_symbols, 1, limits.MAX_SYMBOLS)
        shape = (*channel.shape[:-3], count, *channel.shape[-3:-1])
        limits.check_size("the symbols", math.prod(shape))
        symbols = random_psk_symbols(np.random.default_rng(0), order, shape)
    else:
        symbols = _stored_symbols(variables, channel.shape[-3], channel.shape[-2], symbol_axes)
        symbols = np.fft.ifftshift(symbols, axes=-2) if centred else symbols
        used = np.ones(channel.shape[-3], bool) if active is None else active
        # `Problem` names the shapes that do not fit.
        if symbols.shape[-2:] == channel.shape[-3:-1] and symbols.size and used.shape == symbols.shape[-2:-1]:
            symbols = _points(symbols, used, order, first_index if symbol_indices else None)
    channel = np.fft.ifftshift(channel, axes=-3) if centred else channel
    return Problem(channel, symbols, active=active, **scalars)  # type: ignore[arg-type]


def _stored_symbols(variables: Variables, carriers: int, users: int, stored_axes: Sequence[str] | None) -> Array:
    stored = variables.raw("symbols", "; name them with --symbols FILE:NAME, or draw them with --frames N").shape
    # With one user MATLAB drops the last axis, so many frames have three axes too.
    many = len(stored) > 3 or (len(stored) == 3 and users == 1 and stored[-1] == carriers != 1)
    return _framed(variables, "symbols", SYMBOL_AXES, stored_axes, many)


def _points(symbols: Array, used: Array, order: int, first_index: int | None) -> Array:
    """Points of modulus 1, from indices or from points at another scale."""
    values = symbols[..., used, :]
    are_whole = bool(np.all(values == np.rint(values.real)))
    if first_index is not None:
        indices = values.real - first_index
        if not (are_whole and np.all((indices >= 0) & (indices < order))):
            raise InputError(
                f"as indices, symbols must be whole numbers from {first_index} to {order - 1 + first_index}; "
                "--first-index says where they start"
            )
        values = psk_points(order)[indices.astype(int)]
    elif are_whole and values.size and values.real.min() >= 0 and values.real.min() < values.real.max():
        raise InputError(
            "symbols holds whole numbers, not constellation points; if they are indices, add --symbol-indices"
        )
    points = symbols.copy()
    points[..., used, :] = at_unit_modulus(values)
    return points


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
