"""From a received frame to its block, with the amplitude equaliser where that helps."""

from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.amplitudes import AmplitudeEqualiser
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.gain import estimate_gain
from gr_slpisac.link.phy.header import header_places
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.waveform import FrameConfig

# While blocks decode without the equaliser, it is taught one in so many, since each must be encoded again.
_FRAMES_PER_IDLE_LESSON = 4


class Demodulator:
    """Tries a QAM block as it last succeeded, with or without the equaliser, and then the other way.

    So the equaliser loses no block that would decode without it, whatever the precoder does.

    Args:
        config: The frame configuration.
        is_intact: Whether a block's CRC holds.
    """

    def __init__(self, config: FrameConfig, is_intact: Callable[[bytes], bool]) -> None:
        self._is_intact = is_intact
        self._equaliser = AmplitudeEqualiser(config.num_active)
        _, self._data_places = header_places(config)
        self._was_equalised = False
        self._plain_blocks = 0

    def block_of(self, frame: ReceivedFrame, modem: Modem) -> bytes:
        """The frame's block, which is damaged if no try has succeeded.

        Args:
            frame: The user's next.
            modem: For the MCS that its header names.
        """
        if not modem.constellation.qam_order:
            self._equaliser.skip()
            return modem.demodulate(frame.symbols, frame.weights)
        tries = [self._was_equalised, not self._was_equalised] if self._equaliser.is_needed else [False]
        for is_equalised in tries:
            symbols, weights = self._equalised(frame, modem) if is_equalised else (frame.symbols, frame.weights)
            block = modem.demodulate(symbols, weights)
            if self._is_intact(block):
                self._was_equalised = is_equalised
                self._learn_from_block(frame, modem, block)
                return block
        self._learn_from_failure(frame, modem)
        return block

    def _equalised(self, frame: ReceivedFrame, modem: Modem) -> tuple[Array, Array]:
        """The frame's symbols and their weights."""
        restored = self._equaliser.restore(frame.symbols * frame.gain)
        gain = estimate_gain(restored.take(self._data_places), modem.constellation, frame.scheme) + 1e-300
        frame_weights = np.ones(restored.shape) if frame.weights is None else frame.weights
        return restored * (1 / gain), frame_weights * self._equaliser.weights

    def _learn_from_block(self, frame: ReceivedFrame, modem: Modem, block: bytes) -> None:
        is_due = self._was_equalised or self._plain_blocks % _FRAMES_PER_IDLE_LESSON == 0
        if not self._was_equalised:
            self._plain_blocks += 1
        if is_due and _is_clean(frame):
            self._equaliser.learn(frame.symbols * frame.gain, modem.modulate(block), frame.report.noise_power)
        else:
            self._equaliser.skip()

    def _learn_from_failure(self, frame: ReceivedFrame, modem: Modem) -> None:
        if frame.is_for_this_user and _is_clean(frame):
            self._equaliser.learn_blindly(frame.symbols * frame.gain, modem.constellation, frame.report.noise_power)
        else:
            self._equaliser.skip()


def _is_clean(frame: ReceivedFrame) -> bool:
    return not frame.is_disturbed and bool(np.isfinite(frame.symbols).all())
