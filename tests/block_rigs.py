"""A small flowgraph around each block, whose streams a test can hold up halfway."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from gnuradio import uhd

from flowgraph_support import Collector
from gr_slpisac import blocks as slp
from gr_slpisac import radio
from gr_slpisac.blocks.core.messages import detections_message, to_pdu
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.calibration import Calibration
from gr_slpisac.link import LinkSettings
from gr_slpisac.link.mac.packets import make_test_payload
from gr_slpisac.radar import Detection, RadarSettings, Recording, RecordingWriter
from gr_slpisac.radio.emulator.async_messages import event_messages
from gr_slpisac.radio.timing import time_tag, to_seconds
from gr_slpisac.scenario import RadioSettings, Scenario
from gr_slpisac.sim import Scene
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Chains, FrameConfig, assemble_frames, random_psk_symbols

FRAMES, RATE, START = 12, 1e6, 1_900_000_000 * 10**6
# Frames so long that a sink must gather each piece by piece.
CONFIG = FrameConfig(2, 1, 64, 26, 16, sample_rate_hz=RATE, num_rx_antennas=2)
LINK = FrameConfig(2, 1, 64, 4, 16, sample_rate_hz=RATE, layout="link")
RADIO = RadioSettings(burst_period_s=0.004, lead_s=0.01, pad_samples=30)
LENGTH, BURST = CONFIG.frame_length, CONFIG.frame_length + 60
FLAT = Chains((0.0, 0.0), (0.0, 0.0), (0.0, 0.0))
SLOTS = [0, 1, 2, 4, 5, 6, 7, 9, 10, 12, 13, 15]
TIMES = [(frame * LENGTH, "frame_time", pmt.from_uint64(4000 * slot)) for frame, slot in enumerate(SLOTS)]


class Player(slp.Block):
    """Plays `share` of a stream, and ends once it has played all. It resumes from `resumes_at` of it."""

    def __init__(self, values, tags=()):
        self.values = np.asarray(values, np.float32 if np.isrealobj(values) else np.complex64)
        kind = self.values.dtype.type
        super().__init__("Player", None, [(kind, self.values.shape[1]) if self.values.ndim > 1 else kind])
        self.tags, self.share, self.position, self.resumes_at = tags, 1.0, 0, 0.5

    def on_reset(self):
        self.position = 0

    def on_start(self):
        if self.is_resuming:
            self.position = min(self.position, int(self.resumes_at * len(self.values)))

    def run(self, inputs, outputs):
        count = min(len(outputs[0]), int(self.share * len(self.values)) - self.position)
        if self.position == len(self.values):
            return -1
        outputs[0][:count] = self.values[self.position : self.position + count]
        for offset, key, value in self.tags:
            if 0 <= offset - self.position < count:
                self.add_item_tag(0, self.nitems_written(0) + offset - self.position, pmt.intern(key), value)
        self.position += count
        return count


class Keeper(slp.Block):
    """Keeps a stream, with their tags."""

    def __init__(self, signature):
        super().__init__("Keeper", [signature])
        self.on_reset()

    def on_reset(self):
        self.pieces, self.tags, self.count = [], [], 0

    def run(self, inputs, outputs):
        first, count = self.nitems_read(0), len(inputs[0])
        self.pieces.append(inputs[0][:count].copy())
        for key in ("frame_start", "frame_time", "last_frame", "tx_time", "burst_length"):
            for tag in self.get_tags_in_range(0, first, first + count, pmt.intern(key)):
                self.tags.append((tag.offset - first + self.count, key, pmt.to_python(tag.value)))
        self.count += count
        self.consume(0, count)
        return 0


@dataclass
class Rig:
    """`state` gives what the block has to show beside its streams and the messages of `port`."""

    block: slp.Block
    inputs: list = field(default_factory=list)
    messages: list = field(default_factory=list)
    port: str = ""
    state: object = lambda block: None
    frames: object = lambda block: block.frames_done

    def __post_init__(self):
        self.flowgraph, self.collector = gr.top_block(), Collector()
        self.publishers = []
        self.players = [each if isinstance(each, Player) else Player(each) for each in self.inputs]
        self.keepers = [Keeper(kind) for kind in self.block.out_sig()]
        for port, player in enumerate(self.players):
            self.flowgraph.connect(player, (self.block, port))
        for port, keeper in enumerate(self.keepers):
            self.flowgraph.connect((self.block, port), keeper)
        if self.port:
            self.flowgraph.msg_connect(self.block, self.port, self.collector, "in")
        for port in {port for port, _ in self.messages}:
            silent = slp.Block("Silent")
            silent.add_message_output("out")
            self.flowgraph.msg_connect(silent, "out", self.block, port)
            self.publishers.append(silent)

    def result(self):
        streams = [(np.concatenate(keeper.pieces), sorted(keeper.tags)) for keeper in self.keepers]
        return streams, self.collector.values, self.state(self.block)


def noise(*shape):
    return complex_noise(np.random.default_rng(shape), shape, 0.01)


def antennas(config=CONFIG):
    phases = np.random.default_rng(0).random((FRAMES, config.num_symbols, 64, 2))
    return list(assemble_frames(config, 0.5 * np.exp(2j * np.pi * phases)).reshape(2, -1))


def echoes():
    """Timed frames, and a target 3 samples away."""
    sent = antennas()
    return [Player(sent[0], TIMES), sent[1], *(np.roll(sum(sent), 3) + noise(2, FRAMES * LENGTH))]


def symbols():
    return random_psk_symbols(np.random.default_rng(0), 4, (FRAMES * CONFIG.symbols_per_frame,))


def detections():
    return [("detections", detections_message(0.1 * n, [Detection(50 + 0.1 * n, 1, 20, 30)])) for n in range(FRAMES)]


def bursts():
    timing = [(BURST * n, "tx_time", time_tag(START + 700 + 4000 * n, RATE)) for n in range(FRAMES)]
    timing += [(BURST * n, "burst_length", pmt.from_long(BURST)) for n in range(FRAMES)]
    first, second = noise(2, FRAMES * BURST)
    return [Player(first, timing), second]


def recorded(path):
    recording = Recording(path)
    return recording.read(0, len(recording))


def replay(folder):
    writer = RecordingWriter(folder / "played", CONFIG, overwrite=True)
    writer.write(list(noise(4, FRAMES, LENGTH)), [4000 * slot for slot in SLOTS])
    writer.close()
    return Rig(slp.FrameReplay(CONFIG, str(folder / "played")))


def scheduler(folder):
    class Clock:
        """It is always the moment for the next burst."""

        def get_time_now(self, board):
            self.is_first_look = block._last_slot is None and not self.is_first_look
            now = START + 150_000 * (not self.is_first_look) + 4000 * block.frames_done
            return uhd.time_spec(*to_seconds(now, RATE))

        is_first_look = False

    block = radio.BurstScheduler(CONFIG, RADIO, Clock())
    return Rig(block, antennas(), state=lambda block: block.summary())


def aligner(folder):
    block = radio.EchoAligner(CONFIG, RADIO, Calibration(RATE, CONFIG.carrier_hz, (0, 1), (0, 1), 0.0, FLAT, FLAT))
    heard, take = noise(2, 4000 * FRAMES + 1000), block._take_echoes

    def after_their_bursts(streams):
        # A radio gives no echo before its burst has been sent whole.
        sent = block.aligned + sum(window.is_sent for window in block._windows.waiting)
        known = sent * 4000 + 600 + 400 * (sent == FRAMES) - block.nitems_read(0) - 24_500 * block.is_resuming
        take([stream[: max(known, 0)] for stream in streams])

    block._take_echoes = after_their_bursts
    inputs = [Player(heard[0], [(n, "rx_time", time_tag(START + n, RATE)) for n in (0, 24_500)]), heard[1], *bursts()]
    return Rig(block, inputs, state=lambda block: block.aligned, frames=lambda block: block.aligned)


def qt_application():
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from PyQt5 import QtWidgets

    qt_application.kept = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
    del os.environ["QT_QPA_PLATFORM"]
    return qt_application.kept


def display(kind, messages, shown):
    def state(block):
        block.widget.refresh()
        return shown(block.widget)

    qt_application()
    return Rig(kind(), messages=messages, state=state)


def columns():
    axis = {"first_velocity_mps": -1.0, "velocity_bin_mps": 0.25, "column_period_s": 0.1}
    return [("spectrum", to_pdu(axis, np.arange(8.0) * n)) for n in range(FRAMES)]


def estimates():
    channels = 1 + noise(FRAMES, 64, 2)
    return [("channel", to_pdu({"time_s": 0.01 * n}, channel)) for n, channel in enumerate(channels)]


def emulated_sink(folder):
    block = radio.EmulatedRadio(Scenario(frame=CONFIG)).sink
    return Rig(
        block, bursts(), port="async_msgs", state=lambda block: block.dropped_samples, frames=lambda block: block.bursts
    )


def link(folder):
    return LinkSettings(f"ipc://{folder}/feedback")


def receiver(folder):
    stream = Player(np.pad(sum(antennas(LINK)), 300) + 0.1 * noise(FRAMES * LINK.frame_length + 600))
    block = slp.UserReceiver(LINK, 0, link(folder))
    stream.resumes_at = 1
    return Rig(
        block, [stream], state=lambda block: (block.frames, block.latest.start), frames=lambda block: block.frames
    )


def underflow(second):
    return event_messages("underflow", second, 1.0, channels=1)[0]


def maps():
    power = np.abs(noise(FRAMES, 26 * 64)) ** 2
    power[:, 900] = 10
    return Player(power, [(frame, key, value) for frame, (_, key, value) in enumerate(TIMES)])


RIGS = {
    "BurstScheduler": scheduler,
    "ChannelSensing": lambda folder: Rig(slp.ChannelSensing(LINK, 8), messages=estimates(), port="spectrum"),
    "DetectionWriter": lambda folder: Rig(
        slp.DetectionWriter(str(folder / "found.csv")),
        messages=detections(),
        state=lambda block: Path(folder / "found.csv").read_text(),
    ),
    "EchoAligner": aligner,
    "EmulatedSink": emulated_sink,
    "FadingSource": lambda folder: Rig(limited(slp.FadingSource(CONFIG))),
    "FrameRecorder": lambda folder: Rig(
        slp.FrameRecorder(CONFIG, str(folder / "run"), overwrite=True),
        echoes(),
        state=lambda block: recorded(folder / "run"),
    ),
    "FrameRepeater": lambda folder: Rig(slp.FrameRepeater(CONFIG, noise(5, 26, 64, 2), FRAMES)),
    "FrameReplay": replay,
    "ImpairedChannel": lambda folder: Rig(slp.ImpairedChannel(LINK), antennas(LINK)),
    "LinkTransmitter": lambda folder: Rig(
        slp.LinkTransmitter(LINK, link(folder), frames=FRAMES), state=lambda block: block.totals.frames
    ),
    "MicroDopplerSpectrogram": lambda folder: Rig(
        slp.MicroDopplerSpectrogram(CONFIG, 450, 0, 4, 4000), echoes(), port="spectrum"
    ),
    "MultiUserChannel": lambda folder: Rig(
        slp.MultiUserChannel(CONFIG, 1e-4), [*antennas(), np.tile(noise(FRAMES, 2), 64)]
    ),
    "PacketChecker": lambda folder: Rig(
        slp.PacketChecker(),
        messages=[("packets", to_pdu({}, make_test_payload(0, n, 20))) for n in range(FRAMES)],
        state=lambda block: (block.good, block.corrupt),
    ),
    "PeakDetector": lambda folder: Rig(
        slp.PeakDetector(CONFIG), [maps()], port="detections", state=lambda block: len(block.persistent(1))
    ),
    "PskSlicer": lambda folder: Rig(
        slp.PskSlicer(CONFIG), [antennas()[0], symbols()], state=lambda block: (block.symbols, block.errors)
    ),
    "RadarDisplay": lambda folder: display(slp.RadarDisplay, detections(), lambda it: it.rows["Detections"].text()),
    "RadarScene": lambda folder: Rig(slp.RadarScene(CONFIG, [(450, 9, 0, 90)], Scene(1e-6)), antennas()),
    "RadioMonitor": lambda folder: Rig(
        radio.RadioMonitor(),
        messages=[("async_msgs", underflow(n)) for n in range(FRAMES)],
        state=lambda block: block.counts,
    ),
    "RangeDoppler": lambda folder: Rig(slp.RangeDoppler(CONFIG), [echoes()[0], *echoes()[2:]]),
    "SlpPrecoder": lambda folder: Rig(
        slp.SlpPrecoder(CONFIG, isl_db=-20), [symbols(), noise(FRAMES, 128)], state=lambda block: block.totals.frames
    ),
    "SpectrogramDisplay": lambda folder: display(slp.SpectrogramDisplay, columns(), lambda it: it._image.image[:, -1]),
    "SymbolSource": lambda folder: Rig(slp.SymbolSource(CONFIG, FRAMES)),
    "TargetEstimator": lambda folder: Rig(
        slp.TargetEstimator(CONFIG, RadarSettings(integrate_frames=4, max_targets=1), 4000), echoes(), port="detections"
    ),
    "TargetTracker": lambda folder: Rig(slp.TargetTracker(CONFIG), messages=detections(), port="tracks"),
    "TopViewDisplay": lambda folder: display(slp.TopViewDisplay, detections(), lambda it: it._detections.getData()),
    "UserReceiver": receiver,
}


def limited(source):
    source.frame_limit = FRAMES
    return source
