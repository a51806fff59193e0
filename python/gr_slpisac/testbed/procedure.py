"""An experiment's steps in their order. One that is in the folder is taken from there, so a run resumes anywhere."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable

import numpy as np

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import calibration_for
from gr_slpisac.calibration.steps import PlaceReflector, calibration_steps
from gr_slpisac.errors import InputError
from gr_slpisac.testbed import calibrating, transmitting
from gr_slpisac.testbed.analysis import Analysis, analyse
from gr_slpisac.testbed.folder import CALIBRATION, Folder, Manifest
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.reference import find_reference
from gr_slpisac.testbed.results import ExperimentResult
from gr_slpisac.testbed.timing import find_arrivals
from gr_slpisac.testbed.trains import Heard, Sent, Train
from gr_slpisac.testbed.users import Listener


@dataclasses.dataclass(frozen=True, eq=False)
class Procedure:
    """One pass through an experiment.

    Attributes:
        plan: What it is to do.
        folder: Where its trains are kept.
        manifest: That folder's.
        radio: Makes the trains that are not there yet; None if there is none.
        place_reflector: Asks somebody to move the reflector.
        progress: Is told of each step, in a few words.
    """

    plan: Plan
    folder: Folder
    manifest: Manifest
    radio: TrainRadio | None
    place_reflector: PlaceReflector | None
    progress: Callable[[str], None]
    # Those that the radio has made in this pass.
    _steps_taken: list[str] = dataclasses.field(default_factory=list)

    def run(self, given: Calibration | None, out: Folder) -> ExperimentResult:
        """`given` is a calibration from a file. One that is made here is written to `out`."""
        plan = self.plan
        trains = self._probe() if plan.calibrates else []
        calibration = given
        if trains:
            calibration = calibrating.calibration_from(plan.scenario, trains, self.manifest.is_timed)
            calibration.save(out.path / CALIBRATION)

        sounding = self._train(transmitting.SOUNDING, lambda: transmitting.sounding(plan, calibration))
        calibration = self._with_present_phases(calibration, sounding)
        listeners = [Listener(plan, user) for user in range(plan.scenario.frame.num_users)]
        for listener in listeners:
            listener.sound(sounding)

        data = self._train(transmitting.DATA, lambda: self._design_data(calibration, listeners))
        self._check_data(data.sent)
        self.progress("decoding, and running the radar")
        analysis = analyse(plan, [*trains, sounding, data], listeners, calibration, self.manifest.is_timed)
        return self._result(analysis, calibration, out)

    def _probe(self) -> list[Train]:
        scenario = self.plan.scenario
        steps = calibration_steps(subtracts_room(self.plan))
        return [
            self._train(name, functools.partial(calibrating.probes, scenario, name, is_there), is_there)
            for name, is_there in steps.items()
        ]

    def _design_data(self, calibration: Calibration | None, listeners: list[Listener]) -> Sent:
        for user, listener in enumerate(listeners):
            if not listener.reports:
                # Somebody with files may rather take the sounding again.
                finding = f"user {user} did not hear the sounding, and will not be served"
                warnings.warn(f"{finding}; {listener.why_unheard}", stacklevel=1)
        reports = [report for listener in listeners for report in listener.reports]
        return transmitting.data(self.plan, calibration, reports)

    def _with_present_phases(self, calibration: Calibration | None, train: Train) -> Calibration | None:
        if not (calibration and calibration.room):
            return calibration
        config = self.plan.scenario.frame
        arrivals = find_arrivals(config, train, self.manifest.is_timed)
        return find_reference(config, train.sent, arrivals, calibration, self.manifest.is_timed).calibration

    def _train(self, name: str, make: Callable[[], Sent], has_reflector: bool | None = None) -> Train:
        config = self.plan.scenario.frame
        folder = self.folder
        heard_at = folder.saved_at(name, "heard")
        captured_at = self.radio.captured_at(name) if self.radio else None
        is_replaced = heard_at is not None and captured_at is not None and captured_at > heard_at
        if heard_at is not None and not is_replaced:
            sent = folder.load_sent(config, name)
            return Train(sent, folder.load_heard(config, sent))
        if self.radio is None:
            raise InputError(f"the experiment in {folder.path} ended before its {name} was captured; run a new one")
        # What nobody has captured yet is made anew if an earlier step has changed.
        is_outdated = bool(self._steps_taken) and captured_at is None
        if folder.saved_at(name, "sent") is None or is_outdated:
            self.progress(f"preparing {name}")
            sent = make()
            folder.save_sent(config, sent)
        else:
            sent = folder.load_sent(config, name)
        heard = self._exchange(self.radio, sent, has_reflector)
        folder.save_heard(config, sent, heard)
        self._steps_taken.append(name)
        return Train(sent, heard)

    def _exchange(self, radio: TrainRadio, sent: Sent, has_reflector: bool | None) -> Heard:
        if has_reflector is None:
            return radio.exchange(sent)
        if subtracts_room(self.plan) and radio.needs_somebody and self.place_reflector:
            self.place_reflector(has_reflector)
        reflector_stays = radio.stage_reference(has_reflector)
        try:
            heard = radio.exchange(sent)
        finally:
            radio.stage_reference(None)
        return dataclasses.replace(heard, notes={**heard.notes, "reflector_stays": reflector_stays})

    def _check_data(self, sent: Sent) -> None:
        """Somebody may have edited the folder's scenario or its manifest."""
        plan = self.plan
        expected = (plan.bursts * len(plan.methods), plan.scenario.frame.frame_length, plan.slot_samples)
        has_notes = len(sent.notes.get("methods", ())) == len(plan.methods)
        if (len(sent.bursts), sent.frames.shape[2], sent.period_samples) != expected or not has_notes:
            raise InputError(f"the bursts in {self.folder.path} are not those that its scenario and manifest describe")

    def _result(self, analysis: Analysis, calibration: Calibration | None, out: Folder) -> ExperimentResult:
        reference = analysis.reference
        return ExperimentResult(
            methods=analysis.methods,
            radio=self.manifest.radio,
            began=self.manifest.began,
            bursts=self.plan.bursts,
            period_s=self.plan.period_s,
            events=analysis.events,
            bursts_left_out=int(np.count_nonzero(~analysis.is_heard)),
            calibration=self._calibration_state(calibration, reference.phase_error_deg if reference else math.nan),
            range_zero=reference.range_zero if reference else "",
            troubles=analysis.troubles,
            versions=self.manifest.versions,
            folder=out.path,
            scenario=self.plan.scenario,
        )

    def _calibration_state(self, calibration: Calibration | None, phase_error_deg: float) -> str:
        if calibration is None and self.manifest.is_timed:
            # A USRP's chains are never alike.
            return "none, so angles and sidelobes are wrong, and many targets false"
        if calibration is None:
            return "none, so angles and sidelobes hold only if the radio's chains are alike"
        origin = "from a file"
        if self.plan.calibrates and calibration.quality:
            origin = f"made at the start, with an error of {calibration.quality.error_db:.0f} dB"
        if not calibration.room:
            return f"{origin}; it holds no room, so nothing confirms its phases"
        if math.isnan(phase_error_deg):
            return f"{origin}; the room does not confirm its phases"
        return f"{origin}; the room confirms its phases within {phase_error_deg:.2f} deg"


def subtracts_room(plan: Plan) -> bool:
    """Whether the room is probed without the reflector too."""
    setup = plan.scenario.calibration
    return plan.calibrates and bool(setup.subtract_room) and setup.cable_length_m is None


def stored_calibration(plan: Plan) -> Calibration | None:
    """The one that the scenario names, checked against its frame and its channels."""
    scenario = plan.scenario
    calibration = calibration_for(scenario.frame, scenario.radio.calibration)
    if calibration:
        calibration.check_channels(*scenario.radio.channel_map(scenario.frame))
        calibration.check_restorable(scenario.radio)
    return calibration
