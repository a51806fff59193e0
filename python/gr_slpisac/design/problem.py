"""The design problem, in physical units."""

import dataclasses
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, all_true, finite_numbers, squared_magnitude
from gr_slpisac.design.options import LARGEST_DB, PER_USER, DesignGoal, check_illumination, check_sector
from gr_slpisac.design.user_terms import Modulations, check_per_user, level_or_none
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import AntennaArray, FrameConfig

_LARGEST_ZONE_BINS, _MOST_BEAMS = 128, 512
PER_USER_FIELDS = ("psk_order", "qam_order", "noise_power_w", "snr_target_db", "channel_error_db")


@dataclass(frozen=True, eq=False)
class Problem:
    """Frames of constant modulus that serve the users, light the target, and have low sidelobes.

    The orders, `noise_power_w`, `snr_target_db` and `channel_error_db` are each a number, (users,) or (frames, users).
    Of `spacing_wavelengths`, `antenna_positions_wavelengths` and `antenna_array`, the last that is given counts.

    Attributes:
        channel: The CSI, `([frames,] carriers, users, antennas)`, with subcarriers in FFT order. User k receives
            `channel[n, k] @ X[m, n]`.
        symbols: `([frames,] symbols, carriers, users)`: PSK of modulus 1, or QAM of mean power 1.
        psk_order: The number of PSK points.
        noise_power_w: A user's noise power on one subcarrier.
        snr_target_db: The required margin is sqrt(noise x SNR) times the constellation's distance from a point to a
            boundary.
        tx_power_w: The transmit power per OFDM symbol.
        illumination_w: The power required toward each look, per OFDM symbol.
        target_angle_deg: One look, or (looks,).
        spacing_wavelengths: The antennas' distance in an evenly spaced array.
        active: (carriers,), the subcarriers in use.
        tx_response: (carriers, antennas), what each transmit chain does on the way to the target.
        served: (users,) or (frames, users), the users who count.
        qam_order: 16, 64 or 256 replaces PSK; 0 does not.
        channel_error_db: The CSI error of each coefficient, relative to the user's mean channel power.
        antenna_positions_wavelengths: (antennas,) places along a line.
        antenna_array: Any `AntennaArray`.
        zone_bins: In place of a low ISL, no sidelobes within this many range bins of any echo from `sector_deg`.
        sector_deg: The (lowest, highest) angle of those echoes; by default, every angle.
    """

    channel: Array
    symbols: Array
    psk_order: Any = 4
    noise_power_w: Any = 1e-10
    snr_target_db: Any = 10.0
    tx_power_w: float = 10.0
    illumination_w: float = 8.0
    target_angle_deg: Any = 10.0
    spacing_wavelengths: float = 0.5
    active: Array | None = None
    tx_response: Array | None = None
    served: Array | None = None
    qam_order: Any = 0
    channel_error_db: Any = None
    antenna_positions_wavelengths: Any = None
    antenna_array: AntennaArray | None = None
    zone_bins: float | None = None
    sector_deg: Any = None

    def __post_init__(self) -> None:
        checks.store(
            self,
            channel=np.asarray(self.channel),
            symbols=np.asarray(self.symbols),
            tx_power_w=checks.real("tx_power_w", self.tx_power_w, positive=True),
            spacing_wavelengths=checks.real("spacing_wavelengths", self.spacing_wavelengths, positive=True),
        )
        self._check_shapes()
        self._check_users()
        self._check_radar()
        self._check_optional_arrays()
        self._check_channel()
        self._check_symbols()

    @classmethod
    def for_frames(
        cls, config: FrameConfig, goal: DesignGoal, channel: Array, symbols: Array, **more: Any
    ) -> "Problem":
        """The problem of a flowgraph's frames.

        Args:
            config: The frame configuration.
            goal: What the users and the radar require.
            channel: `([frames,] carriers, users, antennas)`.
            symbols: `([frames,] symbols, carriers, users)`.
            **more: Adds fields, or replaces them.
        """
        is_even = not (config.antenna_positions_wavelengths or config.steering_file)
        fields = {
            "psk_order": config.psk_order,
            "qam_order": config.qam_order,
            **{name: getattr(goal, name) for name in PER_USER},
            "tx_power_w": config.tx_power_w,
            "illumination_w": goal.illumination_w,
            # Two looks at one angle are one.
            "target_angle_deg": tuple(dict.fromkeys(goal.looks_deg)),
            "spacing_wavelengths": config.spacing_wavelengths,
            "antenna_array": None if is_even else config.tx_array,
            "active": config.active,
            "zone_bins": goal.zone_bins(config),
            "sector_deg": goal.sector_deg if goal.zone_m else None,
        }
        return cls(channel, symbols, **fields | more)

    def _check_users(self) -> None:
        def each(name: str, *rule: Any, **more: bool) -> None:
            value = check_per_user(name, getattr(self, name), (self.num_frames, self.num_users), *rule, **more)
            checks.store(self, **{name: value})

        each("psk_order", checks.whole)
        each("qam_order", checks.whole)
        each("noise_power_w", checks.real, positive=True)
        each("snr_target_db", checks.real, -LARGEST_DB, LARGEST_DB)
        if self.channel_error_db is not None:
            each("channel_error_db", level_or_none, -LARGEST_DB, LARGEST_DB)
        if any(_ndim(getattr(self, name)) == 2 for name in PER_USER_FIELDS):
            # Frames that differ in anything have a row each.
            checks.store(self, channel=np.broadcast_to(self.channel, (self.num_frames, *self.channel.shape[-3:])))

    def _check_radar(self) -> None:
        array = self.array
        if array.size != self.num_antennas:
            raise InputError(f"the array has {array.size} antennas, and the channel {self.num_antennas}")
        looks = checks.one_or_each(array.check_angle, "target_angle_deg", self.target_angle_deg)
        looks = looks[0] if isinstance(looks, tuple) and len(looks) == 1 else looks
        illumination_w = check_illumination(self.illumination_w, self.num_antennas, self.tx_power_w)
        checks.store(self, target_angle_deg=looks, illumination_w=illumination_w)
        checks.whole("the number of looks", self.num_looks, high=limits.MAX_LOOKS)
        if self.zone_bins is not None:
            reach = checks.real(
                "zone_bins", self.zone_bins, high=min(self.num_carriers / 2, _LARGEST_ZONE_BINS), positive=True
            )
            checks.store(self, zone_bins=reach)
            limits.check_size("a zone's looks times its antennas", self.num_looks * self.num_antennas, _MOST_BEAMS)
        if self.sector_deg is not None:
            checks.store(self, sector_deg=check_sector(self.sector_deg))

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
        modulations, frames = self.modulations, self.frames
        if len(modulations.kinds) == 1 and not modulations.kinds[0].misfits(frames).any():
            return
        finite_numbers("symbols", self.symbols)
        for kind, which, users in modulations.groups(len(frames)):
            if (wrong := np.argwhere(kind.misfits(frames[which, :, :, users]))).size:
                pair, *cell = wrong[0]
                index = [int(each) for each in (which[pair], *cell, users[pair])[-self.symbols.ndim :]]
                raise InputError(
                    f"symbols{index} is {self.symbols[tuple(index)]:.4g}, which is not a point of a {kind} "
                    f"constellation of {'mean power' if kind.qam_order else 'modulus'} 1"
                )

    @property
    def modulations(self) -> Modulations:
        return Modulations.of(self.psk_order, self.qam_order, self.num_users)

    @property
    def array(self) -> AntennaArray:
        positions = () if self.antenna_positions_wavelengths is None else self.antenna_positions_wavelengths
        return self.antenna_array or AntennaArray(self.num_antennas, self.spacing_wavelengths, np.atleast_1d(positions))

    @property
    def num_looks(self) -> int:
        return len(self.target_angle_deg) if isinstance(self.target_angle_deg, tuple) else 1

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
        return all_true(self.num_carriers) if self.active is None else self.active

    @property
    def served_mask(self) -> Array:
        """(channels, users) bool."""
        shape = (len(self.channels), self.num_users)
        return all_true(*shape) if self.served is None else self.served & all_true(*shape)

    @property
    def amplitude(self) -> float:
        """The modulus of every sample."""
        return math.sqrt(self.tx_power_w / (self.num_carriers * self.num_antennas))

    @property
    def required_margin(self) -> Any:
        """A number if all users are alike, and else (frames, users), with one row if all frames are."""
        modulations = self.modulations
        distance = modulations.kinds[0].unit_distance if len(modulations.kinds) == 1 else modulations.unit_distance
        margin = distance * self.noise_power_w**0.5 * 10 ** (self.snr_target_db / 20)
        return margin if isinstance(margin, float) else np.atleast_2d(margin)

    @property
    def error_gains(self) -> Array:
        """(channels, users): the noise power that the channel's error adds for each watt on a subcarrier."""
        if self.channel_error_db is None:
            return np.zeros((len(self.channels), self.num_users))
        mean_power = squared_magnitude(self.channels[:, self.active_mask].astype(complex)).mean(axis=(1, 3))
        return mean_power * 10 ** (self.channel_error_db / 10)

    @property
    def look_rows(self) -> Array:
        """(looks, carriers, antennas): the signal toward each look is `look_rows[look, n] @ X[m, n]`."""
        if self.antenna_array is None and self.antenna_positions_wavelengths is None:
            return self.through_chains(
                _even_steering(self.num_antennas, self.spacing_wavelengths, self.target_angle_deg)
            )
        return self.through_chains(self.array.steering(np.atleast_1d(self.target_angle_deg)))

    @property
    def look_row(self) -> Array:
        """The first look's."""
        return self.look_rows[0]

    def through_chains(self, steering: Array) -> Array:
        """(directions, carriers, antennas) rows like `look_rows`, with `tx_response` applied.

        Args:
            steering: (directions, antennas) steering vectors.
        """
        response = np.ones((self.num_carriers, 1)) if self.tx_response is None else self.tx_response
        return steering.conj()[:, None] * response

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed.

        Args:
            **changes: The new values by field name.
        """
        return dataclasses.replace(self, **changes)

    def unchecked(self, **changes: Any) -> "Problem":
        """As `replace`, for values that are known to fit and are in the form that the checks leave.

        Args:
            **changes: The new values by field name.
        """
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def select(self, frames: slice | Array) -> "Problem":
        """The problem of some of the frames.

        Args:
            frames: A slice, indices or a mask along the frame axis.
        """
        own = frames if len(self.channels) > 1 else slice(None)
        by_frame = {name: value[frames] for name in PER_USER_FIELDS if _ndim(value := getattr(self, name)) == 2}
        served = None if self.served is None else self.served_mask[own]
        return self.unchecked(channel=self.channels[own], symbols=self.frames[frames], served=served, **by_frame)

    def of_users(self, users: list[int]) -> "Problem":
        """The problem of some of the users.

        Args:
            users: Their indices.
        """
        by_user = {
            name: value[..., users] for name in (*PER_USER_FIELDS, "served") if _ndim(value := getattr(self, name))
        }
        return self.unchecked(channel=self.channel[..., users, :], symbols=self.symbols[..., users], **by_user)


def _ndim(value: Any) -> int:
    return getattr(value, "ndim", 0)


@lru_cache(maxsize=256)
def _even_steering(num_antennas: int, spacing_wavelengths: float, looks_deg: float | tuple[float, ...]) -> Array:
    return AntennaArray(num_antennas, spacing_wavelengths).steering(np.atleast_1d(looks_deg))
