"""The flaws that every USRP has, and the emulated radio with it."""

import dataclasses
import math
import re
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.sim.noise import generator
from gr_slpisac.waveform import Chains

_RESPONSE_POINTS = 33
_DROOP_SPREAD = 0.2
# An echo that came earlier still might begin before its burst has reached the emulated radio.
_LARGEST_SLIP_SAMPLES = 64
# Mismatched cables return an echo this many samples later.
_RIPPLE_DELAYS = (0.3, 1.2)
_JITTER_MEMORY_S, _WANDER_MEMORY_S = 5e-6, 1.0


@dataclass(frozen=True)
class Hardware:
    """An emulated radio's flaws. The defaults are estimates for a warm radio on which `uhd_cal_*` has been run.

    Attributes:
        carrier_leakage_dbc: Each transmitter's carrier, which stays on between bursts.
        iq_image_dbc: The mirror image from each chain's IQ imbalance, the users' included.
        droop_db: Each chain's loss at half the sample rate from the carrier.
        ripple_db: Each chain's passband ripple.
        jitter_deg: The rms phase noise between transmitter and receiver within a burst.
        wander_deg: The same over seconds.
        drift_deg_per_min: Bounds each chain's own steady drift.
        underflow_probability: That the host fails to deliver the whole of a burst.
        stale_samples: What a stopped receiver leaves queued for its next start.
        gnuradio_version: Whose gr-uhd the source stands in for; by default, the installed one's.
        user_converter_db: At a gain of 0 dB, the noise of a user's converter over that of its antenna. None is none.
        interference_probability: That another transmitter, at any angle, is heard throughout a burst's echo.
        interference_db: Its power at each receive antenna, over the noise.
        slip_probability: That one burst's echo comes `slip_samples` late.
        slip_samples: Whole or fractional; negative is early.
    """

    carrier_leakage_dbc: float = -40.0
    iq_image_dbc: float = -45.0
    droop_db: float = 1.0
    ripple_db: float = 0.1
    jitter_deg: float = 0.2
    wander_deg: float = 0.3
    drift_deg_per_min: float = 1.0
    underflow_probability: float = 5e-4
    stale_samples: int = 1996
    gnuradio_version: str = ""
    user_converter_db: float | None = None
    interference_probability: float = 0.0
    interference_db: float = 50.0
    slip_probability: float = 0.0
    slip_samples: float = 1.0

    def __post_init__(self) -> None:
        for name in ("carrier_leakage_dbc", "iq_image_dbc"):
            checks.real(name, getattr(self, name), -400, 0)
        for name, most in (("droop_db", 12), ("ripple_db", 3), ("jitter_deg", 180), ("wander_deg", 180)):
            checks.real(name, getattr(self, name), 0, most)
        checks.real("drift_deg_per_min", self.drift_deg_per_min, 0, 1e6)
        for name in ("underflow_probability", "interference_probability", "slip_probability"):
            checks.real(name, getattr(self, name), 0, 1)
        checks.real("interference_db", self.interference_db, -100, 200)
        checks.real("slip_samples", self.slip_samples, -_LARGEST_SLIP_SAMPLES, _LARGEST_SLIP_SAMPLES)
        checks.store(self, stale_samples=checks.whole("stale_samples", self.stale_samples, 0, 1 << 13))
        if self.user_converter_db is not None:
            checks.real("user_converter_db", self.user_converter_db, -100, 100)
        if not re.fullmatch(r"(\d{1,4}(\.\d{1,4})+)?", self.gnuradio_version):
            raise InputError(f'gnuradio_version must be like "3.10.1", not {self.gnuradio_version!r}')

    def user_noise_rise(self, gain_db: float) -> float:
        """The factor by which a user's converter raises its noise.

        Args:
            gain_db: The user's receive gain.
        """
        return 1.0 if self.user_converter_db is None else 1 + 10 ** ((self.user_converter_db - gain_db) / 10)

    def with_passband(self, chains: Chains, seed: int, side: str) -> Chains:
        """A copy of the chains with droop and ripple.

        Args:
            chains: One side's chains.
            seed: The seed of the random draws.
            side: "tx" or "rx".
        """
        rng, shape = generator(seed, f"{side} passband"), (len(chains.gain_db), 1)
        frequencies = np.linspace(-0.5, 0.5, _RESPONSE_POINTS)
        droop_db = self.droop_db * (1 + _DROOP_SPREAD * rng.uniform(-1, 1, shape)) * (2 * frequencies) ** 2
        cycles = rng.uniform(*_RIPPLE_DELAYS, shape) * frequencies + rng.random(shape)
        ripple = 1 + (10 ** (self.ripple_db / 20) - 1) * np.exp(-2j * np.pi * cycles)
        gain_db, phase_deg = 20 * np.log10(np.abs(ripple)) - droop_db, np.angle(ripple, deg=True)
        return dataclasses.replace(chains, response_db=gain_db.tolist(), response_deg=phase_deg.tolist())

    def spurs(self, name: str, count: int, seed: int, side: str) -> Array:
        """(count, 1) complex gains at one level, each with a phase of its own.

        Args:
            name: The field that gives the level, such as "iq_image_dbc".
            count: The number of chains.
            seed: The seed of the random draws.
            side: A name, such as "tx" or "rx", that keeps the draws apart.
        """
        turns = np.exp(2j * np.pi * generator(seed, side + name).random((count, 1)))
        return (10 ** (getattr(self, name) / 20) * turns).astype(np.complex64)


class PhaseNoise:
    """Between two synthesisers that are locked to one reference, so that it does not grow without end."""

    def __init__(self, hardware: Hardware, sample_rate_hz: float, seed: int) -> None:
        self._hardware, self._rate, self._rng = hardware, sample_rate_hz, generator(seed, "synthesisers")
        self._wander, self._time_s = self._rng.standard_normal(), 0.0

    def burst_rad(self, time_s: float, length: int) -> Array:
        """(length,) for a burst at this time."""
        kept = math.exp(-abs(time_s - self._time_s) / _WANDER_MEMORY_S)
        self._wander, self._time_s = kept * self._wander + math.sqrt(1 - kept**2) * self._rng.standard_normal(), time_s
        places = np.arange(length) / max(_JITTER_MEMORY_S * self._rate, 1)
        # Straight lines between independent values keep two thirds of their power.
        knots = math.sqrt(1.5) * self._rng.standard_normal(math.ceil(places[-1]) + 1)
        jitter = np.interp(places, np.arange(len(knots)), knots)
        return np.radians(self._hardware.jitter_deg * jitter + self._hardware.wander_deg * self._wander)
