"""What one user hears of a link, worked out ahead so that it can be played on the wall clock."""

import dataclasses

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.link import ChannelReport, Receiver, Station, Terminal
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.scenario.link_frames import LinkFrames

# The link's rates settle within the opening. The loop is twice as long as the history that a user acknowledges.
_OPENING_FRAMES = 32
_LOOP_FRAMES = 64
_FRAMES = _OPENING_FRAMES + _LOOP_FRAMES
# 128 MB.
_LARGEST_SAMPLES = 1 << 24
# As in the shipped scenarios.
_TEST_PACKET_BYTES = 100


def prepared_air(scenario: Scenario, user: int) -> tuple[Array, Array]:
    """A user's samples while the link settles, and then those that may be played over and over.

    The whole emulated radio sends them, but the channel stands still. Long silences between bursts are shortened.
    """
    config = scenario.frame
    link = dataclasses.replace(scenario.link, test_packet_bytes=scenario.link.test_packet_bytes or _TEST_PACKET_BYTES)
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

    pieces: list[Array] = []
    reports: list[ChannelReport] = []
    for frame in range(_FRAMES):
        if isinstance(frames.station, Station):
            # Within one session a user would take the loop's packets for repeats, so each half has its own.
            for queue in frames.station.framers:
                queue.session = 2 * (frame - _OPENING_FRAMES) // _LOOP_FRAMES % 2
        frames.station.hear(reports, frame)
        device.transmit(frame * period, frames.next_streams(goal.at_frame(frame), frame, 1)[:, 0])
        pieces.append(device.downlink.read(user, (frame + 1) * period))
        reports = [each for each in others.reports(frame, 0) if each.user != user]
        for found in receiver.push(pieces[-1]):
            _, report = terminal.receive(found)
            reports.append(report)
    return np.concatenate(pieces[:_OPENING_FRAMES]), np.concatenate(pieces[_OPENING_FRAMES:])
