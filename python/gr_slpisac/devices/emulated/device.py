"""The emulated radio's hardware and surroundings: its clock, its chains, the room and the users' air."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.devices.consent import check_b210_channels
from gr_slpisac.devices.emulated.chains import COLD_START_DEG, EmulatedChains
from gr_slpisac.devices.emulated.fitting import phase_error_deg
from gr_slpisac.devices.emulated.mishaps import Mishap, Mishaps
from gr_slpisac.devices.emulated.staging import audible_noise_w, stage_for
from gr_slpisac.errors import InputError
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Downlink, EchoSimulator, Impairments, Scene, Target, TransmitChains
from gr_slpisac.sim.downlink import LATENCY_SAMPLES
from gr_slpisac.sim.hardware import PhaseNoise
from gr_slpisac.sim.impairments import quantise
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst, delay_ramp, filter_burst

# Whatever time it is told, the clock reads this much more, so that no code can get by on float seconds.
EPOCH_S = 1_800_000_000
# UHD's usual format on the wire.
BITS = 16
# The most samples that one call reads, and the store of noise that they are cut from.
LARGEST_READ = 1 << 14
_NOISE_STORE = 16 * LARGEST_READ
# The clock's largest step is half of the least lead, and it waits while the receiver is two such steps behind.
_LARGEST_TICK_S = 0.002
_LARGEST_BACKLOG_S = 2 * _LARGEST_TICK_S
# gr-uhd starts several channels this far ahead. The host adds up to so many samples.
_START_AHEAD_S = 0.1
_START_JITTER_SAMPLES = 10_000
# The nominal receive gain puts the noise here, relative to full scale. A named model's converter adds the second.
_NOISE_AT_ADC = 1e-7
_CONVERTER_NOISE = 2e-8
# A UBX holds its radio's command queue this long after a timed tune, while its synthesiser locks.
_TUNE_HOLDS_QUEUE_S = 400e-6
# How long the chains drift while somebody carries the reflector.
_CARRYING_S = 5.0
# A calibration fits if its phases are within this, rms: about three times the most that one is trusted with.
_FITS_DEG = 2.0
# And if its loop delay is within so many samples.
_FITS_SAMPLES = 0.25


class EmulatedDevice:
    """All times are in samples. It is a `Radio`.

    The clock follows real time, but by at most 2 ms between two looks at it, and it waits for the receiver,
    for a burst that is precoded late, and for the emulator's own work.
    So a slow or busy machine sees the same events as a fast one, only later.

    Attributes:
        now: The device's time.
        rx_position: The time of the receiver's next sample, while it `is_receiving`.
        rx_fraction: How much later than that it is really taken, from 0 to 1.
        is_working: Set while a burst's echoes are worked out, which takes a real room no time.
        newest_burst_time: The time of the newest burst that has reached the sink.
        waits_for: Says whether anything else that keeps up with a real radio is behind.
        radiated: (antennas, samples), the newest whole burst as it left the antennas.
        mishaps: Interference and slips.
    """

    clock_waits = True
    plays_users = False
    carries_reflector = True

    def __init__(self, scenario: Scenario, power_up: int = 0) -> None:
        _check_channels(scenario)
        config = scenario.frame
        hardware = scenario.hardware
        seed = scenario.seed
        self.scenario = scenario
        self.config = config
        self.rate = config.sample_rate_hz

        self.lock = threading.Condition()
        self.now = round(EPOCH_S * self.rate)
        self.is_working = False
        self.newest_burst_time = 0
        self._expected_burst_time: int | None = None
        self.waits_for: Callable[[], bool] = lambda: False
        self._looked_s = time.monotonic()
        self._queues_free_at: dict[int, int] = {}
        # The first burst's time; the newest one's age since then; and how long people took with the reflector.
        self._origin: int | None = None
        self._newest_s = 0.0
        self._idle_s = 0.0
        # When the targets are where the scenario puts them, from the first burst.
        self._targets_start = 0

        self.sides = {side: EmulatedChains(scenario, side, power_up) for side in ("tx", "rx")}
        self._carrier = hardware.spurs("carrier_leakage_dbc", config.num_antennas, seed, "tx") * config.dac_amplitude
        self._phase_noise = PhaseNoise(hardware, self.rate, seed)
        self._underflow_rng = generator(seed, "underflows")
        self.mishaps = Mishaps(hardware, config.rx_array, seed)
        self.radiated: Array | None = None

        self.is_receiving = False
        self.rx_fraction = 0.0
        self._echoes = Timeline()
        self._rng = generator(seed, "emulated radio")
        self._noise = complex_noise(self._rng, (config.num_rx_antennas, _NOISE_STORE), _NOISE_AT_ADC)
        self._carrier_heard = np.zeros((config.num_rx_antennas, 1), np.complex64)

        self._usual_room = self._simulator(scenario.targets, scenario.scene)
        self._room = self._usual_room
        self.downlink = Downlink(config, scenario.fading, _users_impairments(scenario), users_noise_w(scenario), seed)
        self.downlink.images = hardware.spurs("iq_image_dbc", config.num_users, seed, "user")[:, 0]

    @property
    def chains(self) -> dict[str, Chains]:
        """Each side's, as the last tune left them."""
        return {name: side.chains for name, side in self.sides.items()}

    @property
    def rx_position(self) -> int:
        return self._echoes.position

    def _simulator(self, targets: tuple[Target, ...], scene: Scene) -> EchoSimulator:
        return EchoSimulator(self.config, targets, scene, self.scenario.seed, band_limited=True)

    def stage_reference(self, is_there: bool | None, angle_deg: float | None = None) -> bool:
        """Put the calibration's reflector or cable in place, take it away, or with None leave the room as usual.

        `angle_deg` moves the reflector from the scenario's place. Returns whether it is one of the scenario's own
        targets, and so stays.
        """
        stage = stage_for(self.scenario, self.config.tx_power_w * self.sides["tx"].amplitude ** 2, angle_deg)
        if is_there is None:
            self._room = self._usual_room
        else:
            self._room = self._simulator(stage.others + stage.reference if is_there else stage.others, stage.scene)
        self._idle_s += _CARRYING_S
        return stage.reference_stays

    def fits(self, calibration: Calibration) -> bool:
        """Whether a calibration has this radio's phases and loop delay, as nearly as one made on it would."""
        allowed_deg = _FITS_DEG
        is_from_earlier_start = calibration.phase_error_deg is None and not calibration.room
        if self.scenario.radio.model and is_from_earlier_start:
            allowed_deg += COLD_START_DEG
        room = self._usual_room
        tx_deg = phase_error_deg(calibration.tx.gains, self._gains_now("tx"), self.config.tx_array, room.tx_mixing)
        rx_deg = phase_error_deg(calibration.rx.gains, self._gains_now("rx"), self.config.rx_array, room.rx_mixing)
        chain_delays = sum(np.mean(chains.delay_samples) for chains in self.chains.values())
        own_delays = np.mean(calibration.tx.delay_samples) + np.mean(calibration.rx.delay_samples)
        loop_delay = self.scenario.radio.emulated_loop_delay_samples + chain_delays - own_delays
        return bool(
            max(tx_deg, rx_deg) <= allowed_deg and abs(calibration.loop_delay_samples - loop_delay) <= _FITS_SAMPLES
        )

    def _gains_now(self, name: str) -> Array:
        """(channels,), at the carrier. What a rehearsal pushes is left out, for the tracker to follow."""
        side = self.sides[name]
        drift = side.drift(self._newest_s + self._idle_s)[:, 0] * np.exp(-1j * np.radians(side.pushed_deg))
        return side.chains.response(1)[0] * drift

    def look_at_clock(self) -> int:
        with self.lock:
            looked_s = time.monotonic()
            elapsed_s = looked_s - self._looked_s
            self._looked_s = looked_s
            has_backlog = self.is_receiving and self.now - self.rx_position >= _LARGEST_BACKLOG_S * self.rate
            awaits_burst = self.newest_burst_time < (self._expected_burst_time or 0)
            if not (has_backlog or awaits_burst or self.is_working or self.waits_for()):
                self.now += math.ceil(min(elapsed_s, _LARGEST_TICK_S) * self.rate)
                self.lock.notify_all()
            return self.now

    def expect_burst(self, time_samples: int | None) -> None:
        """The clock stands until a burst for this time, or a later one, has reached the sink. None lets it go."""
        self._expected_burst_time = time_samples

    def set_time(self, samples: int) -> None:
        with self.lock:
            self.newest_burst_time = 0
            self.now = samples + round(EPOCH_S * self.rate)
            self._queues_free_at.clear()

    def run_command(self, channel: int, command_time: int | None) -> bool:
        """Whether a tune runs at its time. A channel's transmitter and receiver share one queue, which keeps order."""
        free_at = max(self._queues_free_at.get(channel, 0), self.now)
        self._queues_free_at[channel] = max(free_at, command_time or 0) + round(_TUNE_HOLDS_QUEUE_S * self.rate)
        return command_time is not None and command_time > free_at

    @property
    def start_delay_s(self) -> float:
        """From a start to the receiver's first sample, at least."""
        return _START_AHEAD_S if len(self.scenario.radio.receive_channels(self.config)) > 1 else 0.0

    def start_receiving(self) -> int:
        """Returns the time of the first sample."""
        with self.lock:
            start = self.now + round(self.start_delay_s * self.rate) + int(self._rng.integers(_START_JITTER_SAMPLES))
            self._echoes = Timeline(start)
            self.is_receiving = True
            return start

    def stop_receiving(self) -> None:
        self.is_receiving = False

    def set_rx_fraction(self, fraction: float) -> None:
        """From now on, take each sample so much after its whole time. That moves the echoes that are on their way."""
        with self.lock:
            self._echoes.delay(self.rx_fraction - fraction)
            self.rx_fraction = fraction

    def since_first_burst(self, time_samples: int) -> int | None:
        return None if self._origin is None else time_samples - self._origin

    def draw_underflow(self, length: int) -> int | None:
        """Where the host fails a burst of this length, if it does."""
        chance, place = self._underflow_rng.random(2)
        return int(place * length) if chance < self.scenario.hardware.underflow_probability else None

    def listen_for(self, time_samples: int, length: int) -> None:
        """A burst was due then, so the receiver's samples matter. Here they always do."""

    def transmit(self, time_samples: int, burst: Array, number: int = 0, is_whole: bool = True) -> None:
        """Send (antennas, samples) at this time. `number` counts the run's bursts from 0."""
        origin = time_samples if self._origin is None else self._origin
        time_s = (time_samples - origin) / self.rate
        # Filters make a burst begin a margin early.
        start = time_samples - origin - DELAY_MARGIN
        rx_fraction = self.rx_fraction
        radiated = self._radiate(burst, time_s)
        echoes = self._room_echoes(radiated, start) if self.is_receiving else []
        heard = [self._hear(arrival, echo, time_s, rx_fraction) for arrival, echo in _joined(echoes)]
        mishap = self.mishaps.draw(number)
        heard = [self._after_mishap(mishap, arrival, echo) for arrival, echo in heard]
        carrier = self._carrier[:, 0] * self._to_air * self.sides["tx"].chains.gains
        with self.lock:
            self._origin = origin
            self._newest_s = time_s
            if is_whole:
                self.radiated = self._room.tx_mixing @ radiated[:, DELAY_MARGIN:-DELAY_MARGIN]
            for arrival, echo in heard:
                self._add_echo(origin + arrival, echo, rx_fraction)
            self._carrier_heard[:, 0] = self._room.static_gains @ carrier * self._rx_gains
            self.downlink.carrier = carrier
            self.downlink.send(start, radiated)

    def restart_targets(self, time_samples: int) -> None:
        """At this time the targets are where the scenario puts them, as they are at the first burst."""
        self._targets_start = self.since_first_burst(time_samples) or 0

    def _room_echoes(self, radiated: Array, start: int) -> list[tuple[int, Array]]:
        echoes = self._room.echoes(radiated[:, None], np.array([start - self._targets_start]))
        return [(arrival + self._targets_start, echo) for arrival, echo in echoes]

    def _after_mishap(self, mishap: Mishap, start: int, echo: Array) -> tuple[int, Array]:
        return self.mishaps.apply(mishap, start, echo, _NOISE_AT_ADC * self._noise_gain)

    def _add_echo(self, start: int, echo: Array, rx_fraction: float) -> None:
        """Under the lock. The receiver may have stopped or restarted since the echo was begun at `rx_fraction`."""
        if not self.is_receiving:
            return
        if rx_fraction == self.rx_fraction:
            self._echoes.add(start, echo)
        else:
            self._echoes.add(start - DELAY_MARGIN, delay_burst(echo, rx_fraction - self.rx_fraction))

    def _radiate(self, burst: Array, time_s: float) -> Array:
        """(antennas, samples) in square-root watts, a margin longer at each end."""
        sending = self.sides["tx"]
        impairments = self.scenario.impairments
        bits = impairments.bits or BITS
        chains = TransmitChains(sending.chains, self.config.dac_amplitude, impairments.saturation_db, bits)
        # The digital oscillator begins each burst at the same phase, while the receiver's runs on.
        turns = sending.drift(time_s + self._idle_s) * np.exp(-2j * np.pi * sending.digital_hz * time_s)[:, None]
        return chains.radiate(burst + sending.images * burst.conj()) * (self._to_air * turns).astype(np.complex64)

    @property
    def _to_air(self) -> float:
        """From a DAC's full scale to square-root watts."""
        return self.config.radiated_scale * self.sides["tx"].amplitude

    @property
    def _to_adc(self) -> float:
        """From square-root watts to an ADC's full scale."""
        return self.sides["rx"].amplitude * math.sqrt(_NOISE_AT_ADC / audible_noise_w(self.scenario.scene))

    @property
    def _rx_gains(self) -> Array:
        return self.sides["rx"].chains.gains * self._to_adc

    @property
    def _noise_gain(self) -> float:
        converter = _CONVERTER_NOISE / _NOISE_AT_ADC if self.scenario.radio.model else 0.0
        return self.sides["rx"].amplitude ** 2 + converter

    def _hear(self, arrival: int, echo: Array, time_s: float, rx_fraction: float) -> tuple[int, Array]:
        """An echo at the antennas, as the ADCs get it: its new start, and its (rx antennas, samples)."""
        hearing = self.sides["rx"]
        whole_delay, fine_delay = divmod(self.scenario.radio.emulated_loop_delay_samples, 1)
        delay = DELAY_MARGIN + fine_delay - rx_fraction
        heard = filter_burst(echo, lambda size: hearing.chains.shape(size) * delay_ramp(size, delay))

        age_s = time_s + self._idle_s
        cfo_hz = self.sides["tx"].frequencies_hz[0] - hearing.frequencies_hz[0]
        phase_rad = self._phase_noise.burst_rad(age_s, heard.shape[1])
        phase_rad += 2 * np.pi * cfo_hz * (arrival + np.arange(heard.shape[1])) / self.rate
        heard *= np.exp(1j * phase_rad).astype(np.complex64)
        heard *= (self._rx_gains[:, None] * hearing.drift(age_s)).astype(np.complex64)
        return arrival + int(whole_delay) - DELAY_MARGIN, heard + hearing.images * heard.conj()

    def noise(self, count: int) -> Array:
        """(rx antennas, count): what the receiver hears between bursts."""
        # Nearly all samples fall there, so the noise is cut from a store, at a random place.
        first = self._rng.integers(self._noise.shape[1] - count)
        samples = self._noise[:, first : first + count] * np.float32(math.sqrt(self._noise_gain))
        return np.add(samples, self._carrier_heard, out=samples)

    def receive(self, count: int) -> Array:
        """(rx antennas, count): the receiver's next samples."""
        noise = self.noise(count)
        with self.lock:
            samples = self._echoes.read_onto(noise)
        return quantise(samples, self.scenario.impairments.bits or BITS)

    def receive_users(self, count: int) -> Array:
        """(users, count): what the users heard during the last `count` samples of the receiver."""
        samples = np.zeros((self.config.num_users, count), np.complex64)
        with self.lock:
            # Their time begins with the first burst.
            until = self.since_first_burst(self.rx_position) or 0
            for user, own in enumerate(samples):
                heard = self.downlink.read_last(user, until, count)
                own[count - len(heard) :] = heard
        return samples

    def lose_samples(self, count: int) -> None:
        with self.lock:
            self._echoes.skip(count)


def users_noise_w(scenario: Scenario) -> tuple[float, ...]:
    """(users,): each one's noise at its antenna, with what its converter adds at the scenario's `user_gain_db`."""
    rise = scenario.hardware.user_noise_rise(scenario.radio.user_gain_db)
    return tuple((np.broadcast_to(scenario.goal.noise_power_w, scenario.frame.num_users) * rise).tolist())


def _users_impairments(scenario: Scenario) -> Impairments:
    """On the device's own channels, users have its oscillator, its clock and its loop delay."""
    radio = scenario.radio
    if not radio.user_channels:
        return scenario.impairments
    delay_samples = max(radio.emulated_loop_delay_samples - LATENCY_SAMPLES, 0)
    return dataclasses.replace(
        scenario.impairments,
        frequency_offset_carriers=0.0,
        clock_offset_ppm=0.0,
        phase_noise_hz=0.0,
        delay_samples=(delay_samples,) * scenario.frame.num_users,
    )


def _joined(echoes: list[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """Echoes that overlap, added up, so that the receiver's chains act once."""
    joined: list[tuple[int, Array]] = []
    for start, echo in sorted(echoes, key=lambda each: each[0]):
        if not joined or start > joined[-1][0] + joined[-1][1].shape[1]:
            joined.append((start, echo.astype(np.complex64)))
            continue
        first, total = joined[-1]
        end = start - first + echo.shape[1]
        if end > total.shape[1]:
            total = np.concatenate([total, np.zeros((len(total), end - total.shape[1]), total.dtype)], axis=1)
        total[:, start - first : end] += echo
        joined[-1] = (first, total)
    return joined


def _check_channels(scenario: Scenario) -> None:
    radio = scenario.radio
    config = scenario.frame
    if radio.emulated_boards > radio.limits.most_boards:
        raise InputError(f"a {radio.model} cannot be combined with another, so emulated_boards must be 1")
    highest = max(radio.channels("tx", config.num_antennas) + radio.receive_channels(config))
    count = radio.limits.channels_per_board * radio.emulated_boards
    if highest >= count:
        raise InputError(
            f"channel {highest} is used, and {radio.emulated_boards} x {radio.model} has channels 0 to {count - 1}"
        )
    check_b210_channels(radio.model, config, radio)
