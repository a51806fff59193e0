"""Who is served: greedy, proportionally fair user selection.

A user's bytes count for more, the fewer it has had lately. Users are tried one by one, the most deserving first, and
one stays if the set then carries more weighted bytes. Those who cannot be served together thus take turns. A
later user never displaces an earlier one, so those turns even out their bytes, and not their airtime.
"""

import math
from functools import cached_property

import numpy as np

from gr_slpisac.arrays import Array, clipped, squared_magnitude
from gr_slpisac.link.mac.mcs_selection import NOT_SERVED, Choice, Grant, McsSelector
from gr_slpisac.link.phy.mcs import CODE_RATES
from gr_slpisac.waveform.zero_forcing import zero_forcing_power

# Neighbouring subcarriers have nearly the same channel, so a few stand for all.
_SAMPLED_CARRIERS = 13
# Two users with one channel then cost 500 times the power, or 27 dB.
_REGULARISATION = 1e-3
# The code carries a user over its few dear subcarriers, so none counts for more than this many times the median.
_DEAREST_SUBCARRIER = 4.0
# The window of each user's mean throughput. A longer one makes the turns longer.
_FAIRNESS_MEMORY_FRAMES = 32
# Choosing the users is slow, so that choice may stand this long: less than the window above.
_MOST_HELD_FRAMES = 24
# Fractions themselves are slow to compare.
_RATE_INDICES = {rate.as_integer_ratio(): index for index, rate in enumerate(CODE_RATES)}


class PowerCosts:
    """What zero forcing spends on any set of users.

    Args:
        channel: (active subcarriers, users, antennas), for samples of modulus 1 and a noise power of 1.
    """

    def __init__(self, channel: Array) -> None:
        num_carriers, _, num_antennas = channel.shape
        rows = channel[:: math.ceil(num_carriers / _SAMPLED_CARRIERS)]
        gains = squared_magnitude(rows).sum(axis=2) + 1e-300
        self._rows = rows
        self._gains = gains
        # The SNR of a user who has all the power to itself.
        self._lone_snrs = gains * num_antennas

    @cached_property
    def _correlations(self) -> Array:
        """(subcarriers, users, users)."""
        directions = self._rows / np.sqrt(self._gains)[..., None]
        return directions @ directions.conj().swapaxes(1, 2)

    def _nulling_factors(self, users: Array) -> Array | float:
        """(subcarriers, these users): by how much nulling the others multiplies each one's power."""
        if len(users) == 1:
            return 1 / (1 + _REGULARISATION)
        return zero_forcing_power(self._correlations.take(users, axis=1).take(users, axis=2), _REGULARISATION)

    def of(self, is_served: Array) -> Array:
        """(users,): the share of the power that an SNR of 1 takes for each who is served, and 0 for the others."""
        users = is_served.nonzero()[0]
        by_carrier = self._nulling_factors(users) / self._lone_snrs.take(users, axis=1)
        by_carrier.sort(axis=0)
        median = by_carrier[len(by_carrier) // 2]
        mean = np.minimum(by_carrier, _DEAREST_SUBCARRIER * median).sum(axis=0) / len(by_carrier)
        costs = np.zeros(len(is_served))
        # A cost of 0 would mean that the user is not served.
        costs[users] = clipped(mean, 1e-30, 1e30)
        return costs


class Scheduler:
    """Chooses the users of each plan. It asks `selector` what a set of users could carry.

    Args:
        num_users: The number of users.
        selector: The inner loop of link adaptation.
        adapts: Whether users may be left out. If not, all who have data are served.
    """

    def __init__(self, num_users: int, selector: McsSelector, adapts: bool) -> None:
        self._selector = selector
        self._adapts = adapts
        self._mean_bytes = np.ones(num_users)
        # The last search: what it found, what it was asked, and for how long it has been used.
        self._modulations = np.full(num_users, NOT_SERVED)
        self._demand = (b"", 0.0)
        self._held_frames = 0

    def schedule(
        self, channel: Array, useful_bytes: Array, offsets_db: Array, spare_antennas: float, frames: int = 1
    ) -> dict[int, Grant]:
        """The grant of each user who is served in some frames in a row.

        Args:
            channel: (active subcarriers, users, antennas), for samples of modulus 1 and a noise power of 1.
            useful_bytes: (users, modulations, code rates), what each MCS would carry; 0 where it may not be used.
            offsets_db: (users,), the OLLA offsets.
            spare_antennas: The freedom that the looks leave for the users' constellations.
            frames: How many. With several, users and modulations are held for a few plans while they fit.
        """
        power_costs = PowerCosts(channel)
        demand = (useful_bytes.tobytes(), spare_antennas)
        grants: dict[int, Grant] = {}
        if frames > 1 and self._held_frames < _MOST_HELD_FRAMES and demand == self._demand:
            costs = power_costs.of(self._modulations != NOT_SERVED)
            grants = self._selector.grants(self._modulations, costs, useful_bytes, offsets_db)
        if not self._can_keep(grants, offsets_db):
            costs = self._choose_again(power_costs, useful_bytes, offsets_db, spare_antennas)
            grants = self._selector.grants(self._modulations, costs, useful_bytes, offsets_db)
            self._demand = demand
        self._held_frames += frames
        self._count_throughput(grants, useful_bytes, frames)
        return grants

    def _can_keep(self, grants: dict[int, Grant], offsets_db: Array) -> bool:
        if self._adapts and any(grant.slack_db < offsets_db[user] for user, grant in grants.items()):
            return False
        return bool(grants)

    def _choose_again(
        self, power_costs: PowerCosts, useful_bytes: Array, offsets_db: Array, spare_antennas: float
    ) -> Array:
        """Renew the modulations, and the users if that is due. Returns the (users,) costs."""
        utilities = useful_bytes / np.maximum(self._mean_bytes, 1)[:, None, None]
        terms = (utilities, offsets_db, spare_antennas)
        was_served = self._modulations != NOT_SERVED
        is_nobody_waiting = was_served.any() and np.array_equal(was_served, useful_bytes.any(axis=(1, 2)))
        choice = None
        if is_nobody_waiting and self._held_frames < _MOST_HELD_FRAMES:
            costs = power_costs.of(was_served)
            choice = self._selector.search(self._modulations, costs, *terms)
        if choice is None or not choice.utility:
            choice, costs = self._select_users(power_costs, *terms)
            self._held_frames = 0
        if np.array_equal(costs > 0, was_served):
            self._modulations = self._selector.better_of(self._modulations, choice, costs, *terms)
        else:
            self._modulations = choice.modulations
        return costs

    def _select_users(
        self, power_costs: PowerCosts, utilities: Array, offsets_db: Array, spare_antennas: float
    ) -> tuple[Choice, Array]:
        """The best that is found, and its (users,) costs."""
        by_priority = np.argsort(-utilities.max(axis=(1, 2)), kind="stable")
        num_with_data = np.count_nonzero(utilities.any(axis=(1, 2)))

        best = Choice(np.full(len(utilities), NOT_SERVED), 0.0)
        costs = np.zeros(len(utilities))
        for user in by_priority[:num_with_data]:
            lowest_modulation = utilities[user].any(axis=1).argmax()
            start = best.modulations.copy()
            start[user] = lowest_modulation
            costs_with_user = power_costs.of(start != NOT_SERVED)
            choice = self._selector.search(start, costs_with_user, utilities, offsets_db, spare_antennas)
            if choice.utility > best.utility or not self._adapts:
                best = choice
                costs = costs_with_user
        return best, costs

    def _count_throughput(self, grants: dict[int, Grant], useful_bytes: Array, frames: int) -> None:
        granted_bytes = np.zeros(len(useful_bytes))
        for user, grant in grants.items():
            granted_bytes[user] = useful_bytes[
                user, self._modulations[user], _RATE_INDICES[grant.mcs.code_rate.as_integer_ratio()]
            ]
        weight = 1 - (1 - 1 / _FAIRNESS_MEMORY_FRAMES) ** frames
        self._mean_bytes += (granted_bytes - self._mean_bytes) * weight
