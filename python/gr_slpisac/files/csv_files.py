"""Tables of results."""

import csv
import os
from collections.abc import Mapping, Sequence
from typing import Any

from gr_slpisac.files.atomic import atomic_path


def write_csv(path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under a header of all their keys.

    Args:
        path: The CSV file.
        rows: Each row's values by column name.
    """
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return f"{value:.8g}" if isinstance(value, float) else value
