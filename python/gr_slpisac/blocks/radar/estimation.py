"""Blocks that measure targets."""

import math
import threading
import time
from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.messages import DisplayPace, detections_message, map_message, to_pdu
from gr_slpisac.blocks.radar.echo_sink import EchoSink
from gr_slpisac.radar import Estimate, Integrator, MicroDoppler, RadarSettings
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.integration import Interval
from gr_slpisac.radar.search_process import SearchProcess
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# The top view has this many ranges within the prefix.
_NEAR_RANGES, _LEAST_NEAR_BINS = 96, 8


class TargetEstimator(EchoSink):
    """Range, velocity and angle of every target, finer than a bin, for each frame or longer coherent interval.

    - Stream inputs: each transmit antenna's stream, then each receive antenna's echo.
    - Message outputs: `detections`; for displays, `map` (range-Doppler), `range_angle` and the finer `top_view`.

    `latest` is the newest estimate. With a `max_load` under 1, every frame still enters its interval, but the search
    runs in the background, and for intervals of several frames in another process. Those that end while it works or
    rests count in `intervals_skipped`. `bursts` adds up how many bursts of the searched ones were mended or left out.

    Args:
        config: The frame configuration. None is the paper's.
        settings: Coherent integration, clutter removal, the false-alarm probability, the largest range and `max_load`.
            None is the defaults.
        period_samples: Samples from one frame's start to the next's, if they are bursts; 0 means no gaps.
    """

    def __init__(
        self, config: FrameConfig | None = None, settings: RadarSettings | None = None, period_samples: int = 0
    ) -> None:
        super().__init__("Target Estimator", frame_config(config), period_samples)
        self._settings, self._pace = settings or RadarSettings(), DisplayPace()
        self._ports = {name: self.add_message_output(name) for name in ("detections", "map", "range_angle", "top_view")}
        self._rest_per_work = 1 / self._settings.max_load - 1
        self._searcher: threading.Thread | None = None
        self.on_reset()

    def on_reset(self) -> None:
        super().on_reset()
        self._integrator = Integrator(self.config, self._settings, self.period_samples)
        self.latest: Estimate | None = None
        self.intervals = self.intervals_skipped = 0
        self.bursts = BurstCounts()
        self._resting_until_s = 0.0
        self._process = SearchProcess()

    @property
    def frames_skipped(self) -> int:
        """Frames that were left out of all intervals, which happens only where each is an interval of its own."""
        return self.intervals_skipped * (self._settings.integrate_frames == 1)

    def on_stop(self) -> None:
        self._process.abandon()
        if self._searcher:
            self._searcher.join()
        self._process.close()

    @property
    def search_cpu_s(self) -> float:
        """The processor time of the searches in the other process."""
        return self._process.cpu_s

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        for interval in self._intervals(inputs, count):
            if not self._rest_per_work:
                self._search(interval)
            elif time.monotonic() < self._resting_until_s:
                self.intervals_skipped += 1
            else:
                self._resting_until_s, work = math.inf, (None, self._search_in_background, interval)
                self._searcher = threading.Thread(target=self._guarded, args=work, daemon=True)
                self._searcher.start()
        return []

    def _intervals(self, inputs: list[Array], count: int) -> Iterator[Interval]:
        if self._settings.integrate_frames == 1 or not self._rest_per_work:
            # One by one, so that a stop is noticed between two searches.
            for frame in self.timed_frames(inputs, count):
                yield from self._integrator.collect(*frame)
            return
        with taking_turn():
            tx, rx = np.split(np.array(inputs).swapaxes(0, 1), [self.config.num_antennas], axis=1)
            intervals = self._integrator.collect_all(tx, rx, self.frame_times(count))
        yield from intervals

    def _search(self, interval: Interval) -> None:
        self._publish(interval.search())

    def _search_in_background(self, interval: Interval) -> None:
        started_s = time.monotonic()
        self._publish(self._process.search(interval) if self._settings.integrate_frames > 1 else interval.search())
        now_s = time.monotonic()
        self._resting_until_s = now_s + self._rest_per_work * (now_s - started_s)

    def _publish(self, estimate: Estimate) -> None:
        self.latest, self.intervals = estimate, self.intervals + 1
        self.bursts += estimate.bursts
        if self.has_subscribers(self._ports["detections"]):
            message = detections_message(estimate.time_s, estimate.detections, estimate.bursts.fields())
            self.message_port_pub(self._ports["detections"], message)
        if not self._pace.is_due():
            return
        if self.has_subscribers(self._ports["map"]):
            self.message_port_pub(self._ports["map"], map_message(estimate.range_doppler))
        config = self.config
        wanted_bins = self._settings.max_range_m / config.range_bin_m or math.inf
        near_bins = min(max(config.cp_length, _LEAST_NEAR_BINS), wanted_bins)
        for port, step_bins, count in (
            ("range_angle", 1, estimate.num_range_bins),
            ("top_view", near_bins / _NEAR_RANGES, _NEAR_RANGES),
        ):
            if self.has_subscribers(self._ports[port]):
                angles_deg, power = estimate.range_angle(step_bins * config.range_bin_m * np.arange(count))
                axes = {"angles_deg": angles_deg, "range_bin_m": step_bins * config.range_bin_m}
                self.message_port_pub(self._ports[port], to_pdu(axes, power / max(power.max(), 1e-300)))


class MicroDopplerSpectrogram(EchoSink):
    """The velocities at one range and angle over time, with static echoes removed.

    - Stream inputs: each transmit antenna's stream, then each receive antenna's echo.
    - Message output: `spectrum`, a PDU of (velocities,) in dB for each column.

    Args:
        config: The frame configuration. None is the paper's.
        range_m: The range to watch, in metres.
        angle_deg: The angle to watch, in degrees from broadside.
        length: Frame periods in a column, and so its Doppler bins. A column comes after every quarter of that.
        period_samples: Samples from one frame's start to the next's, if they are bursts; 0 means no gaps.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        range_m: float = 0.0,
        angle_deg: float = 10.0,
        length: int = 64,
        period_samples: int = 0,
    ) -> None:
        super().__init__("Micro-Doppler", frame_config(config), period_samples)
        self._look, self._length = (range_m, angle_deg), length
        self._spectrum_port = self.add_message_output("spectrum")
        self.on_reset()

    def on_reset(self) -> None:
        super().on_reset()
        self._spectrogram = MicroDoppler(self.config, *self._look, self._length, self.period_samples)

    @keeps_old_value
    def look_at(self, range_m: float, angle_deg: float) -> None:
        """Watch another place. A bad value warns, and the old one holds.

        Args:
            range_m: Its range, in metres.
            angle_deg: Its angle, in degrees from broadside.
        """
        self._spectrogram.look_at(range_m, angle_deg)
        self._look = (range_m, angle_deg)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        lowest, second = self._spectrogram.velocities_mps[:2]
        axis = {
            "first_velocity_mps": lowest,
            "velocity_bin_mps": second - lowest,
            "column_period_s": self._spectrogram.column_period_s,
        }
        for frame in self.timed_frames(inputs, count):
            for column in self._spectrogram.add(*frame):
                self.message_port_pub(self._spectrum_port, to_pdu(axis, 10 * np.log10(column + 1e-300)))
        return []
