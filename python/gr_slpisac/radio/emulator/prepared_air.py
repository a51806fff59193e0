"""A link's rehearsal for the wall clock: what one user hears of it, and how long that user takes to report."""

import dataclasses
import itertools
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.receive.user_receiver import PAUSE_S
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.link import ChannelReport, Receiver, Terminal
from gr_slpisac.link.settings import USUAL_TEST_PACKET_BYTES
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.scenario.link_frames import LinkFrames

# The link's rates settle within the opening. The loop is as long as the history that a user acknowledges.
_OPENING_FRAMES = 32
_LOOP_FRAMES = 64
_FRAMES = _OPENING_FRAMES + _LOOP_FRAMES
# 128 MB.
_LARGEST_SAMPLES = 1 << 24
# By then a user is served, and has blocks to decode.
_UNTIMED_FRAMES = 7
_TIMED_FRAMES = 7
# A frame has reached its user, and been found, so many samples after its end.
_LONGEST_PATH_SAMPLES = 1024


class _Heard(NamedTuple):
    """A user's samples of one period, and the processor time that it took from the burst to its report."""

    samples: Array
    reporting_s: float


def prepared_air(scenario: Scenario, user: int) -> tuple[Array, Array]:
    """A user's samples while the link settles, and then those that may be played over and over.

    The whole emulated radio sends them, but the channel stands still. Long silences between bursts are shortened.
    """
    pieces = [heard.samples for heard in itertools.islice(_rehearse(scenario, user), _FRAMES)]
    return np.concatenate(pieces[:_OPENING_FRAMES]), np.concatenate(pieces[_OPENING_FRAMES:])


def report_delay_s(scenario: Scenario) -> float:
    """From a frame's end to its report, for a User Receiver with a core of this machine to itself."""
    rehearsal = itertools.islice(_rehearse(scenario, 0), _UNTIMED_FRAMES, _UNTIMED_FRAMES + _TIMED_FRAMES)
    mean_gathering_s = PAUSE_S / 2
    return mean_gathering_s + statistics.median(heard.reporting_s for heard in rehearsal)


def _rehearse(scenario: Scenario, user: int) -> Iterator[_Heard]:
    config = scenario.frame
    packet_bytes = scenario.link.test_packet_bytes or USUAL_TEST_PACKET_BYTES
    link = dataclasses.replace(scenario.link, test_packet_bytes=packet_bytes)
    scenario = dataclasses.replace(scenario, fading=dataclasses.replace(scenario.fading, doppler_hz=0.0, hold_frames=0))
    goal = dataclasses.replace(scenario.design_goal, noise_power_w=1.0)
    longest_period = max(_LARGEST_SAMPLES // _FRAMES, config.frame_length)
    period = min(BurstPlan.of(config, scenario.radio).frame_period, longest_period)

    device = EmulatedDevice(scenario)
    sending = device.sides["tx"]
    sending.gain_db = scenario.radio.tx_gain_db
    frames = LinkFrames(config, link, scenario.solver, ConvolutionalCode)
    others = PreparedReports(scenario, sending.chains.response(config.num_carriers) * sending.amplitude)
    receiver = Receiver(config, user)
    terminal = Terminal(config, user, link, ConvolutionalCode)

    reports: list[ChannelReport] = []
    for frame in itertools.count():
        # Within one session a user would take the loop's packets for repeats, so each half has its own.
        frames.set_session(2 * (frame - _OPENING_FRAMES) // _LOOP_FRAMES % 2)
        frames.station.hear(reports, frame)
        device.transmit(frame * period, frames.next_streams(goal.at_frame(frame), frame, 1)[:, 0])
        samples = device.downlink.read(user, (frame + 1) * period)
        reports = [each for each in others.reports(frame, 0) if each.user != user]
        burst, silence = np.split(samples, [config.frame_length + _LONGEST_PATH_SAMPLES])
        began_s = time.thread_time()
        reports += [terminal.receive(found)[1] for found in receiver.push(burst)]
        reporting_s = time.thread_time() - began_s
        reports += [terminal.receive(found)[1] for found in receiver.push(silence)]
        yield _Heard(samples, reporting_s)
