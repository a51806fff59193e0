"""Bursts that overlap in time, read back as a stream."""

from collections.abc import Iterator

from gr_slpisac.arrays import Array
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst


class Timeline:
    """Holds each burst until it has been read past. Samples before the read position are lost."""

    def __init__(self, position: int = 0) -> None:
        self.position = position
        self._bursts: list[tuple[int, Array]] = []

    def add(self, start: int, samples: Array) -> None:
        """Lay (..., length) samples down from an absolute sample index."""
        self._bursts.append((start, samples))

    def delay(self, samples: float) -> None:
        """Delay all that is held, by a few samples or a part of one."""
        if samples:
            self._bursts = [(start - DELAY_MARGIN, delay_burst(burst, samples)) for start, burst in self._bursts]

    def read_onto(self, out: Array) -> Array:
        """Add the next `out.shape[-1]` samples to `out`, and return it."""
        for place, samples in self._take(out.shape[-1]):
            out[..., place] += samples
        return out

    def read_onto_rows(self, rows: list[Array]) -> None:
        """The same for (streams, length) bursts, where each stream has an array of its own."""
        for place, samples in self._take(len(rows[0])):
            for row, own in zip(rows, samples, strict=True):
                row[place] += own

    def _take(self, count: int) -> Iterator[tuple[slice, Array]]:
        for start, samples in self._bursts:
            offset = start - self.position
            first, end = max(offset, 0), min(offset + samples.shape[-1], count)
            if first < end:
                yield slice(first, end), samples[..., first - offset : end - offset]
        self.skip(count)

    def skip(self, count: int) -> None:
        self.position += count
        self._bursts = [burst for burst in self._bursts if burst[0] + burst[1].shape[-1] > self.position]
