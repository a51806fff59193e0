"""What a train's ranges and angles are measured against: a calibration, or else the leakage."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.delays import delay_between
from gr_slpisac.calibration.phase_tracking import TRUSTED_ERROR_DEG, fit_phases
from gr_slpisac.errors import InputError
from gr_slpisac.radar.range_zero import find_range_zero
from gr_slpisac.testbed.timing import Arrivals
from gr_slpisac.testbed.trains import Sent
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp


@dataclass(frozen=True, eq=False)
class Reference:
    """For one train.

    Attributes:
        calibration: With the phases that the radio had then, as far as they are known; or None.
        starts: (bursts,), where an echo from a range of 0 would begin in each capture, in samples.
        range_zero: What marks that. It completes "a range of 0 is ...".
        phase_error_deg: The rms error of the calibration's phases, if the room confirms them; else NaN.
    """

    calibration: Calibration | None
    starts: Array
    range_zero: str
    phase_error_deg: float = math.nan


def find_reference(
    config: FrameConfig, sent: Sent, arrivals: Arrivals, calibration: Calibration | None, is_timed: bool
) -> Reference:
    """A calibration that the room contradicts raises `InputError`."""
    if calibration and calibration.room:
        return _by_stored_room(config, arrivals, calibration, calibration.room.response(config))
    if calibration and is_timed:
        starts = np.full(len(arrivals.starts), sent.pad_samples + calibration.loop_delay_samples)
        return Reference(calibration, starts, "the calibration's loop delay")
    channel = arrivals.static_channel
    if calibration:
        channel = channel / _chains(config, calibration)
    zero = find_range_zero(config, channel)
    if not zero.stands_out:
        raise InputError("neither leakage nor a still echo marks a range of 0; raise the gains, or calibrate")
    return Reference(calibration, arrivals.starts + zero.delay_samples, zero.description)


def _chains(config: FrameConfig, calibration: Calibration) -> Array:
    """(carriers, rx antennas, antennas)."""
    carriers = config.num_carriers
    return calibration.rx.response(carriers)[:, :, None] * calibration.tx.response(carriers)[:, None]


def _by_stored_room(config: FrameConfig, arrivals: Arrivals, calibration: Calibration, room: Array) -> Reference:
    """The leakage and clutter that were stored with a calibration give both the delay and each chain's phase."""
    is_used = arrivals.static_channel.any(axis=(1, 2))
    expected = _chains(config, calibration) * room
    delay_samples = delay_between(config, arrivals.static_channel, expected)
    channel = arrivals.static_channel * delay_ramp(config.num_carriers, -delay_samples)[:, None, None]
    fit = fit_phases(channel[is_used], expected[is_used])
    was_just_made = calibration.phase_error_deg is not None
    if fit.error_deg <= TRUSTED_ERROR_DEG:
        calibration = dataclasses.replace(
            calibration,
            tx=calibration.tx.turned(fit.tx_deg),
            rx=calibration.rx.turned(fit.rx_deg),
            phase_error_deg=fit.error_deg,
        )
    elif math.isinf(fit.error_deg) or not was_just_made:
        raise InputError(
            f"the calibration no longer fits: leakage and clutter differ by {min(fit.misfit, 1):.1%} of their power "
            "from those stored with it; antennas, cables or the room have changed, so calibrate again"
        )
    # Otherwise people sway the fit, and the phases are better known from a moment ago.
    return Reference(calibration, arrivals.starts + delay_samples, "as the calibration measured it", fit.error_deg)
