"""A scenario as the text of its TOML file."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from gr_slpisac.scenario.scenario import Scenario


def scenario_text(scenario: Scenario, paths: Mapping[str, str] | None = None) -> str:
    """Every value is stated, so that it holds whatever later defaults are.

    Args:
        scenario: The scenario.
        paths: The files that it names, by dotted key, as they are to be found from where the text is saved.
    """
    tables = dataclasses.asdict(scenario)
    for dotted, path in (paths or {}).items():
        table, _, key = dotted.partition(".")
        tables[table][key] = path
    targets = tables.pop("targets")
    sections = [_assignments({key: value for key, value in tables.items() if not isinstance(value, dict)})]
    sections += [f"[{name}]\n{_assignments(table)}" for name, table in tables.items() if isinstance(table, dict)]
    sections += [f"[[targets]]\n{_assignments(target)}" for target in targets]
    return "\n".join(sections)


def _assignments(table: Mapping[str, Any]) -> str:
    """TOML has no None, and a key that is left out stands for it."""
    return "".join(f"{key} = {_value(value)}\n" for key, value in table.items() if value is not None)


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool | str):
        # JSON escapes text as TOML does, but for the delete character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(value)
