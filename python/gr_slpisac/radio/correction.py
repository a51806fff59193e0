"""Applying a calibration to bursts and their echoes, and saying how far it can be trusted."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import NO_CALIBRATION
from gr_slpisac.calibration.phase_tracking import PhaseTracker, early_samples
from gr_slpisac.fourier import fast_size, filtered
from gr_slpisac.radio.usrp import TUNING_TOLERANCE_HZ
from gr_slpisac.turns import outside_turn
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

_RETUNED_HZ = 100.0
_GLIDE_BURSTS, _ARRIVED_DEG = 12, 1e-3
# Each begins with its state's name.
STATES = {
    "none": NO_CALIBRATION,
    "unchecked": "unchecked: it holds no room, so nothing can tell whether its phases still hold",
    "measured": "measured at the start; it holds no room, so drift goes unnoticed",
    "restoring": "restoring its phases from the leakage",
    "trusted": "trusted, and following drift",
    "lost": "lost: leakage and clutter no longer confirm its phases; calibrate again",
    "stale": "stale: the radio was retuned; calibrate again",
}
USABLE_STATES = ("unchecked", "measured", "trusted")


class _Glide:
    """A second-order low-pass filter for the chains' phases.

    A step in them would spread the leakage over all Doppler bins, where the radar finds it as moving targets.
    """

    def __init__(self, chains: int) -> None:
        self._stages_deg = np.zeros((2, chains))

    def lags_deg(self, goal_deg: Array, bursts: int) -> Array | None:
        """(bursts, chains): how far the next bursts' phases are short of `goal_deg`, or None once they are there."""
        first, second = goal_deg - self._stages_deg
        if max(np.abs(first).max(), np.abs(second).max()) < _ARRIVED_DEG:
            return None
        steps = np.arange(1, bursts + 1)[:, None] / _GLIDE_BURSTS
        lags = np.exp(-steps) * np.stack(np.broadcast_arrays(first, second + first * steps))
        self._stages_deg = goal_deg - lags[:, -1]
        return lags[1]


class Correction:
    """One run's calibration. With a stored room, `tracker` keeps its phases up to date."""

    def __init__(self, config: FrameConfig, calibration: Calibration | None) -> None:
        self._config, self._given = config, calibration
        self.tracker = PhaseTracker(config, calibration) if calibration and calibration.room else None
        self.loop_delay_samples = calibration.loop_delay_samples if calibration else 0.0
        self._glide = _Glide(config.num_rx_antennas + config.num_antennas)
        self.is_stale = self._has_warned = False
        self._tuned_hz: float | None = None
        self._filters: tuple[Calibration, Array, Array] | None = None

    @property
    def calibration(self) -> Calibration | None:
        return self.tracker.calibration if self.tracker else self._given

    @property
    def state(self) -> str:
        if not self._given:
            return "none"
        if self.is_stale:
            return "stale"
        if not self.tracker:
            return "unchecked" if self._given.phase_error_deg is None else "measured"
        return "trusted" if self.tracker.is_trusted else "restoring" if self.tracker.is_restoring else "lost"

    def summary(self) -> dict[str, Any]:
        tracker = self.tracker
        followed = {"phase_error_deg": tracker.error_deg, "phase_drift_deg": tracker.drift_deg} if tracker else {}
        return {"calibration": STATES[self.state], "calibration_stale": self.is_stale, **followed}

    def note_frequency(self, tuned_hz: float) -> None:
        self._tuned_hz = self._tuned_hz or tuned_hz
        if not self._given or self.is_stale:
            return
        if abs(tuned_hz - self._given.carrier_hz) > TUNING_TOLERANCE_HZ or abs(tuned_hz - self._tuned_hz) > _RETUNED_HZ:
            self.is_stale = True
            warnings.warn(f"the radio was retuned to {tuned_hz:.10g} Hz, so the calibration is stale", stacklevel=1)

    def apply(self, tx: Array, rx: Array, times_s: Sequence[float]) -> tuple[Array, Array, list[bool]]:
        """The frames as radiated, their echoes from zero range on, and whether each burst went out whole.

        `tx` and `rx` are (bursts, antennas, samples), and no more bursts than the tracker takes at once. `rx` has
        `DELAY_MARGIN` more at each end, around the rounded loop delay.
        """
        calibration, are_whole, lags_deg = self.calibration, [True] * len(tx), None
        if self.tracker:
            lags_deg = self._glide.lags_deg(self.tracker.chain_drift_deg, len(tx))
            are_whole = self.tracker.add(tx, rx[..., DELAY_MARGIN - early_samples(self._config) :], times_s)
        if self.state == "lost" and not self._has_warned:
            warnings.warn(f"Calibration: {STATES['lost']}", stacklevel=1)
            self._has_warned = True
        if not calibration:
            return tx, rx[..., DELAY_MARGIN:], are_whole
        sending, hearing = self._responses(calibration, fast_size(rx.shape[2] + 2 * DELAY_MARGIN))
        with outside_turn():
            radiated, echoes = filtered(tx, sending), filtered(rx, hearing)
            if lags_deg is not None:
                turns = np.exp(1j * np.radians(lags_deg[..., None])).astype(np.complex64)
                echoes *= turns[:, : rx.shape[1]]
                radiated *= turns[:, rx.shape[1] :].conj()
        return radiated[..., : tx.shape[2]], echoes[..., DELAY_MARGIN : rx.shape[2]], are_whole

    def _responses(self, calibration: Calibration, size: int) -> tuple[Array, Array]:
        """(antennas, size) each: the transmit chains, and what undoes the receive chains and the fractional delay."""
        if self._filters is None or self._filters[0] is not calibration or self._filters[1].shape[1] != size:
            sending = calibration.tx.response(size).T / size
            hearing = (
                delay_ramp(size, -math.remainder(self.loop_delay_samples, 1)) / calibration.rx.response(size).T / size
            )
            self._filters = (calibration, sending.astype(np.complex64, "C"), hearing.astype(np.complex64, "C"))
        return self._filters[1:]
