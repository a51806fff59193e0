"""The 2-D DFT receiver and its detector, as blocks."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value, live_parameter
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import (
    FRAME_TIME,
    LOOK_ANGLE,
    ZONE_BINS,
    DisplayPace,
    detections_message,
    map_message,
)
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.radar.frame_clock import FrameClock
from gr_slpisac.design.options import window_reach_bins
from gr_slpisac.radar import Cfar, Detection, RangeDopplerMap, range_doppler_power, spectra
from gr_slpisac.radar.maps.cancellation import check_cancel_dopplers
from gr_slpisac.radar.maps.cfar import cell_detections
from gr_slpisac.radar.maps.range_doppler import receive_beam
from gr_slpisac.radar.maps.zone import zone_columns
from gr_slpisac.radar.settings import FILTERS, WINDOWS
from gr_slpisac.waveform import FrameConfig

# From this size on, maps take two threads, as a chain of stock blocks would.
_LARGE_MAP_CELLS = 4096


def map_port(config: FrameConfig) -> Port:
    return Port(1, config.num_symbols * config.num_carriers, np.float32)


class RangeDoppler(FrameBlock):
    """The 2-D DFT receiver: a range-Doppler power map for each frame.

    - Stream inputs: the precoder's reference for one look, then each receive antenna's echo. With `cancel_dopplers`,
      each transmit antenna's stream follows.
    - Stream output: a float vector for each frame, (velocities, ranges) flattened, with the axes `velocities_mps` and
      `ranges_m`.
    - Message output: `map`, for a display, at most 25 times a second.

    `first` and `latest` keep two of the maps, with the precoder's zone less what the window takes.

    Args:
        config: The frame configuration. None is the paper's.
        filter: "matched", or "reciprocal", which undoes a clean zone.
        window: "none", "hann", "hamming" or "blackmanharris".
        look_angle_deg: The receive beam's angle in degrees, for a reference that does not carry one. Otherwise the beam
            follows the precoder's look angle.
        cancel_dopplers: If not 0, strong echoes are cancelled by least squares at up to this many Doppler shifts: at
            zero, and at the strongest movers'. Each takes as many OFDM symbols as there are transmit antennas.
    """

    filter = live_parameter("filter")
    window = live_parameter("window")
    look_angle_deg = live_parameter("look_angle_deg")

    def __init__(
        self,
        config: FrameConfig | None = None,
        filter: str = "matched",
        window: str = "none",
        look_angle_deg: float = 10.0,
        *,
        cancel_dopplers: int = 0,
    ) -> None:
        config = frame_config(config)
        cancel_dopplers = check_cancel_dopplers(config, cancel_dopplers)
        num_inputs = 1 + config.num_rx_antennas
        if cancel_dopplers:
            num_inputs += config.num_antennas
        super().__init__("Range-Doppler", [Port(config.frame_length)] * num_inputs, [map_port(config)])
        self._cancel_dopplers = cancel_dopplers
        self._config = config
        self._pace = DisplayPace()
        self._filter = checks.one_of("filter", filter, FILTERS)
        self._window = checks.one_of("window", window, WINDOWS)
        self._look_angle_deg = checks.real("look_angle_deg", look_angle_deg, -90, 90)
        self._map_port = self.add_message_output("map")
        self.on_reset()
        self.ranges_m = self.latest.ranges_m
        self.velocities_mps = self.latest.velocities_mps

    def on_reset(self) -> None:
        self._zone_bins = 0.0
        self.first = self.latest = RangeDopplerMap.of_frame(self._config, np.zeros(map_port(self._config).vlen))

    @keeps_old_value
    def set_filter(self, filter: str) -> None:
        """Change the receive filter. A bad value warns, and the old one holds.

        Args:
            filter: "matched" or "reciprocal".
        """
        self._filter = checks.one_of("filter", filter, FILTERS)

    @keeps_old_value
    def set_window(self, window: str) -> None:
        """Change the map's window. A bad value warns, and the old one holds.

        Args:
            window: "none", "hann", "hamming" or "blackmanharris".
        """
        self._window = checks.one_of("window", window, WINDOWS)

    @keeps_old_value
    def set_look_angle_deg(self, look_angle_deg: float) -> None:
        """Steer the receive beam until the next `look_angle_deg` tag. A bad value warns, and the old one holds.

        Args:
            look_angle_deg: Degrees from broadside, from -90 to 90.
        """
        self._look_angle_deg = checks.real("look_angle_deg", look_angle_deg, -90, 90)

    def on_start(self) -> None:
        self._helper = ThreadPoolExecutor(1)

    def on_stop(self) -> None:
        self._helper.shutdown()

    def _usable_zone_bins(self) -> float:
        # The reciprocal filter undoes a zone.
        if not self._zone_bins or self._filter == "reciprocal":
            return 0.0
        return max(self._zone_bins - window_reach_bins(self._config, self._window), 0.0)

    def _power(self, reference: Array, echo: Array, sent: list[Array]) -> Array:
        config = self._config
        with np.errstate(invalid="ignore", over="ignore"):
            return range_doppler_power(
                config,
                spectra(config, reference),
                spectra(config, echo),
                self._filter,
                self._window,
                self._usable_zone_bins(),
                cancel_dopplers=self._cancel_dopplers,
                sent=spectra(config, np.stack(sent)) if sent else None,
            )

    def _maps(self, reference: Array, echo: Array, sent: list[Array]) -> Array:
        """(frames, velocities, ranges), from (frames, frame_length) streams."""
        half = len(echo) // 2
        if half and self._config.symbols_per_frame >= _LARGE_MAP_CELLS:
            earlier = self._helper.submit(self._power, reference[:half], echo[:half], [each[:half] for each in sent])
            later = self._power(reference[half:], echo[half:], [each[half:] for each in sent])
            power = np.concatenate([earlier.result(), later])
        else:
            power = self._power(reference, echo, sent)
        # One NaN spreads over its whole map, so a single cell tells.
        power[~np.isfinite(power[:, 0, 0])] = 0
        return power

    def _follow_look_angle(self, count: int) -> Array:
        """(frames,): each frame's look, from the reference's tags."""
        angles_deg = np.full(count, self._look_angle_deg)
        for frame, angle in sorted(self.frame_tags(0, LOOK_ANGLE).items()):
            self._look_angle_deg = pmt.to_double(angle)
            angles_deg[frame:] = self._look_angle_deg
        return angles_deg

    def _show(self, power: Array) -> None:
        zone_m = self._usable_zone_bins() * self._config.range_bin_m
        self.latest = RangeDopplerMap.of_frame(self._config, power[-1].copy(), zone_m)
        if not self.frames_done:
            self.first = RangeDopplerMap.of_frame(self._config, power[0].copy(), zone_m)
        if self.has_subscribers(self._map_port) and self._pace.is_due():
            self.message_port_pub(self._map_port, map_message(self.latest))

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        reference = inputs[0]
        first_sent = 1 + self._config.num_rx_antennas
        echoes = inputs[1:first_sent]
        sent = inputs[first_sent:]
        angles_deg = self._follow_look_angle(count)
        zone_tags = self.frame_tags(0, ZONE_BINS)
        for bins in zone_tags.values():
            self._zone_bins = pmt.to_double(bins)

        echo = receive_beam(self._config, echoes, angles_deg) if len(echoes) > 1 else echoes[0]
        power = self._maps(reference, echo, sent)
        self._show(power)

        # The reference's times, or else the first echo's.
        self.tag_frames([0], FRAME_TIME, self.frame_tags(0, FRAME_TIME) or self.frame_tags(1, FRAME_TIME))
        if self._zone_bins or zone_tags:
            self.tag_frames([0], ZONE_BINS, {0: pmt.from_double(self._usable_zone_bins())})
        return [power]


class PeakDetector(FrameBlock):
    """2-D CFAR on the maps of a Range-Doppler block: one detection for each target.

    - Stream input: a float vector for each frame, (velocities, ranges) flattened.
    - Message output: `detections`, for each frame.

    Times count from the first frame, and follow the maps' `frame_time` tags. A clean zone is judged apart from the rest
    of its map.

    Args:
        config: The frame configuration. None is the paper's.
        false_alarm_probability: For each cell.
        cfar: "os" for ordered-statistic CFAR, or "ca" for cell-averaging.
        window: The same as the Range-Doppler block's. A window correlates neighbouring cells, so guard and training
            cells are then taken several bins apart.
        guard: Guard cells on each side of the cell under test.
        training: Training cells on each side, beyond the guard cells.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        false_alarm_probability: float = 1e-6,
        cfar: str = "os",
        window: str = "none",
        guard: int = 1,
        training: int = 3,
    ) -> None:
        config = frame_config(config)
        super().__init__("Peak Detector", [map_port(config)], [])
        self._config = config
        self._cfar = Cfar.for_frames(config, false_alarm_probability, cfar, window, guard, training)
        self.on_reset()
        self._axes = RangeDopplerMap.of_frame(config, self._hits)
        self._detections_port = self.add_message_output("detections")

    def on_reset(self) -> None:
        shape = (self._config.num_symbols, self._config.num_carriers)
        self._hits = np.zeros(shape)
        self._snr_sums_db = np.zeros(shape)
        self._clock = FrameClock(self._config.frame_length)
        self._first_frame_time = 0
        self._zone_bins = 0.0

    def persistent(self, share: float = 0.5) -> list[Detection]:
        """The cells that held a detection in at least this share of the frames, with their mean SNR.

        Args:
            share: A fraction of the frames so far, from 0 to 1.
        """
        kept = self._hits >= max(share * self.frames_done, 1)
        return cell_detections(self._axes, np.argwhere(kept), self._snr_sums_db[kept] / self._hits[kept])

    def _peaks(self, maps: Array) -> tuple[Array, Array]:
        for bins in self.frame_tags(0, ZONE_BINS).values():
            self._zone_bins = pmt.to_double(bins)
        if not self._zone_bins:
            return self._cfar.peaks(maps)
        all_cells = []
        all_snr_db = []
        # The zone follows the strong echoes, so each map has its own.
        for frame, power in enumerate(maps):
            cells, snr_db = self._cfar.peaks_apart(power[None], zone_columns(power, self._zone_bins))
            cells[:, 0] = frame
            all_cells.append(cells)
            all_snr_db.append(snr_db)
        return np.concatenate(all_cells), np.concatenate(all_snr_db)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        cells, snr_db = self._peaks(inputs[0].reshape(count, *self._hits.shape))
        frames, rows, columns = cells.T
        np.add.at(self._hits, (rows, columns), 1)
        np.add.at(self._snr_sums_db, (rows, columns), snr_db)
        times = list(self._clock.times(self.frame_tags(0, FRAME_TIME), count))
        if not self.frames_done:
            self._first_frame_time = times[0]
        if self.has_subscribers(self._detections_port):
            for frame in range(count):
                own = frames == frame
                time_s = (times[frame] - self._first_frame_time) / self._config.sample_rate_hz
                found = cell_detections(self._axes, cells[own, 1:], snr_db[own])
                self.message_port_pub(self._detections_port, detections_message(time_s, found))
        return []
