"""A frame that was precoded late and is on its way, but has yet to be judged and counted."""

from dataclasses import dataclass

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.transmit.feedback_desk import FeedbackDesk
from gr_slpisac.design import Designs
from gr_slpisac.design.held import LateDesign
from gr_slpisac.link.csi.age import AgeLedger, FrameTimes, UsedReport
from gr_slpisac.link.late_station import LateStation
from gr_slpisac.scenario.link_frames import PlannedFrames


@dataclass(frozen=True, eq=False)
class SentFrame:
    """It lasts `length_s`, and was made between two `time.monotonic()`. `streams` is (antennas, 1, samples)."""

    index: int
    planned: PlannedFrames
    design: LateDesign
    streams: Array
    length_s: float
    began_s: float
    finished_s: float

    def judge(self) -> Designs:
        return Designs(self.design.samples, [self.design.report()])

    def count_ages(self, ledger: AgeLedger, station: LateStation, desk: FeedbackDesk, air_s: float) -> None:
        """The station must have heard no report since. `air_s` is when the frame is on the air, or NaN."""
        clock = station.clock
        times = FrameTimes(self.began_s, self.finished_s, air_s)
        for user, reported_frame in station.reported_frames().items():
            report = UsedReport(
                age_slots=clock.slot(self.index) - clock.slot(reported_frame),
                user_s=self.length_s + desk.report_delay_s(user),
                # A program may hand reports to the station itself.
                arrived_s=desk.arrivals_s.get(user, self.began_s),
            )
            ledger.add(report, times, clock.period_s)
