"""Telling from a burst's first and last symbol whether the stored room shows in it as usual."""

import enum
import math

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.waveform.delay import DELAY_MARGIN
from gr_slpisac.waveform.delay_fit import fit_delays

# More bursts in a row than this that are not as usual mean that something has changed for good.
_MOST_IN_A_ROW = 8
# A symbol never left the radio if its echo has less than this share of the room's amplitude.
_SILENT_GAIN = 0.5
# A misfit is the share of a symbol's echo that the room does not explain. A burst is spoilt at this many times
# the usual one, which leaves room for people whose echoes flutter.
_SPOILT_MISFIT = 10.0
# A smaller misfit than this does the phases no harm. A slip of 0.02 samples makes as much.
_HARMLESS_MISFIT = 1e-3
# Until a burst has been sound, this is taken for the usual misfit.
_FIRST_MISFIT = 0.025
# The usual misfit is a mean over about so many bursts.
_MEMORY_BURSTS = 16
# Echoes are cut out with a margin, of which the filters need the rest.
_LARGEST_SLIP_SAMPLES = DELAY_MARGIN / 2


class Verdict(enum.Enum):
    """A burst that is `CUT` lacks an end. One that is `SPOILT` went out whole, but says nothing of the phases."""

    SOUND = enum.auto()
    CUT = enum.auto()
    SPOILT = enum.auto()


class BurstCheck:
    """Judges bursts in their order, and follows a slip in timing that lasts.

    Args:
        tones_rad: (tones,), how far each turns in a sample.

    Attributes:
        slip_samples: How much later than at first the echoes come. The caller takes that out of later bursts.
    """

    def __init__(self, tones_rad: Array) -> None:
        self._tones_rad = tones_rad
        self._usual_misfit: float | None = None
        self._in_a_row = 0
        self.slip_samples = 0.0

    def judge(self, heard: Array, expected: Array, gain: float) -> list[Verdict]:
        """One verdict for each burst.

        Args:
            heard: (tones, rx antennas, bursts x 2), each burst's first and last symbol.
            expected: The same, as the stored room would return them.
            gain: The room's present amplitude over the stored one's, or 0 while that is not known.
        """
        expected_energies = squared_magnitude(expected).sum(axis=(0, 1))
        heard_energies = squared_magnitude(heard).sum(axis=(0, 1))
        # A late burst lacks its head, and one with an underflow its tail.
        is_cut = (heard_energies < (_SILENT_GAIN * gain) ** 2 * expected_energies).reshape(-1, 2).any(axis=1).tolist()
        # (bursts x 2, tones), which add up to the correlation.
        products = np.einsum("nre,nre->en", expected.conj(), heard)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            products /= (np.sqrt(expected_energies) * np.sqrt(heard_energies))[:, None]
        misfits = (1 - squared_magnitude(products.sum(axis=1))).reshape(-1, 2).max(axis=1).tolist()

        verdicts: list[Verdict] = []
        for burst, misfit in enumerate(misfits):
            verdict = Verdict.CUT if is_cut[burst] else self._by_misfit(misfit)
            self._in_a_row = 0 if verdict is Verdict.SOUND else self._in_a_row + 1
            if self._in_a_row > _MOST_IN_A_ROW:
                if verdict is Verdict.SPOILT and self._follow_slip(products[2 * burst + 1]):
                    # The rest of these were cut out before the slip was known.
                    return verdicts + [Verdict.SPOILT] * (len(misfits) - burst)
                verdict = Verdict.SOUND
            if verdict is Verdict.SOUND and math.isfinite(misfit):
                self._remember(misfit)
            verdicts.append(verdict)
        return verdicts

    def _by_misfit(self, misfit: float) -> Verdict:
        usual = _FIRST_MISFIT if self._usual_misfit is None else self._usual_misfit
        return Verdict.SOUND if misfit < _SPOILT_MISFIT * usual + _HARMLESS_MISFIT else Verdict.SPOILT

    def _remember(self, misfit: float) -> None:
        usual = misfit if self._usual_misfit is None else self._usual_misfit
        self._usual_misfit = usual + (misfit - usual) / _MEMORY_BURSTS

    def _follow_slip(self, products: Array) -> bool:
        """Take a delay for a slip, if one symbol's (tones,) products are as usual without it."""
        if self._usual_misfit is None or not np.isfinite(products).all():
            return False
        fit = fit_delays(self._tones_rad, products[None])
        slip_samples = self.slip_samples + float(fit.delays_samples[0])
        is_mended = self._by_misfit(1 - abs(fit.sums[0]) ** 2) is Verdict.SOUND
        if not is_mended or abs(slip_samples) > _LARGEST_SLIP_SAMPLES:
            return False
        self.slip_samples = slip_samples
        self._in_a_row = 0
        return True
