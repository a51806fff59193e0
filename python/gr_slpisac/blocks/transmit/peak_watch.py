"""Following the peak of a transmitter's streams: for its summary, and against the DAC's full scale."""

import math
from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design import Report, SolverOptions
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.spectrum import stream_peak

# Interpolating a frame takes eight FFTs of each whole stream, which a live transmitter cannot spare for every one.
_FRAMES_PER_PEAK = 32
# The edges between OFDM symbols peak up to about this much higher than the symbols themselves.
_EDGES_DB = 2.0


class PeakWatch:
    """The state of one run.

    Args:
        config: The frame.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._highest_db = -math.inf
        self._has_complained = False

    def stream_peak_db(self, streams: Array, reports: Sequence[Report], first_frame: int) -> float:
        """The interpolated peak of a sample of the frames, over the nominal sample power; -inf if none is due.

        The sample is every 32nd frame, and each whose symbols peak higher than any before.

        Args:
            streams: (antennas, frames, samples), where 1 is full scale.
            reports: One for each frame.
            first_frame: The first frame's index in the run.
        """
        frames = set(range(-first_frame % _FRAMES_PER_PEAK, len(reports), _FRAMES_PER_PEAK))
        peaks_db = [report.peak_db for report in reports]
        if max(peaks_db) > self._highest_db:
            self._highest_db = max(peaks_db)
            frames.add(peaks_db.index(self._highest_db))
        if not frames:
            return -math.inf
        return float(to_db(stream_peak(streams[:, sorted(frames)]))) + self._config.headroom_db

    def complaint(self, streams: Array, reports: Sequence[Report], options: SolverOptions) -> str:
        """What to tell the user, the first time that I or Q of a sample passes full scale; else nothing.

        Args:
            streams: (antennas, frames, samples), where 1 is full scale.
            reports: One for each frame.
            options: How the frames were designed.
        """
        config = self._config
        peak_db = max(report.peak_db for report in reports)
        if self._has_complained or peak_db <= config.headroom_db:
            return ""
        if max(np.abs(streams.real).max(), np.abs(streams.imag).max()) <= 1:
            return ""
        self._has_complained = True
        amplitude = 10 ** (-(peak_db + _EDGES_DB) / 20)
        limit = "papr_db" if options.limits_peak else "the peak-limited design's papr_db"
        return (
            f"samples pass full scale: a frame peaks {peak_db:.1f} dB over the nominal power, and dac_amplitude "
            f"{config.dac_amplitude:g} leaves {config.headroom_db:.1f} dB. A DAC would clip it, and a Burst Scheduler "
            f"scales its burst down. Lower dac_amplitude to {amplitude:.2g}, or keep {limit} under that headroom"
        )
