"""The inner loop of link adaptation: the MCS of each user in a given set.

A precoder gives all its users about the same margin, in deviations of each one's noise. So one user's higher
modulation lowers everyone's SNR, and the MCSs are chosen together. With p the SNR at which a modulation has a margin of
one deviation, and c the share of the power that zero forcing spends on an SNR of 1:

    SNR of user k = gap_k * p_k / sum over users j of (p_j * c_j)

The gap is what the real precoder reaches against zero forcing. It starts from the `PrecoderModel`, and is learnt
from the solver: in general for each user and modulation, and exactly for each combination that has been tried. An MCS
may be used if that SNR exceeds what it needs by the user's OLLA offset.

Modulations and code rates are indices into `MODULATIONS` and `CODE_RATES` here.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.mac.combinations import TriedCombinations
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.mac.required_snr import required_snr_db, unit_margin_snrs
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.waveform.constellation import antennas_per_user

# In place of a modulation's index.
NOT_SERVED = len(MODULATIONS)

_RISING_GAP_MEMORY_FRAMES = 4
# A shortfall costs frames, so it is learnt faster.
_FALLING_GAP_MEMORY_FRAMES = 2
# Gaps drift back to their initial values, so that a modulation that once did badly is tried again.
_GAP_FORGETTING_FRAMES = 600
# Several users have so many combinations that trying them again would never end. On still channels they wait longer.
_STILL_FORGETTING_FRAMES = 4000
# On a still channel a known combination seldom gains more than this, unless a new goal has helped the others too.
_TELLING_SURPRISE_DB = 2.0
# These keep a gap finite: a user who was given up has an SNR of minus infinity.
_LOWEST_GAP_DB = -60.0
_WORST_SURPRISE_DB = -20.0
_BEST_SURPRISE_DB = 10.0
# Smaller shortfalls come in every frame, and the OLLA offset is there for them.
_LARGE_SHORTFALL_DB = 4.0

# The search runs for each user who is added, and starts from the last result, so a few steps do.
_MOST_SEARCH_STEPS = 3
# Among choices that carry as much, the safest wins. This weight is too small to decide anything else.
_TIE_BREAK = 1e-3
# The modulations in use give way only to what carries this many times as much. A code rate's step is 11% or more.
_WORTH_A_CHANGE = 1.03


@dataclass(frozen=True)
class Grant:
    """One user's share of a frame.

    Attributes:
        mcs: Its modulation and code rate.
        snr_db: The SNR that it is expected to get.
        slack_db: By how much that exceeds what the MCS needs.
        precoder: The one that it was chosen for, and that its ACK or NACK is about.
        wants_more: Whether a higher MCS would carry more of the user's data.
        combination: The key of all users' modulations in that frame.
        gap_db: The gap that `snr_db` assumes.
    """

    mcs: Scheme
    snr_db: float
    slack_db: float
    precoder: PrecoderModel = CONSTANT_MODULUS
    wants_more: bool = False
    combination: int = field(default=0, compare=False)
    gap_db: float = field(default=0.0, compare=False)


class Choice(NamedTuple):
    """Each user's modulation or `NOT_SERVED`, and the weighted bytes that they carry; 0 if some user cannot decode."""

    modulations: Array
    utility: float


class McsSelector:
    """Predicts the SNRs of a set of users, and picks their MCSs.

    In its methods, `costs` is (users,): the share of the power that an SNR of 1 takes, and 0 for a user outside the
    set. `offsets_db` is (users,), from the outer loop.

    Args:
        num_users: The number of users.
        adapts: If false, an MCS is granted even where it is not expected to decode.
        precoder: The one that designs the frames.
        block_bytes: (modulations, code rates), the size of a block at each MCS. See `required_snr_db`.

    Attributes:
        tried: What each combination has reached.
        is_still: (users,) bool, whose channels stand still. Their gaps are kept longer, and tried more warily.
    """

    def __init__(
        self, num_users: int, adapts: bool, precoder: PrecoderModel = CONSTANT_MODULUS, block_bytes: Array | None = None
    ) -> None:
        self._adapts = adapts
        self._precoder = precoder
        self._required_snr_db = required_snr_db(block_bytes)
        self._unit_margin_snrs = unit_margin_snrs()
        self.tried = TriedCombinations(num_users)
        self.is_still = np.zeros(num_users, bool)
        outer_cells = np.array([each.outer_cell for each in MODULATIONS])
        # The last entry of these two is for `NOT_SERVED`.
        self._antennas_taken = np.append(antennas_per_user(outer_cells, not precoder.has_constant_modulus), 0)
        self._is_qam = np.append(outer_cells > 0, False)
        self._initial_gaps_db = np.where(outer_cells > 0, precoder.qam_gap_db, precoder.psk_gap_db)
        self._gaps_db = np.tile(self._initial_gaps_db, (num_users, 1))

    def search(self, start: Array, costs: Array, utilities: Array, offsets_db: Array, spare_antennas: float) -> Choice:
        """Change one user's modulation at a time, for as long as that gains.

        Args:
            start: (users,), the modulations to begin with.
            costs: (users,).
            utilities: (users, modulations, code rates), what each MCS is worth; 0 where it may not be used.
            offsets_db: (users,).
            spare_antennas: The freedom that the looks leave for the users' constellations.
        """
        served = np.flatnonzero(costs)
        # Candidate 0 changes nothing. Each of the others gives one user one modulation.
        changes = np.arange(len(served) * len(MODULATIONS))
        changed_users = served[changes // len(MODULATIONS)]
        changed_modulations = changes % len(MODULATIONS)
        current = start
        for _ in range(_MOST_SEARCH_STEPS):
            candidates = current[None].repeat(1 + len(changes), axis=0)
            candidates[1 + changes, changed_users] = changed_modulations
            totals = self._total_utilities(candidates, costs, utilities, offsets_db, spare_antennas)
            best = int(totals.argmax())
            if self._adapts and not totals[best]:
                # No candidate serves all, so the next step starts from the lowest orders.
                lowest = (utilities > 0).any(axis=2).argmax(axis=1)
                current = np.where(costs > 0, lowest, current)
                continue
            current = candidates[best]
            if best == 0:
                break
        return Choice(current, float(totals[best]))

    def better_of(
        self, in_use: Array, rival: Choice, costs: Array, utilities: Array, offsets_db: Array, spare_antennas: float
    ) -> Array:
        """(users,): the modulations in use, unless a rival for the same users is clearly better. See `search`."""
        if np.array_equal(in_use, rival.modulations):
            return in_use
        utility = self._total_utilities(in_use[None], costs, utilities, offsets_db, spare_antennas)[0]
        return in_use if utility * _WORTH_A_CHANGE > rival.utility else rival.modulations

    def _total_utilities(
        self, candidates: Array, costs: Array, utilities: Array, offsets_db: Array, spare_antennas: float
    ) -> Array:
        """(candidates,), for (candidates, users) modulations, with the best code rate for each user."""
        served = costs.nonzero()[0]
        modulations = candidates[:, served]
        gaps_db = self.tried.gaps_db(self.tried.keys_of(candidates), served, self._gaps_db[served, modulations])
        snrs_db = self._zero_forcing_snrs_db(modulations, costs[served]) + gaps_db
        slacks_db = snrs_db[..., None] - self._required_snr_db[modulations]
        beyond_offset_db = slacks_db - offsets_db[served, None]
        by_code_rate = utilities[served, modulations] * (1 - _TIE_BREAK / (1 + np.abs(beyond_offset_db)))
        if self._adapts:
            by_code_rate = np.where(beyond_offset_db >= 0, by_code_rate, 0.0)
        by_user = by_code_rate.max(axis=2)

        is_feasible = (by_user > 0).all(axis=1)
        if self._adapts:
            antennas = self._antennas_taken[candidates]
            # Too many PSK users only lower the SNR, which the costs show. QAM needs its freedom outright.
            is_all_psk = ~self._is_qam[candidates].any(axis=1)
            is_feasible &= is_all_psk | (antennas.sum(axis=1) <= spare_antennas)
        return np.where(is_feasible, by_user.sum(axis=1), 0.0)

    def _zero_forcing_snrs_db(self, modulations: Array, costs: Array) -> Array:
        """(..., served users), for modulations of that shape and their costs: the equation at the top, with no gap."""
        snrs = self._unit_margin_snrs[modulations]
        power_for_unit_margin = snrs @ costs
        return 10 * np.log10(snrs / power_for_unit_margin[..., None])

    def grants(self, modulations: Array, costs: Array, useful_bytes: Array, offsets_db: Array) -> dict[int, Grant]:
        """For each user in the set, the lowest of the code rates that carry the most.

        Args:
            modulations: (users,).
            costs: (users,).
            useful_bytes: (users, modulations, code rates), what each MCS would carry; 0 where it may not be used.
            offsets_db: (users,).
        """
        served = costs.nonzero()[0]
        if not len(served):
            return {}
        (key,) = self.tried.keys_of(modulations[None])
        gaps_db = self.tried.gaps_db([key], served, self._gaps_db[served, modulations[served]])[0]
        snrs_db = self._zero_forcing_snrs_db(modulations[served], costs[served]) + gaps_db
        most_bytes = useful_bytes.max(axis=(1, 2)).tolist()
        grants = {}
        for user, snr_db, gap_db in zip(served.tolist(), snrs_db.tolist(), gaps_db.tolist(), strict=True):
            modulation = modulations[user]
            slacks_db = (snr_db - self._required_snr_db[modulation]).tolist()
            own_bytes = useful_bytes[user, modulation].tolist()
            # The solver says what a try reaches whatever its code rate, so a try need not risk its blocks.
            doubt_db = self.tried.doubt_db(key, user, gap_db) if self.is_still[user] else 0.0
            code_rate = self._code_rate(own_bytes, slacks_db, float(offsets_db[user]) + doubt_db)
            mcs = Scheme(MODULATIONS[modulation], CODE_RATES[code_rate])
            wants_more = most_bytes[user] > own_bytes[code_rate]
            grants[user] = Grant(mcs, snr_db, slacks_db[code_rate], self._precoder, wants_more, key, gap_db)
        return grants

    def _code_rate(self, useful_bytes: list[float], slacks_db: list[float], least_slack_db: float) -> int:
        """The lists are by code rate. If none leaves that slack, it is the lowest that may be used."""
        carried_bytes = [
            size if slack_db >= least_slack_db or not self._adapts else 0
            for size, slack_db in zip(useful_bytes, slacks_db, strict=True)
        ]
        if any(carried_bytes):
            return carried_bytes.index(max(carried_bytes))
        return next((index for index, size in enumerate(useful_bytes) if size > 0), 0)

    def learn_gap(self, user: int, grant: Grant, reached_snr_db: float, frames: int) -> Grant:
        """Take the SNR that the solver reached, and return the grant by which to judge the ACK or NACK.

        Args:
            user: The user's index, from 0.
            grant: What was expected.
            reached_snr_db: The effective SNR of the designed frames. NaN counts as the worst.
            frames: How many frames that is the mean of.
        """
        surprise_db = _surprise_db(grant, reached_snr_db)
        general = (user, MODULATIONS.index(grant.mcs.constellation))
        step_db = grant.gap_db + surprise_db - self._gaps_db[general]
        self._gaps_db[general] = max(self._gaps_db[general] + step_db * _weight(step_db, frames), _LOWEST_GAP_DB)
        if surprise_db > -_LARGE_SHORTFALL_DB:
            return grant
        # The gap has learnt from this shortfall, so the outer loop must not learn from it too.
        return replace(grant, snr_db=reached_snr_db, slack_db=grant.slack_db + surprise_db)

    def learn_combination(self, user: int, grant: Grant, reached_snr_db: float, frames: int) -> None:
        """Keep that SNR for the grant's own combination. It takes what `learn_gap` does."""
        surprise_db = _surprise_db(grant, reached_snr_db)
        if surprise_db > _TELLING_SURPRISE_DB and self.is_still[user]:
            self.tried.forget(self.tried.trust(grant.combination, user) / 2)
        weight = frames / (frames + self.tried.evidence_frames(grant.combination, user))
        if abs(surprise_db) > _LARGE_SHORTFALL_DB:
            # That is no scatter to average out.
            weight = max(weight, _weight(surprise_db, frames))
        self.tried.keep(grant.combination, user, max(grant.gap_db + surprise_db * weight, _LOWEST_GAP_DB), frames)

    def forget_gaps(self, frames: int) -> None:
        """Let so many frames pass."""
        waits_longer = self.is_still & (len(self.is_still) > 1)
        forgetting_frames = np.where(waits_longer, _STILL_FORGETTING_FRAMES, _GAP_FORGETTING_FRAMES)
        self.forget(np.minimum(frames / forgetting_frames, 1))

    def forget(self, shares: Array) -> None:
        """Forget these (users,) shares, from 0 to 1, of what was learnt."""
        self._gaps_db += (self._initial_gaps_db - self._gaps_db) * shares[:, None]
        self.tried.forget(shares.max())


def _surprise_db(grant: Grant, reached_snr_db: float) -> float:
    surprise_db = min(reached_snr_db - grant.snr_db, _BEST_SURPRISE_DB)
    return surprise_db if surprise_db > _WORST_SURPRISE_DB else _WORST_SURPRISE_DB


def _weight(step_db: float, frames: int) -> float:
    """The share of a step that a gap takes, for the mean of so many frames."""
    memory_frames = _RISING_GAP_MEMORY_FRAMES if step_db > 0 else _FALLING_GAP_MEMORY_FRAMES
    return 1 - (1 - 1 / memory_frames) ** frames
