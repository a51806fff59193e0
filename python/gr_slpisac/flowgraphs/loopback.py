"""The simulated flowgraphs that `slpisac loopback` runs."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gr_slpisac.blocks.core.runtime import gr, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.blocks.radar.estimation import TargetEstimator
from gr_slpisac.blocks.radar.range_doppler import PeakDetector, RangeDoppler
from gr_slpisac.blocks.radar.recording import FrameRecorder
from gr_slpisac.blocks.receive.slicer import PskSlicer
from gr_slpisac.blocks.sim.channels import ImpairedChannel, MultiUserChannel, RadarScene
from gr_slpisac.blocks.sim.fading_source import FadingSource
from gr_slpisac.blocks.transmit.link_transmitter import LinkTransmitter
from gr_slpisac.blocks.transmit.precoder import SlpPrecoder
from gr_slpisac.blocks.transmit.sources import SymbolSource
from gr_slpisac.calibration import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.user import CheckedUser, users_summary
from gr_slpisac.link.error_count import SymbolErrorCounter
from gr_slpisac.link.settings import USUAL_TEST_PACKET_BYTES
from gr_slpisac.radar import Detection
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Impairments
from gr_slpisac.waveform import Constellation

# A detection counts if it comes in this share of the frames that look its way.
_PERSISTENCE = 0.5


def scenario_precoder(scenario: Scenario, channel_input: str = "stream") -> SlpPrecoder:
    return SlpPrecoder(
        scenario.frame, channel_input=channel_input, **vars(scenario.design_goal), **vars(scenario.solver)
    )


def scenario_transmitter(scenario: Scenario, frames: int, calibration: Calibration | None = None) -> LinkTransmitter:
    targets = {name: value for name, value in vars(scenario.design_goal).items() if name != "noise_power_w"}
    return LinkTransmitter(
        scenario.frame, scenario.link, options=scenario.solver, calibration=calibration, frames=frames, **targets
    )


@contextmanager
def private_link(scenario: Scenario) -> Iterator[Scenario]:
    """The scenario for a run with all users in this process: test packets, on sockets that no other has."""
    with tempfile.TemporaryDirectory(prefix="slpisac-") as folder:
        length = scenario.link.test_packet_bytes or USUAL_TEST_PACKET_BYTES
        link = dataclasses.replace(scenario.link, endpoint=f"ipc://{folder}/feedback", test_packet_bytes=length)
        radio = dataclasses.replace(scenario.radio, emulated_air=f"ipc://{folder}/air")
        yield dataclasses.replace(scenario, link=link, radio=radio)


class Loopback(gr.top_block):
    """A precoder, its users and its radar. The frame's layout decides between the two kinds of users.

    With the bare layout the precoder is given the true channel. With the link layout, users find the frames
    themselves, and the precoder knows only what they report.
    """

    def __init__(self, scenario: Scenario, record: str = "") -> None:
        gr.top_block.__init__(self, "loopback")
        self.scenario = scenario
        config = scenario.frame
        radar = scenario.radar
        self.precoder = self._add_link() if config.layout == "link" else self._add_ideal_users()
        antennas = ports(self.precoder, config.num_antennas)
        scene = RadarScene(config, scenario.targets, scenario.scene, scenario.seed)
        echoes = ports(scene, config.num_rx_antennas)
        feed(self, antennas, scene)
        # A map and a detector for each look.
        self.looks: list[tuple[RangeDoppler, PeakDetector]] = []
        for port, _ in enumerate(scenario.goal.looks_deg, config.num_antennas):
            range_doppler = RangeDoppler(config, radar.filter, radar.window, cancel_dopplers=radar.cancel_dopplers)
            detector = PeakDetector(config, radar.false_alarm_probability, radar.cfar, radar.window)
            self.looks.append((range_doppler, detector))
            sent = antennas if radar.cancel_dopplers else []
            feed(self, [(self.precoder, port), *echoes, *sent], range_doppler)
            self.connect(range_doppler, detector)
        self.range_doppler, self.detector = self.looks[0]
        # One frame cannot tell a walker from the room.
        self.estimator = None
        if radar.remove_clutter and radar.integrate_frames > 1:
            self.estimator = TargetEstimator(config, dataclasses.replace(radar, max_load=1.0))
            feed(self, antennas + echoes, self.estimator)
        if record:
            feed(self, antennas + echoes, FrameRecorder(config, record, look_angle_deg=scenario.goal.looks_deg[0]))

    def _add_ideal_users(self) -> Any:
        scenario = self.scenario
        config = scenario.frame
        if scenario.impairments != Impairments():
            raise InputError('impairments need users who synchronise: set layout = "link" in [frame]')
        symbols = ports(SymbolSource(config, scenario.frames, scenario.seed), config.num_users)
        fading_source = FadingSource(config, scenario.fading, scenario.seed)
        self._fading = fading_source.channel
        fading = (fading_source, 0)
        precoder = scenario_precoder(scenario)
        channel = MultiUserChannel(config, scenario.goal.noise_power_w, scenario.seed)
        self.slicer = PskSlicer(config)
        feed(self, [*symbols, fading], precoder)
        feed(self, [*ports(precoder, config.num_antennas), fading], channel)
        feed(self, ports(channel, config.num_users) + symbols, self.slicer)
        feed(self, ports(self.slicer, config.num_users), stock.null_sink(gr.sizeof_short))
        return precoder

    def _add_link(self) -> Any:
        scenario = self.scenario
        config = scenario.frame
        transmitter = scenario_transmitter(scenario, scenario.frames)
        transmitter.use_fixed_session()
        self.channel = ImpairedChannel(
            config, scenario.fading, scenario.impairments, scenario.goal.noise_power_w, scenario.seed
        )
        self._fading = self.channel.downlink.channel
        feed(self, ports(transmitter, config.num_antennas), self.channel)
        self.users = [
            CheckedUser(self, self.user_stream(user), config, user, scenario.link) for user in range(config.num_users)
        ]
        self._error_counter = SymbolErrorCounter(config)
        transmitter.plan_observer = self._error_counter.planned
        for user, each in enumerate(self.users):
            each.receiver.observer = functools.partial(self._error_counter.received, user)
        return transmitter

    def user_stream(self, user: int) -> Any:
        """What a link's user hears."""
        return (self.channel, user)

    def constellations(self) -> list[Any]:
        """Each user's points in the newest frame."""
        if self.scenario.frame.layout == "bare":
            return list(self.slicer.latest_points)
        frames = [user.receiver.latest_own for user in self.users]
        return [frame.symbols.ravel() if frame else np.zeros(0) for frame in frames]

    def modulations(self) -> tuple[Constellation, ...]:
        """Each user's in the newest frame that it was served in."""
        modulations = list(self.scenario.frame.constellations)
        if self.scenario.frame.layout == "link":
            for index, user in enumerate(self.users):
                frame = user.receiver.latest_own
                if frame and frame.scheme:
                    modulations[index] = frame.scheme.constellation
        return tuple(modulations)

    def detections(self, look: int = 0) -> list[Detection]:
        """What one look found in at least half the frames; in a scan, half of those of one angle."""
        _, detector = self.looks[look]
        scan_deg = self.scenario.goal.scan_deg
        is_scanning = scan_deg and look == len(self.looks) - 1
        return detector.persistent(_PERSISTENCE / len(scan_deg) if is_scanning else _PERSISTENCE)

    def summary(self) -> dict[str, Any]:
        by_look = [[vars(each) for each in self.detections(look)] for look in range(len(self.looks))]
        result = {**self.precoder.totals.summary(), "detections": by_look[0], "detections_by_look": by_look}
        if self.estimator:
            latest = self.estimator.latest
            result["moving_targets"] = [vars(each) for each in latest.detections] if latest else []
            result |= self.estimator.bursts.fields()
        if self._fading.measured:
            result["channel_misfit_db"] = self._fading.measured.misfit_db
        if self.scenario.frame.layout == "bare":
            return {
                **result,
                "symbol_error_rate": self.slicer.symbol_error_rate,
                "symbol_errors": self.slicer.errors.tolist(),
            }
        return {
            **result,
            "symbol_error_rate": self._error_counter.symbol_error_rate,
            **self.precoder.summary(),
            **users_summary(self.users),
        }
