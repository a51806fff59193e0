"""Named arrays from NumPy and MATLAB files. Sizes are checked before anything is allocated."""

import contextlib
import math
import os
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files.atomic import atomic_path, check_writable
from gr_slpisac.files.mat_sizes import check_mat_sizes
from gr_slpisac.files.paths import FilePath, input_path, user_path

# The name of the one array in an .npy file.
UNNAMED = ""
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_LARGEST_VALUE_BYTES = 16
_HDF5_DEPTH = 3

# Each variable's name and value; None for pickled objects.
Named = Iterable[tuple[str, Any]]


@dataclass
class Contents:
    """`arrays` has each variable by name, and each field of a struct or a record as `struct.field`.

    `unusable` says, for names that have no array, why not. Only a program that needs one has to refuse.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, value: Any) -> None:
        array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if array.dtype.names and array.size == 1:
            for key in array.dtype.names:
                self.add(f"{name}.{key}" if name else key, array.flat[0][key])
        else:
            self.arrays[name] = array

    def with_bare_fields(self) -> "Contents":
        """A field goes by its bare name too, unless a variable has that name or two structs disagree on it."""
        owners, taken = defaultdict(list), {*self.arrays, *self.unusable}
        for name in self.arrays:
            if name.count(".") == 1 and (bare := name.partition(".")[2]) not in taken:
                owners[bare].append(name)
        for bare, (first, *others) in owners.items():
            if all(np.array_equal(self.arrays[first], self.arrays[other]) for other in others):
                self.arrays[bare] = self.arrays[first]
            else:
                self.unusable[bare] = f"{' and '.join([first, *others])} clash"
        return self


def read_arrays(path: str | os.PathLike[str]) -> dict[str, Array]:
    """Return the arrays of an .npz, .npy or .mat (v7 or v7.3) file by name.

    The kind of file is told by its content. A MATLAB struct's fields, and a NumPy record's, count as arrays of
    their own, but a variable of the same name wins. Structs that clash are refused. Pickled data is never read.

    Args:
        path: The file.
    """
    contents = read_contents(path)
    for reason in contents.unusable.values():
        if reason.endswith("clash") or not contents.arrays:
            raise InputError(f"{path}: {reason}")
    return {name: array for name, array in contents.arrays.items() if not _is_field(name, contents)}


def _is_field(name: str, contents: Contents) -> bool:
    return "." in name and name.partition(".")[2] in contents.arrays


def is_array_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as an .npz, .npy or .mat file does."""
    with contextlib.suppress(OSError), user_path(path).open("rb") as file:
        head = file.read(512 + len(_HDF5_MAGIC))
        return head.startswith((b"PK\3\4", b"\x93NUMPY", b"MATLAB")) or head[512:] == _HDF5_MAGIC
    return False


def read_contents(path: str | os.PathLike[str]) -> Contents:
    """Everything in an array file."""
    found = input_path(path)
    try:
        with found.open("rb") as file:
            head = file.read(512 + len(_HDF5_MAGIC))
            file.seek(0)
            contents = Contents()
            for name, value in _read_by_content(file, head):
                if value is None:
                    contents.unusable[name] = (
                        f"{name or 'it'} holds pickled objects, which could run code; save plain arrays"
                    )
                else:
                    contents.add(name, value)
            return contents.with_bare_fields()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        # Three libraries parse these files, and each has its own ways of failing on a damaged one.
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        raise InputError(f"{path} is damaged or cut short: {error}") from error


def _read_by_content(file: IO[bytes], head: bytes) -> Named:
    if not head:
        raise InputError("the file is empty")
    if head.startswith(b"PK"):
        return _read_npz(file)
    if head.startswith(b"\x93NUMPY"):
        return [(UNNAMED, _read_npy(file, "the array", limits.MAX_ARRAY_VALUES))]
    if head[512:] == _HDF5_MAGIC:
        return _read_hdf5_mat(file)
    if head.startswith(b"MATLAB"):
        return _read_mat(file)
    if head.startswith(b"\x80"):
        raise InputError("the file is a pickle, which could run code; save it with numpy.savez")
    raise InputError("not an .npz, .npy or .mat file (in Octave, save with -v7)")


def _read_npz(file: IO[bytes]) -> Named:
    room = limits.MAX_ARRAY_VALUES
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            if member.endswith(".npy") and not member.startswith("__MACOSX/"):
                with archive.open(member) as content:
                    array = _read_npy(content, Path(member).stem, room)
                room -= 0 if array is None else array.size
                yield Path(member).stem, array


def _read_npy(file: IO[bytes], name: str, room: int) -> Array | None:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        return None
    limits.check_size(name, math.prod(shape) * max(1, dtype.itemsize // _LARGEST_VALUE_BYTES), room)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _read_mat(file: IO[bytes]) -> Named:
    from scipy import io

    check_mat_sizes(file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [(name, value) for name, value in io.loadmat(file).items() if not name.startswith("__")]


def _read_hdf5_mat(file: IO[bytes]) -> Named:
    import h5py

    def datasets(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for name in group:
            # Links may lead to other files, and #refs# holds MATLAB's own cells.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            node = group[name]
            if isinstance(node, h5py.Group) and depth < _HDF5_DEPTH:
                yield from datasets(node, f"{prefix}{name}.", depth + 1)
            elif isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual):
                is_numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
                if is_numeric and node.attrs.get("MATLAB_class") != b"char":
                    yield prefix + name, node

    with h5py.File(file, "r") as root:
        numeric = dict(datasets(root, "", 0))
        limits.check_size("the file", sum(math.prod(node.shape) for node in numeric.values()))
        return [(name, _hdf5_array(node)) for name, node in numeric.items()]


def _hdf5_array(dataset: Any) -> Array:
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    # MATLAB is column-major, so its axes are stored in reverse.
    values = np.asarray(dataset[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def check_array_path(path: FilePath) -> None:
    """Refuse a name that `write_arrays` could not write."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"cannot tell the format of {path}; end its name in .npz or .mat")
    check_writable(path)


class _UnlockingArray(np.ndarray):
    """SciPy reorders an array for MATLAB with `tobytes`, which holds the GIL throughout. `ravel` does not."""

    def tobytes(self, order: Any = "C") -> Any:
        return np.asarray(self).ravel(order).data.cast("B")


def _for_savemat(value: Any) -> Any:
    """So that a running flowgraph does not stall while a large array is written."""
    is_large = isinstance(value, np.ndarray) and value.dtype in (np.complex64, np.complex128) and value.size > 1024
    return value.view(_UnlockingArray) if is_large else value


def write_arrays(path: FilePath, content: Mapping[str, Any]) -> None:
    """Write variables as .mat if the name says so, and else as .npz."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if Path(path).suffix.lower() == ".mat":
            from scipy import io

            largest = max(map(np.asarray, content.values()), key=lambda each: each.nbytes)
            limits.check_size("a .mat file", largest.size, 2**32 // largest.itemsize - 1024)
            io.savemat(file, {name: _for_savemat(value) for name, value in content.items()})
        else:
            np.savez(file, **content)
