"""Delivery and goodput against how far the channel moves within a report's age, beside zero forcing.

Both have the same channels, mean power, prediction, rate adaptation and code. No flowgraph runs, so the age is exact.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal
from gr_slpisac.link import ChannelReport, Receiver, Terminal
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.sim import Downlink, Fading, Impairments

_FRAMES, _SETTLING_FRAMES, _SEEDS = 320, 120, 3
# The burst period, and the reports' age in frames: on a machine that keeps up with ease, and on two slow cores.
_PACES = {"fast": (0.003, 9), "slow": (0.006, 14)}
_METHODS: dict[str, dict[str, Any]] = {
    "ours": {},
    "zero forcing": {"solver.method": "zero-forcing", "solver.objective": "margin"},
}


def measure(
    antennas: int, users: int, snr_db: float, doppler_hz: float, method: str, pace: str, seed: int
) -> tuple[float, float]:
    """The share of blocks decoded, and each user's bytes for a frame. `snr_db` is that of isotropic radiation."""
    sizes = {"frame.num_antennas": antennas, "frame.num_users": users, "fading": {}}
    scenario = load_scenario(
        "examples/scenarios/n310_4x2.toml", {**sizes, **_METHODS[method], "radio.burst_period_s": _PACES[pace][0]}
    )
    config, link = scenario.frame, scenario.link
    period, noise_w = (
        round(scenario.radio.burst_period_s * config.sample_rate_hz),
        config.tx_power_w / config.num_carriers,
    )
    fading = Fading((1,) * users, path_loss_db=0, doppler_hz=doppler_hz)
    radios = Impairments(frequency_offset_carriers=0.3, clock_offset_ppm=2)
    air = Downlink(config, fading, radios, noise_w / 10 ** (snr_db / 10), seed)
    frames = LinkFrames(config, link, scenario.solver, ConvolutionalCode)
    station = frames.station
    ends = [(Receiver(config, user), Terminal(config, user, link, ConvolutionalCode)) for user in range(users)]
    pending: deque[list[ChannelReport]] = deque([[]] * _PACES[pace][1])
    totals, ready = [], list[np.ndarray]()
    for frame in range(_FRAMES):
        station.hear(pending.popleft(), frame)
        ready = ready or list(frames.next_streams(DesignGoal(60, 1.0), frame).swapaxes(0, 1))
        air.send(frame * period, ready.pop(0) * config.radiated_scale)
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


def _line(antennas: int, users: int, snr_db: float, doppler_hz: float, method: str, pace: str) -> str:
    delivery, size = np.mean(
        [measure(antennas, users, snr_db, doppler_hz, method, pace, seed) for seed in range(_SEEDS)], 0
    )
    return f"{method} {delivery:.1%}, {size:.0f} bytes"


def run(cases: Cases) -> Iterator[str]:
    for antennas, users in ((4, 1), (6, 2)):
        yield f"{antennas} x {users} at 35 dB, fast, still: {_line(antennas, users, 35, 0, 'ours', 'fast')}"
    for pace, shifts_hz in (("slow", (0, 1, 2, 4)), ("fast", (0, 1, 2, 4, 8, 12))):
        for doppler_hz in shifts_hz:
            results = "; ".join(_line(4, 2, 28, doppler_hz, method, pace) for method in _METHODS)
            yield f"4 x 2 at 28 dB, {pace}, {doppler_hz} Hz: {results}"
    for doppler_hz in (0, 1):
        yield f"6 x 4 at 28 dB, slow, {doppler_hz} Hz: {_line(6, 4, 28, doppler_hz, 'ours', 'slow')}"
