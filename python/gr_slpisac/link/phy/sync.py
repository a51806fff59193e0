"""Finding link frames in a continuous stream, with their timing and carrier frequency offset (CFO)."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.link.phy.acquisition import LEAST_COHERENCE, Acquisition
from gr_slpisac.link.phy.preamble import PreambleDetector
from gr_slpisac.link.phy.tones import without_tones
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.waveform import FrameConfig

# Each whole subcarrier to either side is one more trial in a search.
LARGEST_OFFSET_CARRIERS = 8
# Precoded data reaches the usual coherence now and then, so a frame that starts within another must show more.
_LEAST_COHERENCE_INSIDE_FRAME = 0.5
# A search is slow, and one alone may be wrong. So it runs in the first frames at a new CFO,
_FIRST_SEARCHES = 6
# and then now and again, since the preamble cannot show a jump by a whole subcarrier.
_FRAMES_PER_SEARCH = 64
# The share of its score that a candidate keeps from one search to the next: about four searches count.
_SCORE_MEMORY = 0.75
# A misfit counts as at most this many times the least, so that one frame under interference cannot decide.
_WORST_MISFIT_RATIO = 2
# Halfway to where the whole part would round the other way.
_SAME_CFO_CARRIERS = 0.25
# The mean of so many frames has 12 dB less error than one frame's.
_DC_MEMORY_FRAMES = 16
# The DC offset is taken out once it is two deviations of its own estimate from zero.
_SIGNIFICANT_DC = 2**2
# Under this share of the last sounding's power, there is no frame.
_SILENT = 0.1
# The buffer is copied for each piece, so a long input is cut up.
_LARGEST_PIECE = 1 << 15
# Sums of squares of larger samples would overflow single precision.
_LARGEST_SAMPLE = 1e15


@dataclass(frozen=True, eq=False)
class FoundFrame:
    """`samples` start at stream index `start`, with every path inside the prefix, and have no steady tones."""

    start: int
    samples: Array
    cycles_per_sample: float


class _Alignment(NamedTuple):
    """The whole subcarriers of a frame's CFO, and its start within the piece."""

    whole_cfo: int
    start: int


class _DcOffset:
    """Averaged over frames: one alone would take its estimate out of the subcarrier on which the CFO puts DC."""

    def __init__(self) -> None:
        self._mean = 0j
        self._frames = 0

    def learn(self, samples: Array) -> None:
        self._frames = min(self._frames + 1, _DC_MEMORY_FRAMES)
        self._mean += (complex(samples.sum()) / len(samples) - self._mean) / self._frames

    def removed_from(self, samples: Array) -> Array:
        if not self._frames:
            return samples
        centred = samples - self._mean
        variance = mean_power(centred) / len(samples) / self._frames
        return centred if abs(self._mean) ** 2 > _SIGNIFICANT_DC * variance else samples


class _WholeCfoSearch:
    """Tries each whole number of subcarriers. Scores add up over the frames that share a CFO."""

    def __init__(self, config: FrameConfig, acquisition: Acquisition) -> None:
        self._acquisition = acquisition
        reach = min(LARGEST_OFFSET_CARRIERS, config.num_carriers // 4)
        self._candidates = range(-reach, reach + 1)
        # By each candidate's distance from the last winner. The lowest wins.
        self._scores: dict[int, float] = {}
        # At the present CFO.
        self.searches = 0

    def run(self, piece: Array, fraction: float, known: int | None, least_coherence: float) -> _Alignment | Rejection:
        """`known` is the whole part that continues the last frame's CFO; None if the CFO has changed."""
        starts = {}
        rejection = Rejection.NO_SOUNDING
        for whole in self._candidates:
            start = self._acquisition.coarse_start(piece, whole + fraction, least_coherence)
            if not isinstance(start, Rejection):
                starts[whole] = start
            elif start is Rejection.PREAMBLE_MISMATCH:
                # The candidate that got furthest names the reason.
                rejection = start
        if not starts:
            return rejection

        if known is None:
            self._scores = {}
            self.searches = 0
        misfits = {whole: self._acquisition.misfit(piece, start, whole + fraction) for whole, start in starts.items()}
        scores = self._add_to_scores(misfits, known or 0)
        best = min(starts, key=scores.__getitem__)
        self._scores = {whole - best: score for whole, score in scores.items()}
        self.searches += 1
        return _Alignment(best, starts[best])

    def _add_to_scores(self, misfits: dict[int, float], last_winner: int) -> dict[int, float]:
        least_misfit = min(misfits.values())
        scores = {}
        for whole in self._candidates:
            ratio = min(misfits.get(whole, np.inf) / least_misfit, _WORST_MISFIT_RATIO)
            remembered = _SCORE_MEMORY * self._scores.get(whole - last_winner, 0)
            # The worst fit adds 0, so a candidate with no history counts as having fitted badly.
            scores[whole] = remembered + ratio - _WORST_MISFIT_RATIO
        return scores


class FrameFinder:
    """Detects the preamble, then takes the whole CFO and the timing from the sounding symbols.

    Every frame is found on its own, so a gap costs only the frames that it touches. `rejections` counts the
    detections that were no frames, by reason.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._detector = PreambleDetector(config)
        self._acquisition = Acquisition(config)
        self._search = _WholeCfoSearch(config, self._acquisition)
        self._dc = _DcOffset()
        self.rejections: Counter[Rejection] = Counter()

        self._kept_samples = 2 * config.frame_length
        self._buffer = np.zeros(self._kept_samples, np.complex64)
        self._buffer_start = -self._kept_samples
        # From the detector, until the rest of each frame has come.
        self._rough_starts: deque[int] = deque()
        # The true start may be up to a prefix later.
        self._needed_samples = config.frame_length + config.cp_length

        self._frames = 0
        self._last_start = self._buffer_start
        self._last_cfo = 0.0
        self._last_sounding_power = 0.0

    def push(self, samples: Array) -> Iterator[FoundFrame]:
        """Take more of the stream, and yield the frames that are now whole."""
        for first in range(0, len(samples), _LARGEST_PIECE):
            piece = _finite(samples[first : first + _LARGEST_PIECE])
            self._rough_starts += self._detector.push(piece)
            self._buffer = np.concatenate([self._buffer, piece])
            end = self._buffer_start + len(self._buffer)
            while self._rough_starts and self._rough_starts[0] + self._needed_samples <= end:
                result = self._examine(self._rough_starts.popleft())
                if isinstance(result, Rejection):
                    self.rejections[result] += 1
                else:
                    yield result
            self._buffer = self._buffer[-self._kept_samples :]
            self._buffer_start = end - len(self._buffer)

    def _examine(self, rough_start: int) -> FoundFrame | Rejection:
        """The frame that starts near this stream index, or why there is none."""
        config = self._config
        lead = self._acquisition.lead
        since_last_frame = rough_start - self._last_start
        # A frame that was cut short must not hide the next, so only its preamble is passed over.
        if since_last_frame < 2 * config.symbol_length:
            return Rejection.SAME_PREAMBLE

        raw = self._cut_out(rough_start)
        sounding_power = mean_power(raw[lead : lead + config.payload_offset])
        if self._is_end_of_burst(since_last_frame, sounding_power):
            return Rejection.END_OF_BURST

        piece = self._cleaned(raw)
        fraction = self._acquisition.fractional_cfo(piece, lead)
        is_inside_frame = since_last_frame < config.frame_length - config.symbol_length // 2
        alignment = self._align(piece, fraction, is_inside_frame)
        if isinstance(alignment, Rejection):
            return Rejection.INSIDE_FRAME if is_inside_frame else alignment

        start = self._acquisition.fine_start(piece, alignment.start, alignment.whole_cfo + fraction)
        self._frames += 1
        self._last_start = rough_start - lead + start
        self._last_cfo = self._refined_cfo(piece, start, alignment.whole_cfo, fraction)
        self._last_sounding_power = sounding_power
        if config.dc_null:
            self._dc.learn(raw)
        samples = piece[start:][: config.frame_length]
        return FoundFrame(self._last_start, samples, self._last_cfo / config.num_carriers)

    def _cut_out(self, rough_start: int) -> Array:
        lead = self._acquisition.lead
        first = rough_start - lead - self._buffer_start
        return self._buffer[first:][: lead + self._needed_samples].astype(complex)

    def _is_end_of_burst(self, since_last_frame: int, sounding_power: float) -> bool:
        """The end of a burst may pass for a preamble, but silence follows it."""
        is_near_last_frame = since_last_frame < self._config.frame_length + self._config.symbol_length
        return is_near_last_frame and sounding_power < _SILENT * self._last_sounding_power

    def _cleaned(self, raw: Array) -> Array:
        """Without DC and tones, and padded so that the latest start that can be chosen still gives a whole frame."""
        samples, _ = without_tones(self._dc.removed_from(raw))
        return np.concatenate([samples, np.zeros(self._acquisition.lead)])

    def _align(self, piece: Array, fraction: float, is_inside_frame: bool) -> _Alignment | Rejection:
        """Try the last frame's CFO if that is settled, and otherwise search."""
        least_coherence = _LEAST_COHERENCE_INSIDE_FRAME if is_inside_frame else LEAST_COHERENCE
        known = self._known_whole_cfo(fraction)
        is_settled = self._search.searches >= _FIRST_SEARCHES
        is_search_due = self._frames % _FRAMES_PER_SEARCH == 0
        if known is not None and is_settled and not is_search_due:
            start = self._acquisition.coarse_start(piece, known + fraction, least_coherence)
            if not isinstance(start, Rejection):
                return _Alignment(known, start)
        if is_settled and is_inside_frame:
            # The edges of a frame's own symbols may pass for a preamble, and are not worth a search.
            return Rejection.INSIDE_FRAME
        return self._search.run(piece, fraction, known, least_coherence)

    def _known_whole_cfo(self, fraction: float) -> int | None:
        """The whole part that makes this fraction the last frame's CFO; None if none does."""
        whole = round(self._last_cfo - fraction)
        is_same = abs(whole + fraction - self._last_cfo) < _SAME_CFO_CARRIERS
        return whole if self._search.searches and is_same else None

    def _refined_cfo(self, piece: Array, start: int, whole: int, rough_fraction: float) -> float:
        """At the true start, the window holds only the preamble."""
        fraction = self._acquisition.fractional_cfo(piece, start + self._config.cp_length // 2)
        # Near half a subcarrier, the two fractions may have wrapped differently.
        return whole + rough_fraction + (fraction - rough_fraction + 0.5) % 1 - 0.5


def _finite(samples: Array) -> Array:
    """As complex64, with zero in place of NaN and of absurd values."""
    samples = np.ascontiguousarray(samples, np.complex64)
    energy = mean_power(samples) * len(samples)
    if energy < _LARGEST_SAMPLE**2:
        return samples
    return np.where(np.abs(samples) < _LARGEST_SAMPLE, samples, 0).astype(np.complex64)
