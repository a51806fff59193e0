"""A radio's calibration, and the file that records it."""

import dataclasses
import json
import math
import os
import re
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path, from_table, read_json
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform.chains import Chains, Table, is_table, resampled
from gr_slpisac.waveform.config import FrameConfig

FORMAT, VERSION = "slpisac-calibration", 2
MAX_LOOP_DELAY_SAMPLES = 100_000
NO_CALIBRATION = "none, so ranges, angles and sidelobes are wrong, and most targets false"


@dataclass(frozen=True)
class Quality:
    """How well the reference fitted, in dB relative to its echo.

    `misfit_db` is what a single reflector does not explain. `repeat_db` is the difference between the chains of
    two separate measurements, and `error_db` the error of the chains that follows from both.
    """

    error_db: float
    misfit_db: float
    repeat_db: float
    room_subtracted: bool


@dataclass(frozen=True)
class StaticRoom:
    """Leakage and clutter, as the calibrated radio saw them.

    `real` and `imag` are (rx antennas x antennas, points), at `frequencies` in sample rates from the carrier.
    """

    frequencies: tuple[float, ...]
    real: Table
    imag: Table

    def __post_init__(self) -> None:
        is_whole = len(self.real) == len(self.imag) and is_table([self.frequencies, *self.real, *self.imag], 2)
        if not (is_whole and (np.diff(self.frequencies) > 0).all() and np.any([self.real, self.imag])):
            raise InputError("the room must have rising frequencies, and a value at each for every pair of antennas")

    def response(self, config: FrameConfig) -> Array:
        """(carriers, rx antennas, antennas), in FFT order."""
        values = np.array(self.real) + 1j * np.array(self.imag)
        on_carriers = resampled(np.array(self.frequencies), values, config.num_carriers)
        return on_carriers.T.reshape(-1, config.num_rx_antennas, config.num_antennas)


@dataclass(frozen=True)
class Calibration:
    """A radio's loop delay and chains. It holds for one rate, one frequency and one channel map.

    Attributes:
        sample_rate_hz: The sample rate that it holds for.
        carrier_hz: The carrier frequency that it holds for.
        tx_channels: (antennas,), the radio's channel for each transmit antenna.
        rx_channels: (rx antennas,), the same for each receive antenna.
        loop_delay_samples: The radio's own delay from transmitter to receiver.
        tx: The transmit chains.
        rx: The receive chains.
        quality: How good the measurement was, if known.
        room: The static echoes. With them, the chains' phases can be restored and followed.
        phase_error_deg: The phases' rms error, if they were measured since the radio was last tuned. It is never saved.
    """

    sample_rate_hz: float
    carrier_hz: float
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    loop_delay_samples: float
    tx: Chains
    rx: Chains
    quality: Quality | None = None
    room: StaticRoom | None = None
    phase_error_deg: float | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        checks.real("loop_delay_samples", self.loop_delay_samples, -MAX_LOOP_DELAY_SAMPLES, MAX_LOOP_DELAY_SAMPLES)
        if (len(self.tx.gain_db), len(self.rx.gain_db)) != (len(self.tx_channels), len(self.rx_channels)):
            raise InputError("the calibration must have one chain for each of its channels")
        if self.room and len(self.room.real) != len(self.tx_channels) * len(self.rx_channels):
            raise InputError("the calibration's room must have a row for each pair of antennas")

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a calibration that was made for another rate, frequency or array.

        Args:
            config: The frame configuration.
        """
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
        """Refuse a calibration that was made for another channel map.

        Args:
            tx_channels: The radio's channel for each transmit antenna.
            rx_channels: The same for each receive antenna.
        """
        if (self.tx_channels, self.rx_channels) != (tx_channels, rx_channels):
            raise InputError(
                f"the calibration is for the channel map TX {list(self.tx_channels)}, RX {list(self.rx_channels)}, "
                f"not TX {list(tx_channels)}, RX {list(rx_channels)}; calibrate again"
            )

    def check_restorable(self, radio: RadioSettings) -> None:
        """Refuse a saved calibration that says nothing of the phases that this radio has now.

        Args:
            radio: Gives the model.
        """
        if not self.room and radio.limits.phases == "random":
            raise InputError(
                f"the phases of an {radio.model} change at every start, and this calibration holds no room "
                "to restore them from; calibrate against a reflector with subtract_room = true"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration as JSON.

        Args:
            path: The file.
        """
        content = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self)}
        del content["phase_error_deg"]
        # A row of numbers on each line.
        text = re.sub(
            r"\[\s+([^][{}]*?)\s+]", lambda row: f"[{' '.join(row[1].split())}]", json.dumps(content, indent=2)
        )
        with atomic_path(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read a calibration that `save` wrote.

        Args:
            path: The JSON file.
        """
        content = read_json(path)
        if content.pop("format", None) != FORMAT:
            raise InputError(f"{path} is not a calibration file; `slpisac calibrate` makes one")
        if (version := content.pop("version", None)) not in (1, VERSION):
            raise InputError(f"{path} has format version {version!r}, and this release reads 1 and {VERSION}")
        try:
            # Version 1 is version 2 without responses, quality and room.
            return from_table(cls, {**content, "phase_error_deg": None})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def calibration_for(config: FrameConfig, given: "Calibration | str | os.PathLike[str] | None") -> Calibration | None:
    """The calibration that is given or named, checked against the frame; None for an empty name."""
    if not given:
        return None
    calibration = given if isinstance(given, Calibration) else Calibration.load(given)
    calibration.check_frame(config)
    return calibration
