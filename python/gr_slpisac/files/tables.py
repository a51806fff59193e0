"""Text files of settings, and the frozen dataclasses that they fill."""

import dataclasses
import json
import math
import os
import re
import sys
import types
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

from gr_slpisac import checks, limits
from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import input_path

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Settings = TypeVar("Settings")
_LARGEST_TEXT_BYTES = 64 << 20
# Strings and comments. One that is never closed runs to the end, so that no text is searched twice.
_TOML_TEXT = re.compile(
    r"""\"{3}(?:\\.|[^\\])*?(?:\"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:\\[^\n]|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*""",
    re.DOTALL,
)


def read_text(path: str | os.PathLike[str], largest_bytes: int = _LARGEST_TEXT_BYTES) -> str:
    """Return a text file's content, whatever its Unicode encoding, byte-order mark and line ends."""
    try:
        with input_path(path).open("rb") as file:
            data = file.read(largest_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > largest_bytes:
        raise InputError(f"{path} is larger than {largest_bytes >> 20} MB, the limit for a text file")
    # Bytes of an old code page become U+FFFD: harmless in a comment, and refused in a value.
    text = data.decode(json.detect_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    """As `tomllib.loads`, whose memory grows with the square of a key's depth, but refusing deep nesting."""
    bare, depth = _TOML_TEXT.sub("x", text), 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > limits.MAX_NESTING:
            break
    if depth > limits.MAX_NESTING or any(key.count(".") >= limits.MAX_NESTING for key in re.split(r"[\n=,]", bare)):
        raise ValueError(f"it is nested more than {limits.MAX_NESTING} deep")
    return tomllib.loads(text)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a TOML file's tables.

    Args:
        path: The file.
    """
    text = read_text(path)
    try:
        return parse_toml(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from error


def read_json(path: str | os.PathLike[str], largest_bytes: int = _LARGEST_TEXT_BYTES) -> dict[str, Any]:
    """Return the object in a JSON file.

    Args:
        path: The file.
        largest_bytes: A larger file is refused.
    """
    text = read_text(path, largest_bytes)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object")
    return content


def from_table(kind: type[Settings], table: Any, where: str = "") -> Settings:
    """Fill a dataclass from a table, by its fields' types. An unknown key is refused with the nearest one.

    Numbers must be finite, unless their field's metadata has `may_be_infinite`.

    Args:
        kind: The dataclass.
        table: Its fields' values by name, as read from TOML or JSON.
        where: The table's dotted name, for messages.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"{where or 'the file'} must be a table of keys and values, not {table!r}")
    prefix = f"{where}." if where else ""
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}  # type: ignore[arg-type]
    hints = typing.get_type_hints(kind)
    for key in table:
        if key not in fields:
            homes = [name for name in fields if key in getattr(hints[name], "__dataclass_fields__", ())]
            hint = f"it belongs under [{homes[0]}]" if homes else checks.nearest(str(key), fields)
            raise InputError(f"unknown key {prefix + str(key)!r}; {hint}")
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{prefix}{name} is missing")
    values = {}
    for key, value in table.items():
        # MATLAB spells its infinity Inf.
        is_infinite = fields[key].metadata.get("may_be_infinite") and str(value).lower() == "inf"
        values[key] = math.inf if is_infinite else _convert(hints[key], value, prefix + key)
    return kind(**values)


def _convert(kind: Any, value: Any, where: str) -> Any:
    origin, members = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _convert_to_any(members, value, where)
    if origin is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{where} must be a list in square brackets, not {value!r}")
        if members[-1] is Ellipsis:
            members = members[:1] * len(value)
        if len(value) != len(members):
            raise InputError(f"{where} must have {len(members)} entries, not {len(value)}")
        return tuple(_convert(members[i], item, f"{where}[{i}]") for i, item in enumerate(value))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return from_table(kind, value, where)
    if kind is float:
        return checks.real(where, value)
    if kind is int:
        return checks.whole(where, value, low=-float("inf"))
    if kind in (bool, str) and not isinstance(value, kind):
        is_misspelt = kind is bool and str(value).lower() in ("true", "false")
        hint = "; write it in lower case, without quotes" if is_misspelt else ""
        raise InputError(f"{where} must be {'true or false' if kind is bool else 'text'}, not {value!r}{hint}")
    if kind is str and "\ufffd" in value:
        raise InputError(f"{where} has characters of an unknown encoding; save the file as UTF-8")
    return value


def _convert_to_any(members: tuple[Any, ...], value: Any, where: str) -> Any:
    if value is None and type(None) in members:
        return None
    errors = []
    is_list = isinstance(value, list | tuple)
    # The member of the value's own form goes first, so that its complaint is the one shown.
    for member in sorted(members, key=lambda member: (typing.get_origin(member) is tuple) != is_list):
        if member is not type(None):
            try:
                return _convert(member, value, where)
            except InputError as error:
                errors.append(error)
    raise errors[0]
