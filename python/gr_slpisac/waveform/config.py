"""The one description of a frame that transmitter and receivers share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.waveform.antenna_array import AntennaArray, load_steering
from gr_slpisac.waveform.constellation import Constellation, constellations_of

SPEED_OF_LIGHT_MPS = 299_792_458.0


@dataclass(frozen=True)
class FrameConfig:
    """Sizes, numerology and levels of an OFDM frame. The defaults are the paper's.

    Attributes:
        num_antennas: Transmit antennas.
        num_users: Users, with one antenna each.
        num_carriers: Subcarriers, used or not: the FFT size.
        num_symbols: Designed OFDM symbols in a frame.
        cp_length: Samples in the cyclic prefix.
        psk_order: One for all users, or (users,).
        sample_rate_hz: The complex sample rate.
        carrier_hz: The carrier frequency.
        num_rx_antennas: The radar's receive antennas.
        spacing_wavelengths: The antennas' distance, unless their positions or `steering_file` are given.
        guard_carriers: The numbers of unused subcarriers at the (lower, upper) band edge.
        dc_null: Leave the DC subcarrier unused.
        tx_power_w: Summed over one OFDM symbol's samples and antennas.
        dac_amplitude: The nominal amplitude of a flowgraph's antenna streams, where 1 is full scale: the modulus of
            constant-modulus frames, and the most rms of peak-limited ones.
        layout: "bare", the paper's frame, or "link", which adds what separate radios need: see `waveform.layout`.
        qam_order: 16, 64 or 256, or 0 for PSK. One for all users, or (users,).
        antenna_positions_wavelengths: (antennas,) places along a line, for an uneven transmit array.
        rx_antenna_positions_wavelengths: (rx antennas,), the same for the receive array.
        steering_file: A file of measured steering vectors.
        edge_samples: Samples of each prefix that fade from one OFDM symbol into the next, which lowers the spectrum's
            skirts. They are outside the design's envelope, and channels have that much less of the prefix.
        link_version: 1 or 2. With 2, a link's frames carry their number, and each user's modulation and code rate.
    """

    num_antennas: int = 6
    num_users: int = 4
    num_carriers: int = 32
    num_symbols: int = 16
    cp_length: int = 8
    psk_order: int | tuple[int, ...] = 4
    sample_rate_hz: float = 120e6
    carrier_hz: float = 24e9
    num_rx_antennas: int = 6
    spacing_wavelengths: float = 0.5
    guard_carriers: tuple[int, int] = (0, 0)
    dc_null: bool = False
    tx_power_w: float = 10.0
    dac_amplitude: float = 0.5
    layout: str = "bare"
    qam_order: int | tuple[int, ...] = 0
    antenna_positions_wavelengths: tuple[float, ...] = ()
    rx_antenna_positions_wavelengths: tuple[float, ...] = ()
    steering_file: str = ""
    edge_samples: int = 0
    link_version: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.guard_carriers, tuple | list | np.ndarray) or len(self.guard_carriers) != 2:
            raise InputError(f"guard_carriers must be a pair (lower, upper), not {self.guard_carriers!r}")
        checks.store(
            self,
            num_antennas=checks.whole("num_antennas", self.num_antennas, 1, limits.MAX_ANTENNAS),
            num_users=checks.whole("num_users", self.num_users, 1, limits.MAX_USERS),
            num_carriers=checks.whole("num_carriers", self.num_carriers, 1, limits.MAX_CARRIERS),
            num_symbols=checks.whole("num_symbols", self.num_symbols, 1, limits.MAX_SYMBOLS),
            cp_length=checks.whole("cp_length", self.cp_length),
            psk_order=checks.one_or_each(checks.whole, "psk_order", self.psk_order),
            qam_order=checks.one_or_each(checks.whole, "qam_order", self.qam_order),
            sample_rate_hz=checks.real("sample_rate_hz", self.sample_rate_hz, positive=True),
            carrier_hz=checks.real("carrier_hz", self.carrier_hz, positive=True),
            num_rx_antennas=checks.whole("num_rx_antennas", self.num_rx_antennas, 1, limits.MAX_ANTENNAS),
            spacing_wavelengths=checks.real("spacing_wavelengths", self.spacing_wavelengths, positive=True),
            guard_carriers=tuple(checks.whole("guard_carriers", count) for count in self.guard_carriers),
            dc_null=bool(self.dc_null),
            tx_power_w=checks.real("tx_power_w", self.tx_power_w, positive=True),
            dac_amplitude=checks.real("dac_amplitude", self.dac_amplitude, high=1, positive=True),
        )
        for name, size in (("antenna", self.num_antennas), ("rx_antenna", self.num_rx_antennas)):
            key = f"{name}_positions_wavelengths"
            positions = tuple(checks.real(key, each) for each in np.ravel(getattr(self, key)).tolist())
            checks.store(self, **{key: positions})
            AntennaArray(size, self.spacing_wavelengths, positions)
        constellations_of(self.psk_order, self.qam_order, self.num_users)
        checks.one_of("layout", self.layout, ("bare", "link"))
        if self.layout == "link" and (self.num_carriers < 16 or self.cp_length < 4):
            raise InputError("the link layout needs at least 16 subcarriers and a cp_length of at least 4")
        checks.store(self, link_version=checks.whole("link_version", self.link_version, 1, 2))
        if self.is_numbered and self.num_carriers < 32:
            raise InputError("link_version 2 needs at least 32 subcarriers, to number its frames")
        if self.cp_length > self.num_carriers:
            raise InputError(f"cp_length {self.cp_length} is longer than the symbol of {self.num_carriers} samples")
        checks.store(self, edge_samples=checks.whole("edge_samples", self.edge_samples))
        if self.edge_samples > self.cp_length // 2:
            raise InputError(f"edge_samples is {self.edge_samples}, over half the prefix of {self.cp_length}")
        if not self.active.any():
            raise InputError(f"guard_carriers {self.guard_carriers} leave no subcarrier in use")
        ports = max(self.num_antennas, self.num_rx_antennas, self.num_users)
        limits.check_size("a frame", self.frame_length * ports, limits.MAX_FRAME_VALUES)
        limits.check_size("a channel", math.prod(self.channel_shape), limits.MAX_FRAME_VALUES)

    def __hash__(self) -> int:
        # Caches look a frame up for every burst, and its sizes tell nearly all apart.
        return hash((self.num_antennas, self.num_users, self.num_carriers, self.num_symbols, self.cp_length))

    @cached_property
    def constellations(self) -> tuple[Constellation, ...]:
        """Each user's."""
        return constellations_of(self.psk_order, self.qam_order, self.num_users)

    def with_modulation(self, psk_order: Any = 4, qam_order: Any = 0, user: int | None = None) -> "FrameConfig":
        """A copy with other modulation orders.

        Args:
            psk_order: A number, or (users,) if `user` is None.
            qam_order: Likewise; 0 means PSK.
            user: The one user to change, or None for all.
        """
        if user is not None:
            orders = [(each.psk_order, each.qam_order) for each in self.constellations]
            orders[user] = (psk_order, qam_order)
            psk_order, qam_order = zip(*orders, strict=True)
        return replace(self, psk_order=psk_order, qam_order=qam_order)

    @cached_property
    def tx_array(self) -> AntennaArray:
        return self._array("steering_vectors", self.num_antennas, self.antenna_positions_wavelengths)

    @cached_property
    def rx_array(self) -> AntennaArray:
        """The radar's."""
        return self._array("rx_steering_vectors", self.num_rx_antennas, self.rx_antenna_positions_wavelengths)

    def _array(self, name: str, size: int, positions: tuple[float, ...]) -> AntennaArray:
        measured = load_steering(self.steering_file, name) if self.steering_file else None
        if measured and measured.size != size:
            raise InputError(f"{self.steering_file} has {name} for {measured.size} antennas, and the frame has {size}")
        return measured or AntennaArray(size, self.spacing_wavelengths, positions)

    @cached_property
    def carrier_indices(self) -> Array:
        """Each subcarrier's signed distance from DC, in FFT order."""
        half = self.num_carriers // 2
        return (np.arange(self.num_carriers) + half) % self.num_carriers - half

    @cached_property
    def active(self) -> Array:
        """(num_carriers,) bool in FFT order: the subcarriers in use."""
        index = self.carrier_indices
        lower, upper = self.guard_carriers
        inside = (index >= index.min() + lower) & (index <= index.max() - upper)
        return inside & (index != 0) if self.dc_null else inside

    @cached_property
    def num_active(self) -> int:
        return int(self.active.sum())

    @property
    def symbols_per_frame(self) -> int:
        """Symbols that one user receives in a frame."""
        return self.num_symbols * self.num_active

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """(num_carriers, num_users, num_antennas): the axes of one frame's channel."""
        return (self.num_carriers, self.num_users, self.num_antennas)

    @cached_property
    def symbol_length(self) -> int:
        """Samples in an OFDM symbol with its prefix."""
        return self.num_carriers + self.cp_length

    @cached_property
    def is_numbered(self) -> bool:
        """Whether this is a link of version 2."""
        return self.layout == "link" and self.link_version > 1

    @cached_property
    def frame_numbers(self) -> int:
        """How many numbers a link of version 2 counts through before it starts again."""
        return (self.num_carriers // 2) ** 2

    @cached_property
    def payload_offset(self) -> int:
        """Samples in a frame before the first designed symbol's prefix."""
        return (self.num_antennas + 3) * self.symbol_length if self.layout == "link" else 0

    @cached_property
    def frame_length(self) -> int:
        """Samples in a frame, per antenna."""
        closing_pilots = 1 if self.layout == "link" else 0
        return self.payload_offset + (self.num_symbols + closing_pilots) * self.symbol_length

    @property
    def sample_amplitude(self) -> float:
        """The nominal radiated amplitude, in square-root watts: with a constant modulus, that of every sample."""
        return math.sqrt(self.tx_power_w / (self.num_carriers * self.num_antennas))

    @property
    def radiated_scale(self) -> float:
        """Square-root watts for each unit of an antenna stream."""
        return self.sample_amplitude / self.dac_amplitude

    @property
    def headroom_db(self) -> float:
        """How far full scale lies above the nominal sample power."""
        return 20 * math.log10(1 / self.dac_amplitude)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_MPS / self.carrier_hz

    @property
    def range_bin_m(self) -> float:
        return SPEED_OF_LIGHT_MPS / (2 * self.sample_rate_hz)

    @property
    def velocity_bin_mps(self) -> float:
        """The velocity resolution of one frame."""
        return self.wavelength_m * self.sample_rate_hz / (2 * self.num_symbols * self.symbol_length)
