"""A radio that is somebody with files: they send what is written here, and bring back what they captured."""

from pathlib import Path

from gr_slpisac.errors import SlpIsacError
from gr_slpisac.files import atomic_path
from gr_slpisac.files.array_files import write_arrays
from gr_slpisac.files.sigmf_names import META
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radios.capture_files import find_capture, read_capture
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.trains import Heard, Sent

_SAMPLE_BYTES = 8


class CaptureNeeded(SlpIsacError):
    """The experiment waits for a capture. The message says what to send and to save; then process the folder again.

    Args:
        instructions: The message.
        step: The name of the step that waits.
        send_files: The files that hold what is to be sent, each in another format.
        capture_stem: The capture's path, without an ending.
    """

    def __init__(self, instructions: str, step: str, send_files: list[Path], capture_stem: Path) -> None:
        super().__init__(instructions)
        self.step = step
        self.send_files = send_files
        self.capture_stem = capture_stem

    def __str__(self) -> str:
        # Unlike an error's message, it keeps its lines.
        return self.args[0]


class FileRadio(TrainRadio):
    """Its `exchange` raises `CaptureNeeded` until the capture is in `folder`."""

    name = "files"
    # The instructions say where the reflector must be.
    needs_somebody = False

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder

    def _stem(self, step: str) -> Path:
        return self._folder / f"{step}_capture"

    def captured_at(self, step: str) -> float | None:
        return max((path.stat().st_mtime for path in find_capture(self._stem(step))), default=None)

    def exchange(self, sent: Sent) -> Heard:
        stem = self._stem(sent.name)
        paths = find_capture(stem)
        if paths:
            return read_capture(self._plan, sent, paths)
        files = [self._write_mat(sent), *self._write_streams(sent), self._folder / f"{sent.name}_sent{META}"]
        raise CaptureNeeded(self._instructions(sent), sent.name, files, stem)

    def _write_mat(self, sent: Sent) -> Path:
        config = self._plan.scenario.frame
        path = self._folder / f"{sent.name}_send.mat"
        content = {
            "bursts": sent.bursts,
            "period_s": sent.period_samples / config.sample_rate_hz,
            "sample_rate_hz": config.sample_rate_hz,
            "carrier_hz": config.carrier_hz,
        }
        write_arrays(path, content)
        return path

    def _write_streams(self, sent: Sent) -> list[Path]:
        """The whole train for each antenna. Its silences are holes, which most file systems do not store."""
        period_bytes = sent.period_samples * _SAMPLE_BYTES
        paths = []
        for antenna, bursts in enumerate(sent.bursts.swapaxes(0, 1)):
            paths.append(self._folder / f"{sent.name}_send_{antenna}.cf32")
            with atomic_path(paths[-1]) as scratch, scratch.open("wb") as file:
                for index, burst in enumerate(bursts):
                    file.seek(index * period_bytes)
                    file.write(burst.astype("<c8").tobytes())
                file.truncate(len(bursts) * period_bytes)
        return paths

    def _instructions(self, sent: Sent) -> str:
        config = self._plan.scenario.frame
        count, antennas, length = sent.bursts.shape
        period_ms = 1e3 * sent.period_samples / config.sample_rate_hz
        name = sent.name
        return f"""\
{sent.purpose}

1. Send {count} bursts from {antennas} antennas at {config.sample_rate_hz:.10g} S/s and {config.carrier_hz:.10g} Hz, \
one every {sent.period_samples} samples ({period_ms:.6g} ms).
   Each of these in {self._folder} holds them, with 1 as full scale:
     {name}_send.mat: `bursts`, of ({count}, {antennas}, {length})
     {name}_send_K.cf32: the whole train for antenna K, with its silences
     {name}_sent{META}: SigMF, with a capture for each burst
2. Capture {self._plan.channels} channels at that rate and on the same reference: the radar's \
{config.num_rx_antennas} first, and then one for each user.
   Start at any moment before the first burst, and keep the gains and the tuning from step to step.
3. Save it in the same folder, as one of these:
     {name}_capture.mat, .npz or .npy: one complex array, of ({count}, {self._plan.channels}, over {length}) or \
({self._plan.channels}, samples)
     {name}_capture_K.cf32 or .sc16: the whole recording of channel K
     {name}_capture{META}: SigMF"""
