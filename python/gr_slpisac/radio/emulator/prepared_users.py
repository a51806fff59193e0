"""Users who cost almost nothing: they hear no samples, and report the true channel with an estimate's noise."""

import math

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.link import ChannelReport
from gr_slpisac.link.csi.reports import HISTORY_FRAMES
from gr_slpisac.link.phy.sounding import prefix_subspace
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import ChannelProcess
from gr_slpisac.sim.noise import complex_noise, generator

# The channel is worked out at knots this far apart, and follows a straight line between them.
_LONGEST_STEP_S, _CYCLES_PER_STEP = 0.2, 0.02
_ERRORS = 509
_ALL_DECODED = 2**HISTORY_FRAMES - 1


class PreparedReports:
    """What each user of a scenario would say of a frame, had it decoded every block.

    Args:
        scenario: Its frame must be a link's.
        tx_response: (carriers, antennas), the transmit chains with their gain.
    """

    def __init__(self, scenario: Scenario, tx_response: Array) -> None:
        config = self._config = scenario.frame
        self._process = ChannelProcess(config, scenario.fading, scenario.seed)
        noise_w = np.array(checks.for_each("noise_power_w", scenario.goal.noise_power_w, config.num_users))
        self._gains = (
            (tx_response * config.active[:, None])[None] * config.sample_amplitude / noise_w[:, None, None] ** 0.5
        )
        self._step_s = min(_LONGEST_STEP_S, _CYCLES_PER_STEP / (scenario.fading.doppler_hz or 1e-9))
        self._knots: dict[int, Array] = {}
        basis = prefix_subspace(config)
        self._error_power = basis.shape[1] / config.num_carriers
        shape, power = (_ERRORS, basis.shape[1], config.num_antennas), config.num_active / config.num_carriers
        self._errors = np.zeros((_ERRORS, config.num_carriers, config.num_antennas), np.complex64)
        self._errors[:, config.active] = basis @ complex_noise(
            generator(scenario.seed, "prepared reports"), shape, power / config.num_antennas
        )

    def channel(self, frame: int, time_s: float) -> Array:
        """(users, carriers, antennas), for samples of modulus 1 and a noise power of 1."""
        knot = math.floor(time_s / self._step_s)
        if knot not in self._knots or knot + 1 not in self._knots:
            self._knots = {at: self._knots[at] if at in self._knots else self._at(frame, at) for at in (knot, knot + 1)}
        return self._knots[knot] + (self._knots[knot + 1] - self._knots[knot]) * (time_s / self._step_s - knot)

    def _at(self, frame: int, knot: int) -> Array:
        taps = self._process.taps(frame, knot * self._step_s)
        return (fft.fft(taps, self._config.num_carriers, axis=0).swapaxes(0, 1) * self._gains).astype(np.complex64)

    def reports(self, frame: int, time_s: float) -> list[ChannelReport]:
        """Each user's, on the frame of this index, which went out this long after the first."""
        config, errors = self._config, self._errors
        number = frame % (config.frame_numbers if config.is_numbered else 2**32)
        return [
            ChannelReport(
                user,
                number,
                own + errors[(frame + 97 * user) % _ERRORS],
                1.0,
                self._error_power,
                decoded=_ALL_DECODED,
                undisturbed=_ALL_DECODED,
            )
            for user, own in enumerate(self.channel(frame, time_s))
        ]
