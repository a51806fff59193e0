"""The map and OS-CFAR beside gr-radar's blocks, each in a flowgraph between a source and a sink."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import fft, radar

from benchmarks.common import Cases, in_turns, timed
from gr_slpisac.arrays import Array
from gr_slpisac.blocks import PeakDetector, RangeDoppler, run_flowgraph
from gr_slpisac.blocks.core.runtime import gr, stock
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig

_SIZES = ((16, 32), (128, 64), (256, 256))
_MAP_CELLS, _CFAR_CELLS = 1 << 25, 1 << 21
_GUARD, _TRAINING, _KEY = 1, 3, "packet_len"


def _source(flowgraph: Any, frame: Array, frames: int, vlen: int = 1, tagged: bool = False) -> Any:
    """The same frame over and over, from GNU Radio's own blocks."""
    items, is_real = frame.size // vlen, frame.dtype == np.float32
    chain = [
        (stock.vector_source_f if is_real else stock.vector_source_c)(frame.ravel().tolist(), True, vlen),
        stock.head(frame.itemsize * vlen, frames * items),
        *([stock.stream_to_tagged_stream(frame.itemsize, vlen, items, _KEY)] if tagged else []),
    ]
    for block in chain:
        block.set_min_output_buffer(0, max(4 * items, (1 << 18) // vlen))
    flowgraph.connect(*chain)
    return chain[-1]


def _own_map_s(config: FrameConfig, frames: int) -> float:
    flowgraph, block, rng = gr.top_block(), RangeDoppler(config), np.random.default_rng(0)
    for port in (0, 1):
        flowgraph.connect(_source(flowgraph, complex_noise(rng, (config.frame_length,)), frames), (block, port))
    flowgraph.connect(block, stock.null_sink(gr.sizeof_float * config.symbols_per_frame))
    return timed(lambda: run_flowgraph(flowgraph))


def _their_map_s(config: FrameConfig, frames: int) -> float:
    """From time samples to power, as in gr-radar's OFDM example; it is spared the prefixes."""
    flowgraph, rng, rows, columns = gr.top_block(), np.random.default_rng(0), config.num_symbols, config.num_carriers
    spectra = [fft.fft_vcc(columns, True, [], True) for _ in range(2)]
    chain = [
        radar.ofdm_divide_vcvc(columns, columns, [], 0, _KEY),
        fft.fft_vcc(columns, False, [], False),
        radar.transpose_matrix_vcvc(columns, rows, _KEY),
        fft.fft_vcc(rows, True, [], True),
        stock.complex_to_mag_squared(rows),
    ]
    for block in spectra + chain:
        block.set_min_output_buffer(0, 16 * max(rows, columns))
    for port, spectrum in enumerate(spectra):
        flowgraph.connect(
            _source(flowgraph, complex_noise(rng, (rows, columns)), frames, columns, True), spectrum, (chain[0], port)
        )
    flowgraph.connect(*chain, stock.null_sink(gr.sizeof_float * rows))
    return timed(lambda: run_flowgraph(flowgraph))


def _noise_map(config: FrameConfig) -> Array:
    return complex_noise(np.random.default_rng(0), (config.num_symbols, config.num_carriers))


def _own_cfar_s(config: FrameConfig, frames: int) -> float:
    flowgraph, power = gr.top_block(), np.abs(_noise_map(config)) ** 2
    flowgraph.connect(
        _source(flowgraph, power, frames, power.size), PeakDetector(config, 1e-6, "os", "none", _GUARD, _TRAINING)
    )
    return timed(lambda: run_flowgraph(flowgraph))


def _their_cfar_s(config: FrameConfig, frames: int) -> float:
    flowgraph, columns = gr.top_block(), config.num_carriers
    detector = radar.os_cfar_2d_vc(columns, [_TRAINING] * 2, [_GUARD] * 2, 0.75, 11.0, _KEY)
    flowgraph.connect(_source(flowgraph, _noise_map(config), frames, columns, True), detector)
    return timed(lambda: run_flowgraph(flowgraph))


def run(cases: Cases) -> Iterator[str]:
    for rows, columns in _SIZES:
        config = FrameConfig(num_symbols=rows, num_carriers=columns, cp_length=columns // 4, num_rx_antennas=1)
        for name, cells, own, theirs in (
            ("map", _MAP_CELLS, _own_map_s, _their_map_s),
            ("OS-CFAR", _CFAR_CELLS, _own_cfar_s, _their_cfar_s),
        ):
            frames = cells // (rows * columns)
            seconds = in_turns(
                {"own": functools.partial(own, config, frames), "theirs": functools.partial(theirs, config, frames)}, 3
            )
            yield (
                f"{name}, {rows} x {columns}: {1e6 * seconds['own'] / frames:.0f} us a frame; "
                f"gr-radar {1e6 * seconds['theirs'] / frames:.0f} us = {seconds['theirs'] / seconds['own']:.1f}x"
            )
