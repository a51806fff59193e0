"""One method's frames behind the transmit chains, as far as those are known."""

from collections.abc import Iterator

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.waveform.delay import DELAY_MARGIN


class Radiated:
    """The chains' delays and ripple are applied once. Their phases are left open, since each train shows them anew.

    Args:
        sent: (bursts, antennas, frame_length) as they went to the DACs.
        calibration: The experiment's, or None.
    """

    def __init__(self, sent: Array, calibration: Calibration | None) -> None:
        self.sent = sent
        self._shaped = list(sent)
        if calibration:
            self._shaped = [calibration.tx.shaped(frame)[:, DELAY_MARGIN:-DELAY_MARGIN] for frame in sent]

    def frames(self, calibration: Calibration | None) -> Iterator[Array]:
        """Each (antennas, frame_length) frame, with the gains that the same calibration has at some moment."""
        for frame in self._shaped:
            yield frame * calibration.tx.gains[:, None] if calibration else frame
