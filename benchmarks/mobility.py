"""Delivery and goodput against how far the channel moves within a report's age: both envelopes, and zero forcing.

All have the same channels, mean power, prediction, rate adaptation and code. No flowgraph runs, so the age is exact.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal
from gr_slpisac.link import ChannelReport, Receiver, Terminal
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.sim import Downlink, Fading, Impairments


class _Pace(NamedTuple):
    burst_period_s: float
    report_age_frames: int


_FRAMES = 320
# Not counted: the predictor and the outer loop are still learning.
_SETTLING_FRAMES = 120
_SEEDS = 3
_SNR_DB = 28
# What two slow cores reach with users who move and with users who sit, and a machine that holds 3 ms.
_PACES = {"moving": _Pace(0.008, 2), "sitting": _Pace(0.008, 4), "fast": _Pace(0.003, 4)}
_DOPPLER_SHIFTS_HZ = {"sitting": (0, 1), "moving": (4, 8, 12, 19), "fast": (8, 19, 27)}
# A user hears this much around each burst, and the silence between bursts is skipped.
_SAMPLES_BEFORE = 100
_SAMPLES_AFTER = 600
_METHODS: dict[str, dict[str, Any]] = {
    "peak-limited": {"solver.envelope": "peak-limited"},
    "constant modulus": {"solver.envelope": "constant-modulus"},
    "zero forcing": {"solver.method": "zero-forcing", "solver.objective": "margin"},
}


def measure(
    antennas: int, users: int, snr_db: float, doppler_hz: float, method: str, pace: str, seed: int
) -> tuple[float, float]:
    """The share of blocks decoded, and each user's bytes for a frame. `snr_db` is that of isotropic radiation."""
    burst_period_s, report_age_frames = _PACES[pace]
    sizes = {"frame.num_antennas": antennas, "frame.num_users": users, "fading": {}}
    changes = {**sizes, **_METHODS[method], "radio.burst_period_s": burst_period_s}
    scenario = load_scenario("examples/scenarios/n310_4x2.toml", changes)
    config = scenario.frame
    period_samples = round(burst_period_s * config.sample_rate_hz)
    noise_w = config.tx_power_w / config.num_carriers / 10 ** (snr_db / 10)
    fading = Fading((1,) * users, path_loss_db=0, doppler_hz=doppler_hz)
    radios = Impairments(frequency_offset_carriers=0.3, clock_offset_ppm=2)
    air = Downlink(config, fading, radios, noise_w, seed)
    frames = LinkFrames(config, scenario.link, scenario.solver, ConvolutionalCode)
    receivers = [Receiver(config, user) for user in range(users)]
    terminals = [Terminal(config, user, scenario.link, ConvolutionalCode) for user in range(users)]

    def counts() -> np.ndarray:
        sent_blocks = sum(state["blocks_sent"] for state in frames.station.user_states())
        decoded_blocks = sum(terminal.blocks_decoded for terminal in terminals)
        return np.array([sent_blocks, decoded_blocks, sum(terminal.bytes_delivered for terminal in terminals)])

    reports_under_way: deque[list[ChannelReport]] = deque([[]] * report_age_frames)
    designed: deque[np.ndarray] = deque()
    for frame in range(_FRAMES):
        if frame == _SETTLING_FRAMES:
            settled_counts = counts()
        frames.station.hear(reports_under_way.popleft(), frame)
        if not designed:
            designed.extend(frames.next_streams(DesignGoal(60, 1.0), frame).swapaxes(0, 1))
        start = frame * period_samples
        air.send(start, designed.popleft() * config.radiated_scale)
        reports = []
        for user in range(users):
            air.skip(user, start - _SAMPLES_BEFORE)
            heard = air.read(user, start + config.frame_length + _SAMPLES_AFTER)
            for found in receivers[user].push(heard):
                _, report = terminals[user].receive(found)
                reports.append(report)
        reports_under_way.append(reports)
    sent_blocks, decoded_blocks, delivered_bytes = counts() - settled_counts
    return decoded_blocks / max(sent_blocks, 1), delivered_bytes / users / (_FRAMES - _SETTLING_FRAMES)


def _line(antennas: int, users: int, doppler_hz: float, pace: str) -> str:
    figures = []
    for method in _METHODS:
        results = [measure(antennas, users, _SNR_DB, doppler_hz, method, pace, seed) for seed in range(_SEEDS)]
        delivery, bytes_per_frame = np.mean(results, axis=0)
        figures.append(f"{method} {delivery:.1%}, {bytes_per_frame:.0f} bytes")
    return f"{antennas} x {users} at {_SNR_DB} dB, {pace}, {doppler_hz} Hz: {'; '.join(figures)}"


def run(cases: Cases) -> Iterator[str]:
    for pace, shifts_hz in _DOPPLER_SHIFTS_HZ.items():
        for doppler_hz in shifts_hz:
            yield _line(4, 2, doppler_hz, pace)
    for antennas, users in ((2, 1), (6, 4)):
        for doppler_hz in (0, 1):
            yield _line(antennas, users, doppler_hz, "sitting")
