"""The design problem, in physical units."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude
from gr_slpisac.design.options import LARGEST_DB, DesignGoal
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig, steering_vector

_PSK_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Problem:
    """Lowest ISL toward a target, subject to every user's margin, the illumination and constant modulus.

    `channel` is (carriers, users, antennas), with subcarriers in FFT order: user k receives
    `channel[n, k] @ X[m, n]`. `symbols` is (symbols, carriers, users), of unit modulus. For many frames,
    `symbols` has a leading frame axis, and `channel` may have one too.

    `tx_power_w` and `illumination_w` are per OFDM symbol. `active` (carriers,) marks the subcarriers in use.
    `tx_response` (carriers, antennas) is what each transmit chain does on the way to the target. `served`
    (users,) or (frames, users) marks the users whose margins count.
    """

    channel: Array
    symbols: Array
    psk_order: int = 4
    noise_power_w: float = 1e-10
    snr_target_db: float = 10.0
    tx_power_w: float = 10.0
    illumination_w: float = 8.0
    target_angle_deg: float = 10.0
    spacing_wavelengths: float = 0.5
    active: Array | None = None
    tx_response: Array | None = None
    served: Array | None = None

    def __post_init__(self) -> None:
        checks.store(
            self,
            channel=np.asarray(self.channel),
            symbols=np.asarray(self.symbols),
            psk_order=checks.whole("psk_order", self.psk_order, 2, limits.MAX_PSK_ORDER),
            noise_power_w=checks.real("noise_power_w", self.noise_power_w, positive=True),
            snr_target_db=checks.real("snr_target_db", self.snr_target_db, -LARGEST_DB, LARGEST_DB),
            tx_power_w=checks.real("tx_power_w", self.tx_power_w, positive=True),
            target_angle_deg=checks.real("target_angle_deg", self.target_angle_deg, -90, 90),
            spacing_wavelengths=checks.real("spacing_wavelengths", self.spacing_wavelengths, positive=True),
        )
        self._check_shapes()
        checks.store(self, illumination_w=check_illumination(self.illumination_w, self.num_antennas, self.tx_power_w))
        self._check_optional_arrays()
        self._check_channel()
        self._check_symbols()

    @classmethod
    def for_frames(
        cls, config: FrameConfig, goal: DesignGoal, channel: Array, symbols: Array, **more: Any
    ) -> "Problem":
        """The problem of a flowgraph's frames."""
        return cls(
            channel,
            symbols,
            psk_order=config.psk_order,
            noise_power_w=goal.noise_power_w,
            snr_target_db=goal.snr_target_db,
            tx_power_w=config.tx_power_w,
            illumination_w=goal.illumination_w,
            target_angle_deg=goal.look_angle_deg,
            spacing_wavelengths=config.spacing_wavelengths,
            active=config.active,
            **more,
        )

    def _check_shapes(self) -> None:
        channel, symbols = self.channel.shape, self.symbols.shape
        if len(channel) not in (3, 4):
            raise InputError(f"channel has shape {channel}; expected (carriers, users, antennas)")
        if len(symbols) not in (3, 4) or symbols[-2:] != channel[-3:-1]:
            raise InputError(
                f"symbols has shape {symbols}; expected (symbols, {channel[-3]}, {channel[-2]}) to match "
                f"channel {channel}, which is (carriers, users, antennas); --channel-axes and --symbol-axes state "
                "another order"
            )
        if 0 in channel or 0 in symbols:
            raise InputError(f"the problem is empty: channel has shape {channel} and symbols {symbols}")
        if len(channel) == 4 and channel[0] not in (1, self.num_frames):
            raise InputError(f"channel has {channel[0]} frames and symbols has {self.num_frames}")
        checks.whole("the number of antennas", self.num_antennas, 1, limits.MAX_ANTENNAS)
        checks.whole("the number of users", self.num_users, 1, limits.MAX_USERS)
        checks.whole("the number of subcarriers", self.num_carriers, 1, limits.MAX_CARRIERS)
        limits.check_size("a frame", math.prod(self.frame_shape), limits.MAX_FRAME_VALUES)
        limits.check_size("the frames", self.num_frames * math.prod(self.frame_shape))

    def _check_optional_arrays(self) -> None:
        shapes: dict[str, list[tuple[int, ...]]] = {
            "active": [(self.num_carriers,)],
            "tx_response": [(self.num_carriers, self.num_antennas)],
            "served": [(self.num_users,), (len(self.channels), self.num_users)],
        }
        for name, allowed in shapes.items():
            if getattr(self, name) is None:
                continue
            value = finite_numbers(name, getattr(self, name))
            if value.shape not in allowed:
                raise InputError(f"{name} has shape {value.shape}; expected {allowed[0]}")
            if name != "tx_response":
                if value.dtype != bool and not np.isin(value, (0, 1)).all():
                    raise InputError(f"{name} must hold only true and false, or 1 and 0")
                value = value != 0
            checks.store(self, **{name: value})
        if not self.active_mask.any():
            raise InputError("active leaves no subcarrier in use")

    def _check_channel(self) -> None:
        if self.active is not None and self.channel.dtype.kind in "fc" and not np.isfinite(self.channel).all():
            # A sounder has nothing to say about unused subcarriers, and often says NaN.
            checks.store(self, channel=np.where(self.active[:, None, None], self.channel, 0))
        finite_numbers("channel", self.channel)

    def _check_symbols(self) -> None:
        if self.active is not None and not self.active.all():
            # Whatever stands on unused subcarriers is ignored.
            first = self.symbols[..., [int(self.active.argmax())], :]
            finite_numbers("symbols", first)
            checks.store(self, symbols=np.where(self.active[:, None], self.symbols, first))
        if self.symbols.dtype.kind != "c":
            checks.store(self, symbols=finite_numbers("symbols", self.symbols).astype(complex))
        # Points of one PSK constellation, however it is turned, share their order-th power.
        with np.errstate(all="ignore"):
            powers, exponent = self.symbols, self.psk_order
            while exponent % 2 == 0:
                powers, exponent = powers * powers, exponent // 2
            powers = powers**exponent if exponent > 1 else powers
            apart = squared_magnitude(powers - powers.flat[0] / abs(powers.flat[0]))
        limit = min(_PSK_TOLERANCE * self.psk_order, 0.5) ** 2
        if not apart.max() <= limit:
            finite_numbers("symbols", self.symbols)
            index = np.unravel_index(np.argmax(~(apart <= limit)), apart.shape)
            raise InputError(
                f"symbols{[int(i) for i in index]} is {self.symbols[index]:.4g}, which is not a point of a "
                f"{self.psk_order}-PSK constellation of modulus 1"
            )

    @property
    def num_carriers(self) -> int:
        return self.channel.shape[-3]

    @property
    def num_users(self) -> int:
        return self.channel.shape[-2]

    @property
    def num_antennas(self) -> int:
        return self.channel.shape[-1]

    @property
    def num_frames(self) -> int:
        return len(self.frames)

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """(symbols, carriers, antennas): the axes of one designed frame."""
        return (self.symbols.shape[-3], self.num_carriers, self.num_antennas)

    @property
    def frames(self) -> Array:
        """`symbols`, always with a frame axis."""
        return self.symbols.reshape(-1, *self.symbols.shape[-3:])

    @property
    def channels(self) -> Array:
        """`channel`, always with a leading axis: of length 1 if all frames share it."""
        return self.channel.reshape(-1, *self.channel.shape[-3:])

    @property
    def active_mask(self) -> Array:
        return np.ones(self.num_carriers, bool) if self.active is None else self.active

    @property
    def served_mask(self) -> Array:
        """(channels, users) bool."""
        return np.broadcast_to(True if self.served is None else self.served, (len(self.channels), self.num_users))

    @property
    def amplitude(self) -> float:
        """The modulus of every sample."""
        return math.sqrt(self.tx_power_w / (self.num_carriers * self.num_antennas))

    @property
    def required_margin(self) -> float:
        """sigma sin(pi / order) sqrt(SNR target)."""
        return math.sin(math.pi / self.psk_order) * math.sqrt(self.noise_power_w) * 10 ** (self.snr_target_db / 20)

    @property
    def look_row(self) -> Array:
        """(carriers, antennas): the signal toward the target is `look_row[n] @ X[m, n]`."""
        row = steering_vector(self.num_antennas, self.target_angle_deg, self.spacing_wavelengths).conj()
        response = np.ones((self.num_carriers, 1)) if self.tx_response is None else self.tx_response
        return row * response

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def select(self, frames: slice | Array) -> "Problem":
        """The problem of some of the frames."""
        own = frames if len(self.channels) > 1 else slice(None)
        # A part of a checked problem needs no second check.
        part = copy.copy(self)
        checks.store(part, channel=self.channels[own], symbols=self.frames[frames], served=self.served_mask[own])
        return part


def check_illumination(illumination_w: float, num_antennas: int, tx_power_w: float) -> float:
    """Refuse an illumination that not even a single beam gives."""
    value = checks.real("illumination_w", illumination_w, low=0)
    if value > num_antennas * tx_power_w:
        raise InputError(
            f"illumination_w is {value:g}, but {num_antennas} antennas with tx_power_w {tx_power_w:g} "
            f"give at most {num_antennas * tx_power_w:g}"
        )
    return value
