"""Running one block between vectors."""

import numpy as np

from gr_slpisac.blocks import Block, run_flowgraph
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from support import TIMEOUT_S


class Collector(Block):
    """Keeps the messages that come to `in`."""

    def __init__(self):
        super().__init__("Collector")
        self.messages = []
        self.on_message("in", self.messages.append)

    @property
    def values(self):
        return [pmt.to_python(message) for message in self.messages]


def collect(flowgraph, block, port):
    collector = Collector()
    flowgraph.msg_connect(block, port, collector, "in")
    return collector


def source(values, vlen=1, tags=()):
    return stock.vector_source_c(np.ravel(values).astype(complex).tolist(), False, vlen, list(tags))


def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value})


def through(block, sources, outputs, flowgraph=None, max_items=None):
    """Run sources through a block, and return a vector sink for each output."""
    flowgraph, sinks = flowgraph or gr.top_block(), [stock.vector_sink_c() for _ in range(outputs)]
    for port, each in enumerate(sources):
        if max_items:
            cutter = stock.copy(each.output_signature().sizeof_stream_item(0))
            cutter.set_max_noutput_items(max_items)
            flowgraph.connect(each, cutter, (block, port))
        else:
            flowgraph.connect(each, (block, port))
    for port, sink in enumerate(sinks):
        flowgraph.connect((block, port), sink)
    run_flowgraph(flowgraph, TIMEOUT_S)
    return sinks


def data(sinks):
    return np.array([sink.data() for sink in sinks])
