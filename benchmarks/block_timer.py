"""Prints one block's processor seconds for a burst. It uses only what every release has, so any can run it.

Its arguments are the block's name, a scenario, and a folder of inputs from `benchmarks.blocks`.
"""

import dataclasses
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pmt
import zmq
from gnuradio import blocks, gr, uhd

from gr_slpisac.blocks import LinkTransmitter, UserReceiver, running
from gr_slpisac.radio import BurstScheduler, EchoAligner
from gr_slpisac.scenario import Scenario, load_scenario

_REPORT_AGE_FRAMES, _PIECE_S, _SOURCE_BUFFER = 4, 0.001, 1 << 20


class _Reporter(gr.sync_block):
    """Takes frames, and sends each one's prepared reports."""

    def __init__(self, scenario: Scenario, messages: list[list[bytes]]) -> None:
        super().__init__("reporter", [np.complex64], None)
        self._messages, self._length, self._sent = messages, scenario.frame.frame_length, 0
        kind = zmq.DEALER if getattr(scenario.frame, "is_numbered", False) else zmq.PUSH
        self._sockets = [zmq.Context.instance().socket(kind) for _ in messages[0]]
        for socket in self._sockets:
            socket.linger = 0
            socket.connect(scenario.link.endpoint)
        self.set_output_multiple(self._length)

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        due = (self.nitems_read(0) + len(inputs[0])) // self._length - _REPORT_AGE_FRAMES
        for messages in self._messages[self._sent : max(due, 0)]:
            for socket, message in zip(self._sockets, messages, strict=True):
                socket.send(message)
            self._sent += 1
        return len(inputs[0])


class _WallClockRadio(gr.sync_block):
    """One period of echoes over and over, a millisecond at a time. The first burst's slot sets their place."""

    def __init__(self, echoes: Any, rate_hz: float) -> None:
        super().__init__("radio", None, [np.complex64] * len(echoes))
        self._echoes, self._rate_hz, self._started_s = np.tile(echoes, 2), rate_hz, time.monotonic()
        self.first_slot: int | None = None
        self.set_min_output_buffer(_SOURCE_BUFFER)

    def get_time_now(self, board: int) -> Any:
        return uhd.time_spec(time.monotonic() - self._started_s)

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        done, period = self.nitems_written(0), self._echoes.shape[1] // 2
        if not done:
            self.add_item_tag(0, 0, pmt.intern("rx_time"), pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(0)))
        count = min(len(outputs[0]), round(_PIECE_S * self._rate_hz), period)
        time.sleep(max((done + count) / self._rate_hz + self._started_s - time.monotonic(), 0))
        for output, echo in zip(outputs, self._echoes, strict=True):
            output[:count] = echo[(done - (self.first_slot or 0)) % period :][:count]
        return count


class _FirstSlot(gr.sync_block):
    def __init__(self, radio: _WallClockRadio, rate_hz: float) -> None:
        super().__init__("first slot", [np.complex64], None)
        self._radio, self._rate_hz = radio, rate_hz

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        if self._radio.first_slot is None:
            whole_s, fraction_s = pmt.to_python(self.get_tags_in_window(0, 0, 1, pmt.intern("tx_time"))[0].value)
            self._radio.first_slot = round((whole_s + fraction_s) * self._rate_hz)
        return len(inputs[0])


def _repeated(samples: Any) -> Any:
    return blocks.vector_source_c(samples.tolist(), True)


def _drained(flowgraph: Any, block: Any, ports: range) -> Any:
    sink = blocks.null_sink(gr.sizeof_gr_complex)
    for index, port in enumerate(ports):
        flowgraph.connect((block, port), (sink, index))
    return sink


def transmitter(flowgraph: Any, scenario: Scenario, inputs: dict[str, Any]) -> tuple[Any, ...]:
    goal = scenario.goal
    block = LinkTransmitter(
        scenario.frame, scenario.link, goal.snr_target_db, goal.illumination_w, goal.look_angle_deg, scenario.solver
    )
    flowgraph.connect(block, reporter := _Reporter(scenario, inputs["reports"]))
    _drained(flowgraph, block, range(1, scenario.frame.num_antennas))
    return block, lambda: block.frames_done, reporter


def aligner(flowgraph: Any, scenario: Scenario, inputs: dict[str, Any]) -> tuple[Any, ...]:
    config = scenario.frame
    radio = _WallClockRadio(inputs["echoes"], config.sample_rate_hz)
    scheduler = BurstScheduler(config, scenario.radio, radio)
    block = EchoAligner(config, scenario.radio, inputs["calibration"])
    for port in range(config.num_rx_antennas):
        flowgraph.connect((radio, port), (block, port))
    for port, frame in enumerate(inputs["frame"]):
        flowgraph.connect(_repeated(frame), (scheduler, port))
        flowgraph.connect((scheduler, port), (block, config.num_rx_antennas + port))
    flowgraph.connect(scheduler, watcher := _FirstSlot(radio, config.sample_rate_hz))
    _drained(flowgraph, block, range(config.num_antennas + config.num_rx_antennas))
    return block, lambda: block.aligned, radio, watcher


def receiver(flowgraph: Any, scenario: Scenario, inputs: dict[str, Any]) -> tuple[Any, ...]:
    radio = _WallClockRadio(inputs["air"][None], scenario.frame.sample_rate_hz)
    flowgraph.connect(radio, block := UserReceiver(scenario.frame, 0, scenario.link))
    return block, lambda: block.frames, radio


def receiver_behind(flowgraph: Any, scenario: Scenario, inputs: dict[str, Any]) -> tuple[Any, ...]:
    source = _repeated(inputs["air"])
    source.set_min_output_buffer(_SOURCE_BUFFER)
    flowgraph.connect(source, block := UserReceiver(scenario.frame, 0, scenario.link))
    return block, lambda: block.frames


def main(name: str, scenario_path: str, folder: str) -> None:
    inputs, scenario = pickle.loads(Path(folder, "inputs").read_bytes()), load_scenario(scenario_path)
    scenario = dataclasses.replace(
        scenario,
        link=dataclasses.replace(scenario.link, endpoint=f"ipc://{folder}/feedback"),
        radio=dataclasses.replace(scenario.radio, burst_period_s=inputs["period_s"]),
    )
    flowgraph = gr.top_block()
    block, count, *_kept = globals()[name](flowgraph, scenario, inputs)
    work, marks = block.handle_general_work, []

    def marked(*arguments: Any) -> Any:
        marks.append((count(), time.thread_time()))
        return work(*arguments)

    block.handle_general_work = marked
    first, last = inputs["bursts"][name]
    with running(flowgraph, 60) as ended:
        while not (ended.wait(0.05) or (marks and marks[-1][0] >= last)):
            pass
    (began, began_s), (done, done_s) = (next(mark for mark in marks if mark[0] >= at) for at in (first, last))
    print((done_s - began_s) / (done - began))


if __name__ == "__main__":
    main(*sys.argv[1:])
