"""Joins the three parts that share out a frame: the scheduler, the choice of MCS, and its outer loop."""

from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.mac.channel_change import ChannelChange
from gr_slpisac.link.mac.mcs_selection import Grant, McsSelector
from gr_slpisac.link.mac.outer_loop import OuterLoop
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.mac.scheduler import Scheduler
from gr_slpisac.link.mac.segments import BLOCK_OVERHEAD_BYTES, SMALLEST_BLOCK_BYTES


class Allocator:
    """For each plan: `choose`, `relax` those left out, and `learn_design`. Then `learn_outcome` for each block.

    Args:
        block_bytes: (modulations, code rates), the size of a block at each MCS.
        allowed: (users, modulations, code rates), the MCSs that each user may be given.
        adapts: Whether users who cannot decode are left out. If not, all who have data are served.
        bler_target: The share of blocks that may fail.
        precoder: The one that designs the frames. All that is learnt here is about it.
    """

    def __init__(
        self,
        block_bytes: Array,
        allowed: Array,
        adapts: bool,
        bler_target: float,
        precoder: PrecoderModel = CONSTANT_MODULUS,
    ) -> None:
        self.allowed = allowed
        self._payload_bytes = np.where(block_bytes >= SMALLEST_BLOCK_BYTES, block_bytes - BLOCK_OVERHEAD_BYTES, 0)
        num_users = len(allowed)
        self.outer_loop = OuterLoop(num_users, bler_target)
        self.selector = McsSelector(num_users, adapts, precoder, block_bytes)
        self.scheduler = Scheduler(num_users, self.selector, adapts)
        self._change = ChannelChange(num_users)
        self._plan_frames = 1

    def choose(self, channel: Array, needs_bytes: Array, spare_antennas: float, frames: int = 1) -> dict[int, Grant]:
        """The grant of each user who is served in some frames in a row.

        Args:
            channel: (active subcarriers, users, antennas), for samples of modulus 1 and a noise power of 1.
            needs_bytes: (users,), what each has to send in a frame; 0 leaves it out.
            spare_antennas: The freedom that the looks leave for the users' constellations.
            frames: How many.
        """
        self._plan_frames = frames
        self._follow(channel, frames)
        # Room beyond what waits is worth nothing, so a user with little to send gets a safer MCS.
        useful_bytes = np.where(self.allowed, np.minimum(self._payload_bytes, needs_bytes[:, None, None]), 0)
        grants = self.scheduler.schedule(channel, useful_bytes, self.outer_loop.offsets_db, spare_antennas, frames)
        self.selector.forget_gaps(frames)
        return grants

    def _follow(self, channel: Array, frames: int) -> None:
        """What was learnt holds for as long as the channels do."""
        new_shares = self._change.follow(channel, frames)
        if new_shares.any():
            # General gaps follow a drift by themselves. Only a still channel that leaps leaves them behind.
            self.selector.forget((new_shares == 1) & self.selector.is_still)
            self.selector.tried.forget(new_shares.max())
            self.outer_loop.forgive(new_shares)
        self.selector.is_still = self._change.is_still

    def relax(self, users: Sequence[int]) -> None:
        """These users had data, and were left out of the newest plan."""
        self.outer_loop.relax(users, self._plan_frames)

    def rest(self, frames: int) -> None:
        """Another precoder designs so many frames. What was learnt fades, as for a user who is left out."""
        self.selector.is_still = np.zeros_like(self.selector.is_still)
        self.selector.forget_gaps(frames)
        # Only the general gaps are worth keeping through changes of goal that this precoder does not see.
        self.selector.tried.forget(1)
        self.outer_loop.relax(range(len(self.allowed)), frames)

    def learn_design(self, user: int, grant: Grant, snr_db: float) -> Grant:
        """Take the effective SNR that the solver reached, and return the grant by which to judge the outcome."""
        self.selector.learn_combination(user, grant, snr_db, self._plan_frames)
        return self.selector.learn_gap(user, grant, snr_db, self._plan_frames)

    def learn_outcome(self, user: int, grant: Grant, is_decoded: bool) -> None:
        """Take the ACK or NACK of a block that reached its user undisturbed."""
        # With a constant modulus, the lower offset lost more blocks and carried no more.
        wants_more = grant.wants_more and not grant.precoder.has_constant_modulus
        self.outer_loop.update(user, grant.slack_db, is_decoded, wants_more)
