"""What `slpisac doctor` finds."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One check's result. `remedy` is shown unless it is `ok`."""

    check: str
    ok: bool
    detail: str
    remedy: str = ""


def as_root(command: str) -> str:
    return f"sudo {command}" if os.geteuid() else command
