"""A detected target, and files of them."""

import csv
import dataclasses
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from gr_slpisac.errors import InputError


@dataclass(frozen=True)
class Detection:
    """`velocity_mps` is the range rate. `angle_deg` is NaN where no angle was measured.

    From the estimator, `snr_db` is the echo's whole energy over the noise power of one sample.
    """

    range_m: float
    velocity_mps: float
    angle_deg: float
    snr_db: float


class DetectionLog:
    """Writes detections as they come: CSV or JSON lines, by the name's ending. Each has its `time_s`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        suffix = Path(path).suffix.lower()
        if suffix not in (".csv", ".jsonl"):
            raise InputError(f"cannot tell the format of {path}; end its name in .csv or .jsonl")
        try:
            self._file = Path(path).open("w", newline="", encoding="utf-8")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        columns = ["time_s", *(field.name for field in dataclasses.fields(Detection))]
        self._csv = csv.DictWriter(self._file, columns) if suffix == ".csv" else None
        if self._csv:
            self._csv.writeheader()

    def write(self, time_s: float, detections: Iterable[Detection]) -> None:
        for detection in detections:
            row = {"time_s": time_s, **dataclasses.asdict(detection)}
            known = {key: None if math.isnan(value) else value for key, value in row.items()}
            if self._csv:
                self._csv.writerow(known)
            else:
                self._file.write(json.dumps(known) + "\n")
        self._file.flush()

    def close(self) -> None:
        self._file.close()
