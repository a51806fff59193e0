"""The traps of GNU Radio's Python gateway."""

import gc
import textwrap
import weakref
from pathlib import Path

import numpy as np
import pytest

from flowgraph_support import data, source, tag, through
from gr_slpisac.blocks import FrameBlock, Port, run_flowgraph, running
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.errors import BlockError
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.scenario import DEMO, IMPAIRED_LINK
from support import TIMEOUT_S, python, wait_for

PRELUDE = """
import gc, sys
import numpy as np, pmt
from gnuradio import blocks, gr
from gr_slpisac.blocks import Block

class Faulty(Block):
    def __init__(self, where):
        super().__init__("Faulty", [np.complex64])
        self.where = where
        self.on_message("in", lambda message: self.trip("message"))
    def trip(self, place):
        if place == self.where:
            raise ValueError("broken in " + place)
    def on_start(self): self.trip("start")
    def on_stop(self): self.trip("stop")
    def needs(self, noutput_items, ninputs):
        self.trip("forecast")
        return [1]
    def run(self, inputs, outputs):
        self.trip("work")
        if self.where == "exit":
            sys.exit("broken in exit")
        self.consume(0, len(inputs[0]))
        return -1 if self.where == "stop" else 0
"""


class Doubler(FrameBlock):
    def __init__(self, length):
        super().__init__("Doubler", [Port(length)], [Port(length)])

    def process(self, inputs, count):
        return [2 * inputs[0]]


class Comparer(FrameBlock):
    def __init__(self, length):
        super().__init__("Comparer", [Port(length)] * 2, [])
        self.agreeing, self.tagged = 0, []

    def process(self, inputs, count):
        self.agreeing += int(np.all(2 * inputs[0] == inputs[1], axis=1).sum())
        self.tagged += [self.frames_done + frame for frame in self.frame_tags(0, pmt.intern("mark"))]
        return []


@pytest.mark.parametrize("where", ["start", "forecast", "work", "exit", "message", "stop"])
def test_a_failure_ends_a_plain_script_with_its_message(where):
    # The strobe and the second branch would each keep the flowgraph alive for ever.
    script = f"""
    flowgraph, block = gr.top_block(), Faulty({where!r})
    flowgraph.connect(blocks.null_source(8), block)
    flowgraph.connect(blocks.null_source(8), blocks.throttle(8, 1e4), blocks.null_sink(8))
    flowgraph.msg_connect(blocks.message_strobe(pmt.PMT_T, 10), "strobe", block, "in")
    flowgraph.run()
    """
    done = python("-c", PRELUDE + textwrap.dedent(script), timeout=40)
    assert done.returncode == 1 and "error: Faulty" in done.stderr and f"broken in {where}" in done.stderr


def test_blocks_that_nobody_keeps_survive_even_inside_a_hierarchy():
    script = """
    def hierarchy():
        outer = gr.hier_block2("outer", gr.io_signature(1, 1, 8), gr.io_signature(0, 0, 0))
        outer.connect(outer, Faulty("nowhere"))
        return outer
    flowgraph, head = gr.top_block(), blocks.head(8, 100000)
    flowgraph.connect(blocks.null_source(8), head, Faulty("nowhere"))
    flowgraph.connect(head, hierarchy())
    gc.collect()
    flowgraph.run()
    """
    done = python("-c", PRELUDE + textwrap.dedent(script), timeout=40)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_block_dies_with_its_flowgraph():
    block = Doubler(10)
    reference = weakref.ref(block)
    assert data(through(block, [source(np.ones(25))], 1)).tolist() == [[2] * 20]
    del block
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("length", [7, 2048, 8192, 20_000, 150_001])
def test_a_forked_stream_of_any_frame_size_arrives_whole_with_its_tags(length):
    flowgraph, comparer = gr.top_block(), Comparer(length)
    marks = [tag(frame * length, "mark", pmt.PMT_T) for frame in (0, 2)]
    stream, delayed = source(np.arange(3 * length), tags=marks), stock.copy(8)
    flowgraph.connect(stream, (comparer, 0))
    flowgraph.connect(stream, delayed, Doubler(length), (comparer, 1))
    run_flowgraph(flowgraph, TIMEOUT_S)
    assert (comparer.agreeing, comparer.tagged) == (3, [0, 2])


def test_the_runner_raises_a_failure_and_a_timeout():
    block = Doubler(4)
    block.process = lambda inputs, count: 1 / 0
    with pytest.raises(BlockError, match="Doubler: ZeroDivisionError"):
        through(block, [source(np.ones(8))], 1)
    endless = gr.top_block()
    endless.connect(stock.null_source(8), stock.null_sink(8))
    with pytest.raises(BlockError, match="still running"):
        run_flowgraph(endless, 0.05)


def test_starting_and_stopping_100_times_leaks_no_thread_or_socket():
    def open_now():
        gc.collect()
        return [len(list(Path("/proc/self", name).iterdir())) for name in ("task", "fd")]

    small = {
        "frames": 10**9,
        "frame.num_users": 1,
        "frame.num_antennas": 3,
        "frame.num_rx_antennas": 1,
        "frame.num_symbols": 8,
    }
    with private_link(IMPAIRED_LINK.changed(small)) as scenario:
        for cycle in range(101):
            flowgraph = Loopback(scenario if cycle % 10 else DEMO.changed(small))
            with running(flowgraph, TIMEOUT_S):
                wait_for(lambda flowgraph=flowgraph: flowgraph.precoder.frames_done, "a frame")
            if cycle == 1:
                before = open_now()
    wait_for(lambda: all(np.less_equal(open_now(), before)), f"the counts to return to {before}", 5)
