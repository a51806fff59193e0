"""Scalars and arrays from a user's file, in the form that the code expects."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import UNNAMED, Contents, read_contents
from gr_slpisac.files.axes import own_names
from gr_slpisac.files.paths import FilePath, split_name


class Variables:
    """The variables of a file.

    Args:
        path: An .npz, .npy or .mat file.
        unnamed: The name of an .npy file's one array.
        overrides: Variables that add to the file's or replace them.
    """

    def __init__(
        self, path: str | os.PathLike[str], unnamed: str, overrides: Mapping[str, Array | float] | None = None
    ) -> None:
        self.path = path
        contents = self._read()
        self._arrays = {unnamed if name == UNNAMED else name: array for name, array in contents.arrays.items()}
        self._arrays.update({name: np.asarray(value) for name, value in (overrides or {}).items()})
        self._unusable = {unnamed if name == UNNAMED else name: why for name, why in contents.unusable.items()}

    def _read(self) -> Contents:
        return read_contents(self.path)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays or name in self._unusable

    @property
    def names(self) -> list[str]:
        """Those of the arrays that can be read."""
        return list(self._arrays)

    def require(self, names: Iterable[str]) -> None:
        """Name all the missing scalars at once.

        Args:
            names: The variables that must be there.
        """
        if missing := [name for name in names if name not in self]:
            raise InputError(f"{self.path} has no {', '.join(missing)}; give each as in --set {missing[0]}=VALUE")

    def refuse_misspelt(self, known: Iterable[str]) -> None:
        """Other variables are free, but one that nearly has the name of an absent one is a mistake.

        Args:
            known: The names that the caller reads.
        """
        known = list(known)
        absent = [name for name in known if name not in self]
        for name in (each for each in self._arrays if "." not in each):
            close = name not in known and difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.85)
            if close:
                raise InputError(f"{self.path} has {name!r}; did you mean '{close[0]}'?")

    def raw(self, name: str, hint: str = "") -> Array:
        """The variable as it is stored.

        Args:
            name: The variable.
            hint: Ends the message if there is none.
        """
        if name not in self:
            raise InputError(f"{self.path} has no {name}; it has {', '.join(self._arrays) or 'no arrays'}{hint}")
        if name not in self._arrays:
            is_clash = self._unusable[name].endswith("clash")
            remedy = f"; settle it with --set {name}=VALUE, or name an array as FILE:STRUCT.{name}" * is_clash
            raise InputError(f"{self.path}: {self._unusable[name]}{remedy}")
        return self._arrays[name]

    def scalar(self, name: str) -> float:
        """A real number, though it be stored as a 1 x 1 array or with a zero imaginary part.

        Args:
            name: The variable.
        """
        value = finite_numbers(name, self.raw(name))
        if value.size != 1:
            raise InputError(f"{name} must be one number, but has shape {value.shape}")
        if value.imag.any():
            raise InputError(f"{name} must be real, not {value.item()}")
        number = value.real.flat[0]
        # The shortest decimal of a single-precision value is the one that was typed.
        return float(str(number)) if number.dtype.kind == "f" else float(number)

    def numbers(self, name: str) -> Any:
        """A real number as `scalar` gives it, a row or a column as one axis, or else the real array.

        Args:
            name: The variable.
        """
        value = self.vector(name)
        if value.dtype.kind not in "biufc" or value.imag.any() or not value.size:
            return self.scalar(name)
        if value.size == 1 and np.isfinite(value).all():
            return self.scalar(name)
        return value.real.astype(str).astype(float) if value.dtype.kind in "fc" else value.astype(float)

    def vector(self, name: str) -> Array:
        """A row or a column, as one axis.

        Args:
            name: The variable.
        """
        value = self.raw(name)
        return value.reshape(-1) if value.size == max(value.shape, default=1) else value

    def array(self, name: str, axes: Sequence[str], stored: Sequence[str] | None = None) -> Array:
        """A complex array with these axes. It may be stored without its trailing axes of 1.

        Args:
            name: The variable.
            axes: The names of the result's axes, in order.
            stored: The same names, or other words for them, in the stored order, if it is another.
        """
        value = self.raw(name)
        stored = own_names(name, stored or axes, axes)
        if sorted(stored) != sorted(axes):
            raise InputError(f"the axes of {name} must name each of {', '.join(axes)} once")
        if value.ndim > len(axes):
            raise InputError(f"{name} has shape {value.shape}; expected ({', '.join(stored)})")
        if value.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {value.dtype.name}")
        padded = value.reshape(value.shape + (1,) * (len(axes) - value.ndim))
        return padded.transpose([stored.index(axis) for axis in axes]).astype(complex, "C")

    def only_array(self, name: str) -> "Variables":
        """Let a file's one large array go by `name`, whatever it was called.

        Args:
            name: The name to give it, unless a variable has that name already.
        """
        numeric = {id(array): array for array in self._arrays.values() if array.dtype.kind in "biufc"}
        large = [array for array in numeric.values() if array.size > 1]
        if name not in self and len(large) == 1:
            self._arrays[name] = large[0]
        return self

    def renamed(self, stored_name: str, name: str) -> "Variables":
        """Let a variable go by another name, in place of any that has it.

        Args:
            stored_name: Its name in the file.
            name: The name to give it.
        """
        array = self.raw(stored_name)
        del self._arrays[stored_name]
        self._arrays[name] = array
        return self


class GivenVariables(Variables):
    """Variables that all come from `overrides`, for a file of bare samples."""

    def _read(self) -> Contents:
        return Contents()


def named_variables(source: FilePath, *names: str, overrides: Mapping[str, Array | float] | None = None) -> Variables:
    """The variables of FILE[:NAME], in which its main array goes by the first of `names`.

    That is the array called NAME; or, for FILE alone, the first of `names` in it, or else its one large array.
    """
    path, chosen = split_name(source)
    if chosen:
        return Variables(path, chosen, overrides).renamed(chosen, names[0])
    variables = Variables(path, names[0], overrides)
    stored_name = next((name for name in names if name in variables), None)
    return variables.renamed(stored_name, names[0]) if stored_name else variables.only_array(names[0])


def named_array(source: str, *names: str) -> Array:
    """The array that FILE:NAME names; or, for FILE alone, the first of `names` in it or its one large array."""
    return named_variables(source, *names).raw(names[0], f"; choose one as {source}:NAME")
