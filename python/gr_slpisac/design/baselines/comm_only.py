"""Communication only: the largest worst-case margin with every |sample| at most the amplitude.

The problem is convex. It is solved by the augmented Lagrangian method around accelerated projected
gradients, and stops when a dual bound proves the result nearly optimal.
"""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.max_margin import water_level
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.waveform.constellation import edge_distances, from_edges

_GAP = 0.008
_MOST_ROUNDS, _STEPS_PER_ROUND = 400, 15
_INVERSE_PENALTY = 0.05


class _MarginMap:
    """The linear map from (carriers, antennas, symbols) samples to (2, carriers, users, symbols) margins."""

    def __init__(self, task: FrameTask, frame: int) -> None:
        constraints = task.constraints
        channel = constraints.channel_of(frame)
        self.rows = constraints.rows[channel, :, : constraints.num_users]
        self.rows_adjoint = self.rows.conj().swapaxes(1, 2).copy()
        self.symbols = np.moveaxis(task.problem.frames[frame], 0, -1).astype(complex, "C")
        self.required = constraints.required[channel, :, :, None]
        self.sine, self.cosine = constraints.sine[channel, :, None], constraints.cosine[channel, :, None]
        self.squared_norm = (
            2 * max(self.sine.max(), self.cosine.max()) ** 2 * np.linalg.norm(self.rows, 2, axis=(1, 2)).max() ** 2
        )

    def forward(self, samples: Array) -> Array:
        rotated = (self.rows @ fft.fft(samples, axis=0, norm="ortho")) * self.symbols.conj()
        return edge_distances(rotated, self.sine, self.cosine)

    def adjoint(self, weights: Array) -> Array:
        received = from_edges(weights, self.sine, self.cosine) * self.symbols
        return fft.ifft(self.rows_adjoint @ received, axis=0, norm="ortho")


def max_min_margin(task: FrameTask, frame: int) -> tuple[Array, float, int]:
    """Return (symbols, carriers, antennas) samples, their worst margin ratio, and the steps taken."""
    margin_map = _MarginMap(task, frame)
    counted = np.broadcast_to(margin_map.required[..., 0] > 0, (2, *margin_map.required.shape[:2]))
    samples = np.zeros(np.roll(task.problem.frame_shape, -1), complex)
    if not counted.any():
        return np.moveaxis(samples, -1, 0), np.inf, 0
    required = np.broadcast_to(margin_map.required[..., 0], counted.shape)[counted]
    scale = 0.5 * margin_map.sine.mean() * np.sqrt(samples[..., 0].size / (required**2).sum())
    total = np.full(samples.shape[-1], _INVERSE_PENALTY * scale * (required**2).sum())
    margins = duals = np.zeros((*counted.shape, samples.shape[-1]))
    best, best_margin, bound = samples.copy(), np.full(len(total), -np.inf), np.full(len(total), np.inf)

    rounds = 0
    while rounds < _MOST_ROUNDS:
        task.cancellation.check()
        rounds += 1
        targets = water_level(required, (margins - duals)[counted].T, total) * margin_map.required
        duals = np.maximum(duals + targets - margins, 0)
        samples = _descend(margin_map, samples, duals + targets)
        margins = margin_map.forward(samples)

        reached = (margins[counted] / required[:, None]).min(axis=0)
        best = np.where(reached > best_margin, samples, best)
        best_margin = np.maximum(reached, best_margin)
        for weights in (duals, np.maximum(duals + targets - margins, 0)):
            weighted = required @ weights[counted]
            proven = np.abs(margin_map.adjoint(weights)).sum(axis=(0, 1)) / np.maximum(weighted, 1e-300)
            bound = np.where(weighted > 0, np.minimum(bound, proven), bound)
        if best_margin.min() >= (1 - _GAP) * bound.min() or bound.min() < 1e-3 * scale:
            break
    return np.moveaxis(best, -1, 0), float(best_margin.min()), rounds * _STEPS_PER_ROUND


def _descend(margin_map: _MarginMap, samples: Array, targets: Array) -> Array:
    ahead = samples
    for step in range(_STEPS_PER_ROUND):
        shortfall = np.maximum(targets - margin_map.forward(ahead), 0)
        moved = ahead + margin_map.adjoint(shortfall) * (1 / margin_map.squared_norm)
        moved /= np.maximum(np.abs(moved), 1)
        ahead, samples = moved + (step + 2) / (step + 5) * (moved - samples), moved
    return samples


def solve(task: FrameTask) -> FrameSolution:
    results = [max_min_margin(task, frame) for frame in range(task.problem.num_frames)]
    return FrameSolution(
        np.stack([samples for samples, _, _ in results]), np.array([steps for *_, steps in results], float)
    )
