"""The radar in random rooms, through the emulated radio's flaws and a real calibration."""

import bisect
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.fit import estimate_calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples
from gr_slpisac.calibration.steps import mean_halves
from gr_slpisac.design import Problem, design_frames
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.radar import Detection, Integrator, estimate_frame
from gr_slpisac.radio.correction import Correction
from gr_slpisac.scenario import Scenario, load_scenario
from gr_slpisac.sim import ChannelProcess, Target
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.waveform import FrameConfig, assemble_frames, draw_symbols
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst

_ROOMS = 100
_INTERVALS = 1
# Few probes save time, but only enough of them outvote the bad ones.
_PROBES = 4
_PROBES_AMONG_BAD = 16
# A walker is clear if nobody is within this, and its range changes faster than that.
_APART_M = 1.5
_SLOWEST_MPS = 0.3
# From the outermost walker, or the radar, to each wall.
_TO_WALL_M = (1.0, 4.0)
_SCENARIOS = ("n310_4x2", "x310_6x4", "b210_2x1")
# A detection counts for a walker within this of its torso.
_GATE = np.array([3.0, 0.3, 8.0])


class Bench:
    """The emulated device without a flowgraph or a clock, so that a room takes seconds."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._device = scenario, EmulatedDevice(scenario)
        self.period = round(scenario.radio.burst_period_s * scenario.frame.sample_rate_hz)
        for name, side in self._device.sides.items():
            side.gain_db = getattr(scenario.radio, f"{name}_gain_db")
        self._first = self._time = self._device.start_receiving() + self.period

    @property
    def time_s(self) -> float:
        """Of the next burst."""
        return (self._time - self._first) / self.scenario.frame.sample_rate_hz

    def echo(self, frame: Array, delay: int, length: int) -> Array:
        """Send one burst, and give `length` samples from `delay` after its start."""
        device = self._device
        device.transmit(self._time, frame.astype(np.complex64))
        device.lose_samples(self._time + delay - (device.rx_position or 0))
        for user in range(device.config.num_users):
            device.downlink.skip(user, self._time - self._first + self.period)
        self._time += self.period
        return device.receive(length)

    def calibrate(self) -> Calibration:
        """People wait outside meanwhile."""
        scenario, device, config = self.scenario, self._device, probe_config(self.scenario.frame)
        probe, means = assemble_frames(config, probe_samples(config)[None])[:, 0] * config.dac_amplitude, []
        device.scenario = dataclasses.replace(scenario, targets=())
        count = _PROBES_AMONG_BAD if scenario.hardware.interference_probability else _PROBES
        for is_there in (False, True, True, False):
            device.stage_reference(is_there)
            echoes = np.array([self.echo(probe, 0, len(probe[0]) + SEARCH_SAMPLES) for _ in range(count)])
            means.append(mean_halves(np.arange(count), echoes).mean(axis=0))
        device.stage_reference(None)
        return estimate_calibration(
            scenario.frame,
            scenario.radio,
            scenario.calibration,
            probe,
            np.array(means[1:3]),
            rooms=np.array(means[::3]),
        )

    def intervals(self, count: int) -> Iterator[tuple[float, list[Detection]]]:
        """The time and the detections of each interval, with frames that serve the scenario's users."""
        scenario, config, calibration = self.scenario, self.scenario.frame, self.calibrate()
        correction, began_s = Correction(config, calibration), self.time_s
        integrator, delay = Integrator(config, scenario.radar, self.period), round(calibration.loop_delay_samples)
        shape = (count * scenario.radar.integrate_frames, config.num_symbols, config.num_carriers, config.num_users)
        symbols = draw_symbols(generator(scenario.seed, "symbols"), config.constellations, shape)
        channel = ChannelProcess(config, scenario.fading, scenario.seed).responses(0, 1) * 0.1
        response = calibration.tx.response(config.num_carriers)
        problem = Problem.for_frames(config, scenario.design_goal, channel, symbols, tx_response=response)
        frames = assemble_frames(config, design_frames(problem, scenario.solver).samples / config.radiated_scale)
        for number, frame in enumerate(frames.swapaxes(0, 1)):
            heard = self.echo(frame, delay - DELAY_MARGIN, config.frame_length + 2 * DELAY_MARGIN)
            (tx,), (rx,), (is_whole,) = correction.apply(frame[None], heard[None], [self.time_s])
            for estimate in integrator.add(tx, rx[:, : config.frame_length], number * self.period) if is_whole else ():
                yield began_s + estimate.time_s, estimate.detections


@dataclass
class Score:
    """A detection that is marked as a reflection finds nobody, and is no ghost."""

    walkers: int = 0
    found: int = 0
    # Those with nobody near, and with a range rate that is not the clutter's.
    clear: int = 0
    found_clear: int = 0
    taken_for_reflections: int = 0
    ghosts: int = 0
    reflections: int = 0
    intervals: int = 0

    def __str__(self) -> str:
        return (
            f"{self.found} of {self.walkers} walkers found ({self.found / self.walkers:.1%}), and {self.found_clear} "
            f"of the {self.clear} clear ones ({self.found_clear / self.clear:.1%}); {self.taken_for_reflections} taken "
            f"for reflections; for each of {self.intervals} intervals, {self.ghosts / self.intervals:.2f} ghosts and "
            f"{self.reflections / self.intervals:.2f} marked reflections"
        )


def random_room(name: str, seed: int) -> Scenario:
    """One to three people, 4 to 11 m away within 55 degrees, at 0.5 to 1.6 m/s either way; leakage of -60 to -40 dB."""
    rng = generator(seed, "room")
    scenario = load_scenario(f"examples/scenarios/{name}.toml")
    walkers = tuple(
        Target(
            rng.uniform(4, 11),
            rng.uniform(0.5, 1.6) * rng.choice([-1, 1]),
            rng.uniform(-55, 55),
            rng.uniform(-5, 2),
            walk_m=99,
        )
        for _ in range(rng.integers(1, 4))
    )
    scene = dataclasses.replace(scenario.scene, leakage_db=rng.uniform(-60, -40))
    return dataclasses.replace(scenario, seed=seed, targets=walkers, scene=scene)


def with_walls(scenario: Scenario) -> Scenario:
    """The same people, who walk in any direction, between two walls that lose 5 to 12 dB."""
    rng = generator(scenario.seed, "walls")
    walkers = []
    for each in scenario.targets:
        velocity_mps = each.velocity_mps * np.exp(2j * np.pi * rng.random())
        walkers.append(dataclasses.replace(each, velocity_mps=velocity_mps.real, across_mps=velocity_mps.imag))
    aside_m = [0, *(each.range_m * np.sin(np.radians(each.angle_deg)) for each in walkers)]
    walls_m = (min(aside_m) - rng.uniform(*_TO_WALL_M), max(aside_m) + rng.uniform(*_TO_WALL_M))
    scene = dataclasses.replace(scenario.scene, walls_m=walls_m, wall_loss_db=rng.uniform(5, 12))
    return dataclasses.replace(scenario, targets=tuple(walkers), scene=scene)


def with_bad_bursts(scenario: Scenario) -> Scenario:
    """A tenth of the bursts are hit by interference of 50 dB, and a twentieth come a sample late."""
    return scenario.changed({"hardware.interference_probability": 0.1, "hardware.slip_probability": 0.05})


def _truth(walker: Target, time_s: float) -> Array:
    """Its range, range rate and angle."""
    velocity_mps = complex(walker.velocity_mps, walker.across_mps)
    place_m = walker.range_m + velocity_mps * time_s
    rate_mps = (velocity_mps * place_m.conjugate()).real / abs(place_m)
    return np.array([abs(place_m), rate_mps, walker.angle_deg + np.angle(place_m, deg=True)])


def _take_match(detections: list[Detection], true: Array) -> bool:
    """Remove the nearest detection within the gate, if there is one."""
    distances = [
        np.abs(([each.range_m, each.velocity_mps, each.angle_deg] - true) / _GATE).max() for each in detections
    ]
    if min(distances, default=2) >= 1:
        return False
    detections.pop(int(np.argmin(distances)))
    return True


def score_room(scenario: Scenario, score: Score, intervals: int = _INTERVALS) -> None:
    for time_s, detections in Bench(scenario).intervals(intervals):
        targets = [each for each in detections if not each.is_multipath]
        reflections = [each for each in detections if each.is_multipath]
        score.reflections += len(reflections)
        truth = [_truth(each, time_s) for each in scenario.targets]
        places = np.array([range_m * np.exp(1j * np.radians(angle_deg)) for range_m, _, angle_deg in truth])
        for true, place in zip(truth, places, strict=True):
            is_alone = np.count_nonzero(np.abs(places - place) < _APART_M) == 1
            is_clear = is_alone and abs(true[1]) > _SLOWEST_MPS
            is_found = _take_match(targets, true)
            score.walkers += 1
            score.found += is_found
            score.clear += is_clear
            score.found_clear += is_found and is_clear
            score.taken_for_reflections += not is_found and _take_match(reflections, true)
        score.ghosts += len(targets)
        score.intervals += 1


def false_alarm_ratio(name: str, seeds: int, probability: float = 1e-4) -> float:
    """Detections in an empty room, over what the setting promises for its cells."""
    score, changes = (
        Score(),
        {"radar.false_alarm_probability": probability, "radar.max_targets": 100, "radar.max_range_m": 0, "targets": []},
    )
    for seed in range(seeds):
        score_room(scenario := load_scenario(f"examples/scenarios/{name}.toml", {**changes, "seed": seed}), score)
    config = scenario.frame
    cells = scenario.radar.integrate_frames * config.num_carriers * (config.num_antennas + config.num_rx_antennas - 1)
    return score.ghosts / (score.intervals * cells * probability)


def weakest_db(bins: float, droop_db: float) -> float:
    """The weakest target, relative to one of 80 dB, that 9 of 10 frames show this many range bins from it."""
    config = FrameConfig(4, 1, 64, 16, 16, num_rx_antennas=4, guard_carriers=(6, 5), dc_null=True)

    def is_found(seed: int, level_db: float) -> bool:
        rng = generator(seed, "weakest")
        spectra = 1j ** rng.integers(4, size=(1, 16, 64, 4)) * config.active[:, None]
        tx = assemble_frames(config, np.fft.ifft(spectra, axis=2, norm="ortho"))[:, 0]
        rx, delays = np.zeros(tx.shape, complex), 2 + rng.random() + np.array([0, bins])
        for delay, own_db, angle_deg in zip(delays, (0, level_db), rng.uniform(-50, 50, 2), strict=True):
            steering = config.tx_array.steering(angle_deg).conj()
            rx += 10 ** ((38 + own_db) / 20) * np.outer(
                steering, delay_burst(steering @ tx, delay)[DELAY_MARGIN:-DELAY_MARGIN]
            )
        rx = np.fft.ifft(np.fft.fft(rx) * 10 ** (-droop_db * (np.fft.fftfreq(rx.shape[1], 1) * 64 / 26) ** 2 / 20))
        found = estimate_frame(config, tx, rx + complex_noise(rng, rx.shape)).detections
        return any(abs(each.range_m / config.range_bin_m - delays[1]) < 0.3 for each in found[1:])

    levels_db = range(-5, -71, -5)
    return -5 * bisect.bisect(levels_db, False, key=lambda level: sum(is_found(seed, level) for seed in range(10)) < 9)


_KINDS: dict[str, Callable[[Scenario], Scenario]] = {
    "open room": lambda scenario: scenario,
    "bad bursts": with_bad_bursts,
    "walls": with_walls,
}


def run(cases: Cases) -> Iterator[str]:
    for name in _SCENARIOS:
        for kind, changed in _KINDS.items():
            score = Score()
            for seed in range(_ROOMS):
                score_room(changed(random_room(name, seed)), score)
            yield f"{name}, {kind}: {score}"
        yield f"{name}, empty: {false_alarm_ratio(name, 8):.2f} times the false alarms of 1e-4 for each cell"
    for droop_db in (0, 0.5, 2):
        levels = ", ".join(f"{weakest_db(bins, droop_db)} dB at {bins}" for bins in (1, 1.5, 2, 3, 4, 6, 10))
        yield f"weakest beside a strong target, with {droop_db} dB of droop: {levels} range bins"
