"""A GRC file: its blocks, their places and their wires."""

import builtins
import keyword
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import yaml

from gr_slpisac.shipped import shipped_folder

_TEXT_TYPES = ("string", "file_open", "file_save")
# In GRC's pixels. A column leaves room for its ports' labels and for wires.
_MARGIN, _COLUMN, _GAP, _PORT, _LINE, _TITLE = 8, 360, 32, 32, 20, 44
_SETTING_WIDTH, _SETTINGS_IN_A_ROW = 256, 8
# Names that the generated script imports or uses itself.
_RESERVED = (
    "gr",
    "sys",
    "signal",
    "blocks",
    "qtgui",
    "uhd",
    "window",
    "firdes",
    "sip",
    "Qt",
    "time",
    "inf",
    "main",
    "options",
)


class Code(str):
    """An expression for GRC to evaluate. Any other text stays text."""


@cache
def _parameters(kind: str) -> dict[str, dict[str, Any]]:
    """Those of one of our blocks, by id; none for a stock block."""
    path = shipped_folder("grc") / f"{kind}.block.yml"
    listed = yaml.safe_load(path.read_text(encoding="utf-8")).get("parameters", []) if path.exists() else []
    return {each["id"]: each for each in listed}


def _typed(value: Any, parameter: Mapping[str, Any]) -> str:
    """A value as it is typed into a dialog. GRC evaluates even text if it can, so text goes in quotes."""
    if isinstance(value, Code) or (
        parameter.get("dtype") in _TEXT_TYPES and value in ("", *parameter.get("options", ()))
    ):
        return str(value)
    if isinstance(value, float):
        return min(repr(value), f"{value:g}" if float(f"{value:g}") == value else repr(value), key=len)
    if isinstance(value, tuple | list):
        return f"[{', '.join(_typed(each, {}) for each in value)}]"
    return repr(value)


def _is_default(text: str, parameter: Mapping[str, Any]) -> bool:
    default = str(parameter.get("default", ""))
    try:
        return text == default or float(text) == float(default)
    except ValueError:
        return text == default.replace("(", "[").replace(")", "]")


@dataclass
class _Block:
    kind: str
    parameters: dict[str, str]
    column: int | None
    height: int


class Document:
    """Blocks stand in columns, from the top down in the order of `add`. Settings stand in rows above them."""

    def __init__(self) -> None:
        self._blocks: dict[str, _Block] = {}
        self._connections: list[list[str]] = []

    def add(self, name: str, kind: str, column: int | None = None, ports: int = 0, /, **values: Any) -> None:
        """`ports` counts those on its longer side. Defaults of our own blocks are left out."""
        known = _parameters(kind)
        if known and (unknown := values.keys() - known.keys()):
            raise KeyError(f"{kind} has no parameters {sorted(unknown)}")
        typed = {key: _typed(value, known.get(key, {})) for key, value in values.items()}
        own = {key: text for key, text in typed.items() if key not in known or not _is_default(text, known[key])}
        lines = sum(each.get("hide", "none") == "none" for each in known.values()) + 1 if known else min(len(own), 7)
        self._blocks[name] = _Block(kind, own, column, max(_TITLE + _LINE * lines, _PORT * ports + 16))

    def stock(self, name: str, kind: str, column: int | None = None, ports: int = 0, /, **values: Any) -> None:
        """One of GNU Radio's own blocks, whose values are all given as they are typed."""
        self.add(name, kind, column, ports, **{key: Code(value) for key, value in values.items()})

    def replace_text(self, key: str, text: str, code: Code) -> bool:
        """Wherever a parameter of this id, or the Parameter block of this name, has this text. False if none has."""
        is_found = False
        for name, block in self._blocks.items():
            own_key = "value" if block.kind == "parameter" and name == key else key
            if block.parameters.get(own_key) == repr(text):
                block.parameters[own_key] = str(code)
                is_found = True
        return is_found

    def space(self, column: int, ports: int) -> None:
        """Leave the height of so many ports free, for wires to pass."""
        self._blocks[f" {len(self._blocks)}"] = _Block("", {}, column, _PORT * ports - _GAP)

    def connect(self, source: str, outputs: Iterable[int | str], sink: str, inputs: Iterable[int | str]) -> None:
        self._connections += [[source, str(out), sink, str(into)] for out, into in zip(outputs, inputs, strict=True)]

    def message(self, source: str, port: str, sink: str, into: str = "") -> None:
        self.connect(source, [port], sink, [into or port])

    def jump(self, label: str, source: str, output: int | str, sink: str, into: int | str) -> None:
        """A connection without a wire, for one that would run backwards or through other blocks."""
        sink_name, source_name = f"{label}_out", f"{label}_to_{sink}"
        if sink_name not in self._blocks:
            self._add_virtual(sink_name, "sink", label, (self._blocks[source].column or 0) + 1)
            self.connect(source, [output], sink_name, [0])
        self._add_virtual(source_name, "source", label, (self._blocks[sink].column or 0) - 1)
        self.connect(source_name, [0], sink, [into])

    def _add_virtual(self, name: str, end: str, label: str, column: int) -> None:
        self._blocks[name] = _Block(f"virtual_{end}", {"stream_id": label}, column, _TITLE - 20)

    def _places(self) -> dict[str, list[int]]:
        settings = [name for name, block in self._blocks.items() if block.column is None]
        places: dict[str, list[int]] = {}
        top = _MARGIN
        # The first place is the Options block's.
        for first in range(-1, len(settings), _SETTINGS_IN_A_ROW):
            row = settings[max(first, 0) : first + _SETTINGS_IN_A_ROW]
            places |= {name: [_MARGIN + _SETTING_WIDTH * at, top] for at, name in enumerate(row, first < 0)}
            top += max(self._blocks[name].height for name in row) + _GAP
        bottoms: dict[int, int] = {}
        columns = sorted({block.column for block in self._blocks.values() if block.column is not None})
        for name, block in self._blocks.items():
            if block.column is not None:
                y = -(-bottoms.get(block.column, top) // 8) * 8
                places[name], bottoms[block.column] = (
                    [_MARGIN + _COLUMN * columns.index(block.column), y],
                    y + block.height + _GAP,
                )
        return places

    def _identifier(self, name: str) -> str:
        identifier = re.sub(r"\W", "_", name, flags=re.ASCII)
        is_taken = identifier in (*self._blocks, *_RESERVED, *dir(builtins)) or keyword.iskeyword(identifier)
        return f"isac_{identifier}" if is_taken or not identifier[:1].isalpha() else identifier

    def text(self, name: str, title: str, description: str, is_headless: bool) -> str:
        """The file. The script that GRC makes of it is called `name`, or as nearly so as GRC allows."""

        def states(place: list[int]) -> dict[str, Any]:
            return {"coordinate": place, "rotation": 0, "state": "enabled"}

        # GRC puts these two into its script as they are.
        words = {
            key: re.sub(r"[^\w ,.-]", "_", text, flags=re.ASCII)
            for key, text in (("title", title), ("description", description))
        }
        window = {"generate_options": "no_gui", "run_options": "run"} if is_headless else {"generate_options": "qt_gui"}
        places = self._places()
        content = {
            "options": {
                "parameters": {"id": self._identifier(name), **words, **window},
                "states": states([_MARGIN, _MARGIN]),
            },
            "blocks": [
                {"name": own, "id": block.kind, "parameters": block.parameters, "states": states(places[own])}
                for own, block in self._blocks.items()
                if block.kind
            ],
            "connections": self._connections,
            "metadata": {"file_format": 1},
        }
        return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=120)
