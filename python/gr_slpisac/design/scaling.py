"""The problem without its units: samples of modulus 1, and channel rows of norm 1."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_slpisac.arrays import Array, share_of
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.zone import zone_constraints
from gr_slpisac.waveform.constellation import edge_distances

# A user who misses the target even with all the power is given up if it is this much weaker than the
# others' median, in amplitude. Distances of 30 to 100 m alone span a factor of 0.21.
_HOPELESS_SHARE = 0.15
# With all the power such a user is 40 dB short, so it is given up whatever the others are like.
_HOPELESS_ALONE = 0.01
# A subcarrier is in a null if it needs this many times the amplitude of the user's median one: 17 dB.
NULL_DEPTH = 7.0
# The peak-limited design's soft rows spend on a null only what it is worth, so it drops only those 60 dB deeper.
_PEAK_LIMITED_REACH = 1e3
_SMALLEST_REQUIRED = 1e-12
# A strong user's QAM points get at least this rms amplitude, so that its cells are easy to hit.
_LEAST_QAM_AMPLITUDE = 0.2
_PER_USER = ("sine", "cosine", "outer_cell", "unit_distance", "noise_ratio", "shares")
_NO_LAGS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the samples of an OFDM symbol must do, for each channel.

    A user is two directions, with an interval along each: see `waveform.constellation`. Beams are further rows.

    Attributes:
        rows: (channels, carriers, users + beams, antennas). The beams are the same in every channel; each has a
            mean power of 1 for isotropic radiation.
        required: (channels, carriers, users), the margin on each row. It and the row are zero where a user is
            not served.
        active: (carriers,).
        sine, cosine, outer_cell, unit_distance: (channels, users), from each user's constellation.
        noise_ratio: (channels, users), the required margin over the noise's deviation along one direction.
        shares: (channels, users), the required margin over the one asked for; 0 for a user who was given up.
        level_floor: The least mean power of each look, over the active subcarriers.
        num_looks: Without a zone, each beam is a look. With one, each look is followed by its sector's basis.
        lags, lag_strengths: A zone's (carriers, lags) sequences and their weights; without one, there are none.
        is_peak_limited: Whether they are for the peak-limited design, which has a zone of its own.
    """

    rows: Array
    required: Array
    active: Array
    sine: Array
    cosine: Array
    outer_cell: Array
    unit_distance: Array
    noise_ratio: Array
    shares: Array
    level_floor: float
    num_looks: int
    lags: Array
    lag_strengths: Array
    is_peak_limited: bool = False

    @property
    def num_users(self) -> int:
        return self.required.shape[-1]

    @property
    def num_beams(self) -> int:
        return self.rows.shape[2] - self.num_users

    @property
    def has_zone(self) -> bool:
        return bool(len(self.lag_strengths))

    @property
    def num_multipliers(self) -> int:
        """Per subcarrier: one for each user, or for each antenna where it is unused; then one for each beam."""
        return (self.num_users if self.active.all() else max(self.num_users, self.rows.shape[-1])) + self.num_beams

    @property
    def isotropic_level(self) -> float:
        return 1 / share_of(self.active)

    @property
    def hopeless(self) -> Array:
        return self.shares == 0

    @cached_property
    def look_overlap(self) -> float:
        """How many looks pull on one direction at once. Their pull is divided by it, or fixed steps would diverge."""
        if self.num_looks == 1 or self.has_zone:
            return self.num_looks**0.75
        looks = self.rows[0, self.active.argmax(), self.num_users :]
        return max(float(np.linalg.norm(looks, 2)) ** 2, 1.0)

    @cached_property
    def least_gain(self) -> Array:
        """(channels, users): the least half-width of a QAM cell, in required margins."""
        if not self.outer_cell.any():
            return self.outer_cell
        rms = np.sqrt((self.required**2).sum(axis=1) / self.active.sum()) / self.unit_distance
        # The kernel takes it as it is, and NumPy 2 would widen it.
        least = np.zeros(rms.shape, self.outer_cell.dtype)
        return np.divide(_LEAST_QAM_AMPLITUDE * (self.outer_cell > 0), rms, out=least, where=rms > 0)

    @cached_property
    def single_precision(self) -> "Constraints":
        reals = {
            name: getattr(self, name).astype(np.float32, "C")
            for name in ("required", "lags", "lag_strengths", *_PER_USER)
        }
        rows, active = self.rows.astype(np.complex64, "C"), np.ascontiguousarray(self.active)
        return Constraints(rows, active=active, level_floor=self.level_floor, num_looks=self.num_looks, **reals)

    def channel_of(self, frame: int) -> int:
        return frame if len(self.rows) > 1 else 0

    def only(self, channel: int) -> "Constraints":
        own = {name: getattr(self, name)[channel : channel + 1] for name in ("rows", "required", *_PER_USER)}
        return dataclasses.replace(self, **own)

    def scaled(self, factors: Array, kept: Array | bool = True) -> "Constraints":
        """With the margins times (channels, users) `factors`, and only on the (channels, carriers, users) `kept`."""
        required, rows = self.required * factors[:, None] * kept, self.rows
        if np.count_nonzero(required) < np.count_nonzero(self.required):
            rows = rows.copy()
            rows[:, :, : self.num_users] *= (required > 0)[..., None]
        noise_ratio, shares = self.noise_ratio * factors, self.shares * factors
        return dataclasses.replace(self, rows=rows, required=required, noise_ratio=noise_ratio, shares=shares)

    def edge_margins(self, channel: int, spectrum: Array, symbols: Array) -> Array:
        """(..., carriers, users, 2): each PSK point's distance from its two decision boundaries."""
        rotated = (self.rows[channel, :, : self.num_users] @ spectrum[..., None])[..., 0] * symbols.conj()
        return np.moveaxis(edge_distances(rotated, self.sine[channel], self.cosine[channel]), 0, -1)


def solo_margins(problem: Problem) -> Array:
    """(channels, users): a bound on each user's margin ratio, were all the power its own."""
    return _solo_margins(problem, needed_amplitudes(problem)[1])


def row_norms(channels: Array) -> Array:
    """(channels, carriers, users), of (channels, carriers, users, antennas)."""
    parts = np.ascontiguousarray(channels, complex).view(float)
    return np.sqrt(np.einsum("cnkt,cnkt->cnk", parts, parts))


def needed_amplitudes(problem: Problem) -> tuple[Array, Array]:
    """(channels, carriers, users): the rows' norms, and the rms amplitude along each that gives the SNR target."""
    norms = row_norms(problem.channels)
    scale = problem.noise_power_w**0.5 * 10 ** (problem.snr_target_db / 20) / problem.amplitude
    with np.errstate(divide="ignore", over="ignore"):
        needed = (scale[:, None] if np.ndim(scale) == 2 else scale) / norms
    return norms, needed if problem.active is None else np.where(problem.active[:, None], needed, 0)


def in_nulls(needed: Array, active: Array) -> Array:
    """Which of (channels, carriers, users) needed amplitudes are far above their user's median."""
    middle = np.count_nonzero(active) // 2
    return needed / NULL_DEPTH > np.sort(needed[:, active], axis=1)[:, middle : middle + 1]


def _solo_margins(problem: Problem, needed: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(problem.num_carriers * problem.num_antennas / (needed**2).sum(axis=1))


def _hopeless_users(solo: Array, served: Array) -> Array:
    hopeless = served & (solo < _HOPELESS_ALONE)
    for channel, user in np.argwhere(served & ~hopeless & (solo < 1)):
        others = solo[channel, served[channel] & (solo[channel] > solo[channel, user])]
        hopeless[channel, user] = others.size and solo[channel, user] < _HOPELESS_SHARE * np.median(others)
    return hopeless


def scale_problem(problem: Problem, options: SolverOptions | None = None) -> Constraints:
    """Remove the units, and give up the subcarriers and the users that not even all the power would serve.

    With the error-rate objective or the peak-limited design the SNR target has no say: the required margin is one
    deviation of the noise.
    """
    options, modulations, served = options or SolverOptions(), problem.modulations, problem.served_mask
    (norms, needed), ones, active = needed_amplitudes(problem), np.ones(served.shape), problem.active_mask
    noise_ratio = modulations.unit_distance * math.sqrt(2) * 10 ** (problem.snr_target_db / 20) * ones
    if problem.channel_error_db is not None:
        noise_ratio /= np.sqrt(1 + problem.error_gains * problem.tx_power_w / active.sum() / problem.noise_power_w)
    is_soft = options.objective == "error-rate" or options.limits_peak
    shares = ones / noise_ratio if is_soft else ones
    needed, counts = needed * shares[:, None] if is_soft else needed, served[:, None] & active[:, None]
    # Without a target, no null is provably out of reach; but one that is so deep can only waste power.
    reach = (0.1 if is_soft else 1) * math.sqrt(problem.num_carriers * problem.num_antennas)
    if options.limits_peak:
        reach *= _PEAK_LIMITED_REACH
    if needed.max() > reach / (1 if is_soft else math.sqrt(problem.num_carriers)):
        counts = counts & ~(in_nulls(needed, active) & (needed > reach))
        solo = _solo_margins(problem, np.where(counts, needed, 0))
        hopeless = served & (solo < 1e-6) if is_soft else _hopeless_users(solo, served)
        counts, shares = counts & ~hopeless[:, None], np.where(hopeless, 0, shares)

    if problem.zone_bins is None or options.limits_peak:
        beams, lags, strengths = problem.look_rows, np.zeros((problem.num_carriers, 0)), _NO_LAGS
    else:
        directions, lags, strengths = zone_constraints(problem, options.zone_db)
        beams = problem.through_chains(directions)
    users, gains = problem.num_users, np.divide(1, norms, out=np.zeros_like(norms), where=counts)
    rows = np.empty((*norms.shape[:2], users + len(beams), problem.num_antennas), complex)
    np.multiply(problem.channels, gains[..., None], out=rows[:, :, :users])
    rows[:, :, users:] = beams.swapaxes(0, 1) / math.sqrt(problem.num_antennas)
    return Constraints(
        rows=rows,
        required=np.where(counts, np.maximum(needed * modulations.unit_distance[:, None], _SMALLEST_REQUIRED), 0),
        active=active,
        sine=modulations.sine * ones,
        cosine=modulations.cosine * ones,
        outer_cell=modulations.outer_cell * ones,
        unit_distance=modulations.unit_distance * ones,
        noise_ratio=noise_ratio * shares,
        shares=shares,
        level_floor=problem.illumination_w / problem.tx_power_w / share_of(active),
        num_looks=problem.num_looks,
        lags=lags,
        lag_strengths=strengths,
        is_peak_limited=options.limits_peak,
    )
