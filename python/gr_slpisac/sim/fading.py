"""The channels from the base station's antennas to the users."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.multipath import MODELS, Profile
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.waveform import FrameConfig

_PAPER_DISTANCES_M = (30.0, 100.0)
_SCATTERERS = 16
_NEGLIGIBLE_TAP = 1e-12
_WIDEST_USER_DEG = 60.0
_HARMLESS_TAIL = 1e-3


@dataclass(frozen=True)
class Fading:
    """A fading model, or a measured channel. The defaults are the paper's: Rayleigh fading with equal taps.

    Attributes:
        distances_m: (users,). Without them, each draw places the users uniformly from 30 to 100 m.
        num_taps: The number of taps of the "equal" model.
        path_loss_db: The path's gain at 1 m, so negative for a loss.
        path_loss_exponent: The power of the distance with which the loss grows.
        hold_frames: A new channel is drawn every so many frames, or once if 0. The default is each frame, but once for
            a link or a Doppler shift.
        doppler_hz: The highest Doppler shift. With it a draw changes smoothly, as in Clarke's model.
        file: A measured channel, as FILE or FILE:NAME, to replay in place of the model, scaled to the path loss.
        file_axes: The stored order of its axes.
        file_centred: Its subcarriers run from the lowest frequency up.
        file_tones: Which subcarriers it has.
        model: "equal", "exponential", or one of 3GPP TR 38.901's, from "tdl-a" to "cdl-e".
        delay_spread_s: The rms delay spread, which all models but "equal" have in place of `num_taps`.
        rice_db: The K-factor of a line of sight, which replaces that of a model that has its own.
        angles_deg: (users,) angles of the line of sight, which are drawn within 60 degrees if there are none.
    """

    distances_m: tuple[float, ...] = ()
    num_taps: int = 4
    path_loss_db: float = -30.0
    path_loss_exponent: float = 2.6
    hold_frames: int | None = None
    doppler_hz: float = 0.0
    file: str = ""
    file_axes: tuple[str, ...] = ()
    file_centred: bool = False
    file_tones: tuple[int, ...] = ()
    model: str = "equal"
    delay_spread_s: float = 30e-9
    rice_db: float | None = None
    angles_deg: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        checks.store(self, distances_m=tuple(checks.real("distances_m", d, 1e-3, 1e6) for d in self.distances_m))
        checks.whole("num_taps", self.num_taps, 1)
        checks.real("path_loss_db", self.path_loss_db, -300, 100)
        checks.real("path_loss_exponent", self.path_loss_exponent, 0, 10)
        if self.hold_frames is not None:
            checks.whole("hold_frames", self.hold_frames)
        checks.real("doppler_hz", self.doppler_hz, low=0)
        checks.one_of("model", self.model, MODELS)
        checks.real("delay_spread_s", self.delay_spread_s, 0, 1)
        if self.rice_db is not None:
            checks.real("rice_db", self.rice_db, -100, 100)
        checks.store(
            self,
            angles_deg=tuple(checks.real("angles_deg", angle, -90, 90) for angle in self.angles_deg),
            file_tones=tuple(checks.whole("file_tones", tone, -math.inf) for tone in self.file_tones),
        )

    def profile(self, config: FrameConfig) -> Profile:
        """The model's power delay profile.

        Args:
            config: Gives the sample rate.
        """
        return Profile.of(self.model, self.num_taps, self.delay_spread_s * config.sample_rate_hz, self.rice_db)

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a frame with more users than are placed, or with OFDM symbols too short for this channel.

        Args:
            config: The frame configuration.
        """
        for name in ("distances_m", "angles_deg"):
            if 0 < (count := len(getattr(self, name))) < config.num_users:
                raise InputError(f"{name} has {count} entries for {config.num_users} users")
        if self.num_taps > config.num_carriers:
            raise InputError(f"num_taps {self.num_taps} exceeds the {config.num_carriers} subcarriers")
        if self.model != "equal" and self.delay_spread_s * config.sample_rate_hz > config.num_carriers / 4:
            raise InputError(f"delay_spread_s is {self.delay_spread_s:g}, over a quarter of an OFDM symbol")


class ChannelProcess:
    """The channel of each frame. It depends on the seed, the frame's index and its time alone.

    Args:
        config: The frame configuration.
        fading: The fading model, or the measured channel.
        seed: The seed of the random draws.
    """

    def __init__(self, config: FrameConfig, fading: Fading, seed: int = 0) -> None:
        fading.check_frame(config)
        self._config, self._fading, self._seed = config, fading, checks.whole("seed", seed)
        self._shape = (fading.num_taps, config.num_users, config.num_antennas)
        self.measured = (
            MeasuredChannel(config, fading.file, fading.file_axes, fading.file_centred, fading.file_tones)
            if fading.file
            else None
        )
        self._profile = fading.profile(config)
        self._is_papers = fading.model == "equal" and fading.rice_db is None
        if not self.measured:
            _warn_of_long_channel(config, self._profile)
        self._drawn = -1
        # Feedback cannot follow a channel that is drawn anew for each frame.
        by_default = int(config.layout == "bare" and not fading.doppler_hz)
        self._hold_frames = by_default if fading.hold_frames is None else fading.hold_frames

    def taps(self, frame: int, time_s: float) -> Array:
        """The impulse response: (taps, users, antennas), one sample apart.

        Args:
            frame: The frame's index, which picks the draw.
            time_s: The frame's time, for the Doppler shifts.
        """
        fading = self._fading
        draw = frame // self._hold_frames if self._hold_frames and not self.measured else 0
        if draw != self._drawn:
            self._draw(draw)
        if self.measured:
            return self.measured.taps(frame, time_s) * self._amplitudes
        rays = self._paths * _turns(self._shifts_hz * time_s) if fading.doppler_hz else self._paths
        return rays.sum(axis=0) if self._is_papers else np.tensordot(self._profile.filters, rays.sum(axis=0), 1)

    def _draw(self, draw: int) -> None:
        fading, users = self._fading, self._config.num_users
        rng, self._drawn = generator(self._seed, "fading", draw), draw
        distances_m = (
            np.array(fading.distances_m[:users]) if fading.distances_m else rng.uniform(*_PAPER_DISTANCES_M, users)
        )
        self._amplitudes = (10 ** (fading.path_loss_db / 20) * distances_m ** (-fading.path_loss_exponent / 2))[:, None]
        if not self._is_papers:
            angles_deg = np.array(fading.angles_deg[:users] or rng.uniform(-1, 1, users) * _WIDEST_USER_DEG)
            gains, shifts = self._profile.draw(rng, self._config.tx_array, angles_deg)
            self._paths, self._shifts_hz = gains * self._amplitudes, fading.doppler_hz * shifts
            return
        count = _SCATTERERS if fading.doppler_hz else 1
        self._paths = complex_noise(rng, (count, *self._shape), 1 / (count * fading.num_taps)) * self._amplitudes
        if fading.doppler_hz:
            self._shifts_hz = fading.doppler_hz * np.cos(rng.uniform(0, np.pi, self._paths.shape))

    def responses(self, first_frame: int, count: int) -> Array:
        """(frames, carriers, users, antennas) for frames that follow each other without gaps.

        Args:
            first_frame: The index of the first.
            count: The number of frames.
        """
        frame_s = self._config.frame_length / self._config.sample_rate_hz
        taps = np.stack([self.taps(frame, frame * frame_s) for frame in range(first_frame, first_frame + count)])
        return fft.fft(taps.astype(np.complex64), self._config.num_carriers, axis=1)


def _turns(cycles: Array) -> Array:
    """exp(2j pi cycles), to single precision, whose sines are several times as quick."""
    phases = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    turns = np.empty(cycles.shape, complex)
    turns.real = np.cos(phases)
    turns.imag = np.sin(phases)
    return turns


def _warn_of_long_channel(config: FrameConfig, profile: Profile) -> None:
    late = (profile.filters**2 @ profile.powers)[config.cp_length + 1 :].sum()
    if late > _HARMLESS_TAIL:
        warnings.warn(
            f"the channel outlasts the prefix of {config.cp_length} samples: {100 * late:.2g}% of its power comes "
            "later, and OFDM symbols will interfere; lengthen cp_length",
            stacklevel=1,
        )


def convolve(taps: Array, frames: Array) -> Array:
    """(..., taps, users, antennas) on (..., antennas, length), giving (..., users, length + taps - 1)."""
    count, length = taps.shape[-3], frames.shape[-1]
    received = np.zeros((*frames.shape[:-2], taps.shape[-2], length + count - 1), np.result_type(frames, np.complex64))
    for delay in range(count):
        received[..., delay : delay + length] += taps[..., delay, :, :].astype(received.dtype) @ frames
    return received


class MultipathFilter:
    """Applies each frame's channel in the time domain, carries its tail into the next, and adds noise.

    Args:
        config: The frame configuration.
        noise_power_w: One for all users, or (users,).
        seed: The seed of the random draws.
    """

    def __init__(self, config: FrameConfig, noise_power_w: float | Sequence[float], seed: int = 0) -> None:
        powers_w = checks.one_or_each(checks.real, "noise_power_w", noise_power_w, 0, 1e20)
        self._noise_amplitudes = np.sqrt(checks.for_each("noise_power_w", powers_w, config.num_users))[:, None]
        self._rng = generator(seed, "user noise")
        self._tail = np.zeros((config.num_users, 0), np.complex64)

    def receive(self, responses: Array, frames: Array) -> Array:
        """What the users hear of the next frames. A frame whose channel is not finite brings only noise.

        Args:
            responses: The channel, (frames, carriers, users, antennas).
            frames: (antennas, frames, length) samples, in square-root watts.

        Returns:
            Samples of (users, frames, length), in square-root watts.
        """
        usable = np.isfinite(responses).all(axis=(1, 2, 3), keepdims=True)
        taps = fft.ifft(responses if usable.all() else np.where(usable, responses, 0), axis=1)
        energy = squared_magnitude(taps).sum(axis=3, keepdims=True)
        # Rounding leaves a trace in every tap; dropping it keeps the filter as short as the channel.
        present = energy > _NEGLIGIBLE_TAP * energy.sum(axis=1, keepdims=True)
        count = int(np.flatnonzero(present.any(axis=(0, 2, 3))).max(initial=0)) + 1
        received = convolve(taps[:, :count] * present[:, :count], frames.swapaxes(0, 1))

        length = frames.shape[-1]
        out = received[..., :length]
        out[1:, :, : count - 1] += received[:-1, :, length:]
        out[0, :, : self._tail.shape[-1]] += self._tail
        self._tail = received[-1, :, length:].copy()
        return (out + complex_noise(self._rng, out.shape) * self._noise_amplitudes.astype(np.float32)).swapaxes(0, 1)
