"""A coherent interval as an aperture: its frames are the snapshots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.waveform import FrameConfig


class IntervalAperture(Aperture):
    """From (frames, carriers, ...) sums. Missing frames are zero in both, and so count for nothing."""

    def __init__(self, config: FrameConfig, cross: Array, gram: Array, period_s: float) -> None:
        self._by_carrier = gram.sum(axis=0)
        super().__init__(config, len(cross), period_s, self._by_carrier.sum(axis=0))
        self._gram, self._left = gram, cross

    def __getstate__(self) -> dict[str, Any]:
        """An estimate that leaves its process needs the axes, and not the megabytes of sums."""
        return {name: value for name, value in vars(self).items() if name not in ("_gram", "_left")}

    def products(self, frequencies: Array | None = None) -> Array:
        return self.array.combine(self._left)

    def _turns(self, frequencies: Array, offsets_bins: Sequence[float] = (0,)) -> tuple[Array, Array]:
        """An echo's phases: (frames,), and (offsets, carriers)."""
        steps = frequencies[1] + np.multiply(offsets_bins, self.bins_rad[1])
        return np.exp(-1j * frequencies[0] * np.arange(len(self._gram))), np.exp(
            -1j * np.outer(steps, self.config.carrier_indices)
        )

    def cancel(self, frequencies: Array) -> object:
        toward, back = (each.conj() for each in self.array.steering(frequencies[2]))
        in_time, (in_frequency,) = self._turns(frequencies)
        matched = np.tensordot(np.outer(in_time, in_frequency).conj(), self._left, 2)
        gain = back.conj() @ matched @ toward.conj() / max(float(self.energy(frequencies[2])), 1e-300)
        beam = (toward @ self._gram) * np.outer(gain * in_time, in_frequency)[..., None]
        echo = back[:, None] * beam[:, :, None]
        self._left = self._left - echo
        return echo

    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> tuple[object, float, Array]:
        in_time, ramps = self._turns(frequencies, offsets_bins)
        matched = np.einsum("kn,nrt->rkt", ramps.conj(), np.tensordot(in_time.conj(), self._left, 1))
        size = matched[0].size
        normal = np.einsum("kn,ln,nts->ktls", ramps, ramps.conj(), self._by_carrier).reshape(size, size)
        channel = (matched.reshape(-1, size) @ np.linalg.pinv(normal, 1e-9, hermitian=True)).reshape(matched.shape)
        echo = np.einsum("kn,rkt->nrt", ramps, channel) @ self._gram * in_time[:, None, None, None]
        self._left = self._left - echo
        return echo, float(np.vdot(channel, matched).real), channel

    def restore(self, cancelled: Any) -> None:
        self._left = self._left + cancelled
