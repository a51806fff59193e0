"""Who is served in a frame, and with which modulation and code rate.

A precoder gives all its users about the same margin, in deviations of each one's noise. That margin follows from
what zero forcing would spend on them. Two corrections are learnt for each user: by how much the solver's own
figure differs for each modulation, and how much more the user needs in order to really decode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.link.mac.segments import BLOCK_OVERHEAD_BYTES, SMALLEST_BLOCK_BYTES
from gr_slpisac.link.phy.schemes import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.waveform.constellation import antennas_per_user

# For each of `CODE_RATES`: the bit error rate before decoding at which about one block in twenty fails.
_TOLERATED = np.array([0.13, 0.05, 0.024, 0.013, 0.006, 1.5e-5])
_SAMPLED_CARRIERS, _REGULARISATION, _DEAREST_NULLING = 13, 1e-3, 4.0
# What constant modulus and a flat beam are first taken to cost against zero forcing, for PSK and for QAM.
_FIRST_GAPS_DB = (-3.0, -8.0)
_GAP_MEMORY_FRAMES, _GAP_FORGETTING_FRAMES, _LOWEST_GAP_DB = 4, 600, -60.0
# The reserve rises by a step with each block that fails, and falls by a part of one with each that does not.
_FIRST_RESERVE_DB, _RESERVE_STEP_DB, _RESERVE_LIMITS_DB = 1.5, 0.5, (-2.0, 15.0)
_FIRST_TRY_DB, _TELLING_DB = 4.0, 3.0
_FAIRNESS_MEMORY_FRAMES = 32
_MOST_CHANGES, _HELD_FRAMES = 3, 24


@dataclass(frozen=True)
class Grant:
    """One user's share of a frame. `snr_db` is what it is expected to get, `slack_db` over what its scheme needs."""

    scheme: Scheme
    snr_db: float
    slack_db: float


class Allocator:
    """Proportionally fair: a user's bytes count for more, the fewer it has had lately.

    Args:
        block_bytes: (modulations, code rates), what each scheme carries.
        allowed: (users, modulations, code rates), the schemes that each may be given.
        adapts: Whether users who cannot decode are left out. If not, all who have data are served.
        failure_share: The share of blocks that may fail.
    """

    def __init__(self, block_bytes: Array, allowed: Array, adapts: bool, failure_share: float) -> None:
        self._payload_bytes, self._adapts = block_bytes - BLOCK_OVERHEAD_BYTES, adapts
        self._usable = block_bytes >= SMALLEST_BLOCK_BYTES
        self.allowed, self._fall_db = allowed, failure_share * _RESERVE_STEP_DB
        distances, boundaries, bits, cells = np.array(
            [(each.unit_distance, each.mean_boundaries, math.log2(each.order), each.outer_cell) for each in MODULATIONS]
        ).T
        # Power for a margin of one deviation; and the last entry stands for a user who is left out.
        self._powers, self._antennas = np.append(0.5 / distances**2, 0), np.append(antennas_per_user(cells), 0)
        deviations = -special.ndtri(np.minimum(np.outer(bits / boundaries, _TOLERATED), 0.4))
        self._needed_db = 10 * np.log10(deviations**2 * self._powers[:-1, None])
        self._first_gaps_db = np.where(cells > 0, *_FIRST_GAPS_DB[::-1])
        self._gaps_db = np.tile(self._first_gaps_db, (len(allowed), 1))
        self.reserves_db = np.full(len(allowed), _FIRST_RESERVE_DB)
        self._mean_bytes, self._chosen = np.ones(len(allowed)), np.full(len(allowed), len(MODULATIONS))
        self._situation, self._held_frames, self._frames = (b"", 0.0), 0, 1

    def choose(self, channel: Array, needs_bytes: Array, spare_antennas: float, frames: int = 1) -> dict[int, Grant]:
        """The grants of some frames in a row.

        Args:
            channel: (active subcarriers, users, antennas), for samples of modulus 1 and a noise power of 1.
            needs_bytes: (users,), what each has to send in a frame; 0 leaves it out.
            spare_antennas: The freedom that the looks leave for the users' constellations.
            frames: How many. With several, users and modulations are held for a few plans while they fit.
        """
        nulling, self._frames = _Nulling(channel[:: -(-len(channel) // _SAMPLED_CARRIERS)]), frames
        worth = np.minimum(self._payload_bytes, needs_bytes[:, None, None]) * (self.allowed & self._usable)
        situation, grants = (worth.tobytes(), spare_antennas), {}
        if frames > 1 and self._held_frames < _HELD_FRAMES and situation == self._situation:
            grants = self._grants(self._chosen, nulling.costs(self._chosen < len(MODULATIONS)), worth)
        if not grants or (
            self._adapts and any(each.slack_db < self.reserves_db[user] for user, each in grants.items())
        ):
            self._chosen, costs = self._search(nulling, worth, spare_antennas)
            grants, self._situation, self._held_frames = self._grants(self._chosen, costs, worth), situation, 0
        self._held_frames += frames
        given = np.zeros(len(worth))
        for user, grant in grants.items():
            given[user] = worth[user, self._chosen[user], CODE_RATES.index(grant.scheme.code_rate)]
        self._mean_bytes += (given - self._mean_bytes) * (1 - (1 - 1 / _FAIRNESS_MEMORY_FRAMES) ** frames)
        self._gaps_db += (self._first_gaps_db - self._gaps_db) * (frames / _GAP_FORGETTING_FRAMES)
        return grants

    def _search(self, nulling: "_Nulling", worth: Array, spare_antennas: float) -> tuple[Array, Array]:
        """Add users one by one, the neediest first. Gives each one's modulation, and its cost."""
        weighted, out = worth / np.maximum(self._mean_bytes, 1)[:, None, None], len(MODULATIONS)
        chosen, costs, best = np.full(len(worth), out), np.zeros(len(worth)), 0.0
        for user in np.argsort(-weighted.max(axis=(1, 2)), kind="stable")[: np.count_nonzero(worth.any(axis=(1, 2)))]:
            trial = chosen.copy()
            trial[user] = worth[user].any(axis=1).argmax()
            trial_costs = nulling.costs(trial < out)
            trial, value = self._improved(trial, trial_costs, weighted, spare_antennas)
            if value > best or not self._adapts:
                chosen, costs, best = trial, trial_costs, value
        return chosen, costs

    def _slacks_db(self, choices: Array, costs: Array) -> tuple[Array, Array, Array]:
        """For (choices, users) modulations: who is served, and for each of them the SNR and each rate's slack."""
        users = costs.nonzero()[0]
        own, powers = choices[:, users], self._powers[choices[:, users]]
        snr_db = 10 * np.log10(powers / (powers @ costs[users])[:, None]) + self._gaps_db[users, own]
        return users, snr_db, snr_db[..., None] - self._needed_db[own]

    def _improved(self, start: Array, costs: Array, weighted: Array, spare_antennas: float) -> tuple[Array, float]:
        """Change one user's modulation at a time, for as long as that gains."""
        served, count = np.flatnonzero(costs), len(MODULATIONS)
        rows = np.arange(len(served) * count)
        changed, modulations = served[rows // count], rows % count
        for _ in range(_MOST_CHANGES):
            choices = start[None].repeat(1 + len(rows), axis=0)
            choices[1 + rows, changed] = modulations
            users, _, slacks_db = self._slacks_db(choices, costs)
            over_db, own = slacks_db - self.reserves_db[users, None], weighted[users, choices[:, users]]
            # Among choices that carry as much, the safest wins.
            values = (own * ((over_db >= 0) | (not self._adapts)) * (1 - 1e-3 / (1 + np.abs(over_db)))).max(axis=2)
            antennas = self._antennas[choices]
            fits = (antennas.sum(axis=1) <= spare_antennas) | (antennas.max(axis=1) <= 1) | (not self._adapts)
            totals = values.sum(axis=1) * (fits & (values > 0).all(axis=1))
            # With no choice that serves all, the next step starts from the lowest orders.
            best = int(totals.argmax())
            if not totals[best] and self._adapts:
                start = np.where(costs > 0, (weighted > 0).any(axis=2).argmax(axis=1), start)
                continue
            start = choices[best]
            if not best:
                break
        return start, float(totals[best])

    def _grants(self, chosen: Array, costs: Array, worth: Array) -> dict[int, Grant]:
        if not costs.any():
            return {}
        users, snrs_db, slacks_db = self._slacks_db(chosen[None], costs)
        grants = {}
        for user, snr_db, slack_db in zip(users.tolist(), snrs_db[0].tolist(), slacks_db[0], strict=True):
            rate = int(
                (worth[user, chosen[user]] * ((slack_db >= self.reserves_db[user]) | (not self._adapts))).argmax()
            )
            grants[user] = Grant(Scheme(MODULATIONS[chosen[user]], CODE_RATES[rate]), snr_db, float(slack_db[rate]))
        return grants

    def learn_design(self, user: int, grant: Grant, snr_db: float) -> Grant:
        """Take the effective SNR that the solver reached, and return the grant by which to judge the outcome."""
        modulation = MODULATIONS.index(grant.scheme.constellation)
        surprise_db = min(snr_db - grant.snr_db, 10) if snr_db - grant.snr_db > -20 else -20
        # A shortfall costs frames, so it is learnt faster.
        step_db = surprise_db * (1 - (1 - 1 / (_GAP_MEMORY_FRAMES if surprise_db > 0 else 2)) ** self._frames)
        self._gaps_db[user, modulation] = max(self._gaps_db[user, modulation] + step_db, _LOWEST_GAP_DB)
        # Small surprises come in every frame, and the reserve is there for them.
        return grant if surprise_db > -_FIRST_TRY_DB else Grant(grant.scheme, snr_db, grant.slack_db + surprise_db)

    def learn_outcome(self, user: int, grant: Grant, is_decoded: bool) -> None:
        """Take what became of a block that reached its user undisturbed."""
        reserve_db, (lowest_db, highest_db) = float(self.reserves_db[user]), _RESERVE_LIMITS_DB
        over_db, up_db, down_db = grant.slack_db - reserve_db, _RESERVE_STEP_DB, self._fall_db
        # Outcomes come late: one that today's reserve would have prevented teaches nothing new. Nor does an easy block.
        step_db = -down_db * (over_db < _TELLING_DB) if is_decoded else up_db * (over_db > -up_db / 2)
        self.reserves_db[user] = min(max(reserve_db + step_db, lowest_db), highest_db)

    def relax(self, users: Sequence[int]) -> None:
        """Users who were left out teach nothing, so their reserves must fall by themselves."""
        for user in users:
            self.reserves_db[user] -= self._frames * self._fall_db * (self.reserves_db[user] > _FIRST_RESERVE_DB)


class _Nulling:
    """What zero forcing spends on any set of users, for (subcarriers, users, antennas) rows."""

    def __init__(self, rows: Array) -> None:
        gram = rows @ rows.conj().swapaxes(1, 2)
        gains = np.einsum("nkk->nk", gram).real + 1e-300
        roots = gains**-0.5
        self._gram = gram * roots[:, None] * roots[..., None] + _REGULARISATION * np.eye(rows.shape[1])
        self._gains = gains * rows.shape[2]

    def costs(self, served: Array) -> Array:
        """(users,): the share of the power that an SNR of 1 takes for each who is served, and 0 for the others."""
        users, costs = served.nonzero()[0], np.zeros(len(served))
        inverse = np.linalg.inv(self._gram.take(users, axis=1).take(users, axis=2))
        each = np.sort(inverse.diagonal(axis1=1, axis2=2).real / self._gains.take(users, axis=1), axis=0)
        # The code carries a user over the few subcarriers that are dear.
        costs[users] = clipped(
            np.minimum(each, _DEAREST_NULLING * each[len(each) // 2]).sum(axis=0) / len(each), 1e-30, 1e30
        )
        return costs
