"""Prints the processor time of one interval's search. It runs under any release."""

import dataclasses
import pickle
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.waveform import FrameConfig

_SEARCHES = 3
_WALKERS = 2


def main(path: str, max_range_m: float) -> None:
    data = pickle.loads(Path(path).read_bytes())
    frames = len(data["tx"])
    bound: dict[str, Any] = {"max_range_m": max_range_m} if max_range_m else {}
    settings = RadarSettings(integrate_frames=frames, remove_clutter=True, **bound)
    integrator = Integrator(FrameConfig(**data["frame"]), settings, data["period"])
    (interval,) = integrator.collect_all(data["tx"], data["rx"], [data["period"] * frame for frame in range(frames)])
    seconds = []
    for _ in range(_SEARCHES):
        # A copy has cached nothing.
        fresh = dataclasses.replace(interval)
        began_s = time.process_time()
        found = fresh.search().detections
        seconds.append(time.process_time() - began_s)
    if len(found) < _WALKERS:
        raise SystemExit(f"only {len(found)} of {_WALKERS} walkers were found")
    print(statistics.median(seconds))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
