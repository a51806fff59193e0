"""What each model of USRP accepts, and how it behaves. The figures are those of UHD 4.3 and its FPGA images."""

import math
from dataclasses import dataclass

# A UBX's synthesiser divides 50 MHz into 4,095 steps.
_UBX_STEP_HZ = 50e6 / 4095
# The integrated transceivers' steps are a few hertz.
_FINE_STEP_HZ = 4.8
# The range of a master clock that follows the rate, with two channels in use.
SLOWEST_FREE_CLOCK_HZ = 5e6
FASTEST_FREE_CLOCK_HZ = 30.72e6


@dataclass(frozen=True)
class RadioModel:
    """Ranges are (lowest, highest). The defaults stand for no model in particular, and accept nearly anything.

    `phases` says how the channels' phases come out of a tune: "shared" oscillators keep them, "timed" ones
    repeat after a timed tune, and "random" ones never do. Without `master_clocks_hz` the clock follows the
    rate; the first is the default. `fifo_samples` is what the device holds for each transmit channel, and
    `packet_samples` what one packet carries. `restart_s` is how long after an overflow UHD starts the receiver again.
    A radio that `is_rfnoc` drops a late packet no faster than it plays one.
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
    packet_samples: int = 1996
    restart_s: float = 0.05
    is_rfnoc: bool = True

    @property
    def fastest_rate_hz(self) -> float:
        return max(self.master_clocks_hz, default=FASTEST_FREE_CLOCK_HZ)

    def antennas(self, side: str) -> tuple[str, ...]:
        """The ports of the "tx" or the "rx" side."""
        return self.tx_antennas if side == "tx" else self.rx_antennas

    def gains_db(self, side: str) -> tuple[float, float]:
        """The range of gains on the "tx" or the "rx" side."""
        return self.tx_gain_db if side == "tx" else self.rx_gain_db


RADIO_MODELS = {
    "": RadioModel(),
    "b210": RadioModel(
        channels_per_board=2,
        most_boards=1,
        tx_antennas=("TX/RX",),
        rx_antennas=("TX/RX", "RX2"),
        tx_gain_db=(0, 89.75),
        rx_gain_db=(0, 76),
        frequency_hz=(50e6, 6e9),
        master_clocks_hz=(),
        most_decimation=512,
        tuning_step_hz=_FINE_STEP_HZ,
        fifo_samples=30_000,  # an estimate
        phases="shared",
        packet_samples=2040,
        restart_s=0.01,
        is_rfnoc=False,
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
