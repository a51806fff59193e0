"""Mending an interval's bursts where that can be done, and weighing each by its own noise."""

from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.bursts.comparison import Bursts, compare, match
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.bursts.faults import relative_noise, steady_runs
from gr_slpisac.radar.bursts.mending import onto_static, static_of_run, without_slip
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.moving.clutter import frames_present
from gr_slpisac.waveform import FrameConfig

# With fewer bursts or values, there is too little to compare a burst with.
_LEAST_BURSTS = 6
_LEAST_VALUES = 24
# A burst with under this share of the strong ones' energy counts as missing. Idle zero forcing sends such.
_SILENT_SHARE = 0.01
# Faults are sought on at most so many subcarriers, spread over the band, so that a wide one takes no longer.
_MOST_CARRIERS = 64
# A burst with this many times the usual noise would add under a tenth of a burst's worth, and is left out.
_USELESS_NOISE = 10.0
# In a shorter run, the static echoes cannot be told from the movers.
_LEAST_LASTING_BURSTS = 4
# The stream's first bursts set its timing if the static echoes explain this share of them. Else the room has changed.
_SAME_ROOM = 0.8
# An offset from them counts from this many samples on, and from this many times the spread of its estimates.
_LEAST_OFFSET_SAMPLES = 0.05
_OFFSET_SPREADS = 3.0
# Echoes hold still if their gains add up to this share of their sizes, as with 25 degrees rms of phase noise.
_STILL_COHERENCE = 0.9


@dataclass(frozen=True, eq=False)
class JudgedBursts:
    """An interval's sums, fit to be searched.

    Attributes:
        cross: (frames, carriers, rx antennas, antennas), mended, and multiplied by the weights.
        gram: (frames, carriers, antennas, antennas), likewise.
        weights: (frames,), 1 for a burst with the usual noise, and 0 for one that is missing or left out.
        counts: How many were mended and left out.
    """

    cross: Array
    gram: Array
    weights: Array
    counts: BurstCounts


def judge_bursts(
    config: FrameConfig, cross: Array, gram: Array, first_sums: tuple[Array, Array] | None = None
) -> JudgedBursts:
    """Judge an interval. One without a fault comes back untouched.

    Args:
        config: The frame configuration.
        cross: (frames, carriers, rx antennas, antennas).
        gram: (frames, carriers, antennas, antennas).
        first_sums: The same two for a few bursts from the stream's start, so that a slip since then is mended too.
    """
    is_present = frames_present(gram)
    untouched = JudgedBursts(cross, gram, is_present.astype(float), BurstCounts())
    if is_present.sum() < _LEAST_BURSTS:
        return untouched
    sent_energies = np.einsum("fntt->f", gram).real
    slots = np.flatnonzero(sent_energies > _SILENT_SHARE * np.sort(sent_energies)[-_LEAST_BURSTS])
    used = np.flatnonzero(np.einsum("ntt->n", gram[sent_energies.argmax()]))
    if len(used) * config.num_rx_antennas < _LEAST_VALUES or len(used) < _LEAST_BURSTS:
        return untouched
    trial = _Trial(config, cross, gram, slots, used)
    trial.mend_jumps()
    if first_sums:
        trial.mend_offset(*first_sums)
    return trial.verdict()


class _Trial:
    """An interval while it is being mended. Bursts are numbered among its `slots`, and have the `used` subcarriers."""

    def __init__(self, config: FrameConfig, cross: Array, gram: Array, slots: Array, used: Array) -> None:
        self._cross = cross
        self._gram = gram
        self._tones_rad = 2 * np.pi * config.carrier_indices / config.num_carriers
        self._used = used[np.argsort(self._tones_rad[used])]
        self._examined = self._used[:: -(-len(used) // _MOST_CARRIERS)]
        self._slots = slots
        self._is_mended = np.zeros(len(self._slots), bool)
        self._is_dismissed = np.zeros(len(self._slots), bool)
        self._examine()

    def mend_jumps(self) -> None:
        """Brief faults go first, so that the bursts on either side of one prove to be a single run."""
        runs = self._runs()
        if len(runs) == 1:
            return
        if brief := self._brief(runs):
            self._mend_brief_slips(brief, runs)
            runs = self._runs()
        brief = self._brief(runs)
        if 2 * sum(map(len, brief)) > len(self._kept()):
            # What happens all the time is no fault of single bursts.
            return
        if brief:
            self._is_dismissed[np.concatenate(brief)] = True
            runs = self._runs()
        lasting = self._lasting(runs)
        if len(lasting) > 1:
            for run in self._brief(runs):
                self._is_dismissed[run] = True
            self._mend_lasting(lasting)

    def mend_offset(self, first_cross: Array, first_gram: Array) -> None:
        """Bring the whole interval onto the timing of these bursts."""
        comparison = self._comparison
        kept = self._kept()
        if comparison.static is None or not _holds_still(comparison.gains[kept]):
            return
        examined = self._examined
        first = Bursts(self._tones_rad[examined], first_cross[:, examined], first_gram[:, examined])
        fit = match(first, comparison.static)
        if _explained_share(first, comparison.static, fit.gains) < _SAME_ROOM:
            return
        offset_samples = np.median(comparison.delays_samples[kept]) - np.median(fit.delays_samples)
        spread_samples = middle(np.abs(fit.delays_samples - np.median(fit.delays_samples)))
        if abs(offset_samples) > max(_LEAST_OFFSET_SAMPLES, _OFFSET_SPREADS * spread_samples):
            self._replace(kept, without_slip(self._bursts(kept, self._used), float(offset_samples)))

    def verdict(self) -> JudgedBursts:
        kept = self._kept()
        weights = np.zeros(len(self._cross))
        weights[self._slots[kept]] = 1 / self._noise[kept]
        cross = self._cross
        gram = self._gram
        if (weights[frames_present(gram)] < 1).any():
            cross = cross * weights[:, None, None, None]
            gram = gram * weights[:, None, None, None]
        heard = len(self._slots)
        counts = BurstCounts(judged=heard, mended=int(self._is_mended[kept].sum()), left_out=heard - len(kept))
        return JudgedBursts(cross, gram, weights, counts)

    def _examine(self) -> None:
        self._comparison = compare(self._bursts(np.arange(len(self._slots)), self._examined))
        self._noise = relative_noise(self._comparison)

    def _kept(self) -> Array:
        return np.flatnonzero((self._noise < _USELESS_NOISE) & ~self._is_dismissed)

    def _runs(self) -> list[Array]:
        return steady_runs(self._comparison, self._kept(), self._noise)

    @staticmethod
    def _brief(runs: list[Array]) -> list[Array]:
        return [run for run in runs if len(run) < _LEAST_LASTING_BURSTS]

    @staticmethod
    def _lasting(runs: list[Array]) -> list[Array]:
        return [run for run in runs if len(run) >= _LEAST_LASTING_BURSTS]

    def _mend_brief_slips(self, brief: list[Array], runs: list[Array]) -> None:
        delays = self._comparison.delays_samples
        lasting = self._lasting(runs) or [np.concatenate(runs)]
        for run in brief:
            nearest = min(lasting, key=lambda other: np.abs(other - run[0]).min())
            slip_samples = float(delays[run].mean() - np.median(delays[nearest]))
            self._replace(run, without_slip(self._bursts(run, self._used), slip_samples))
        self._examine()

    def _mend_lasting(self, runs: list[Array]) -> None:
        """Onto the earliest, which is from before the fault."""
        earliest, *later = runs
        static = static_of_run(self._bursts(earliest, self._used), self._turns(earliest))
        for run in later:
            if not self._are_alike(earliest, run):
                self._replace(run, onto_static(self._bursts(run, self._used), self._turns(run), static))
        self._examine()

    def _are_alike(self, first: Array, second: Array) -> bool:
        """Seen alone, since a fault may have gone again, and a large one elsewhere may make a jump seem to be here."""
        both = np.concatenate([first, second])
        comparison = compare(self._bursts(both, self._examined))
        is_judged = comparison.static is not None
        return is_judged and len(steady_runs(comparison, np.arange(len(both)), self._noise[both])) == 1

    def _turns(self, run: Array) -> Array:
        gains = self._comparison.gains[run]
        return np.exp(1j * np.angle(gains * gains.sum().conj()))

    def _bursts(self, bursts: Array, carriers: Array) -> Bursts:
        chosen = np.ix_(self._slots[bursts], carriers)
        return Bursts(self._tones_rad[carriers], self._cross[chosen], self._gram[chosen])

    def _replace(self, bursts: Array, mended: Bursts) -> None:
        if not self._is_mended.any():
            # The caller's arrays stay as they are.
            self._cross = self._cross.copy()
            self._gram = self._gram.copy()
        chosen = np.ix_(self._slots[bursts], self._used)
        self._cross[chosen] = mended.cross
        self._gram[chosen] = mended.gram
        self._is_mended[bursts] = True


def _explained_share(bursts: Bursts, static: Array, gains: Array) -> float:
    """Of the median burst's `cross`, by a static channel with these (bursts,) gains."""
    fitted = squared_magnitude(gains) * squared_magnitude(static @ bursts.gram).sum(axis=(1, 2, 3))
    return middle(fitted / (squared_magnitude(bursts.cross).sum(axis=(1, 2, 3)) + TINY))


def _holds_still(gains: Array) -> bool:
    """A lone mover passes for the static echoes too, but its phase turns."""
    return bool(abs(gains.sum()) > _STILL_COHERENCE * np.abs(gains).sum())
