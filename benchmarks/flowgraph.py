"""The precoder block, and the whole loopback, against the bare solver."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import STREAMING, Cases, in_turns, timed
from gr_slpisac.arrays import Array
from gr_slpisac.blocks import SlpPrecoder, SymbolSource, run_flowgraph
from gr_slpisac.blocks.core.runtime import gr, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.design import Problem, design_frames
from gr_slpisac.design.problem_files import with_random_symbols
from gr_slpisac.flowgraphs.loopback import Loopback
from gr_slpisac.scenario import DEMO
from gr_slpisac.sim import ChannelProcess
from gr_slpisac.waveform import FrameConfig

_FRAMES = 4000
_CONFIG = FrameConfig()


def _seconds_per_frame(flowgraph: Any, precoder: Any) -> float:
    seconds = timed(lambda: run_flowgraph(flowgraph))
    if precoder.totals.statuses["met"] < 0.99 * _FRAMES:
        raise SystemExit(f"too few frames were met for the time to mean anything: {precoder.totals.summary()}")
    return seconds / _FRAMES


def _block_s(channels: Array, snr_target_db: float, threads: int) -> float:
    flowgraph = gr.top_block()
    precoder = SlpPrecoder(_CONFIG, snr_target_db, isl_db=STREAMING.isl_db, threads=threads)
    channel = stock.vector_source_c(channels.ravel().tolist(), True, math.prod(_CONFIG.channel_shape))
    channel.set_min_output_buffer(0, 4 * precoder.batch_frames)
    feed(flowgraph, [*ports(SymbolSource(_CONFIG, _FRAMES), _CONFIG.num_users), (channel, 0)], precoder)
    feed(flowgraph, ports(precoder, _CONFIG.num_antennas + 1), stock.null_sink(gr.sizeof_gr_complex))
    return _seconds_per_frame(flowgraph, precoder)


def _solver_s(problem: Problem, threads: int) -> float:
    return timed(lambda: design_frames(problem, dataclasses.replace(STREAMING, threads=threads))) / problem.num_frames


def _loopback_s(threads: int) -> float:
    loopback = Loopback(DEMO.changed({**_LOOPBACK, "frames": _FRAMES, "solver.threads": threads}))
    return _seconds_per_frame(loopback, loopback.precoder)


_LOOPBACK = {
    "goal.snr_target_db": 6,
    "solver.isl_db": STREAMING.isl_db,
    "fading.distances_m": [35, 50, 65, 80],
    "fading.hold_frames": 0,
}


def run(cases: Cases) -> Iterator[str]:
    for threads in (1, 2):
        for name, case in cases.easy.items():
            # Turning each user's phase makes a channel that is new to the solver and exactly as hard.
            turns = np.exp(2j * np.pi * np.random.default_rng(0).random((64, 1, case.num_users, 1)))
            seconds = in_turns(
                {
                    "solver": functools.partial(_solver_s, with_random_symbols(case, _FRAMES // 2), threads),
                    "held": functools.partial(_block_s, case.channels, case.snr_target_db, threads),
                    "fresh": functools.partial(_block_s, case.channels * turns, case.snr_target_db, threads),
                },
                rounds=3,
            )
            yield (
                f"{name}, threads {threads}: block {seconds['solver'] / seconds['held']:.2f}x the solver, "
                f"{_CONFIG.frame_length / seconds['held'] / 1e6:.2f} MS/s; "
                f"new channels {seconds['held'] / seconds['fresh']:.2f}x held"
            )
        scenario = DEMO.changed(_LOOPBACK)
        channel = ChannelProcess(scenario.frame, scenario.fading, scenario.seed).responses(0, 1)
        seconds = in_turns(
            {"block": functools.partial(_block_s, channel, 6, threads), "all": functools.partial(_loopback_s, threads)},
            rounds=3,
        )
        yield f"whole loopback, threads {threads}: {seconds['block'] / seconds['all']:.2f}x the block alone"
