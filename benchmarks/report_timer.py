"""Prints the processor seconds from the newest reports to a finished 4 x 2 burst of 16 symbols, in any release.

Its argument is a file of reports from `benchmarks.late`. A release that cannot precode late makes a plan of one frame.
"""

import dataclasses
import pickle
import statistics
import sys
import time
from pathlib import Path

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import Designs
from gr_slpisac.link import ChannelReport, decode_report
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.waveform import assemble_frames

# Not counted: rates and fading models are still being learnt.
_SETTLING_FRAMES = 200


class _Station:
    def __init__(self) -> None:
        scenario = load_scenario("n310_4x2", {"frame.num_symbols": 16})
        self.config = scenario.frame
        self.precodes_late = getattr(scenario.link, "precode_late", False)
        self._goal = dataclasses.replace(scenario.design_goal, noise_power_w=1.0)
        self._frames = LinkFrames(self.config, scenario.link, scenario.solver, ConvolutionalCode)

    def plan_s(self, frame: int, reports: list[ChannelReport]) -> float:
        began_s = time.thread_time()
        self._frames.station.hear(reports, frame)
        self._frames.next_streams(self._goal, frame, 1)
        return time.thread_time() - began_s

    def late_step_s(self, frame: int, reports: list[ChannelReport]) -> float:
        prepared = self._frames.prepare(self._goal, frame)
        began_s = time.thread_time()
        self._frames.station.hear(reports, frame)
        planned, design = self._frames.precode(prepared)
        assemble_frames(self.config, design.samples / self.config.radiated_scale, frame)
        spent_s = time.thread_time() - began_s
        self._frames.finish(planned, Designs(design.samples, [design.report()]))
        return spent_s


def main(path: str) -> None:
    station = _Station()
    step_s = station.late_step_s if station.precodes_late else station.plan_s
    spent_s = [
        step_s(frame, [decode_report(station.config, message) for message in messages])
        for frame, messages in enumerate(pickle.loads(Path(path).read_bytes()))
    ]
    print(statistics.mean(spent_s[_SETTLING_FRAMES:]))


if __name__ == "__main__":
    main(sys.argv[1])
