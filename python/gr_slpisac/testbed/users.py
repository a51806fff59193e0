"""A user on one of the radio's receive channels: what it learns from the sounding, and what it decodes after."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array, mean_power, to_db
from gr_slpisac.link import ChannelReport, ReceivedFrame, Receiver, Terminal
from gr_slpisac.link.diagnosis import likely_cause
from gr_slpisac.link.mac.packets import is_test_payload
from gr_slpisac.link.phy.convolutional import ViterbiCode
from gr_slpisac.link.phy.inversion import InversionDetector
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.results import UserResult
from gr_slpisac.testbed.trains import Train

# A user's receiver expects a converter's samples. It is given this rms, whatever units the radio uses.
_RMS = 0.1
# Enough to show the shape of 256-QAM, and few enough to draw.
_SHOWN_POINTS = 6000
# A station serves a user only after so many reports.
_FEWEST_REPORTS = 4


class Listener:
    """One user. Its receiver hears every method's frames, since its phase and timing go by all that it has heard."""

    def __init__(self, plan: Plan, user: int) -> None:
        self._plan = plan
        self._config = plan.scenario.frame
        self._user = user
        self._receiver = Receiver(self._config, user)
        self._inversion = InversionDetector(self._config)
        self._frames_found = 0
        self._samples_taken = 0
        self._scale = 0.0
        # (active subcarriers, antennas), the mean over the sounding.
        self._sounded: Array | None = None
        self.reports: list[ChannelReport] = []

    def _frames(self, train: Train) -> Iterator[tuple[int, ReceivedFrame]]:
        """Each frame that is found, with the index of its burst."""
        captures = train.heard.samples[:, self._config.num_rx_antennas + self._user]
        if not self._scale:
            self._scale = _RMS / (math.sqrt(mean_power(captures.astype(complex))) or 1)
        # A frame is given out only once a prefix has followed it.
        tail = np.zeros(self._config.symbol_length, np.complex64)
        for index in np.flatnonzero(train.heard.is_whole).tolist():
            samples = np.concatenate([captures[index] * self._scale, tail])
            self._samples_taken += len(samples)
            frames = self._receiver.push(samples)
            self._frames_found += len(frames)
            self._inversion.push(samples, self._receiver.rejections, self._frames_found)
            if frames:
                yield index, frames[0]

    @property
    def why_unheard(self) -> str:
        """What to do if it has no `reports`."""
        if self._inversion.is_inverted:
            return "its spectrum is inverted, so swap I and Q, or take the conjugate"
        return "check its cable, its gain and the order of the channels"

    def sound(self, train: Train) -> None:
        """Make `reports`. Each states the mean channel, and counts the channel's changes about that mean as noise."""
        frames = [frame for _, frame in self._frames(train) if frame.estimate is not None]
        if len(frames) < _FEWEST_REPORTS:
            return
        estimates = np.array([frame.estimate for frame in frames])
        self._sounded = estimates.mean(axis=0)
        newest = frames[-1].report
        scatter_power = self._config.num_antennas * mean_power(estimates - self._sounded)
        # What an estimate's own noise explains is no change of the channel, but each frame's phase is found from one.
        changed_power = max(scatter_power - newest.error_power, 0) if self._config.is_numbered else 0.0
        channel = np.zeros_like(newest.channel)
        channel[self._config.active] = self._sounded
        self.reports = [
            dataclasses.replace(
                frame.report,
                channel=channel,
                noise_power=newest.noise_power + changed_power,
                error_power=scatter_power / len(frames),
            )
            for frame in frames
        ]

    def decode(self, train: Train) -> list[UserResult]:
        """For each method in turn."""
        methods = len(self._plan.methods)
        tallies = [_Tally(self._plan, self._user, self._sounded) for _ in range(methods)]
        for index, frame in self._frames(train):
            tallies[index % methods].add(frame)
        return [
            tally.result(notes["packets_sent_by_user"][self._user], self._receiver.rejections, self._samples_taken)
            for tally, notes in zip(tallies, train.sent.notes["methods"], strict=True)
        ]


class _Tally:
    """What one user gets from one method."""

    def __init__(self, plan: Plan, user: int, sounded: Array | None) -> None:
        self._plan = plan
        self._user = user
        self._sounded = sounded
        self._config = plan.scenario.frame
        self._terminal = Terminal(self._config, user, plan.scenario.link, ViterbiCode)
        self._corrupt = 0
        self._snrs_db: list[float] = []
        self._changes: list[float] = []
        # By MCS: the EVM of each frame that was meant for this user, and the newest one's points.
        self._evms_percent: dict[str, list[float]] = {}
        self._newest: dict[str, ReceivedFrame] = {}

    def add(self, frame: ReceivedFrame) -> None:
        packets, _ = self._terminal.receive(frame)
        self._corrupt += sum(not is_test_payload(self._user, packet.payload) for packet in packets)
        self._snrs_db.append(frame.snr_db)
        if frame.estimate is not None and self._sounded is not None:
            self._changes.append(mean_power(frame.estimate - self._sounded) / mean_power(self._sounded))
        if frame.is_for_this_user:
            scheme = str(frame.scheme or self._config.constellations[self._user])
            self._evms_percent.setdefault(scheme, []).append(frame.evm_percent)
            self._newest[scheme] = frame

    def result(self, packets_sent: int, rejections: Counter[Rejection], samples: int) -> UserResult:
        terminal = self._terminal
        snr_db = _median(self._snrs_db)
        scheme = max(self._evms_percent, key=lambda name: len(self._evms_percent[name]), default="none")
        shown = self._newest.get(scheme)
        mcs = shown.scheme if shown else None
        cause = ""
        if not terminal.has_decoded:
            counts = {reason.value: rejections[reason] + terminal.rejections[reason] for reason in Rejection}
            cause = likely_cause(counts, samples, len(self._snrs_db), snr_db)
        bits = 8 * terminal.bytes_delivered
        return UserResult(
            user=self._user,
            frames=len(self._snrs_db),
            packets_sent=packets_sent,
            packets_delivered=terminal.deframer.delivered - self._corrupt,
            packets_corrupt=self._corrupt,
            scheme=scheme,
            goodput_bps=bits / (self._plan.bursts * self._plan.period_s),
            bits_per_symbol=bits / (self._plan.bursts * self._config.symbols_per_frame),
            snr_db=snr_db,
            evm_percent=_median(self._evms_percent.get(scheme, [])),
            channel_change_db=float(to_db(_median(self._changes))),
            likely_cause=cause,
            constellation=mcs.constellation if mcs else self._config.constellations[self._user],
            points=shown.symbols.ravel()[:_SHOWN_POINTS] if shown else np.zeros(0, complex),
        )


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan
