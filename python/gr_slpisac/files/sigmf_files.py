"""SigMF metadata, through the `sigmf` package."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gr_slpisac.errors import MissingDependencyError
from gr_slpisac.files.atomic import atomic_path
from gr_slpisac.version import __version__

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")
EXTENSION = {"name": "slpisac", "version": "1.0.0", "optional": True}


def sigmf_path(path: str | os.PathLike[str], suffix: str) -> Path:
    """The recording's file with this suffix, from its base name or any of its files."""
    given = Path(path)
    return given.with_name((given.stem if given.suffix in SIGMF_SUFFIXES else given.name) + suffix)


def write_sigmf_meta(
    path: str | os.PathLike[str],
    num_channels: int,
    description: str,
    own_fields: Mapping[str, Any],
    sample_rate_hz: float | None = None,
    carrier_hz: float | None = None,
) -> None:
    """Write validated metadata for interleaved complex64 channels. `own_fields` go under `slpisac:`."""
    try:
        import sigmf
    except ImportError as error:
        raise MissingDependencyError("writing SigMF needs the sigmf package: pip install sigmf") from error

    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": num_channels,
        "core:description": description,
        "core:recorder": f"gr-slpisac {__version__}",
        "core:extensions": [EXTENSION],
        **({"core:sample_rate": sample_rate_hz} if sample_rate_hz else {}),
        **{f"slpisac:{key}": json.loads(json.dumps(value)) for key, value in own_fields.items()},
    }
    meta = sigmf.SigMFFile(global_info=fields)
    meta.add_capture(0, metadata={"core:frequency": carrier_hz} if carrier_hz else {})
    meta.validate()
    with atomic_path(sigmf_path(path, ".sigmf-meta")) as scratch:
        scratch.write_text(meta.dumps(pretty=True) + "\n", encoding="utf-8")
