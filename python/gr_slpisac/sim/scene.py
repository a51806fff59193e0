"""Radar echoes, in the time domain."""

import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst, delay_symbols

_FARTHEST_M, _FASTEST_MPS = 1e6, 1e6


@dataclass(frozen=True)
class Target:
    """A point target. `velocity_mps` is the range rate: positive recedes."""

    range_m: float
    velocity_mps: float = 0.0
    angle_deg: float = 10.0
    rcs_dbsm: float = 0.0
    angle_rate_dps: float = 0.0

    def __post_init__(self) -> None:
        checks.real("a target's range_m", self.range_m, high=_FARTHEST_M, positive=True)
        checks.real("a target's velocity_mps", self.velocity_mps, -_FASTEST_MPS, _FASTEST_MPS)
        checks.real("a target's angle_deg", self.angle_deg, -90, 90)
        checks.real("a target's rcs_dbsm", self.rcs_dbsm, -200, 200)
        checks.real("a target's angle_rate_dps", self.angle_rate_dps)


@dataclass(frozen=True)
class Scene:
    """The radar's surroundings, but for the targets.

    `antenna_gain_db` is that of each element, transmitting and receiving. `leakage_db` couples every
    transmit antenna into every receive antenna. Unless `moving`, targets keep their places and only their
    Doppler shift acts. Each antenna is uncalibrated by a gain and a phase, drawn uniformly within
    `antenna_error_db` and `antenna_error_deg`.
    """

    noise_power_w: float = 1e-10
    antenna_gain_db: float = 0.0
    leakage_db: float | None = None
    moving: bool = True
    antenna_error_db: float = 0.0
    antenna_error_deg: float = 0.0

    def __post_init__(self) -> None:
        checks.real("the scene's noise_power_w", self.noise_power_w, 0, 1e20)
        checks.real("antenna_gain_db", self.antenna_gain_db, -100, 100)
        checks.real("antenna_error_db", self.antenna_error_db, 0, 40)
        checks.real("antenna_error_deg", self.antenna_error_deg, 0, 180)
        if self.leakage_db is not None:
            checks.real("leakage_db", self.leakage_db, high=0)


def echo_amplitude(config: FrameConfig, scene: Scene, rcs_dbsm: float, range_m: Array | float) -> Array:
    """The radar equation, from one antenna to one antenna, in amplitude."""
    gains = 10 ** ((2 * scene.antenna_gain_db + rcs_dbsm) / 20)
    # Nearer than a wavelength the equation does not hold.
    return gains * config.wavelength_m / ((4 * np.pi) ** 1.5 * np.maximum(range_m, config.wavelength_m) ** 2)


class EchoSimulator:
    """Turns radiated frames into what the receive array hears, both in square-root watts.

    A target at angle theta returns conj(a_rx) (a_tx^H x), delayed, with Doppler on every sample. Delays are
    those of the paper's continuous OFDM waveform, or with `band_limited` those of a DAC's output.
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
        self._arrays = list(
            zip((config.tx_array, config.rx_array), np.split(errors, [config.num_antennas]), strict=True)
        )
        phases = generator(seed, "leakage").random((config.num_rx_antennas, config.num_antennas))
        self._coupling = (
            None if scene.leakage_db is None else 10 ** (scene.leakage_db / 20) * np.exp(2j * np.pi * phases)
        )

    def places(self, target: Target, time_s: Array) -> tuple[Array, Array]:
        """The target's range and angle at these times."""
        elapsed_s = time_s if self.scene.moving else np.zeros(1)
        return np.abs(
            target.range_m + target.velocity_mps * elapsed_s
        ), target.angle_deg + target.angle_rate_dps * elapsed_s

    def echoes(self, frames: Array, starts: Array) -> list[tuple[int, Array]]:
        """(start, (rx antennas, length)) for each echo of (antennas, frames, length) sent at these samples."""
        bursts = [burst for target in self.targets for burst in self._echo(target, frames, starts)]
        if self._coupling is not None:
            leaked = np.einsum("rt,tfl->frl", self._coupling.astype(frames.dtype), frames)
            bursts += zip(starts.tolist(), leaked, strict=True)
        return bursts

    def _echo(self, target: Target, frames: Array, starts: Array) -> list[tuple[int, Array]]:
        config = self.config
        range_m, angle_deg = self.places(target, starts / config.sample_rate_hz)
        tx_steering, rx_steering = (
            (array.steering(angle_deg).conj() * errors).astype(frames.dtype) for array, errors in self._arrays
        )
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

        cycles_per_sample = -2 * target.velocity_mps / config.wavelength_m / config.sample_rate_hz
        first_cycles = cycles_per_sample * arrivals - 2 * target.range_m / config.wavelength_m
        gains = echo_amplitude(config, self.scene, target.rcs_dbsm, range_m) * np.exp(2j * np.pi * first_cycles)
        beam *= np.exp(2j * np.pi * cycles_per_sample * np.arange(beam.shape[-1])).astype(beam.dtype)
        received = (gains[:, None] * rx_steering).astype(beam.dtype)[:, :, None] * beam[:, None]
        return list(zip(arrivals.tolist(), received, strict=True))

    def receive(self, frames: Array) -> Array:
        """(rx antennas, frames, length), with noise, for the next (antennas, frames, length) of a stream."""
        _, count, length = frames.shape
        for burst in self.echoes(frames, self._timeline.position + length * np.arange(count)):
            self._timeline.add(*burst)
        # Drawn frame by frame, so that the noise does not depend on how the stream is cut.
        noise = complex_noise(self._rng, (count, self.config.num_rx_antennas, length), self.scene.noise_power_w)
        stream = self._timeline.read_onto(noise.swapaxes(0, 1).reshape(self.config.num_rx_antennas, -1))
        return stream.reshape(-1, count, length)


def rcs_for_snr_db(config: FrameConfig, scene: Scene, range_m: float, illumination_w: float, snr_db: float) -> float:
    """The RCS at which one receive antenna's echo has this SNR in each sample."""
    echo_w = illumination_w / config.num_carriers * float(echo_amplitude(config, scene, 0, range_m)) ** 2
    return snr_db - 10 * math.log10(echo_w / scene.noise_power_w)
