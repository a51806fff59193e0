"""All that a base station of version 2 keeps for one user, and what it says of that user's link."""

from dataclasses import dataclass

from gr_slpisac.link.csi.user_channel import UserChannel
from gr_slpisac.link.mac.arq import RECENT_BLOCKS, ArqSender
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.link.plan import UserState

# Trouble is named when a user decodes under this share of its recent blocks,
_POOR_DELIVERY = 0.5
# once there are so many that a bad start does not decide;
_BLOCKS_TO_JUDGE = 40
# or when it is left out for this long, which is three times the scheduler's memory.
_LONG_LEFT_OUT_FRAMES = 100
# A prediction's error counts as noise, so this much limits the SNR to 10 dB before the users are separated.
_POOR_PREDICTION_DB = -10


@dataclass
class ServedUser:
    """`clock` is the station's, and `mcs` the newest that this user was given."""

    index: int
    clock: SlotClock
    channel: UserChannel
    arq: ArqSender
    modems: Modems
    mcs: Scheme | None = None
    frames_left_out: int = 0

    def trouble(self) -> str:
        """Why its data does not arrive; empty if it does."""
        delivery = self.arq.delivery
        if self.frames_left_out >= _LONG_LEFT_OUT_FRAMES:
            return "is left out, and its packets wait: " + self._likely_cause()
        if delivery.blocks >= _BLOCKS_TO_JUDGE and delivery.share < _POOR_DELIVERY:
            return "decodes under half of its frames: " + self._likely_cause()
        return ""

    def _likely_cause(self) -> str:
        if self.channel.error_db > _POOR_PREDICTION_DB:
            return "its channel changes too fast for the age of its reports"
        return "it is too weak, too like another, or under interference"

    def state(self, is_present: bool) -> UserState:
        """One who is no longer heard from has no goodput."""
        queue = self.arq.queue
        period_s = self.clock.period_s
        return UserState(
            user=self.index,
            scheme=str(self.mcs or "none"),
            delivery=self.arq.delivery.share,
            goodput_bps=self._goodput_bps() if is_present else 0.0,
            report_age_frames=self.channel.age_slots,
            report_age_s=self.channel.age_slots * period_s,
            channel_error_db=self.channel.error_db,
            doppler_hz=self.channel.predictor.doppler_cycles / period_s,
            blocks_sent=self.arq.blocks_sent,
            blocks_decoded=self.arq.blocks_decoded,
            packets_acknowledged=queue.acknowledged,
            packets_waiting=queue.queued - queue.sent,
            bytes_acknowledged=self.arq.bytes_acknowledged,
            bytes_resent=queue.resent_bytes,
        )

    def _goodput_bps(self) -> float:
        """Over the frames after `start`, up to the newest that the user has reported on."""
        # A copy, since another thread may ask while reports come in.
        arrivals = list(self.arq.arrivals)
        end = self.channel.reported_frame
        before_first_arrival = arrivals[0].frame - 1 if arrivals else 0
        start = max(end - RECENT_BLOCKS, before_first_arrival)
        slots = max(self.clock.slot(end) - self.clock.slot(start), 1)
        arrived_bytes = sum(arrival.payload_bytes for arrival in arrivals if arrival.frame > start)
        return 8 * arrived_bytes / (slots * self.clock.period_s)
