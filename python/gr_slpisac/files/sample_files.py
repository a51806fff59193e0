"""A receiver's samples, in whichever kind of file they were saved."""

from collections.abc import Callable
from typing import NamedTuple

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import is_array_file
from gr_slpisac.files.iq import as_complex, raw_reader
from gr_slpisac.files.paths import split_name, user_path
from gr_slpisac.files.sigmf_files import SigmfReader
from gr_slpisac.files.sigmf_names import is_sigmf
from gr_slpisac.files.variables import named_variables

_ARRAY_SUFFIXES = (".npz", ".npy", ".mat")


class Samples(NamedTuple):
    """Samples that are read piece by piece.

    Attributes:
        length: The samples on each channel.
        num_channels: The number of channels.
        read: Gives (count, channels) from the index of a first sample, and a count.
        sample_rate_hz: None if the file does not state it.
    """

    length: int
    num_channels: int
    read: Callable[[int, int], Array]
    sample_rate_hz: float | None = None


def is_raw_file(source: str) -> bool:
    """Whether FILE[:NAME] is neither SigMF nor an array file, and so can only be bare samples."""
    path, name = split_name(source)
    # By the ending too, so that a damaged array file is refused and not played.
    has_arrays = bool(name) or is_array_file(path) or user_path(path).suffix.lower() in _ARRAY_SUFFIXES
    return not (has_arrays or is_sigmf(source))


def open_samples(source: str, iq: str | None = None) -> Samples:
    """The samples of a file.

    Args:
        source: SigMF; an .npz, .npy or .mat FILE[:NAME]; or a File Sink's samples of one channel.
        iq: Where I and Q are in an array that is not complex: "interleaved", "split" or "real".
    """
    if is_raw_file(source):
        count, read = raw_reader(source)
        samples = Samples(count, 1, read)
    else:
        samples = _of_sigmf(source) if is_sigmf(source) else _of_array(source, iq)
    if not samples.length:
        raise InputError(f"{source} holds no samples")
    return samples


def _of_sigmf(path: str) -> Samples:
    reader = SigmfReader(path)
    rate_hz = reader.fields.get("core:sample_rate")
    if rate_hz is not None:
        rate_hz = checks.real(f"the core:sample_rate of {path}", rate_hz, positive=True)
    return Samples(reader.count, reader.num_channels, reader.read, rate_hz)


def _of_array(source: str, iq: str | None) -> Samples:
    variables = named_variables(source, "rx", "samples")
    stored = variables.raw("rx", f"; choose one as {source}:NAME")
    if not stored.size:
        raise InputError(f"{source} holds no samples")
    # MATLAB has no arrays of one axis, and either rows or columns may be the samples.
    values = stored.squeeze()
    if values.ndim > 2:
        raise InputError(f"{source} has samples of shape {stored.shape}; expected a row or a column")
    if values.ndim == 2 and len(values) < values.shape[1]:
        values = values.T
    values = as_complex(source, values, iq)
    if values.dtype.kind not in "iufc":
        raise InputError(f"{source} must hold numbers, not {values.dtype.name}")
    columns = values.reshape(len(values) if values.ndim else 1, -1)
    rate_hz = variables.scalar("sample_rate_hz") if "sample_rate_hz" in variables else None
    return Samples(len(columns), columns.shape[1], lambda first, count: columns[first : first + count], rate_hz)
