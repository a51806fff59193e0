"""The flaws of real radios."""

from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.sim.noise import generator
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN

Spread = float | tuple[float, ...]

_OVERSAMPLING = 4
_LARGEST = {
    "frequency_offset_carriers": 100,
    "clock_offset_ppm": 1000,
    "delay_samples": 100_000,
    "antenna_gain_db": 40,
    "antenna_phase_deg": 360,
    "antenna_delay_samples": DELAY_MARGIN / 4,
}


@dataclass(frozen=True)
class Impairments:
    """What separate radios and imperfect antenna chains do to a signal.

    For the offsets, the delays and the antenna errors, a list gives each user's or antenna's own value, and a number
    bounds a uniform draw.

    Attributes:
        frequency_offset_carriers: Each user's CFO, in subcarrier spacings.
        clock_offset_ppm: Each user's sample clock offset.
        delay_samples: Each user's timing offset, from 0 up.
        phase_noise_hz: The linewidth of each user's oscillator.
        dc_offset_db: Each user's DC offset, relative to its noise.
        antenna_gain_db: Each antenna chain's gain error.
        antenna_phase_deg: Each antenna chain's phase error.
        antenna_delay_samples: Each antenna chain's delay error.
        saturation_db: Where the amplifiers level off, above the constant modulus; None for linear ones.
        bits: The resolution of every converter; None for no quantisation.
    """

    frequency_offset_carriers: Spread = 0.0
    clock_offset_ppm: Spread = 0.0
    delay_samples: Spread = 0.0
    phase_noise_hz: float = 0.0
    dc_offset_db: float | None = None
    antenna_gain_db: Spread = 0.0
    antenna_phase_deg: Spread = 0.0
    antenna_delay_samples: Spread = 0.0
    saturation_db: float | None = None
    bits: int | None = None

    def __post_init__(self) -> None:
        for name, largest in _LARGEST.items():
            given = getattr(self, name)
            listed = isinstance(given, tuple | list | np.ndarray)
            lowest = -largest if listed and name != "delay_samples" else 0
            values = tuple(checks.real(name, value, lowest, largest) for value in (given if listed else [given]))
            checks.store(self, **{name: values if listed else values[0]})
        checks.real("phase_noise_hz", self.phase_noise_hz, low=0)
        for name in ("dc_offset_db", "saturation_db"):
            if getattr(self, name) is not None:
                checks.real(name, getattr(self, name), -100, 100)
        if self.bits is not None:
            checks.whole("bits", self.bits, 2, 24)

    def values(self, name: str, count: int, seed: int, side: str = "") -> Array:
        """(count,) values of a field, as listed or drawn.

        Args:
            name: The field.
            count: The number of users or antennas.
            seed: The seed of the random draws.
            side: A name, such as "tx" or "rx", that keeps the draws apart.
        """
        given = getattr(self, name)
        if not isinstance(given, tuple):
            return generator(seed, side + name).uniform(0 if name == "delay_samples" else -given, given, count)
        if len(given) < count:
            raise InputError(f"{name} has {len(given)} entries, and {count} are needed")
        return np.array(given[:count])

    def chains(self, count: int, seed: int, side: str) -> Chains:
        """The antenna errors of one side.

        Args:
            count: The number of antennas.
            seed: The seed of the random draws.
            side: "tx" or "rx".
        """
        names = ("antenna_gain_db", "antenna_phase_deg", "antenna_delay_samples")
        return Chains(*(tuple(self.values(name, count, seed, side)) for name in names))


def quantise(samples: Array, bits: int | None) -> Array:
    """What a converter makes of samples whose full scale is 1: I and Q are rounded and clipped apart."""
    if bits is None:
        return samples
    steps = 2 ** (bits - 1) - 1
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * np.float32(steps)
    np.clip(np.rint(parts, out=parts), -steps, steps, out=parts)
    parts /= steps
    return parts.view(np.complex64)


@dataclass(frozen=True)
class TransmitChains:
    """From the DACs to the antennas.

    Attributes:
        chains: Each antenna's gain, phase, delay and passband.
        dac_amplitude: The samples' constant modulus, where 1 is full scale.
        saturation_db: Where the amplifiers level off, above that modulus; None for linear ones.
        bits: The DACs' resolution; None for no quantisation.
    """

    chains: Chains
    dac_amplitude: float
    saturation_db: float | None = None
    bits: int | None = None

    def radiate(self, burst: Array) -> Array:
        """A burst as radiated. The result is `DELAY_MARGIN` samples longer at each end.

        Args:
            burst: (antennas, length) samples, where 1 is full scale.
        """
        radiated = self.chains.shaped(quantise(burst, self.bits))
        if self.saturation_db is not None:
            from scipy import signal

            # Rapp's model, between the samples too: that is where a constant-modulus signal peaks.
            fine = signal.resample(radiated, _OVERSAMPLING * radiated.shape[-1], axis=-1)
            drive = squared_magnitude(fine) / (self.dac_amplitude**2 * 10 ** (self.saturation_db / 10))
            radiated = signal.resample(fine / np.sqrt(np.sqrt(1 + drive**2)), radiated.shape[-1], axis=-1)
        return (radiated * self.chains.gains[:, None]).astype(np.complex64)
