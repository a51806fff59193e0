"""What a frame of version 2 tells a user beside its data: its number, and the user's MCS."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.phy.header import READABLE_HEADER, header_places, read_header
from gr_slpisac.link.phy.numbering import NumberReader
from gr_slpisac.link.phy.sounding import ChannelTracker
from gr_slpisac.link.protocol import Header, Signalling
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

# A header symbol counts half where its interference is this far, 10 dB, under the payload.
_HALF_WEIGHT_SIR = 10


class NumberedSignalling(Signalling):
    """The two last pilots are shifted cyclically, by the low and the high digit of the frame's number.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
    """

    def __init__(self, config: FrameConfig, user: int) -> None:
        self._config = config
        self._user = user
        self._numbers = NumberReader(config)
        self._carriers = np.arange(config.num_carriers)
        self._roots_of_unity = delay_ramp(config.num_carriers, -1)
        self._header_places, self._data_places = header_places(config)

    def read_number(self, pilots: Array) -> Array:
        self.number = self._numbers.read(pilots)
        self.is_number_sure = self._numbers.is_sure
        high_digit, low_digit = divmod(self.number, self._numbers.base)
        exponents = np.multiply.outer([0, low_digit, high_digit], self._carriers)
        return self._roots_of_unity.take(exponents % self._config.num_carriers)

    def read_header(self, payload: Array, power: float, interference: Array) -> Header:
        weights = 1 / (1 + interference.take(self._header_places) * (_HALF_WEIGHT_SIR / (power + 1e-300)))
        mcs, agreement = read_header(payload.take(self._header_places), weights, self._user)
        return Header(mcs if agreement > READABLE_HEADER else None, agreement, payload.take(self._data_places))

    def make_report(self, tracker: ChannelTracker) -> ChannelReport:
        """Each frame's own estimate, since the base station predicts."""
        return ChannelReport(
            user=self._user,
            sequence=self.number or 0,
            channel=tracker.on_all_carriers(tracker.estimate),
            noise_power=tracker.reported_noise_power,
            error_power=tracker.estimate_error_power,
            is_fresh=not tracker.is_hit,
        )
