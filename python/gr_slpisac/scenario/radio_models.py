"""What each model of USRP accepts, and how it behaves. The figures are those of UHD 4.3 and its FPGA images."""

import math
from dataclasses import dataclass

# A UBX's synthesiser divides 50 MHz into 4,095 steps. The integrated transceivers' steps are a few hertz.
_UBX_STEP_HZ, _FINE_STEP_HZ = 50e6 / 4095, 4.8


@dataclass(frozen=True)
class RadioModel:
    """Ranges are (lowest, highest). The defaults stand for no model in particular, and accept nearly anything.

    `phases` says how the channels' phases come out of a tune: "shared" oscillators keep them, "timed" ones
    repeat after a timed tune, and "random" ones never do. Without `master_clocks_hz` the clock follows the
    rate; the first is the default. `fifo_samples` is what the device holds for each transmit channel.
    """

    channels_per_board: int = 1024
    most_boards: int = 256
    tx_antennas: tuple[str, ...] = ()
    rx_antennas: tuple[str, ...] = ()
    tx_gain_db: tuple[float, float] = (-math.inf, math.inf)
    rx_gain_db: tuple[float, float] = (-math.inf, math.inf)
    frequency_hz: tuple[float, float] = (10e6, 100e9)
    master_clocks_hz: tuple[float, ...] = (200e6, 184.32e6, 245.76e6, 250e6, 122.88e6, 125e6, 153.6e6, 30.72e6)
    most_decimation: int = 1 << 30
    tuning_step_hz: float = _UBX_STEP_HZ
    fifo_samples: int = 65_536
    phases: str = "timed"


RADIO_MODELS = {
    "": RadioModel(),
    # Its FIFO is an estimate.
    "b210": RadioModel(
        2, 1, ("TX/RX",), ("TX/RX", "RX2"), (0, 89.75), (0, 76), (50e6, 6e9), (), 512, _FINE_STEP_HZ, 30_000, "shared"
    ),
    "n310": RadioModel(
        channels_per_board=4,
        tx_antennas=("TX/RX",),
        rx_antennas=("TX/RX", "RX2", "CAL", "LOCAL"),
        tx_gain_db=(0, 65),
        rx_gain_db=(0, 75),
        frequency_hz=(1e6, 6e9),
        master_clocks_hz=(125e6, 122.88e6, 153.6e6),
        most_decimation=1020,
        tuning_step_hz=_FINE_STEP_HZ,
        phases="random",
    ),
    # With UBX boards.
    "x310": RadioModel(
        channels_per_board=2,
        tx_antennas=("TX/RX", "CAL"),
        rx_antennas=("TX/RX", "RX2", "CAL"),
        tx_gain_db=(0, 31.5),
        rx_gain_db=(0, 37.5),
        frequency_hz=(10e6, 6e9),
        master_clocks_hz=(200e6, 184.32e6),
        most_decimation=1020,
        fifo_samples=131_072,
    ),
    "x410": RadioModel(
        channels_per_board=4,
        tx_antennas=("TX/RX0", "TX/RX", "CAL_LOOPBACK"),
        rx_antennas=("TX/RX0", "TX/RX", "RX1", "RX2", "CAL_LOOPBACK", "TERMINATION"),
        tx_gain_db=(0, 60),
        rx_gain_db=(0, 60),
        frequency_hz=(1e6, 8e9),
        master_clocks_hz=(245.76e6, 250e6),
        most_decimation=1020,
        tuning_step_hz=_FINE_STEP_HZ,
        phases="random",
    ),
}
