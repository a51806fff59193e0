"""The emulated radio's hardware and surroundings: its clock, its chains, the room and the users' air."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.radio.emulator.chains import EmulatedChains
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Downlink, EchoSimulator, Scene, Target, TransmitChains
from gr_slpisac.sim.hardware import PhaseNoise
from gr_slpisac.sim.impairments import quantise
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.scene import rcs_for_snr_db
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp, filter_burst

# Whatever time it is told, the clock reads this much more, so that no code can get by on float seconds.
EPOCH_S = 1_800_000_000
BITS = 16
LARGEST_READ = 1 << 14
_LARGEST_TICK_S, _LARGEST_BACKLOG_S = 0.002, 0.004
# The nominal receive gain puts the noise here, relative to full scale. A named model's converter adds the second.
_NOISE_AT_ADC, _CONVERTER_NOISE = 1e-7, 2e-8
# A UBX holds its radio's command queue this long after a timed tune, while its synthesiser locks.
_TUNE_HOLDS_QUEUE_S = 400e-6
_REFERENCE_SNR_DB = 30.0
# How long the chains drift while somebody carries the reflector.
_CARRYING_S = 5.0


class EmulatedDevice:
    """All times are in samples.

    The clock follows real time, but by at most 2 ms between two looks at it, and it waits for the receiver
    and for the emulator's own work.
    So a slow or busy machine sees the same events as a fast one, only later.
    """

    clock_waits = True

    def __init__(self, scenario: Scenario, power_up: int = 0) -> None:
        self.scenario, self.config = scenario, scenario.frame
        _check_channels(scenario)
        config, hardware, seed = self.config, scenario.hardware, scenario.seed
        self.lock = threading.Condition()
        self.rate = config.sample_rate_hz
        self.now = round(EPOCH_S * self.rate)
        self.rx_position: int | None = None
        # Set while a burst's echoes are worked out, which takes a real room no time.
        self.is_working = False
        # Whether anything else that keeps up with a real radio is behind.
        self.waits_for: Callable[[], bool] = lambda: False
        self._looked_s = time.monotonic()
        self._origin: int | None = None
        self._idle_s = 0.0
        self._queues_free_at: dict[int, int] = {}
        self._echoes = Timeline()
        self._rng, self._underflow_rng = generator(seed, "emulated radio"), generator(seed, "underflows")
        self._noise = complex_noise(self._rng, (config.num_rx_antennas, 16 * LARGEST_READ), _NOISE_AT_ADC)
        self._room = self._usual_room = self._simulator(scenario.targets, scenario.scene)
        self.downlink = Downlink(config, scenario.fading, scenario.impairments, scenario.goal.noise_power_w, seed)
        self.downlink.images = hardware.spurs("iq_image_dbc", config.num_users, seed, "user")[:, 0]
        self.sides = {side: EmulatedChains(scenario, side, power_up) for side in ("tx", "rx")}
        self._carrier = hardware.spurs("carrier_leakage_dbc", config.num_antennas, seed, "tx") * config.dac_amplitude
        self._carrier_heard = np.zeros((config.num_rx_antennas, 1), np.complex64)
        self._phase_noise = PhaseNoise(hardware, self.rate, seed)
        # The newest whole burst as it left the antennas.
        self.radiated: Array | None = None

    @property
    def chains(self) -> dict[str, Chains]:
        """Each side's, as the last tune left them."""
        return {name: side.chains for name, side in self.sides.items()}

    def _simulator(self, targets: tuple[Target, ...], scene: Scene) -> EchoSimulator:
        return EchoSimulator(self.config, targets, scene, self.scenario.seed, band_limited=True)

    def stage_reference(self, is_there: bool | None) -> bool:
        """Put the calibration's reflector or cable in place, take it away, or with None leave the room as usual.

        Returns whether the reflector is one of the scenario's own targets, and so stays.
        """
        scenario, (range_m, angle_deg) = self.scenario, self.scenario.calibration.place
        scene = dataclasses.replace(scenario.scene, noise_power_w=scenario.scene.noise_power_w or 1e-30)
        own = [each for each in scenario.targets if each == Target(range_m, 0, angle_deg, each.rcs_dbsm)]
        others = [each for each in scenario.targets if each not in own]
        if scenario.calibration.cable_length_m is not None:
            scene, own, others = Scene(scene.noise_power_w), [], []
        rcs_dbsm = scenario.calibration.rcs_dbsm
        if rcs_dbsm is None or scenario.calibration.cable_length_m is not None:
            power_w = self.config.tx_power_w * self.sides["tx"].amplitude ** 2
            rcs_dbsm = min(max(rcs_for_snr_db(self.config, scene, range_m, power_w, _REFERENCE_SNR_DB), -200), 200)
        reference = (own or [Target(range_m, 0, angle_deg, rcs_dbsm)]) if is_there else []
        self._room = self._usual_room if is_there is None else self._simulator((*others, *reference), scene)
        self._idle_s += _CARRYING_S
        return bool(own)

    def look_at_clock(self) -> int:
        with self.lock:
            elapsed_s, self._looked_s = time.monotonic() - self._looked_s, time.monotonic()
            has_backlog = self.rx_position is not None and self.now - self.rx_position >= _LARGEST_BACKLOG_S * self.rate
            if not (has_backlog or self.is_working or self.waits_for()):
                self.now += math.ceil(min(elapsed_s, _LARGEST_TICK_S) * self.rate)
                self.lock.notify_all()
            return self.now

    def set_time(self, samples: int) -> None:
        with self.lock:
            self.now = samples + round(EPOCH_S * self.rate)
            self._queues_free_at.clear()

    def run_command(self, channel: int, command_time: int | None) -> bool:
        """Whether a tune runs at its time. A channel's transmitter and receiver share one queue, which keeps order."""
        free_at = max(self._queues_free_at.get(channel, 0), self.now)
        self._queues_free_at[channel] = max(free_at, command_time or 0) + round(_TUNE_HOLDS_QUEUE_S * self.rate)
        return command_time is not None and command_time > free_at

    def start_receiving(self) -> int:
        """Several channels start 0.1 s later, at no particular sample."""
        with self.lock:
            start = (
                self.now + round(0.1 * self.rate) * (self.config.num_rx_antennas > 1) + int(self._rng.integers(10_000))
            )
            self.rx_position, self._echoes = start, Timeline(start)
            return start

    def stop_receiving(self) -> None:
        self.rx_position = None

    def since_first_burst(self, time_samples: int) -> int | None:
        return None if self._origin is None else time_samples - self._origin

    def draw_underflow(self, length: int) -> int | None:
        """Where the host fails a burst of this length, if it does."""
        happens, place = self._underflow_rng.random(2)
        return int(place * length) if happens < self.scenario.hardware.underflow_probability else None

    def listen_for(self, time_samples: int, length: int) -> None:
        """A burst was due then, so the receiver's samples matter. Here they always do."""

    def work_out_echoes(self) -> None:
        """Finish what `transmit` left for later. Here that is nothing."""

    def transmit(self, time_samples: int, burst: Array, number: int = 0) -> None:
        """Send (antennas, samples) at this time. `number` counts the run's bursts from 0."""
        config, impairments, sending = self.config, self.scenario.impairments, self.sides["tx"]
        origin = time_samples if self._origin is None else self._origin
        time_s = (time_samples - origin) / self.rate
        # The digital oscillator begins each burst at the same phase, while the receiver's runs on.
        turns = sending.drift(time_s + self._idle_s) * np.exp(-2j * np.pi * sending.digital_hz * time_s)[:, None]
        scale = config.radiated_scale * sending.amplitude
        chains = TransmitChains(
            sending.chains, config.dac_amplitude, impairments.saturation_db, impairments.bits or BITS
        )
        radiated = chains.radiate(burst + sending.images * burst.conj()) * (scale * turns).astype(np.complex64)
        start = time_samples - origin - DELAY_MARGIN
        carrier = (self._carrier * scale)[:, 0] * sending.chains.gains
        echoes = [] if self.rx_position is None else self._room.echoes(radiated[:, None], np.array([start]))
        heard = [self._hear(*each, time_s) for each in _joined(echoes)]
        with self.lock:
            self._origin = origin
            self.radiated = self._room.tx_mixing @ radiated[:, DELAY_MARGIN:-DELAY_MARGIN]
            for arrival, echo in heard if self.rx_position is not None else ():
                self._echoes.add(origin + arrival, echo)
            self._carrier_heard[:, 0] = self._room.static_gains @ carrier * self._rx_gains
            self.downlink.carrier = carrier
            self.downlink.send(start, radiated)

    @property
    def _to_adc(self) -> float:
        return self.sides["rx"].amplitude * math.sqrt(_NOISE_AT_ADC / (self.scenario.scene.noise_power_w or 1e-30))

    @property
    def _rx_gains(self) -> Array:
        return self.sides["rx"].chains.gains * self._to_adc

    @property
    def _noise_gain(self) -> float:
        return self.sides["rx"].amplitude ** 2 + bool(self.scenario.radio.model) * _CONVERTER_NOISE / _NOISE_AT_ADC

    def _hear(self, arrival: int, echo: Array, time_s: float) -> tuple[int, Array]:
        hearing = self.sides["rx"]
        whole, fraction = divmod(self.scenario.radio.emulated_loop_delay_samples, 1)
        heard = filter_burst(echo, lambda size: hearing.chains.shape(size) * delay_ramp(size, fraction + DELAY_MARGIN))
        offset_hz = self.sides["tx"].frequencies_hz[0] - hearing.frequencies_hz[0]
        phase_rad = self._phase_noise.burst_rad(time_s + self._idle_s, heard.shape[1])
        phase_rad += 2 * np.pi * offset_hz * (arrival + np.arange(heard.shape[1])) / self.rate
        heard *= np.exp(1j * phase_rad).astype(np.complex64)
        heard *= (self._rx_gains[:, None] * hearing.drift(time_s + self._idle_s)).astype(np.complex64)
        return arrival + int(whole) - DELAY_MARGIN, heard + hearing.images * heard.conj()

    def noise(self, count: int) -> Array:
        """(rx antennas, count): what the receiver hears between bursts."""
        # Nearly all samples fall there, so the noise is cut from a store, at a random place.
        first = self._rng.integers(self._noise.shape[1] - count)
        samples = self._noise[:, first : first + count] * np.float32(math.sqrt(self._noise_gain))
        return np.add(samples, self._carrier_heard, out=samples)

    def receive(self, count: int) -> Array:
        noise = self.noise(count)
        with self.lock:
            samples = self._echoes.read_onto(noise)
            self.rx_position = self._echoes.position
        return quantise(samples, self.scenario.impairments.bits or BITS)

    def lose_samples(self, count: int) -> None:
        with self.lock:
            self._echoes.skip(count)
            self.rx_position = self._echoes.position


def _joined(echoes: list[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """Echoes that overlap, added up, so that the receiver's chains act once."""
    joined: list[tuple[int, Array]] = []
    for start, echo in sorted(echoes, key=lambda each: each[0]):
        if not joined or start > joined[-1][0] + joined[-1][1].shape[1]:
            joined.append((start, echo.astype(np.complex64)))
            continue
        first, total = joined[-1]
        if (lacking := start - first + echo.shape[1] - total.shape[1]) > 0:
            total = np.concatenate([total, np.zeros((len(total), lacking), total.dtype)], axis=1)
        total[:, start - first : start - first + echo.shape[1]] += echo
        joined[-1] = (first, total)
    return joined


def _check_channels(scenario: Scenario) -> None:
    config, radio, limits = scenario.frame, scenario.radio, scenario.radio.limits
    channels = (radio.channels("tx", config.num_antennas), radio.channels("rx", config.num_rx_antennas))
    if radio.emulated_boards > limits.most_boards:
        raise InputError(f"a {radio.model} cannot be combined with another, so emulated_boards must be 1")
    if (highest := max(map(max, channels))) >= (count := limits.channels_per_board * radio.emulated_boards):
        raise InputError(
            f"channel {highest} is used, and {radio.emulated_boards} x {radio.model} has channels 0 to {count - 1}"
        )
    if radio.model == "b210" and len(channels[0]) != len(channels[1]):
        raise InputError("a B210 needs as many receive channels as transmit channels")
