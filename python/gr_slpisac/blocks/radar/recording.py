"""Recording frames with their echoes as SigMF, and playing them back."""

import warnings

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import FRAME_TIME
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.core.supervision import blocks_beside
from gr_slpisac.blocks.radar.echo_sink import EchoSink
from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import is_same_file
from gr_slpisac.files.sigmf_files import sigmf_path
from gr_slpisac.radar import Recording, RecordingWriter
from gr_slpisac.waveform import FrameConfig

_MUST_AGREE = ("num_antennas", "num_rx_antennas", "num_carriers", "num_symbols", "cp_length", "layout",
               "guard_carriers", "dc_null", "sample_rate_hz", "carrier_hz", "spacing_wavelengths",
               "antenna_positions_wavelengths", "rx_antenna_positions_wavelengths")  # fmt: skip


class FrameRecorder(EchoSink):
    """Writes frames and their echoes as a SigMF recording.

    - Stream inputs: each transmit antenna's stream, then each receive antenna's echo.

    Args:
        config: The frame configuration. None is the paper's.
        path: The recording's name.
        period_samples: Samples from one frame's start to the next's, if they are bursts; 0 means no gaps.
        look_angle_deg: The look angle in degrees, noted in the metadata.
        description: Free text for the metadata.
        overwrite: Replace an existing recording. Without it, that one is kept and the flowgraph stops, and later runs
            of the same block go to `path`-2, `path`-3 and so on.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        path: str = "recording",
        period_samples: int = 0,
        look_angle_deg: float = 10.0,
        description: str = "",
        overwrite: bool = False,
    ) -> None:
        super().__init__("Frame Recorder", frame_config(config), period_samples)
        self._path, self._overwrite = path, overwrite
        self._arguments = (self.config, self.period_samples, look_angle_deg, description, overwrite)
        self._writer: RecordingWriter | None = None
        self._recordings = 0

    def on_reset(self) -> None:
        super().on_reset()
        self._recordings += bool(self._writer and self._writer.frames_written and not self._overwrite)
        self._writer = None

    def on_start(self) -> None:
        if self._writer:
            return
        path = sigmf_path(self._path, f"-{self._recordings + 1}" if self._recordings else "")
        if self._recordings:
            warnings.warn(f"Frame Recorder: this run goes to {path}, which keeps the one before", stacklevel=1)
        if self._overwrite and (data := sigmf_path(path, ".sigmf-data")).exists():
            played = (each.path for each in blocks_beside(self) if isinstance(each, FrameReplay))
            if any(is_same_file(data, sigmf_path(each, ".sigmf-data")) for each in played):
                raise InputError(f"{path} is being replayed by this flowgraph; record under another name")
        self._writer = RecordingWriter(path if self._recordings else self._path, *self._arguments)

    def on_stop(self) -> None:
        if self._writer:
            self._writer.close()

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        if self._writer:
            self._writer.write(inputs, self.frame_times(count))
        return []


class FrameReplay(FrameBlock):
    """Plays a SigMF recording once.

    - Stream outputs: each transmit antenna's stream, then each receive antenna's. Output 0 has `frame_time` tags.

    Args:
        config: The frame configuration, which must agree with the recording's. None is the paper's.
        path: The recording's name.
    """

    def __init__(self, config: FrameConfig | None = None, path: str = "recording") -> None:
        config = frame_config(config)
        super().__init__(
            "Frame Replay", [], [Port(config.frame_length)] * (config.num_antennas + config.num_rx_antennas)
        )
        self._config, self.path = config, path

    def on_start(self) -> None:
        self._recording = Recording(self.path, self._config)
        self.frame_limit = len(self._recording)
        for name in _MUST_AGREE:
            if (recorded := getattr(self._recording.config, name)) != getattr(self._config, name):
                raise InputError(
                    f"{self.path} has {name} {recorded}, and the flowgraph has {getattr(self._config, name)}"
                )

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        samples, times = self._recording.read(self.frames_done, count)
        self.tag_frames([0], FRAME_TIME, dict(enumerate(map(pmt.from_uint64, times))))
        return list(samples)
