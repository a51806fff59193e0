"""What a radio's own chains do to the signal, and the file that records it."""

import dataclasses
import json
import math
import os
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path, from_table, read_json
from gr_slpisac.waveform.config import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

FORMAT, VERSION = "slpisac-calibration", 1
MAX_LOOP_DELAY_SAMPLES = 100_000


@dataclass(frozen=True)
class Chains:
    """The gain, phase and delay of each antenna's chain."""

    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]
    delay_samples: tuple[float, ...]

    def __post_init__(self) -> None:
        if not len(self.gain_db) == len(self.phase_deg) == len(self.delay_samples) > 0:
            raise InputError("gain_db, phase_deg and delay_samples must have one entry for each antenna")
        for name, bound in (("gain_db", 100), ("phase_deg", math.inf), ("delay_samples", DELAY_MARGIN / 2)):
            checks.store(self, **{name: tuple(checks.real(name, v, -bound, bound) for v in getattr(self, name))})

    @classmethod
    def ideal(cls, count: int) -> "Chains":
        return cls((0.0,) * count, (0.0,) * count, (0.0,) * count)

    @property
    def gains(self) -> Array:
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    def response(self, num_carriers: int) -> Array:
        """(carriers, antennas), in FFT order."""
        return delay_ramp(num_carriers, self.delay_samples).T * self.gains


@dataclass(frozen=True)
class Calibration:
    """A radio's loop delay and chains. It holds for one rate, one frequency and one channel map."""

    sample_rate_hz: float
    carrier_hz: float
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    loop_delay_samples: float
    tx: Chains
    rx: Chains

    def __post_init__(self) -> None:
        checks.real("loop_delay_samples", self.loop_delay_samples, -MAX_LOOP_DELAY_SAMPLES, MAX_LOOP_DELAY_SAMPLES)
        if (len(self.tx.gain_db), len(self.rx.gain_db)) != (len(self.tx_channels), len(self.rx_channels)):
            raise InputError("the calibration must have one chain for each of its channels")

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a calibration that was made for another rate, frequency or array."""
        for what, own, wanted in (
            ("a sample rate of {:.10g} Hz", self.sample_rate_hz, config.sample_rate_hz),
            ("a frequency of {:.12g} Hz", self.carrier_hz, config.carrier_hz),
            ("{} transmit antennas", len(self.tx_channels), config.num_antennas),
            ("{} receive antennas", len(self.rx_channels), config.num_rx_antennas),
        ):
            if not math.isclose(own, wanted, rel_tol=1e-9):
                raise InputError(
                    f"the calibration is for {what.format(own)}, not {what.format(wanted)}; calibrate again"
                )

    def check_channels(self, tx_channels: tuple[int, ...], rx_channels: tuple[int, ...]) -> None:
        """Refuse a calibration that was made for another channel map."""
        if (self.tx_channels, self.rx_channels) != (tx_channels, rx_channels):
            raise InputError(
                f"the calibration is for the channel map TX {list(self.tx_channels)}, RX {list(self.rx_channels)}, "
                f"not TX {list(tx_channels)}, RX {list(rx_channels)}; calibrate again"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        content = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self)}
        with atomic_path(path) as scratch:
            scratch.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        content = read_json(path)
        if content.pop("format", None) != FORMAT:
            raise InputError(f"{path} is not a calibration file; `slpisac calibrate` makes one")
        if (version := content.pop("version", None)) != VERSION:
            raise InputError(f"{path} has format version {version!r}, and this release reads {VERSION}")
        try:
            return from_table(cls, content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def calibration_for(config: FrameConfig, given: "Calibration | str | os.PathLike[str] | None") -> Calibration | None:
    """The calibration that is given or named, checked against the frame; None for an empty name."""
    if not given:
        return None
    calibration = given if isinstance(given, Calibration) else Calibration.load(given)
    calibration.check_frame(config)
    return calibration
