"""Applying a calibration to bursts and their echoes, and saying how far it can be trusted."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import NO_CALIBRATION
from gr_slpisac.calibration.phase_tracking import PhaseTracker, early_samples
from gr_slpisac.devices.usrp_setup import TUNING_TOLERANCE_HZ
from gr_slpisac.fourier import fast_size, filtered
from gr_slpisac.radio.protocol import PhysicalRadio, Radio
from gr_slpisac.turns import outside_turn
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# Within a run, UHD reads the frequency back to far less than this.
_RETUNED_HZ = 100.0
# The glide's time constant. It is the phase tracker's own memory, so it adds about as much lag again.
_GLIDE_BURSTS = 12
# A step of this size spreads the leakage at -95 dB.
_ARRIVED_DEG = 1e-3
# Each begins with its state's name.
STATES = {
    "none": NO_CALIBRATION,
    "unchecked": "unchecked: it holds no room, so nothing can tell whether its phases still hold",
    "measured": "measured at the start; it holds no room, so drift goes unnoticed",
    "restoring": "restoring its phases from the leakage",
    "trusted": "trusted, and following drift",
    "lost": "lost: leakage and clutter no longer confirm its phases; calibrate again",
    "stale": "stale: the radio was retuned; calibrate again",
    "mismatched": "mismatched: it does not fit this emulated radio's chains; calibrate again",
}
USABLE_STATES = ("unchecked", "measured", "trusted")


class _FollowedPhases(TypedDict, total=False):
    phase_error_deg: float
    phase_drift_deg: float
    slip_samples: float


class CorrectionSummary(_FollowedPhases):
    """The state in words. With a stored room, also the phases' rms error, their rms drift, and any lasting slip."""

    calibration: str
    calibration_stale: bool


@dataclass(frozen=True)
class _Filters:
    """(antennas, size) responses: the transmit chains, and what undoes the receive chains and all fractional delay."""

    calibration: Calibration | None
    rx_fraction: float
    sending: Array | None
    hearing: Array


class _Glide:
    """A second-order low-pass filter for the chains' phases.

    A step in them would spread the leakage over all Doppler bins, where the radar finds it as moving targets.
    """

    def __init__(self, chains: int) -> None:
        self._stages_deg = np.zeros((2, chains))

    def lags_deg(self, goal_deg: Array, bursts: int) -> Array | None:
        """(bursts, chains): how far the next bursts' phases are short of `goal_deg`, or None once they are there."""
        first_lag, second_lag = goal_deg - self._stages_deg
        if max(np.abs(first_lag).max(), np.abs(second_lag).max()) < _ARRIVED_DEG:
            return None
        elapsed = np.arange(1, bursts + 1)[:, None] / _GLIDE_BURSTS
        first_lags = np.exp(-elapsed) * first_lag
        second_lags = np.exp(-elapsed) * (second_lag + first_lag * elapsed)
        self._stages_deg = goal_deg - np.array([first_lags[-1], second_lags[-1]])
        return second_lags


class Correction:
    """One run's calibration. With a stored room, `tracker` keeps its phases up to date.

    Once the calibration is usable, `radio` is asked whether it fits.
    """

    def __init__(self, config: FrameConfig, calibration: Calibration | None) -> None:
        self._config = config
        self._given = calibration
        self.tracker = PhaseTracker(config, calibration) if calibration and calibration.room else None
        self.loop_delay_samples = calibration.loop_delay_samples if calibration else 0.0
        self.radio: Radio = PhysicalRadio()
        self.is_stale = False
        self._fits_radio: bool | None = None
        self._warned_of: set[str] = set()
        self._first_tuned_hz: float | None = None
        self._glide = _Glide(config.num_rx_antennas + config.num_antennas)
        self._filters: _Filters | None = None

    @property
    def calibration(self) -> Calibration | None:
        return self.tracker.calibration if self.tracker else self._given

    @property
    def state(self) -> str:
        """A key of `STATES`."""
        if not self._given:
            return "none"
        if self.is_stale:
            return "stale"
        if self._fits_radio is False:
            return "mismatched"
        if not self.tracker:
            return "unchecked" if self._given.phase_error_deg is None else "measured"
        if self.tracker.is_trusted:
            return "trusted"
        return "restoring" if self.tracker.is_restoring else "lost"

    def summary(self) -> CorrectionSummary:
        summary = CorrectionSummary(calibration=STATES[self.state], calibration_stale=self.is_stale)
        if self.tracker:
            summary["phase_error_deg"] = self.tracker.error_deg
            summary["phase_drift_deg"] = self.tracker.drift_deg
            summary["slip_samples"] = self.tracker.slip_samples
        return summary

    def note_frequency(self, tuned_hz: float) -> None:
        """Take an `rx_freq` tag."""
        if self._first_tuned_hz is None:
            self._first_tuned_hz = tuned_hz
        if not self._given or self.is_stale:
            return
        is_elsewhere = abs(tuned_hz - self._given.carrier_hz) > TUNING_TOLERANCE_HZ
        has_moved = abs(tuned_hz - self._first_tuned_hz) > _RETUNED_HZ
        if is_elsewhere or has_moved:
            self.is_stale = True
            warnings.warn(f"the radio was retuned to {tuned_hz:.10g} Hz, so the calibration is stale", stacklevel=1)

    def apply(
        self, tx: Array, rx: Array, times_s: Sequence[float], rx_fraction: float = 0.0
    ) -> tuple[Array, Array, list[bool]]:
        """The frames as radiated, their echoes from zero range on, and whether each burst went out whole.

        Args:
            tx: (bursts, antennas, samples), and no more bursts than the tracker takes at once.
            rx: (bursts, rx antennas, samples), with `DELAY_MARGIN` more at each end, around the rounded loop delay.
            times_s: When each was sent.
            rx_fraction: How far after whole samples of device time `rx` was sampled, in samples.
        """
        # These bursts were designed for the phases as they stand, before the tracker has seen them.
        calibration = self.calibration
        are_whole = [True] * len(tx)
        lags_deg = None
        if self.tracker:
            lags_deg = self._glide.lags_deg(self.tracker.chain_drift_deg, len(tx))
            early_rx = rx[..., DELAY_MARGIN - early_samples(self._config) :]
            slip_samples = self.tracker.slip_samples
            are_whole = self.tracker.add(tx, early_rx, times_s, rx_fraction)
            rx_fraction -= slip_samples
        self._review_state()
        if not (calibration or rx_fraction):
            return tx, rx[..., DELAY_MARGIN:], are_whole

        filters = self._filters_for(calibration, rx_fraction, fast_size(rx.shape[2] + 2 * DELAY_MARGIN))
        with outside_turn():
            radiated = tx if filters.sending is None else filtered(tx, filters.sending)
            echoes = filtered(rx, filters.hearing)
            if lags_deg is not None:
                turns = np.exp(1j * np.radians(lags_deg[..., None])).astype(np.complex64)
                receivers = rx.shape[1]
                echoes *= turns[:, :receivers]
                radiated *= turns[:, receivers:].conj()
        return radiated[..., : tx.shape[2]], echoes[..., DELAY_MARGIN : rx.shape[2]], are_whole

    def _review_state(self) -> None:
        if self._fits_radio is None and self.calibration and self.state in USABLE_STATES:
            self._fits_radio = self.radio.fits(self.calibration)
        state = self.state
        if state in ("lost", "mismatched") and state not in self._warned_of:
            self._warned_of.add(state)
            warnings.warn(f"Calibration: {STATES[state]}", stacklevel=1)

    def _filters_for(self, calibration: Calibration | None, rx_fraction: float, size: int) -> _Filters:
        old = self._filters
        if old and old.calibration is calibration and old.rx_fraction == rx_fraction and old.hearing.shape[1] == size:
            return old
        # Samples that were taken late show everything early.
        excess_delay = math.remainder(self.loop_delay_samples, 1) - rx_fraction
        hearing = np.tile(delay_ramp(size, -excess_delay), (self._config.num_rx_antennas, 1))
        sending = None
        if calibration:
            hearing /= calibration.rx.response(size).T
            sending = _as_filter(calibration.tx.response(size).T)
        self._filters = _Filters(calibration, rx_fraction, sending, _as_filter(hearing))
        return self._filters


def _as_filter(responses: Array) -> Array:
    """`filtered` takes single precision, and leaves the inverse DFT's factor to the response."""
    return (responses / responses.shape[1]).astype(np.complex64, "C")
