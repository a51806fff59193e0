"""Named arrays from NumPy and MATLAB files. Sizes are checked before anything is allocated."""

import math
import os
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError

# The name of the one array in an .npy file.
UNNAMED = ""
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_LARGEST_VALUE_BYTES = 16


def read_arrays(path: str | os.PathLike[str]) -> dict[str, Array]:
    """Return the numeric arrays of an .npz, .npy or .mat (v7 or v7.3) file by name.

    The kind of file is told by its content. A MATLAB struct's fields, and a NumPy record's, count as
    arrays of their own. Pickled data is refused.
    """
    try:
        with Path(path).open("rb") as file:
            head = file.read(512 + len(_HDF5_MAGIC))
            file.seek(0)
            return _read_by_content(file, head)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        # Three libraries parse these files, and each has its own ways of failing on a damaged one.
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        raise InputError(f"{path} is damaged or cut short: {error}") from error


def _read_by_content(file: IO[bytes], head: bytes) -> dict[str, Array]:
    if not head:
        raise InputError("the file is empty")
    if head.startswith(b"PK"):
        return _read_npz(file)
    if head.startswith(b"\x93NUMPY"):
        return _fields(UNNAMED, _read_npy(file, "the array", limits.MAX_ARRAY_VALUES))
    if head[512:] == _HDF5_MAGIC:
        return _read_hdf5_mat(file)
    if head.startswith(b"MATLAB"):
        return _read_mat(file)
    if head.startswith(b"\x80"):
        raise InputError("the file is a pickle, which could run code; save it with numpy.savez")
    raise InputError("not an .npz, .npy or .mat file (in Octave, save with -v7)")


def _read_npz(file: IO[bytes]) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            if member.endswith(".npy") and not member.startswith("__MACOSX/"):
                name = Path(member).stem
                room = limits.MAX_ARRAY_VALUES - sum(array.size for array in arrays.values())
                with archive.open(member) as content:
                    arrays[name] = _read_npy(content, name, room)
    return arrays


def _read_npy(file: IO[bytes], name: str, room: int) -> Array:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which could run code; save plain arrays")
    limits.check_size(name, math.prod(shape) * max(1, dtype.itemsize // _LARGEST_VALUE_BYTES), room)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _fields(name: str, array: Array) -> dict[str, Array]:
    if array.dtype.names and array.size == 1:
        return {field: np.asarray(array.flat[0][field]) for field in array.dtype.names}
    return {name: array}


def _read_mat(file: IO[bytes]) -> dict[str, Array]:
    from scipy import io

    limits.check_size("the file", sum(math.prod(shape) for _, shape, _ in io.whosmat(file)))
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = {name: value for name, value in io.loadmat(file).items() if not name.startswith("__")}
    arrays = {}
    for name, value in variables.items():
        arrays.update(_fields(name, value.toarray() if hasattr(value, "toarray") else np.asarray(value)))
    return arrays


def _read_hdf5_mat(file: IO[bytes]) -> dict[str, Array]:
    import h5py

    with h5py.File(file, "r") as root:

        def members(group: Any) -> dict[str, Any]:
            # Links may lead to other files, and #refs# holds MATLAB's own cells.
            own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
            return {name: group[name] for name in own if not name.startswith("#")}

        nodes = members(root)
        for group in [node for node in nodes.values() if isinstance(node, h5py.Group)]:
            nodes = {**members(group), **nodes}
        numeric = {
            name: node
            for name, node in nodes.items()
            if isinstance(node, h5py.Dataset)
            and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
            and not (node.external or node.is_virtual)
        }
        limits.check_size("the file", sum(math.prod(node.shape) for node in numeric.values()))
        return {name: _hdf5_array(node) for name, node in numeric.items()}


def _hdf5_array(dataset: Any) -> Array:
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    # MATLAB is column-major, so its axes are stored in reverse.
    values = np.asarray(dataset[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
