"""Files of detections."""

import csv
import dataclasses
import json
import math
import os
from collections.abc import Iterable
from pathlib import Path

from gr_slpisac.errors import InputError
from gr_slpisac.files.atomic import check_writable, writing
from gr_slpisac.files.paths import user_path
from gr_slpisac.radar.detections import Detection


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
        is_csv = self._path.suffix.lower() == ".csv"
        is_empty = not self._file.tell()
        if is_csv and not is_empty:
            # An earlier release wrote fewer.
            with self._path.open(newline="", encoding="utf-8-sig", errors="replace") as earlier:
                columns = [name for name in next(csv.reader(earlier)) if name in columns] or columns
        self._csv = csv.DictWriter(self._file, columns, extrasaction="ignore") if is_csv else None
        if self._csv and is_empty:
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
                # JSON has no NaN, so what is unknown is null there, and blank in CSV.
                known = {key: None if math.isnan(value) else value for key, value in row.items()}
                if self._csv:
                    # As a number, so that the whole table loads as one matrix.
                    self._csv.writerow(known | {"is_multipath": int(detection.is_multipath)})
                else:
                    self._file.write(json.dumps(known) + "\n")
            self._file.flush()

    def close(self) -> None:
        """Close the file."""
        with writing(self._path):
            self._file.close()
