"""A USRP that sends timed bursts and takes a timed, finite capture of each, through UHD's Python package."""

import dataclasses
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gr_slpisac.errors import InputError
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.radios.multi_usrp import load_pyuhd, open_multi_usrp
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.trains import Heard, Sent
from gr_slpisac.usrp_transport import model_of

# Older cores hold about 8 stream commands, and lose any more. Two are left for captures that fail in several ways.
_QUEUED_COMMANDS = 6
# From the device's time to the first burst: enough to start a thread and to fill the queues on a busy host.
_LEAD_S = 0.1
# Beyond the time at which a packet is due, the device is taken to have gone silent.
_PATIENCE_S = 1.0
# After the last capture, for the device's last word on its burst.
_LAST_EVENT_S = 0.05
# The radar needs its bursts on one grid, so a train is sent again whole. One that lost more than this share is.
_BEARABLE_LOSS = 0.1
_ATTEMPTS = 3
_EVENTS = ("late", "underflows", "overflows", "short", "retries")


def with_user_channels(scenario: Scenario) -> Scenario:
    """Unless the scenario says otherwise, the users take the lowest channels that the radar leaves."""
    config = scenario.frame
    radio = scenario.radio
    if radio.user_channels:
        return scenario
    radar = radio.channels("rx", config.num_rx_antennas)
    needed = len(radar) + config.num_users
    if model_of(radio.device, radio.model) == "b210" and needed > 2:
        raise InputError(
            f"the radar and the users need {needed} receive channels, and a B210 has 2; start from b210_one_radio"
        )
    spare = tuple(channel for channel in range(needed) if channel not in radar)[: config.num_users]
    return dataclasses.replace(scenario, radio=dataclasses.replace(radio, user_channels=spare))


class UsrpTrainRadio(TrainRadio):
    """A burst that was late, or whose capture is short, is left out. If many are, the train is sent again."""

    name = "usrp"
    is_timed = True

    def __init__(self, scenario: Scenario) -> None:
        config = scenario.frame
        radio = scenario.radio
        self._usrp = open_multi_usrp(config, radio)
        self._rate_hz = config.sample_rate_hz
        self._lead_s = max(radio.lead_s, _LEAD_S)
        try:
            self._tx = self._usrp.get_tx_stream(_stream_args(radio.channels("tx", config.num_antennas)))
            self._rx = self._usrp.get_rx_stream(_stream_args(radio.receive_channels(config)))
        except (RuntimeError, LookupError, ValueError) as error:
            raise InputError(f"the radio refused to stream on these channels: {error}") from error

    def versions(self) -> dict[str, str]:
        uhd = load_pyuhd()
        # That of UHD 4.3 does not say.
        return {"uhd": uhd.get_version_string()} if hasattr(uhd, "get_version_string") else {}

    def exchange(self, sent: Sent) -> Heard:
        """The best of the attempts. Its events are those of all."""
        events = Counter(dict.fromkeys(_EVENTS, 0))
        best = self._attempt(sent)
        events.update(best.events)
        while events["retries"] < _ATTEMPTS - 1 and np.mean(~best.is_whole) > _BEARABLE_LOSS:
            heard = self._attempt(sent)
            events.update(heard.events, retries=1)
            if heard.is_whole.sum() > best.is_whole.sum():
                best = heard
        return dataclasses.replace(best, events=dict(events))

    def _attempt(self, sent: Sent) -> Heard:
        # Whole samples of device time, so that no capture begins between two.
        start = (self._usrp.get_time_now() + self._lead_s).to_ticks(self._rate_hz)
        schedule = _Schedule(sent, start, self._rate_hz, self._lead_s)
        sender = _Sender(self._tx, schedule)
        capturer = _Capturer(self._rx, schedule)
        notes = {}
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(sender.run)
            try:
                capturer.run()
                sending.result()
                sender.finish()
            except RuntimeError as error:
                # What has been captured so far is still good.
                notes["error"] = str(error)
            finally:
                sender.stopping.set()
        is_full = capturer.filled == sent.capture_samples
        events = {
            # What follows an underflow within its burst is late too.
            "late": len((sender.late - sender.broken) | capturer.late),
            "underflows": len(sender.broken),
            "overflows": capturer.overflows,
            "short": len(set(np.flatnonzero(~is_full).tolist()) - capturer.late),
        }
        is_whole = is_full & ~np.isin(np.arange(len(is_full)), [*sender.late, *sender.broken])
        return Heard(capturer.samples, is_whole, events, notes)


def _stream_args(channels: tuple[int, ...]) -> Any:
    arguments = load_pyuhd().usrp.StreamArgs("fc32", "sc16")
    arguments.channels = list(channels)
    return arguments


@dataclasses.dataclass(frozen=True)
class _Schedule:
    """When each burst of `sent` goes out. `start` is the first one's time in samples."""

    sent: Sent
    start: int
    rate_hz: float
    lead_s: float

    @property
    def count(self) -> int:
        return len(self.sent.bursts)

    @property
    def timeout_s(self) -> float:
        return self.lead_s + self.sent.period_samples / self.rate_hz + _PATIENCE_S

    def time_of(self, burst: int) -> Any:
        return load_pyuhd().types.TimeSpec.from_ticks(self.start + burst * self.sent.period_samples, self.rate_hz)

    def place_of(self, time_spec: Any) -> tuple[int, int]:
        """The burst in whose period this time lies, and the samples since that burst began."""
        return divmod(time_spec.to_ticks(self.rate_hz) - self.start, self.sent.period_samples)


class _Sender:
    """Hands over each burst as soon as the device has room. `late` and `broken` are those that it complained of."""

    def __init__(self, streamer: Any, schedule: _Schedule) -> None:
        self._streamer = streamer
        self._schedule = schedule
        self._types = load_pyuhd().types
        self.stopping = threading.Event()
        self.late: set[int] = set()
        self.broken: set[int] = set()

    def run(self) -> None:
        for index, burst in enumerate(self._schedule.sent.bursts):
            if self.stopping.is_set():
                return
            metadata = self._types.TXMetadata()
            metadata.start_of_burst = True
            metadata.end_of_burst = True
            metadata.has_time_spec = True
            metadata.time_spec = self._schedule.time_of(index)
            if self._streamer.send(burst, metadata, self._schedule.timeout_s) < burst.shape[1]:
                self._end_burst()
                self.broken.update(range(index, self._schedule.count))
                return
            self._take_events(timeout_s=0.0)

    def _end_burst(self) -> None:
        """A burst that is left open would keep the transmitter on."""
        metadata = self._types.TXMetadata()
        metadata.end_of_burst = True
        self._streamer.send(np.zeros((self._streamer.get_num_channels(), 0), np.complex64), metadata, _LAST_EVENT_S)

    def finish(self) -> None:
        """Once the last burst's time has passed."""
        self._take_events(_LAST_EVENT_S)

    def _take_events(self, timeout_s: float) -> None:
        codes = self._types.TXMetadataEventCode
        event = self._types.TXAsyncMetadata()
        while self._streamer.recv_async_msg(event, timeout_s):
            if event.event_code == codes.burst_ack or not event.has_time_spec:
                continue
            # It is stamped with the time at which it was noticed, which spoils the burst that was due then.
            index, _ = self._schedule.place_of(event.time_spec)
            if 0 <= index < self._schedule.count:
                (self.late if event.event_code == codes.time_error else self.broken).add(index)


class _Capturer:
    """Keeps a few stream commands queued, and puts each piece where its time stamp says."""

    def __init__(self, streamer: Any, schedule: _Schedule) -> None:
        self._streamer = streamer
        self._schedule = schedule
        self._types = load_pyuhd().types
        self._length = schedule.sent.capture_samples
        # Written now, so that no page has to be mapped while the device waits.
        self.samples = np.full((schedule.count, streamer.get_num_channels(), self._length), 0, np.complex64)
        self.filled = np.zeros(schedule.count, int)
        self.late: set[int] = set()
        self.overflows = 0

    def run(self) -> None:
        codes = self._types.RXMetadataErrorCode
        metadata = self._types.RXMetadata()
        piece = np.empty_like(self.samples[0])
        asked = 0
        # The captures before this one have ended, well or not.
        ended = 0
        while ended < self._schedule.count:
            while asked < min(ended + _QUEUED_COMMANDS, self._schedule.count):
                self._ask_for(asked)
                asked += 1
            count = self._streamer.recv(piece, metadata, self._schedule.timeout_s)
            if count:
                ended = max(ended, self._store(piece[:, :count], metadata))
                continue
            if metadata.error_code == codes.timeout:
                return
            if metadata.error_code == codes.late:
                self.late.add(ended)
            self.overflows += metadata.error_code == codes.overflow
            ended += 1

    def _ask_for(self, burst: int) -> None:
        command = self._types.StreamCMD(self._types.StreamMode.num_done)
        command.num_samps = self._length
        command.stream_now = False
        command.time_spec = self._schedule.time_of(burst)
        self._streamer.issue_stream_cmd(command)

    def _store(self, piece: Any, metadata: Any) -> int:
        """How many captures this shows to have ended."""
        index, offset = self._schedule.place_of(metadata.time_spec)
        end = offset + piece.shape[1]
        if not (0 <= index < self._schedule.count and end <= self._length):
            # It was left over from an earlier train.
            return 0
        self.samples[index, :, offset:end] = piece
        self.filled[index] += piece.shape[1]
        return index + 1 if end == self._length or metadata.end_of_burst else index
