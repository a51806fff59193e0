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
from gr_slpisac.radio import EmulatedRadio, bring_up
from gr_slpisac.radio.emulator.controls import FrontEnd
from gr_slpisac.radio.probing import calibrate
from gr_slpisac.scenario import Scenario

HOLDS_BELOW, STALL_S = 0.01, 0.2
# Users join, caches fill and the radar's search process starts.
_SETTLING_S = 2.5
_CALM_S, _LONGEST_RECOVERY_S, _POLL_S = 0.5, 5.0, 0.02
_PROBES, _STEP, _MOST_TRIALS = 8, 1.2, 7


@dataclass(frozen=True)
class Timing:
    """One run. `cpu_s` is each part's processor time for a frame, and `lost` the share of slots that gave no echo.

    `recovery_s` is the time from the end of a stall until nothing more is lost; NaN if it was not tried.
    """

    frame_period_s: float
    cpu_s: dict[str, float]
    skipped: float
    lost: float
    recovery_s: float = math.nan

    @property
    def holds(self) -> bool:
        return self.skipped < HOLDS_BELOW


@contextlib.contextmanager
def _station(scenario: Scenario) -> Iterator[tuple[BaseStation, EmulatedRadio]]:
    radio = dataclasses.replace(scenario.radio, emulated_real_time=True)
    setup = dataclasses.replace(scenario.calibration, bursts=min(scenario.calibration.bursts, _PROBES), max_error_db=0)
    with (
        private_link(dataclasses.replace(scenario, radio=radio, calibration=setup)) as private,
        warnings.catch_warnings(),
    ):
        # A trial that overloads the machine has much to complain of.
        warnings.simplefilter("ignore")
        emulated = EmulatedRadio(private)
        bring_up(emulated.sink, emulated.source, private.frame, private.radio)
        usrp, has_reference = (emulated.sink, emulated.source), setup.range_m or setup.cable_length_m
        yield BaseStation(private, usrp, calibrate(private, usrp) if has_reference else None), emulated


def _cpu_s(station: BaseStation, radio: EmulatedRadio) -> dict[str, float]:
    blocks = (station.transmitter, station.scheduler, station.aligner, station.estimator, station.monitor)
    spent = {block.name(): block.cpu_s for block in blocks if block}
    spent["Stand-in radio"] = radio.sink.cpu_s + radio.source.cpu_s
    spent["Other threads"] = time.process_time() - sum(spent.values())
    return spent | {"Radar search": station.estimator.search_cpu_s}


def _losses(station: BaseStation) -> int:
    return station.scheduler.skipped_slots + station.monitor.counts["late"] + station.aligner.discarded


def time_base_station(scenario: Scenario, seconds: float, stalls: bool = False) -> Timing:
    """Run a scenario's base station for some seconds after it has settled; then, if it `stalls`, hold it up once."""
    with _station(scenario) as (station, radio), running(station) as ended:
        scheduler, plan = station.scheduler, station.plan
        ended.wait(_SETTLING_S)
        before_s, before = _cpu_s(station, radio), (scheduler.frames_done, scheduler.skipped_slots, _losses(station))
        ended.wait(seconds)
        after_s, after = _cpu_s(station, radio), (scheduler.frames_done, scheduler.skipped_slots, _losses(station))
        recovery_s = _recovery_s(station) if stalls else math.nan
    bursts, skipped, lost = (late - early for early, late in zip(before, after, strict=True))
    cpu_s = {name: max(after_s[name] - before_s[name], 0) / max(bursts * plan.frames, 1) for name in after_s}
    shares = [count / (bursts + skipped) if bursts else 1.0 for count in (skipped, lost)]
    return Timing(plan.frame_period / scenario.frame.sample_rate_hz, cpu_s, shares[0], shares[1], recovery_s)


def _recovery_s(station: BaseStation) -> float:
    # A call through PyDLL keeps the GIL, so every Python block stands still.
    ctypes.PyDLL(None).usleep(round(1e6 * STALL_S))
    resumed_s = lost_s = time.monotonic()
    losses = _losses(station)
    while (now_s := time.monotonic()) - lost_s < _CALM_S:
        if now_s - resumed_s > _LONGEST_RECOVERY_S:
            return math.inf
        time.sleep(_POLL_S)
        losses, lost_s = _losses(station), lost_s if _losses(station) == losses else time.monotonic()
    return lost_s - resumed_s


def _shortest(trial: Callable[[float], Timing | None], first_s: float) -> float:
    """The shortest frame period that holds, to about a fifth; NaN if none that was tried does."""
    period_s, failed_s, held_s, best_s = first_s, 0.0, math.inf, math.nan
    for _ in range(_MOST_TRIALS):
        if (timing := trial(period_s)) and timing.holds:
            held_s, best_s = period_s, timing.frame_period_s
            period_s = math.sqrt(failed_s * held_s) or held_s / _STEP
        else:
            # The share that was skipped says about how much longer it must be.
            failed_s, longer = period_s, max(_STEP, 1 / max(1 - timing.skipped, 0.2) if timing else 0)
            period_s = min(failed_s * longer, math.sqrt(failed_s * held_s))
        if held_s <= 1.01 * _STEP * failed_s:
            break
    return best_s


def shortest_period_s(scenario: Scenario, seconds: float, known: Timing) -> float:
    """The shortest burst period at which under 1% of slots are skipped, given the scenario's own `known` timing."""
    bursting, rate_hz = scenario.changed({"radio.mode": "burst"}), scenario.frame.sample_rate_hz
    least_s = (scenario.frame.frame_length + 2 * scenario.radio.pad_samples) / rate_hz

    def trial(period_s: float) -> Timing | None:
        if scenario.radio.mode == "burst" and period_s == known.frame_period_s:
            return known
        rounded_s = float(f"{period_s:.2g}")
        fits = rounded_s >= least_s
        return time_base_station(bursting.changed({"radio.burst_period_s": rounded_s}), seconds) if fits else None

    return _shortest(trial, max(known.frame_period_s, least_s * _STEP))


def highest_rate_hz(scenario: Scenario, seconds: float, known: Timing) -> float:
    """The highest sample rate that the radio grants and at which frames can follow each other without a gap."""
    length, front_end = scenario.frame.frame_length, FrontEnd(1, limits=scenario.radio.limits)
    tried: dict[float, Timing] = {}

    def trial(period_s: float) -> Timing:
        front_end.set_samp_rate(float(f"{length / period_s:.2g}"))
        if (rate_hz := front_end.get_samp_rate()) not in tried:
            changed = scenario.changed({"radio.mode": "continuous", "frame.sample_rate_hz": rate_hz})
            tried[rate_hz] = time_base_station(changed, seconds)
        return tried[rate_hz]

    return length / _shortest(trial, known.cpu_s["Link Transmitter"])
