"""Results as strict JSON, which MATLAB and browsers read too."""

import json
import math
from typing import Any

import numpy as np


def strict_json(result: Any, indent: int | None = None) -> str:
    """NumPy values become plain ones, and NaN or infinity null."""
    return json.dumps(_plain(result), default=str, indent=indent)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
