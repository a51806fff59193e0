"""Delivery and goodput against how far the channel moves within a report's age, beside zero forcing.

Both have the same channels, mean power, prediction, rate adaptation and code. No flowgraph runs, so the age is exact.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal, Problem, design_frames
from gr_slpisac.link import ChannelReport, Receiver, Station, Terminal
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim import Downlink, Fading, Impairments
from gr_slpisac.waveform import assemble_frames

_FRAMES, _SETTLING_FRAMES, _AGE_FRAMES, _SEEDS = 300, 100, 9, 3
_METHODS: dict[str, dict[str, Any]] = {
    "ours": {},
    "zero forcing": {"solver.method": "zero-forcing", "solver.objective": "margin"},
}


def measure(antennas: int, users: int, snr_db: float, doppler_hz: float, method: str, seed: int) -> tuple[float, float]:
    """The share of blocks decoded, and each user's bytes for a frame. `snr_db` is that of isotropic radiation."""
    sizes = {"frame.num_antennas": antennas, "frame.num_users": users, "fading": {}}
    scenario = load_scenario("examples/scenarios/n310_4x2.toml", {**sizes, **_METHODS[method]})
    config, link = scenario.frame, scenario.link
    period, noise_w = (
        round(scenario.radio.burst_period_s * config.sample_rate_hz),
        config.tx_power_w / config.num_carriers,
    )
    fading = Fading((1,) * users, path_loss_db=0, doppler_hz=doppler_hz)
    radios = Impairments(frequency_offset_carriers=0.3, clock_offset_ppm=2)
    air, station = (
        Downlink(config, fading, radios, noise_w / 10 ** (snr_db / 10), seed),
        Station(config, link, ConvolutionalCode),
    )
    ends = [(Receiver(config, user), Terminal(config, user, link, ConvolutionalCode)) for user in range(users)]
    pending: deque[list[ChannelReport]] = deque([[]] * _AGE_FRAMES)
    totals = []
    for frame in range(_FRAMES):
        station.hear(pending.popleft(), frame)
        plan = station.plan(frame, antennas - (method == "ours"))
        symbols = np.ones((1, config.num_symbols, config.num_carriers, users), complex)
        symbols[0][:, config.active] = plan.symbols
        orders = {name: [getattr(each, name) for each in plan.constellations] for name in ("psk_order", "qam_order")}
        goal = DesignGoal(station.targets_db(plan, 60), 1.0)
        problem = Problem.for_frames(config, goal, plan.channel, symbols, served=plan.served, **orders)
        designed = design_frames(problem, scenario.solver)
        station.designed(plan, designed.reports[0].user_snr_db, designed.reports[0].users_given_up, True)
        sent = assemble_frames(config, designed.samples / config.radiated_scale, frame)[:, 0]
        air.send(frame * period, sent * config.radiated_scale)
        pending.append([])
        for user, (receiver, terminal) in enumerate(ends):
            air.skip(user, frame * period - 100)
            heard = air.read(user, frame * period + config.frame_length + 600)
            pending[-1] += [terminal.receive(found)[1] for found in receiver.push(heard)]
        if frame in (_SETTLING_FRAMES - 1, _FRAMES - 1):
            blocks = sum(state["blocks_sent"] for state in station.user_states())
            totals.append([blocks, *np.sum([(end.blocks_decoded, end.bytes_delivered) for _, end in ends], axis=0)])
    sent_blocks, decoded_blocks, size = np.diff(totals, axis=0)[0]
    return decoded_blocks / max(sent_blocks, 1), size / users / (_FRAMES - _SETTLING_FRAMES)


def _line(antennas: int, users: int, snr_db: float, doppler_hz: float, method: str) -> str:
    delivery, size = np.mean([measure(antennas, users, snr_db, doppler_hz, method, seed) for seed in range(_SEEDS)], 0)
    return f"{method} {delivery:.1%}, {size:.0f} bytes"


def run(cases: Cases) -> Iterator[str]:
    for antennas, users in ((4, 1), (6, 2)):
        yield f"{antennas} x {users} at 35 dB, still: {_line(antennas, users, 35, 0, 'ours')} for a frame and a user"
    for doppler_hz in (0, 1, 2, 4, 8, 12):
        results = "; ".join(_line(4, 2, 28, doppler_hz, method) for method in _METHODS)
        yield f"4 x 2 at 28 dB, {doppler_hz} Hz, {_AGE_FRAMES * 3} ms old: {results}"
