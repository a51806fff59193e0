"""Complex samples from the ways in which recorders store I and Q."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import FilePath, input_path

IQ_LAYOUTS = ("interleaved", "split", "real")
RAW_FLOAT_SUFFIXES = (".cf32", ".fc32", ".cfile")
_RAW_PARTS = {".sc16": "<i2", ".cs16": "<i2", ".ci16": "<i2", ".cs8": "i1", ".sc8": "i1", ".cu8": "u1", ".cf64": "<f8"}
RAW_SUFFIXES = (*RAW_FLOAT_SUFFIXES, *_RAW_PARTS, ".32fc", ".bin", ".complex", ".dat", ".iq", ".raw", "")
_PART_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"), ("r", "i"), ("f0", "f1"))
# Enough that no samples are all printable by chance.
_HEAD_BYTES = 512
_OTHER_FORMATS = {
    "a WAV file": rb"RIFF....WAVE",
    "an HDF5 file": rb"\x89HDF\r\n",
    "text": rb"(\xef\xbb\xbf)?(?=.*\d)(?=.*[\s,;])[\t\r\n -~]{64,}\Z",
}


def as_complex(name: str, values: Array, layout: str | None, axis: int = -1) -> Array:
    """`values` as complex numbers. Real ones hold I and Q along `axis`, in the way that `layout` says.

    That is "interleaved" (I0 Q0 I1 Q1), "split" (I0 I1 Q0 Q1), or "real" for no Q at all. Complex values, and
    records of an I and a Q, need no `layout`.
    """
    if values.dtype.names and tuple(map(str.lower, values.dtype.names)) in _PART_NAMES:
        return _joined(*(values[part] for part in values.dtype.names))
    if values.dtype.kind not in "iuf" or not values.size:
        return values
    if layout is None:
        raise InputError(
            f"{name} holds {values.dtype.name} values of shape {values.shape}, not complex ones; say where I and Q "
            "are with --iq interleaved (I0 Q0 I1 Q1), --iq split (I0 I1 Q0 Q1) or --iq real"
        )
    if checks.one_of("iq", layout, IQ_LAYOUTS) == "real":
        return values
    parts = np.moveaxis(np.atleast_1d(values), axis, 0)
    if len(parts) % 2:
        raise InputError(f"{name} has shape {values.shape}, so {len(parts)} values cannot be pairs of I and Q")
    pair = (parts[0::2], parts[1::2]) if layout == "interleaved" else np.split(parts, 2)
    return np.moveaxis(_joined(*pair), 0, axis)


def _joined(in_phase: Array, quadrature: Array) -> Array:
    # Unsigned converters have their zero in the middle.
    zero = 2.0 ** (8 * in_phase.itemsize - 1) if in_phase.dtype.kind == "u" else 0.0
    return (in_phase - zero) + 1j * (quadrature - zero)


def raw_reader(path: FilePath, channels: int = 1) -> tuple[int, Callable[[int, int], Array]]:
    """The samples on each channel of a File Sink's file, and a function that reads (count, channels) from a first.

    It is complex float32, unless the name ends in another type such as .sc16.
    """
    found = input_path(path)
    part = np.dtype(_RAW_PARTS.get(found.suffix.lower(), "<f4"))
    sample_bytes = 2 * part.itemsize * channels

    def read(first: int, count: int) -> Array:
        try:
            parts = np.fromfile(found, part, 2 * count * channels, offset=first * sample_bytes)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        with np.errstate(invalid="ignore"):
            return _joined(parts[0::2], parts[1::2]).reshape(-1, channels)

    read(0, 0)
    _refuse_other_formats(found)
    return found.stat().st_size // sample_bytes, read


def _refuse_other_formats(path: Path) -> None:
    """Any bytes pass for samples, so a file that is evidently something else would give nonsense without a word."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for kind, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path} is {kind}, and not raw samples; save them as .npy, .mat, SigMF or .cf32")


def read_raw(paths: Sequence[FilePath], channels: int = 1) -> Array:
    """(samples, channels) from File Sink files, each with this many interleaved channels."""
    readers = [raw_reader(path, channels) for path in paths]
    # Sinks that were stopped together still differ a little in length.
    count = min(length for length, _ in readers)
    limits.check_size(str(paths[0]), count * channels * len(paths))
    return np.concatenate([read(0, count) for _, read in readers], axis=1)
