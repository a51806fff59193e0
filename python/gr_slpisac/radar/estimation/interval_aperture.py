"""A coherent interval as an aperture: its frames are the snapshots.

An echo through the channel H adds H X X^H to a frame's sum Y X^H, so it can be cancelled from the sums alone.
In `einsum`, n is a subcarrier, r a receive antenna, t and s transmit antennas, and k and l offsets in range.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import RANK_TOLERANCE, TINY, gram_inverse
from gr_slpisac.radar.estimation.aperture import Aperture, ChannelFit
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION, DOPPLER
from gr_slpisac.waveform import FrameConfig


class IntervalAperture(Aperture):
    """An interval's sums. Missing frames are zero in both, and so count for nothing.

    Args:
        config: The frame configuration.
        cross: (frames, carriers, rx antennas, antennas), each frame's sum of Y X^H.
        gram: (frames, carriers, antennas, antennas), its sum of X X^H.
        period_s: From one frame to the next.
    """

    def __init__(self, config: FrameConfig, cross: Array, gram: Array, period_s: float) -> None:
        self._gram = gram
        self._gram_by_carrier = gram.sum(axis=0)
        # What has not been cancelled of `cross`.
        self._left = cross
        super().__init__(config, len(cross), period_s, self._gram_by_carrier.sum(axis=0))

    def __getstate__(self) -> dict[str, Any]:
        """An estimate that leaves its process needs the axes, and not the megabytes of sums."""
        return {name: value for name, value in vars(self).items() if name not in ("_gram", "_left")}

    def products(self, frequencies: Array | None = None) -> Array:
        return self.array.combine(self._left)

    def cancel(self, frequencies: Array) -> object:
        steering = self.array.steering(frequencies[DIRECTION])
        doppler = self._doppler(frequencies)
        ramp = self._delay_ramps(frequencies, [0])[0]
        # (rx antennas, antennas)
        matched = np.tensordot(np.outer(doppler, ramp).conj(), self._left, 2)
        unit_energy = max(float(self.energy(frequencies[DIRECTION])), TINY)
        gain = steering.rx @ matched @ steering.tx / unit_energy
        # (frames, carriers, antennas)
        reflected = (steering.tx.conj() @ self._gram) * np.outer(gain * doppler, ramp)[..., None]
        echo = steering.rx.conj()[:, None] * reflected[:, :, None]
        self._left = self._left - echo
        return echo

    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> ChannelFit:
        doppler = self._doppler(frequencies)
        ramps = self._delay_ramps(frequencies, offsets_bins)
        at_this_doppler = np.tensordot(doppler.conj(), self._left, 1)
        matched = np.einsum("kn,nrt->rkt", ramps.conj(), at_this_doppler)

        # Each receive antenna has the same normal equations.
        unknowns = matched[0].size
        normal = np.einsum("kn,ln,nts->ktls", ramps, ramps.conj(), self._gram_by_carrier).reshape(unknowns, unknowns)
        inverse = gram_inverse(normal, RANK_TOLERANCE)
        channel = (matched.reshape(-1, unknowns) @ inverse).reshape(matched.shape)

        response = np.einsum("kn,rkt->nrt", ramps, channel)
        echo = response @ self._gram * doppler[:, None, None, None]
        self._left = self._left - echo
        return ChannelFit(echo, float(np.vdot(channel, matched).real), channel)

    def restore(self, cancelled: Any) -> None:
        self._left = self._left + cancelled

    def _doppler(self, frequencies: Array) -> Array:
        """(frames,): how an echo turns from frame to frame."""
        return np.exp(-1j * frequencies[DOPPLER] * np.arange(self.num_snapshots))

    def _delay_ramps(self, frequencies: Array, offsets_bins: Sequence[float]) -> Array:
        """(offsets, carriers): how echoes at these ranges beside it turn across the band."""
        delays = frequencies[DELAY] + np.multiply(offsets_bins, self.bins_rad[DELAY])
        return np.exp(-1j * np.outer(delays, self.config.carrier_indices))
