"""The trains that a base station sends: frames for nobody, which sound the channel, and then each method's packets."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import Designs, design_frames
from gr_slpisac.design.totals import Totals
from gr_slpisac.files.json_text import strict_json
from gr_slpisac.link import ChannelReport
from gr_slpisac.link.phy.convolutional import ViterbiCode
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.trains import Sent, padded
from gr_slpisac.waveform import FrameConfig, assemble_frames

SOUNDING = "sounding"
DATA = "data"
# Over so many periods a walker's echo averages out of the users' channels, and out of the room.
SOUNDING_BURSTS = 24
# Just under full scale, so that rounding cannot pass it.
_LARGEST_PART = 0.999


class _Transmitter:
    """One method's base station. It holds the CSI that it was given, since no report comes during a train."""

    def __init__(self, plan: Plan, method: str, calibration: Calibration | None, reports: list[ChannelReport]) -> None:
        scenario = plan.scenario
        self._config = scenario.frame
        # The users' channels are scaled to a noise power of 1.
        self._goal = dataclasses.replace(scenario.design_goal, noise_power_w=1.0)
        self._tx_response = calibration.tx.response(self._config.num_carriers) if calibration else None
        # No report comes during a train, so there is nothing to be late for.
        link = dataclasses.replace(scenario.link, precode_late=False)
        self._frames = LinkFrames(self._config, link, plan.solver_of(method), ViterbiCode)
        self._frames.station.hear(reports, SOUNDING_BURSTS)
        self._totals = Totals()
        self._backed_off = 0

    def frame(self, index: int, number: int) -> Array:
        """(antennas, frame_length): this method's frame of this index, which is the experiment's of this number."""
        # Each is planned as the frame that follows the sounding, so that the channel is held and not extrapolated.
        planned = self._frames.plan(self._goal.at_frame(index), SOUNDING_BURSTS, 1, self._tx_response)
        designs = self._within_full_scale(design_frames(planned.problem, planned.options))
        designs = self._frames.finish(planned, designs)
        self._totals.add(designs.reports)
        return assemble_frames(self._config, designs.samples / self._config.radiated_scale, number)[:, 0]

    def _within_full_scale(self, designs: Designs) -> Designs:
        """A frame that would clip is backed off as a whole, and the choice of rates learns what that costs."""
        largest = _largest_part(self._config, designs.samples)
        if largest <= _LARGEST_PART:
            return designs
        self._backed_off += 1
        scale = _LARGEST_PART / largest
        (report,) = designs.reports
        user_snr_db = tuple(snr_db + 20 * math.log10(scale) for snr_db in report.user_snr_db)
        return Designs(designs.samples * scale, [dataclasses.replace(report, user_snr_db=user_snr_db)])

    def notes(self) -> dict[str, Any]:
        """What only the transmitter knows."""
        return {
            "packets_sent_by_user": [framer.sent for framer in self._frames.station.framers],
            "frames_backed_off": self._backed_off,
            "design": json.loads(strict_json(self._totals.summary())),
        }


def _largest_part(config: FrameConfig, samples: Array) -> float:
    """Of I and Q, which a DAC clips apart, where 1 is full scale."""
    return float(max(np.abs(samples.real).max(), np.abs(samples.imag).max())) / config.radiated_scale


def sounding(plan: Plan, calibration: Calibration | None) -> Sent:
    """Its training symbols are the same for every method, so all are given the same CSI."""
    # Nobody is served, so a user's own method is never asked.
    transmitter = _Transmitter(plan, plan.methods[0], calibration, reports=[])
    frames = np.array([transmitter.frame(index, index) for index in range(SOUNDING_BURSTS)])
    pad_samples = plan.scenario.radio.pad_samples
    purpose = "Frames that sound the users' channels. From now on, the users' antennas must stay where they are."
    return Sent(SOUNDING, purpose, padded(frames, pad_samples), pad_samples, plan.period_samples)


def data(plan: Plan, calibration: Calibration | None, reports: list[ChannelReport]) -> Sent:
    """The methods take turns, burst by burst."""
    config = plan.scenario.frame
    pad_samples = plan.scenario.radio.pad_samples
    transmitters = [_Transmitter(plan, method, calibration, reports) for method in plan.methods]
    shape = (plan.bursts * len(transmitters), config.num_antennas, config.frame_length + 2 * pad_samples)
    bursts = np.zeros(shape, np.complex64)
    for slot, burst in enumerate(bursts):
        index, turn = divmod(slot, len(transmitters))
        burst[:, pad_samples:][:, : config.frame_length] = transmitters[turn].frame(index, SOUNDING_BURSTS + slot)
    purpose = f"The experiment itself: {', '.join(plan.methods)}, in turns. Let the targets move."
    notes = {"methods": [transmitter.notes() for transmitter in transmitters]}
    return Sent(DATA, purpose, bursts, pad_samples, plan.slot_samples, notes)
