"""SigMF recordings of complex samples, through the `sigmf` package."""

import bisect
import json
import tarfile
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.files.atomic import atomic_path
from gr_slpisac.files.paths import FilePath, input_path
from gr_slpisac.files.sigmf_names import DATA, META, SIGMF_SUFFIXES, is_archive, sigmf_path
from gr_slpisac.files.tables import read_json
from gr_slpisac.version import __version__

__all__ = ["EXTENSION", "SIGMF_SUFFIXES", "SigmfReader", "sigmf_path", "write_sigmf_meta"]

EXTENSION = {"name": "slpisac", "version": "1.0.0", "optional": True}
_COMPLEX_TYPES = [
    "ci8",
    "cu8",
    *(f"c{part}_{order}" for part in ("f32", "f64", "i8", "i16", "i32", "u8", "u16", "u32") for order in ("le", "be")),
]
# A recording has a capture for each burst.
_LARGEST_META_BYTES = 1 << 30
_LARGEST_UNPACKED_BYTES = 1 << 31


def load_sigmf() -> Any:
    try:
        import sigmf
    except ImportError as error:
        raise MissingDependencyError("SigMF needs the sigmf package: pip install sigmf") from error
    return sigmf


def write_sigmf_meta(
    path: FilePath,
    num_channels: int,
    description: str,
    own_fields: Mapping[str, Any],
    sample_rate_hz: float | None = None,
    carrier_hz: float | None = None,
    bursts: Iterable[tuple[int, int]] = (),
) -> None:
    """Write validated metadata for interleaved complex64 channels, in place of any that is there.

    `own_fields` go under `slpisac:`. Each of `bursts` is a capture's first sample: its index in the file, and
    its time in samples.
    """
    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": num_channels,
        "core:description": description,
        "core:recorder": f"gr-slpisac {__version__}",
        "core:extensions": [EXTENSION],
        **({"core:sample_rate": sample_rate_hz} if sample_rate_hz else {}),
        **{f"slpisac:{key}": json.loads(json.dumps(value)) for key, value in own_fields.items()},
    }
    tuning = {"core:frequency": carrier_hz} if carrier_hz else {}
    meta = load_sigmf().SigMFFile(global_info=fields)
    meta.add_capture(0, metadata=dict(tuning))
    meta.validate()
    # The package takes quadratic time to add captures, and a recording may have millions.
    captures = [json.dumps({"core:sample_start": start, "core:global_index": time, **tuning}) for start, time in bursts]
    listed = ",\n".join(captures or map(json.dumps, meta.get_captures()))
    described = json.dumps(meta.get_global_info(), indent=4)
    text = f'{{"global": {described},\n"captures": [\n{listed}\n],\n"annotations": []}}\n'
    with atomic_path(sigmf_path(path, META), over_recording=True) as scratch:
        scratch.write_text(text, encoding="utf-8")


class SigmfReader:
    """A recording or an archive, read piece by piece, so that it may be larger than memory.

    `fields` is its global object and `captures` its captures. `starts` has each capture's first sample, and
    `count` is the number of whole samples on each channel.
    """

    def __init__(self, path: FilePath) -> None:
        self.name = input_path(path if is_archive(path) else sigmf_path(path, META))
        metadata = None if is_archive(path) else read_json(self.name, _LARGEST_META_BYTES)
        sigmf = load_sigmf()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._open(sigmf, metadata)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:
            # The package, its schema and the archive's format each have their own ways of failing.
            raise InputError(f"{self.name} is damaged, or not SigMF: {getattr(error, 'message', error)}") from error

    def _open(self, sigmf: Any, metadata: dict[str, Any] | None) -> None:
        if metadata is None:
            _check_unpacked_size(self.name)
            packed = sigmf.SigMFArchiveReader(str(self.name), skip_checksum=True).sigmffile
            self._describe({"global": packed.get_global_info(), "captures": packed.get_captures()})
            source = {"data_file": packed.data_file, "data_buffer": packed.data_buffer}
            skipped = self._header_bytes[0] if "core:dataset" in self.fields else 0
            self._first_byte, size = packed.data_offset - skipped, packed.data_size_bytes + skipped
        else:
            self._describe(metadata)
            named = self.fields.get("core:dataset")
            data = input_path(self.name.parent / Path(named).name if named else sigmf_path(self.name, DATA))
            if not data.is_file():
                raise InputError(f"cannot read {data}: there is no such file")
            trailing = checks.whole("core:trailing_bytes", self.fields.get("core:trailing_bytes", 0))
            source, self._first_byte, size = {"data_file": data}, 0, data.stat().st_size - trailing
        layout = {"core:datatype": self.fields["core:datatype"], "core:num_channels": self.num_channels}
        self._handle = sigmf.SigMFFile(global_info=layout)
        sample_bytes = self._handle.get_sample_size() * self.num_channels
        self.count = max(size - self._header_bytes[-1], 0) // sample_bytes
        if self.count:
            whole = self.count * sample_bytes
            self._handle.set_data_file(**source, skip_checksum=True, offset=self._first_byte, size_bytes=whole)

    def _describe(self, metadata: Mapping[str, Any]) -> None:
        if not isinstance(metadata.get("global"), dict):
            raise InputError("it is not SigMF metadata: it has no global object")
        self.fields: dict[str, Any] = metadata["global"]
        self.captures: list[dict[str, Any]] = metadata.get("captures") or [{}]
        if str(datatype := self.fields.get("core:datatype")).startswith("r"):
            raise InputError(f"its samples are real ({datatype}), and I/Q samples are needed")
        checks.one_of("core:datatype", datatype, _COMPLEX_TYPES)
        self.num_channels = checks.whole("core:num_channels", self.fields.get("core:num_channels", 1), 1, 1 << 16)
        offset = checks.whole("core:offset", self.fields.get("core:offset", 0))
        starts = [checks.whole("core:sample_start", each.get("core:sample_start", 0)) for each in self.captures]
        if starts != sorted(starts):
            raise InputError("its captures are not in the order of their samples")
        self.starts = [start - offset * (starts[0] >= offset) for start in starts]
        headers = (checks.whole("core:header_bytes", each.get("core:header_bytes", 0)) for each in self.captures)
        self._header_bytes = np.cumsum(list(headers)).tolist()

    def read(self, first: int, count: int) -> Array:
        """(samples, channels) as complex64, with integers scaled to 1."""
        pieces, end = [], first + count
        while first < end:
            capture = max(bisect.bisect_right(self.starts, first) - 1, 0)
            following = bisect.bisect_right(self._header_bytes, self._header_bytes[capture])
            until = min([end, *self.starts[following : following + 1]])
            # The package counts only the first capture's header.
            self._handle.data_offset = self._first_byte + self._header_bytes[capture]
            pieces.append(self._handle.read_samples(first, until - first).reshape(-1, self.num_channels))
            first = until
        return np.concatenate(pieces)


def _check_unpacked_size(path: Path) -> None:
    """A compressed archive is unpacked into memory."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as packed:
            sizes = [member.file_size for member in packed.infolist()]
        limits.check_size("unpacked, it", sum(sizes), _LARGEST_UNPACKED_BYTES, "bytes")
    elif path.suffix.lower() != ".sigmf":
        with tarfile.open(path) as archive:
            for member in archive:
                limits.check_size("unpacked, it", member.offset_data + member.size, _LARGEST_UNPACKED_BYTES, "bytes")
