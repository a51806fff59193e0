"""Users who cost almost nothing: they hear no samples, and report the true channel with an estimate's noise."""

import math

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.devices.emulated.device import users_noise_w
from gr_slpisac.link import ChannelReport
from gr_slpisac.link.csi.reports import HISTORY_FRAMES
from gr_slpisac.link.phy.sounding import prefix_subspace
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import ChannelProcess
from gr_slpisac.sim.noise import complex_noise, generator

# The channel is worked out at knots, and follows a straight line between them. At this many Doppler cycles from knot
# to knot, that errs by less than -50 dB.
_CYCLES_PER_STEP = 0.02
_LONGEST_STEP_S = 0.2
# Estimation errors are drawn ahead, and used in turn. The count is prime, so no plan falls in step with it.
_ERRORS = 509
# Each user is this much further on in them, which is prime too.
_ERRORS_APART = 97
_ALL_DECODED = 2**HISTORY_FRAMES - 1


class PreparedReports:
    """What each user of a scenario would say of a frame, had it decoded every block.

    Args:
        scenario: Its frame must be a link's.
        tx_response: (carriers, antennas), the transmit chains with their gain.
    """

    def __init__(self, scenario: Scenario, tx_response: Array) -> None:
        config = scenario.frame
        self._config = config
        self._report_numbers = protocol_of(config).report_numbers(config)
        self._process = ChannelProcess(config, scenario.fading, scenario.seed)
        # (users, carriers, antennas): from the room's channel to one over a noise power of 1.
        sending = tx_response * config.active[:, None] * config.sample_amplitude
        self._gains = sending / np.sqrt(users_noise_w(scenario))[:, None, None]
        self._step_s = _LONGEST_STEP_S
        if scenario.fading.doppler_hz:
            self._step_s = min(_LONGEST_STEP_S, _CYCLES_PER_STEP / scenario.fading.doppler_hz)
        self._frame_period_s = BurstPlan.of(config, scenario.radio).frame_period / config.sample_rate_hz
        self._knots: dict[int, Array] = {}

        # A receiver keeps only the noise that lies within the prefix.
        basis = prefix_subspace(config)
        self._error_power = basis.shape[1] / config.num_carriers
        shape = (_ERRORS, basis.shape[1], config.num_antennas)
        power = config.num_active / config.num_carriers / config.num_antennas
        self._errors = np.zeros((_ERRORS, config.num_carriers, config.num_antennas), np.complex64)
        self._errors[:, config.active] = basis @ complex_noise(
            generator(scenario.seed, "prepared reports"), shape, power
        )

    def channel(self, frame: int, time_s: float) -> Array:
        """(users, carriers, antennas), for samples of modulus 1 and a noise power of 1."""
        if self._step_s < self._frame_period_s:
            # No knot would serve twice.
            return self._at(frame, time_s)
        knot = math.floor(time_s / self._step_s)
        self._knots = {
            at: self._knots[at] if at in self._knots else self._at(frame, at * self._step_s) for at in (knot, knot + 1)
        }
        before, after = self._knots.values()
        return before + (after - before) * (time_s / self._step_s - knot)

    def _at(self, frame: int, time_s: float) -> Array:
        taps = self._process.taps(frame, time_s)
        return (fft.fft(taps, self._config.num_carriers, axis=0).swapaxes(0, 1) * self._gains).astype(np.complex64)

    def reports(self, frame: int, time_s: float) -> list[ChannelReport]:
        """Each user's, on the frame of this index, which went out this long after the first."""
        number = frame % self._report_numbers
        return [
            ChannelReport(
                user,
                number,
                own + self._errors[(frame + _ERRORS_APART * user) % _ERRORS],
                1.0,
                self._error_power,
                decoded=_ALL_DECODED,
                undisturbed=_ALL_DECODED,
            )
            for user, own in enumerate(self.channel(frame, time_s))
        ]
