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
from gr_slpisac.files.atomic import check_writable, writing
from gr_slpisac.files.paths import user_path


@dataclass(frozen=True)
class Detection:
    """One target, as measured in one interval.

    Attributes:
        range_m: Its range.
        velocity_mps: The range rate: positive recedes.
        angle_deg: From broadside; NaN where no angle was measured.
        snr_db: From the estimator, the echo's whole energy over the noise power of one sample. From CFAR, the cell's
            power over the noise around it.
    """

    range_m: float
    velocity_mps: float
    angle_deg: float
    snr_db: float


def check_log_path(path: str | os.PathLike[str]) -> None:
    """Refuse a name that `DetectionLog` could not write."""
    if Path(path).suffix.lower() not in (".csv", ".jsonl"):
        raise InputError(f"cannot tell the format of {path}; end its name in .csv or .jsonl")
    check_writable(path)


class DetectionLog:
    """Writes detections as they come. Each has its `time_s`.

    Args:
        path: The log: CSV or JSON lines, by the name's ending.
        append: They go after those of an earlier log of this name.
    """

    def __init__(self, path: str | os.PathLike[str], append: bool = False) -> None:
        check_log_path(path)
        self._path = user_path(path)
        with writing(path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a" if append else "w", newline="", encoding="utf-8")
        columns = ["time_s", *(field.name for field in dataclasses.fields(Detection))]
        self._csv = csv.DictWriter(self._file, columns) if self._path.suffix.lower() == ".csv" else None
        if self._csv and not self._file.tell():
            self._csv.writeheader()

    def write(self, time_s: float, detections: Iterable[Detection]) -> None:
        """Add one interval's detections, and flush the file.

        Args:
            time_s: The interval's time.
            detections: One line is written for each.
        """
        with writing(self._path):
            for detection in detections:
                row = {"time_s": time_s, **dataclasses.asdict(detection)}
                known = {key: None if math.isnan(value) else value for key, value in row.items()}
                if self._csv:
                    self._csv.writerow(known)
                else:
                    self._file.write(json.dumps(known) + "\n")
            self._file.flush()

    def close(self) -> None:
        with writing(self._path):
            self._file.close()
