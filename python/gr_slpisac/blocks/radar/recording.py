"""Recording frames with their echoes as SigMF, and playing them back."""

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import FRAME_TIME
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.radar.echo_sink import EchoSink
from gr_slpisac.errors import InputError
from gr_slpisac.radar import Recording, RecordingWriter
from gr_slpisac.waveform import FrameConfig

_MUST_AGREE = ("num_antennas", "num_rx_antennas", "num_carriers", "num_symbols", "cp_length", "layout",
               "guard_carriers", "dc_null", "sample_rate_hz", "carrier_hz", "spacing_wavelengths")  # fmt: skip


class FrameRecorder(EchoSink):
    """Writes a SigMF recording. An existing one is kept, and the flowgraph stops, unless `overwrite` is set."""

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
        self._arguments = (path, self.config, self.period_samples, look_angle_deg, description, overwrite)
        self._writer: RecordingWriter | None = None

    def on_start(self) -> None:
        self._writer = RecordingWriter(*self._arguments)

    def on_stop(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        if self._writer:
            self._writer.write(inputs, self.frame_times(count))
        return []


class FrameReplay(FrameBlock):
    """Plays a SigMF recording once. Outputs: each transmit antenna's stream, then each receive antenna's."""

    def __init__(self, config: FrameConfig | None = None, path: str = "recording") -> None:
        config = frame_config(config)
        super().__init__(
            "Frame Replay", [], [Port(config.frame_length)] * (config.num_antennas + config.num_rx_antennas)
        )
        self._config, self._path = config, path

    def on_start(self) -> None:
        self._recording = Recording(self._path, self._config)
        self.frame_limit = len(self._recording)
        for name in _MUST_AGREE:
            if (recorded := getattr(self._recording.config, name)) != getattr(self._config, name):
                raise InputError(
                    f"{self._path} has {name} {recorded}, and the flowgraph has {getattr(self._config, name)}"
                )

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        samples, times = self._recording.read(self.frames_done, count)
        self.tag_frames([0], FRAME_TIME, dict(enumerate(map(pmt.from_uint64, times))))
        return list(samples)
