"""What an experiment is to do: its scenario, the methods that it compares, and when their bursts go out."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gr_slpisac import checks, limits
from gr_slpisac.design import SolverOptions
from gr_slpisac.design.options import ENVELOPES, METHODS
from gr_slpisac.design.own_method import name_of, names_code
from gr_slpisac.errors import InputError
from gr_slpisac.link.settings import USUAL_TEST_PACKET_BYTES
from gr_slpisac.link.versions import check_link_frame
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.trains import shortest_period_samples

DEFAULT_RIVALS = ("zero-forcing",)
# For a scenario whose radar takes each frame alone. It resolves a delivery of 3%.
_DEFAULT_BURSTS = 32
# So many of the smallest test packets fill the largest block.
_QUEUED_PACKETS = 1 << 13
# A train is held in memory, as sent and as heard. This many values take 4 GiB.
_LARGEST_TRAIN_VALUES = 1 << 29
# A report shows the methods side by side.
_MOST_METHODS = 8


@dataclass(frozen=True)
class Plan:
    """Method k of `methods` sends bursts k, k + len(methods) and so on.

    Attributes:
        scenario: As `for_experiment` gives it.
        rivals: The names of the methods that the scenario's own is compared with.
        bursts: How many each method sends.
        calibrates: Whether the experiment begins by calibrating.
    """

    scenario: Scenario
    rivals: tuple[str, ...]
    bursts: int
    calibrates: bool

    def __post_init__(self) -> None:
        config = self.scenario.frame
        checks.whole("the number of rivals", len(self.rivals), 0, _MOST_METHODS - 1)
        checks.store(self, bursts=checks.whole("bursts", self.bursts, 1))
        for name in self.rivals:
            if not names_code(name):
                checks.one_of("a rival", name, (*METHODS, *ENVELOPES))
        solvers = list(map(self.solver_of, self.methods))
        for index, solver in enumerate(solvers):
            if solver in solvers[:index]:
                raise InputError(f"{self.methods[index]} would be compared with itself; name each method once")
        if self.scenario.radar.remove_clutter and min(self.bursts, self.scenario.radar.integrate_frames) < 2:
            raise InputError("remove_clutter needs 2 or more bursts in an interval, to tell moving from static")
        values = self.bursts * len(self.methods) * config.frame_length * max(config.num_antennas, self.channels)
        limits.check_size("the train of bursts", values, _LARGEST_TRAIN_VALUES)
        if self.calibrates:
            # It names what is missing.
            _ = self.scenario.calibration.place

    @property
    def methods(self) -> tuple[str, ...]:
        """The scenario's own first."""
        return (own_name(self.scenario.solver), *self.rivals)

    def solver_of(self, method: str) -> SolverOptions:
        """An envelope's name stands for this project's design under that envelope."""
        solver = self.scenario.solver
        if method not in ENVELOPES:
            return dataclasses.replace(solver, method=method)
        design = solver.method if solver.method.startswith("alm-") else SolverOptions.method
        return dataclasses.replace(solver, method=design, envelope=method)

    @property
    def channels(self) -> int:
        """Those that a radio receives on: the radar's, and one for each user."""
        return self.scenario.frame.num_rx_antennas + self.scenario.frame.num_users

    @property
    def slot_samples(self) -> int:
        """From one burst to the next. Each method keeps the scenario's period, if the bursts of all fit in it."""
        config = self.scenario.frame
        radio = self.scenario.radio
        wanted = round(radio.burst_period_s * config.sample_rate_hz / len(self.methods))
        return max(wanted, shortest_period_samples(config.frame_length, radio.pad_samples))

    @property
    def period_samples(self) -> int:
        """From one burst of a method to its next."""
        return self.slot_samples * len(self.methods)

    @property
    def period_s(self) -> float:
        return self.period_samples / self.scenario.frame.sample_rate_hz


def own_name(solver: SolverOptions) -> str:
    """This project's design goes by its envelope."""
    return solver.envelope if solver.method.startswith("alm-") else solver.method


def make_plan(scenario: Scenario, against: Sequence[Any] | None, bursts: int | None, calibrates: bool) -> Plan:
    """With the defaults for whatever is None. A rival may be a function."""
    scenario = for_experiment(scenario)
    if against is None:
        against = [name for name in DEFAULT_RIVALS if name != scenario.solver.method]
    if isinstance(against, str) or callable(against):
        against = [against]
    rivals = tuple(name_of(each) if callable(each) else each for each in against)
    if bursts is None:
        bursts = scenario.radar.integrate_frames if scenario.radar.integrate_frames > 1 else _DEFAULT_BURSTS
    return Plan(scenario, rivals, bursts, calibrates)


def for_experiment(scenario: Scenario) -> Scenario:
    """With frames that users can find, full of test packets. Nobody answers during a train, so none is sent again."""
    config = scenario.frame
    if config.layout != "link":
        config = dataclasses.replace(config, layout="link")
    check_link_frame(config)
    link = dataclasses.replace(
        scenario.link,
        test_packet_bytes=scenario.link.test_packet_bytes or USUAL_TEST_PACKET_BYTES,
        queue_packets=_QUEUED_PACKETS,
        retransmit=False,
        keys="",
    )
    return dataclasses.replace(scenario, frame=config, link=link)
