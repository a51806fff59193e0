"""Radar echoes, in the time domain."""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.sim.legs import Leg, leg_by_wall, straight_leg
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.sim.walker import body_parts, motion_of
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst, delay_ramp, delay_symbols, filter_symbols

_FARTHEST_M, _FASTEST_MPS = 1e6, 1e6
_MOST_CLUTTER, _WIDEST_CLUTTER_DEG = 1000, 70.0


@dataclass(frozen=True)
class Target:
    """A point target, or a walking person.

    Attributes:
        range_m: The range at time 0.
        velocity_mps: The range rate at time 0: positive recedes.
        angle_deg: The angle from broadside at time 0.
        rcs_dbsm: The radar cross-section (RCS).
        angle_rate_dps: The angle's change, in degrees per second.
        walk_m: If not 0, it is a person with swinging limbs, who walks that far, turns and walks back.
        across_mps: Its velocity across the line of sight at time 0, toward larger angles. It keeps a straight course.
        name: Its label in the demo's table and picture.
    """

    range_m: float
    velocity_mps: float = 0.0
    angle_deg: float = 10.0
    rcs_dbsm: float = 0.0
    angle_rate_dps: float = 0.0
    walk_m: float = 0.0
    across_mps: float = 0.0
    name: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        checks.real("a target's range_m", self.range_m, high=_FARTHEST_M, positive=True)
        checks.real("a target's velocity_mps", self.velocity_mps, -_FASTEST_MPS, _FASTEST_MPS)
        checks.real("a target's angle_deg", self.angle_deg, -90, 90)
        checks.real("a target's rcs_dbsm", self.rcs_dbsm, -200, 200)
        checks.real("a target's angle_rate_dps", self.angle_rate_dps)
        checks.real("a target's walk_m", self.walk_m, 0, _FARTHEST_M)
        checks.real("a target's across_mps", self.across_mps, -_FASTEST_MPS, _FASTEST_MPS)


@dataclass(frozen=True)
class Scene:
    """The radar's surroundings, but for the targets.

    Attributes:
        noise_power_w: In each sample of each receive antenna.
        antenna_gain_db: That of each element, transmitting and receiving.
        leakage_db: Couples every transmit antenna into every receive antenna; None for no leakage.
        moving: If false, targets keep their places and only their Doppler shift acts.
        antenna_error_db: Each antenna is uncalibrated by a gain drawn uniformly within this.
        antenna_error_deg: The same for its phase.
        coupling_db: The mutual coupling of neighbours within each array; None for no coupling.
        clutter: A number of static scatterers at random angles.
        clutter_range_m: The (lowest, highest) between which their ranges are drawn.
        clutter_dbsm: The same for their RCS.
        walls_m: How far to the side each wall is that mirrors the targets. Positive is at positive angles.
        wall_loss_db: Of one reflection.
    """

    noise_power_w: float = 1e-10
    antenna_gain_db: float = 0.0
    leakage_db: float | None = None
    moving: bool = True
    antenna_error_db: float = 0.0
    antenna_error_deg: float = 0.0
    coupling_db: float | None = None
    clutter: int = 0
    clutter_range_m: tuple[float, float] = (2.0, 20.0)
    clutter_dbsm: tuple[float, float] = (-10.0, 10.0)
    walls_m: tuple[float, ...] = ()
    wall_loss_db: float = 8.0

    def __post_init__(self) -> None:
        checks.real("the scene's noise_power_w", self.noise_power_w, 0, 1e20)
        checks.real("antenna_gain_db", self.antenna_gain_db, -100, 100)
        checks.real("antenna_error_db", self.antenna_error_db, 0, 40)
        checks.real("antenna_error_deg", self.antenna_error_deg, 0, 180)
        if self.leakage_db is not None:
            checks.real("leakage_db", self.leakage_db, high=0)
        if self.coupling_db is not None:
            checks.real("coupling_db", self.coupling_db, high=-6)
        checks.store(self, clutter=checks.whole("clutter", self.clutter, 0, _MOST_CLUTTER))
        for name, bounds in (("clutter_range_m", (1e-3, _FARTHEST_M)), ("clutter_dbsm", (-200, 200))):
            span = checks.one_or_each(checks.real, name, getattr(self, name), *bounds)
            if np.shape(span) != (2,) or span[0] > span[1]:
                raise InputError(f"{name} must be a pair (lowest, highest), not {span!r}")
            checks.store(self, **{name: span})
        walls_m = tuple(
            checks.real("walls_m", each, -_FARTHEST_M, _FARTHEST_M) for each in np.ravel(self.walls_m).tolist()
        )
        if 0 in walls_m or len(set(np.sign(walls_m))) < len(walls_m):
            raise InputError(f"walls_m takes at most one wall on each side of 0, such as [-3, 4], not {list(walls_m)}")
        checks.store(self, walls_m=walls_m)
        checks.real("wall_loss_db", self.wall_loss_db, 0, 200)


def echo_amplitude(config: FrameConfig, scene: Scene, rcs_dbsm: float, range_m: Array | float) -> Array:
    """The radar equation, from one antenna to one antenna, in amplitude."""
    gains = 10 ** ((2 * scene.antenna_gain_db + rcs_dbsm) / 20)
    # Nearer than a wavelength the equation does not hold.
    return gains * config.wavelength_m / ((4 * np.pi) ** 1.5 * np.maximum(range_m, config.wavelength_m) ** 2)


class _Sight(NamedTuple):
    """A body's part along one leg. The first two give its echo's phase, and the others its delay and direction."""

    path_m: Array
    rate_mps: Array
    range_m: Array
    angle_deg: Array


class EchoSimulator:
    """Turns radiated frames into what the receive array hears, both in square-root watts.

    A target at angle theta returns conj(a_rx) (a_tx^H x), delayed, with Doppler on every sample.

    Args:
        config: The frame configuration.
        targets: The targets, as they are at time 0.
        scene: Noise, leakage, clutter and antenna errors.
        seed: The seed of the random draws.
        band_limited: Delays are those of a DAC's output, and not of the paper's continuous OFDM waveform.
    """

    def __init__(
        self, config: FrameConfig, targets: tuple[Target, ...], scene: Scene, seed: int = 0, band_limited: bool = False
    ) -> None:
        self.config, self.targets, self.scene = config, targets, scene
        self._band_limited = band_limited
        self._rng = generator(seed, "radar noise")
        self._timeline = Timeline()
        draws = generator(seed, "antenna errors").uniform(-1, 1, (2, config.num_antennas + config.num_rx_antennas))
        errors = 10 ** (draws[0] * scene.antenna_error_db / 20) * np.exp(
            1j * np.radians(draws[1] * scene.antenna_error_deg)
        )
        # What each array radiates for each of its ports; by reciprocity, also what it hears.
        self.tx_mixing, self.rx_mixing = (
            _coupling(len(own), scene.coupling_db, generator(seed, "coupling", side)) * own
            for side, own in enumerate(np.split(errors, [config.num_antennas]))
        )
        phases = generator(seed, "leakage").random((config.num_rx_antennas, config.num_antennas))
        self._leakage = (
            None if scene.leakage_db is None else 10 ** (scene.leakage_db / 20) * np.exp(2j * np.pi * phases)
        )
        rng = generator(seed, "clutter")
        range_m, rcs_dbsm = (rng.uniform(*span, scene.clutter) for span in (scene.clutter_range_m, scene.clutter_dbsm))
        tx_steering, rx_steering = self._steering(rng.uniform(-1, 1, scene.clutter) * _WIDEST_CLUTTER_DEG)
        gains = echo_amplitude(config, scene, 0, range_m) * 10 ** (rcs_dbsm / 20)
        gains = gains * np.exp(-4j * np.pi * range_m / config.wavelength_m)
        self._clutter = gains[:, None, None] * rx_steering[:, :, None] * tx_steering[:, None]
        self._clutter_delays = range_m / config.range_bin_m
        self._clutter_responses: dict[int, list[tuple[int, Array]]] = {}

    @property
    def static_gains(self) -> Array:
        """(rx antennas, antennas): leakage and clutter at the carrier's own frequency."""
        return self._clutter.sum(axis=0) + (0 if self._leakage is None else self._leakage)

    def static_response(self, size: int) -> Array:
        """(rx antennas, antennas, size): leakage and clutter on each bin of an FFT.

        Args:
            size: The FFT size.
        """
        clutter = np.tensordot(self._clutter, delay_ramp(size, self._clutter_delays), (0, 0))
        return clutter + (0 if self._leakage is None else self._leakage[..., None])

    @property
    def ways(self) -> list[tuple[int, int]]:
        """How each of a target's echoes goes out and comes back: 0 is straight, and 1 and on are by the walls."""
        legs = range(1 + len(self.scene.walls_m))
        return list(itertools.product(legs, legs))

    def point_echo(self, target: Target, time_s: float, way: tuple[int, int] = (0, 0)) -> tuple[float, Array, Array]:
        """A target as one point.

        Args:
            target: The target.
            time_s: The time at which to take its place.
            way: One of `ways`.

        Returns:
            Its delay in samples, its (antennas,) transmit gains and its (rx antennas,) receive gains.
        """
        legs = self._standing_legs(target, np.array([time_s]))
        out, back = (legs[index] for index in way)
        delay = (np.abs(out.path_m) + np.abs(back.path_m)) / 2 / self.config.range_bin_m
        hearing = self._amplitude(target, out, back) * self._rx_steering(back.angle_deg)[0]
        return float(delay[0]), self._tx_steering(out.angle_deg)[0], hearing

    def phasors(self, target: Target, times_s: Array, way: tuple[int, int] = (0, 0)) -> Array:
        """(times,): how a target's echo turns and, with limbs, flutters. For a point the modulus is 1.

        Args:
            target: The target.
            times_s: (times,).
            way: One of `ways`.
        """
        legs = self._legs(target, times_s)
        out, back = (legs[index] for index in way)
        total = np.zeros(len(times_s), complex)
        for share, along_m, _, aside_m in _parts(target, times_s):
            path_m = sum(leg.path_m + leg.offset_m(along_m, aside_m).real for leg in (out, back))
            total += math.sqrt(share) * np.exp(-2j * np.pi * path_m / self.config.wavelength_m)
        return total

    def _legs(self, target: Target, time_s: Array) -> list[Leg]:
        """Straight, and by each wall."""
        motion = motion_of(target.range_m, complex(target.velocity_mps, target.across_mps), target.walk_m, time_s)
        straight = straight_leg(motion, target.angle_deg + target.angle_rate_dps * time_s)
        across_mps = (motion.velocity_mps * straight.heading / motion.heading).imag
        across_mps = across_mps + np.abs(straight.path_m) * math.radians(target.angle_rate_dps)
        scene = self.scene
        return [straight, *(leg_by_wall(straight, across_mps, wall_m, scene.wall_loss_db) for wall_m in scene.walls_m)]

    def _standing_legs(self, target: Target, time_s: Array) -> list[Leg]:
        """Those that give an echo's delay, angles and size. Unless the scene is `moving`, they are of time 0 alone."""
        return self._legs(target, time_s if self.scene.moving else np.zeros(1))

    def _amplitude(self, target: Target, out: Leg, back: Leg) -> Array:
        range_m = np.sqrt(np.abs(out.path_m * back.path_m))
        return out.gain * back.gain * echo_amplitude(self.config, self.scene, target.rcs_dbsm, range_m)

    def _steering(self, angle_deg: Array) -> tuple[Array, Array]:
        return self._tx_steering(angle_deg), self._rx_steering(angle_deg)

    def _tx_steering(self, angle_deg: Array) -> Array:
        return self.config.tx_array.steering(angle_deg).conj() @ self.tx_mixing

    def _rx_steering(self, angle_deg: Array) -> Array:
        return self.config.rx_array.steering(angle_deg).conj() @ self.rx_mixing

    def places(self, target: Target, time_s: Array) -> tuple[Array, Array]:
        """The target's range in metres and angle in degrees, each (times,), or (1,) unless the scene is `moving`.

        Args:
            target: The target.
            time_s: (times,).
        """
        straight = self._standing_legs(target, time_s)[0]
        return np.abs(straight.path_m), straight.angle_deg

    def echoes(self, frames: Array, starts: Array) -> list[tuple[int, Array]]:
        """The echoes of frames, without noise.

        Args:
            frames: (antennas, frames, length) radiated samples.
            starts: (frames,), the sample at which each is sent.

        Returns:
            For each echo, the sample at which it starts and its (rx antennas, length) samples.
        """
        bursts = [burst for target in self.targets for burst in self._target_echoes(target, frames, starts)]
        if self._leakage is not None:
            leaked = self._leakage.astype(frames.dtype) @ frames.swapaxes(0, 1)
            bursts += zip(starts.tolist(), leaked, strict=True)
        return bursts + self._clutter_echoes(frames, starts)

    def _clutter_echoes(self, frames: Array, starts: Array) -> list[tuple[int, Array]]:
        """Scatterers at one whole delay are one MIMO filter."""
        config, length = self.config, frames.shape[-1] + 2 * DELAY_MARGIN
        margin = DELAY_MARGIN * self._band_limited
        size = fft.next_fast_len(length) if self._band_limited else config.num_carriers
        if size not in self._clutter_responses:
            wholes = np.ceil(self._clutter_delays).astype(int)
            ramps = delay_ramp(size, self._clutter_delays - wholes + margin)
            self._clutter_responses[size] = [
                (whole, np.einsum("krt,kn->rtn", self._clutter[own], ramps[own]).astype(np.complex64))
                for whole in np.unique(wholes).tolist()
                for own in [wholes == whole]
            ]
        bursts: list[tuple[int, Array]] = []
        for whole, response in self._clutter_responses[size]:
            if self._band_limited:
                heard = fft.ifft(np.einsum("rtn,tfn->rfn", response, fft.fft(frames, size)))[..., :length]
            else:
                heard = filter_symbols(frames, response, config.cp_length)
            bursts += zip((starts + whole - margin).tolist(), heard.swapaxes(0, 1), strict=True)
        return bursts

    def _target_echoes(self, target: Target, frames: Array, starts: Array) -> list[tuple[int, Array]]:
        time_s = starts / self.config.sample_rate_hz
        legs = self._legs(target, time_s)
        standing = legs if self.scene.moving else self._standing_legs(target, time_s)
        bursts: list[tuple[int, Array]] = []
        for way in self.ways:
            amplitude = self._amplitude(target, *(standing[index] for index in way))
            if not amplitude.any():
                continue
            for share, along_m, swing_mps, aside_m in _parts(target, time_s):
                out, back = (_part_along(legs[index], standing[index], along_m, swing_mps, aside_m) for index in way)
                turns = np.exp(-2j * np.pi * (out.path_m + back.path_m) / self.config.wavelength_m)
                bursts += self._echo(frames, starts, out, back, math.sqrt(share) * amplitude * turns)
        return bursts

    def _echo(self, frames: Array, starts: Array, out: _Sight, back: _Sight, gains: Array) -> list[tuple[int, Array]]:
        """One point's echo. `gains` has its phase at the start of each frame."""
        config = self.config
        range_m = (out.range_m + back.range_m) / 2
        velocity_mps = (out.rate_mps + back.rate_mps) / 2
        tx_steering = self._tx_steering(out.angle_deg).astype(frames.dtype)
        rx_steering = self._rx_steering(back.angle_deg).astype(frames.dtype)
        beam = sum(tx_steering[:, antenna, None] * frames[antenna] for antenna in range(len(frames)))
        delay = range_m / config.range_bin_m
        whole = np.ceil(delay - 1e-9).astype(int)
        if self._band_limited:
            beam, arrivals = delay_burst(np.asarray(beam), delay - whole), starts + whole - DELAY_MARGIN
        else:
            beam, arrivals = (
                delay_symbols(np.asarray(beam), delay - whole, config.num_carriers, config.cp_length),
                starts + whole,
            )

        turn = -4j * np.pi * velocity_mps / config.wavelength_m / config.sample_rate_hz
        gains = gains * np.exp(turn * (arrivals - starts))
        beam *= np.exp(np.outer(turn if np.ptp(velocity_mps) else turn[0], np.arange(beam.shape[-1]))).astype(
            beam.dtype
        )
        received = (gains[:, None] * rx_steering).astype(beam.dtype)[:, :, None] * beam[:, None]
        return list(zip(arrivals.tolist(), received, strict=True))

    def receive(self, frames: Array) -> Array:
        """(rx antennas, frames, length), with noise, for the next frames of a stream.

        Args:
            frames: (antennas, frames, length) radiated samples.
        """
        _, count, length = frames.shape
        for burst in self.echoes(frames, self._timeline.position + length * np.arange(count)):
            self._timeline.add(*burst)
        # Drawn frame by frame, so that the noise does not depend on how the stream is cut.
        noise = complex_noise(self._rng, (count, self.config.num_rx_antennas, length), self.scene.noise_power_w)
        stream = self._timeline.read_onto(noise.swapaxes(0, 1).reshape(self.config.num_rx_antennas, -1))
        return stream.reshape(-1, count, length)


def _parts(target: Target, time_s: Array) -> list[tuple[float, Array, Array, float]]:
    """As `body_parts`. A point has one."""
    if target.walk_m:
        return body_parts(math.hypot(target.velocity_mps, target.across_mps), time_s)
    still = np.zeros(len(time_s))
    return [(1.0, still, still, 0.0)]


def _part_along(leg: Leg, standing: Leg, along_m: Array, swing_mps: Array, aside_m: float) -> _Sight:
    offset_m = leg.offset_m(along_m, aside_m)
    range_m = np.abs(standing.path_m)
    return _Sight(
        path_m=leg.path_m + offset_m.real,
        rate_mps=leg.rate_mps + swing_mps * leg.heading.real,
        range_m=np.abs(range_m + offset_m.real),
        angle_deg=standing.angle_deg + np.degrees(np.arctan2(offset_m.imag, range_m)),
    )


def _coupling(size: int, coupling_db: float | None, rng: np.random.Generator) -> Array:
    """(size, size), symmetric. It falls with distance, and turns by half a cycle for each antenna further."""
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    neighbours = 0 if coupling_db is None else 10 ** (coupling_db / 20) * np.exp(2j * np.pi * rng.random())
    return np.where(apart, neighbours * (-1.0) ** apart / np.maximum(apart, 1), 1)


def rcs_for_snr_db(config: FrameConfig, scene: Scene, range_m: float, illumination_w: float, snr_db: float) -> float:
    """The RCS at which one receive antenna's echo has this SNR in each sample."""
    echo_w = illumination_w / config.num_carriers * float(echo_amplitude(config, scene, 0, range_m)) ** 2
    return snr_db - 10 * math.log10(echo_w / scene.noise_power_w)
