"""Timing the whole base station on the wall clock, with the real-time emulated radio."""

import contextlib
import ctypes
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gr_slpisac.blocks import running
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.link.csi.age import AgeLedger, CsiAge
from gr_slpisac.radio import EmulatedRadio, bring_up
from gr_slpisac.radio.emulator.controls import FrontEnd
from gr_slpisac.radio.probing import calibrate
from gr_slpisac.scenario import Scenario

# A period holds if less than this share of its slots is lost.
HOLDS_BELOW = 0.01
# Longer than the lead and the transport together, so that everything must recover.
STALL_S = 0.2
# Users join, caches fill and the radar's search process starts.
_SETTLING_S = 2.5
# A run has recovered once it has lost nothing for the first of these. After the second it has not.
_CALM_S = 0.5
_LONGEST_RECOVERY_S = 5.0
_POLL_S = 0.02
# Timing needs a calibration's work, and not its quality.
_PROBES = 8
# The search ends when it knows the period to this ratio, which is about a busy host's own scatter.
_STEP = 1.2
_MOST_TRIALS = 7
# One failed trial lengthens the period at most so many times.
_LARGEST_LEAP = 5


@dataclass(frozen=True)
class Timing:
    """One run.

    Attributes:
        frame_period_s: From one frame to the next.
        cpu_s: Each part's processor time for a frame.
        skipped: The share of slots for which no frame was ready.
        lost: The share that gave no whole echo: skipped, late, underflowed, or discarded after an overflow.
        recovery_s: From the end of a stall until nothing more is lost; NaN if that was not tried.
        csi_age: Of frames that are precoded late, with stand-in users; None if no burst went out.
    """

    frame_period_s: float
    cpu_s: dict[str, float]
    skipped: float
    lost: float
    recovery_s: float = math.nan
    csi_age: CsiAge | None = None

    @property
    def holds(self) -> bool:
        return self.lost < HOLDS_BELOW


@dataclass(frozen=True)
class _Tally:
    """A base station's counts so far, in bursts."""

    bursts: int
    skipped: int
    lost: int

    @classmethod
    def of(cls, station: BaseStation) -> "_Tally":
        skipped = station.scheduler.skipped_slots
        # A burst that ran dry is often late for its remainder too, and counts once.
        spoilt = station.scheduler.ledger.spoilt_bursts
        return cls(station.scheduler.frames_done, skipped, skipped + spoilt + station.aligner.discarded)


@contextlib.contextmanager
def _station(scenario: Scenario) -> Iterator[tuple[BaseStation, EmulatedRadio]]:
    radio = dataclasses.replace(scenario.radio, emulated_real_time=True, emulated_real_users=0)
    setup = dataclasses.replace(scenario.calibration, bursts=min(scenario.calibration.bursts, _PROBES), max_error_db=0)
    with (
        private_link(dataclasses.replace(scenario, radio=radio, calibration=setup)) as private,
        warnings.catch_warnings(),
    ):
        # A trial that overloads the machine has much to complain of.
        warnings.simplefilter("ignore")
        emulated = EmulatedRadio(private)
        usrp = (emulated.sink, emulated.source)
        bring_up(*usrp, private.frame, private.radio)
        has_reference = setup.range_m or setup.cable_length_m
        yield BaseStation(private, usrp, calibrate(private, usrp) if has_reference else None), emulated


def _cpu_s(station: BaseStation, radio: EmulatedRadio) -> dict[str, float]:
    blocks = (station.transmitter, station.scheduler, station.aligner, station.estimator, station.monitor)
    spent = {block.name(): block.cpu_s for block in blocks if block}
    spent["Stand-in radio"] = radio.sink.cpu_s + radio.source.cpu_s
    spent["Other threads"] = time.process_time() - sum(spent.values())
    return spent | {"Radar search": station.estimator.search_cpu_s}


def time_base_station(scenario: Scenario, seconds: float, stalls: bool = False) -> Timing:
    """Run a scenario's base station for some seconds after it has settled; then, if it `stalls`, hold it up once."""
    with _station(scenario) as (station, radio), running(station) as ended:
        ended.wait(_SETTLING_S)
        before = _Tally.of(station)
        before_s = _cpu_s(station, radio)
        ages = station.transmitter.ages if station.transmitter else AgeLedger()
        ages.clear()
        ended.wait(seconds)
        csi_age = ages.summary()
        after = _Tally.of(station)
        after_s = _cpu_s(station, radio)
        recovery_s = _recovery_s(station) if stalls else math.nan
    bursts = after.bursts - before.bursts
    frames = max(bursts * station.plan.frames, 1)
    cpu_s = {name: max(after_s[name] - before_s[name], 0) / frames for name in after_s}
    period_s = station.plan.frame_period / scenario.frame.sample_rate_hz
    if not bursts:
        return Timing(period_s, cpu_s, 1.0, 1.0, recovery_s)
    skipped = after.skipped - before.skipped
    slots = bursts + skipped
    return Timing(period_s, cpu_s, skipped / slots, min((after.lost - before.lost) / slots, 1.0), recovery_s, csi_age)


def _recovery_s(station: BaseStation) -> float:
    # A call through PyDLL keeps the GIL, so every Python block stands still.
    ctypes.PyDLL(None).usleep(round(1e6 * STALL_S))
    resumed_s = time.monotonic()
    last_loss_s = resumed_s
    lost = _Tally.of(station).lost
    while time.monotonic() - last_loss_s < _CALM_S:
        if time.monotonic() - resumed_s > _LONGEST_RECOVERY_S:
            return math.inf
        time.sleep(_POLL_S)
        lost_before = lost
        lost = _Tally.of(station).lost
        if lost != lost_before:
            last_loss_s = time.monotonic()
    return last_loss_s - resumed_s


def _shortest(trial: Callable[[float], Timing | None], first_s: float) -> float:
    """The shortest frame period that holds, to about a fifth; NaN if none that was tried does."""
    failed_s = 0.0
    held_s = math.inf
    best_s = math.nan
    period_s = first_s
    for _ in range(_MOST_TRIALS):
        timing = trial(period_s)
        if timing and timing.holds:
            held_s = period_s
            best_s = timing.frame_period_s
            period_s = math.sqrt(failed_s * held_s) if failed_s else held_s / _STEP
        else:
            failed_s = period_s
            # The share that was skipped says about how much longer it must be.
            leap = 1 / max(1 - timing.skipped, 1 / _LARGEST_LEAP) if timing else _STEP
            period_s = min(failed_s * max(leap, _STEP), math.sqrt(failed_s * held_s))
        if held_s <= 1.01 * _STEP * failed_s:
            break
    return best_s


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def shortest_period_s(scenario: Scenario, seconds: float, known: Timing) -> float:
    """The shortest burst period at which under 1% of slots are lost, given the scenario's own `known` timing."""
    bursting = scenario.changed({"radio.mode": "burst"})
    least_s = (scenario.frame.frame_length + 2 * scenario.radio.pad_samples) / scenario.frame.sample_rate_hz

    def trial(period_s: float) -> Timing | None:
        if scenario.radio.mode == "burst" and period_s == known.frame_period_s:
            return known
        if _two_digits(period_s) < least_s:
            return None
        return time_base_station(bursting.changed({"radio.burst_period_s": _two_digits(period_s)}), seconds)

    return _shortest(trial, max(known.frame_period_s, least_s * _STEP))


def highest_rate_hz(scenario: Scenario, seconds: float, known: Timing) -> float:
    """The highest sample rate that the radio grants and at which frames can follow each other without a gap."""
    length = scenario.frame.frame_length
    front_end = FrontEnd(1, limits=scenario.radio.limits)
    tried: dict[float, Timing] = {}

    def trial(period_s: float) -> Timing:
        front_end.set_samp_rate(_two_digits(length / period_s))
        rate_hz = front_end.get_samp_rate()
        if rate_hz not in tried:
            changed = scenario.changed({"radio.mode": "continuous", "frame.sample_rate_hz": rate_hz})
            tried[rate_hz] = time_base_station(changed, seconds)
        return tried[rate_hz]

    return length / _shortest(trial, known.cpu_s["Link Transmitter"])
