"""What a problem says of each user, in the form that the mathematics takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.waveform.constellation import Constellation, constellation


@dataclass(frozen=True, eq=False)
class Modulations:
    """Each array is (frames, users), with one row if all frames are alike. `kind` indexes `kinds`.

    The others are the attributes of each `Constellation`; `sine` and `cosine` are those of its half angle.
    """

    kinds: tuple[Constellation, ...]
    kind: Array
    sine: Array
    cosine: Array
    unit_distance: Array
    outer_cell: Array
    mean_boundaries: Array

    @classmethod
    def of(cls, psk_order: Any, qam_order: Any, num_users: int) -> "Modulations":
        """From orders that are numbers, (users,) or (frames, users)."""
        if isinstance(psk_order, int) and isinstance(qam_order, int):
            return _of_one_frame((psk_order,), (qam_order,), num_users)
        if getattr(psk_order, "ndim", 0) == getattr(qam_order, "ndim", 0) == 1:
            return _of_one_frame(tuple(psk_order.tolist()), tuple(qam_order.tolist()), num_users)
        if np.ndim(psk_order) < 2 and np.ndim(qam_order) < 2:
            return _of_one_frame(tuple(np.ravel(psk_order).tolist()), tuple(np.ravel(qam_order).tolist()), num_users)
        orders = np.stack(np.broadcast_arrays(psk_order, qam_order, np.ones((1, num_users)))[:2], axis=-1).astype(int)
        pairs, kind = np.unique(orders.reshape(-1, 2), axis=0, return_inverse=True)
        kinds, kind = tuple(constellation(*pair) for pair in pairs.tolist()), kind.reshape(-1, num_users)
        terms = [
            (math.sin(c.half_angle_rad), math.cos(c.half_angle_rad), c.unit_distance, c.outer_cell, c.mean_boundaries)
            for c in kinds
        ]
        return cls(kinds, kind, *np.array(terms).T[:, kind])

    @property
    def has_qam(self) -> bool:
        return any(each.qam_order for each in self.kinds)

    def of_frame(self, frame: int) -> tuple[Constellation, ...]:
        return tuple(self.kinds[kind] for kind in self.kind[frame if len(self.kind) > 1 else 0])

    def groups(self, num_frames: int) -> Iterator[tuple[Constellation, Array, Array]]:
        """Each constellation, with the frames and the users, in pairs, that have it."""
        kind = np.broadcast_to(self.kind, (num_frames, self.kind.shape[1]))
        for index, each in enumerate(self.kinds):
            frames, users = np.nonzero(kind == index)
            yield each, frames, users

    def at_unit_scale(self, symbols: Array) -> Array:
        """Take each user's scale in each frame out of (frames, symbols, carriers, users) points, in place."""
        is_suspect = (self.outer_cell > 0) | (np.abs(np.abs(symbols[:, 0, 0]) - 1) > 1e-4)
        for frame, user in np.argwhere(is_suspect).tolist():
            symbols[frame, :, :, user] = self.of_frame(frame)[user].at_unit_scale(symbols[frame, :, :, user])
        return symbols

    def directions_and_cells(self, symbols: Array) -> tuple[Array, Array | None]:
        """For (frames, symbols, carriers, users) points. A point's two cells are one complex number."""
        if not self.has_qam:
            return symbols, None
        symbols = np.ascontiguousarray(symbols, np.result_type(symbols, np.complex64))
        parts = symbols.view(symbols.real.dtype).reshape(*symbols.shape[:2], -1)
        # As long rows, since NumPy is slow along a short last axis.
        by_user = (self.outer_cell > 0) * np.array([np.ones_like(self.unit_distance), 0.5 / self.unit_distance])
        is_qam, per_cell = np.tile(by_user.repeat(2, axis=2), symbols.shape[2]).astype(parts.dtype)[:, :, None]
        directions = np.where(is_qam > 0, np.copysign(parts.dtype.type(math.sqrt(0.5)), parts), parts).view(
            symbols.dtype
        )
        # Turned into the first quadrant, a point's two distances are its I and its Q.
        turned = parts.view(symbols.dtype) * directions.conj() * symbols.dtype.type(math.sqrt(0.5) * (1 + 1j))
        cells = np.floor(turned.view(parts.dtype) * per_cell).astype(np.float32, copy=False).view(np.complex64)
        return directions.reshape(symbols.shape), cells.reshape(symbols.shape)


@lru_cache(maxsize=1024)
def _of_one_frame(psk_order: tuple[int, ...], qam_order: tuple[int, ...], num_users: int) -> Modulations:
    return Modulations.of(np.array([psk_order]), np.array([qam_order]), num_users)


def check_per_user(name: str, value: Any, shapes: tuple[int, int], check: Any, *bounds: float, **more: bool) -> Any:
    """A number for all users, or an array of (users,) or (frames, users), given `shapes` = (frames, users)."""
    if np.ndim(value) == 0 or np.size(value) == 1:
        return check(name, value if np.isscalar(value) else np.asarray(value).item(), *bounds, **more)
    values = np.asarray(value)
    if values.shape not in (shapes[1:], (1, shapes[1]), shapes):
        raise InputError(f"{name} has shape {values.shape}; expected one number, or one for each of {shapes[1]} users")
    for each in np.unique(values).tolist():
        check(name, each, *bounds, **more)
    return values.astype(int if check is checks.whole else float).reshape(
        shapes[1:] if values.size == shapes[1] else shapes
    )


def level_or_none(name: str, value: Any, *bounds: float) -> float:
    """A level in dB, where minus infinity stands for nothing at all."""
    return value if value == -math.inf else checks.real(name, value, *bounds)
