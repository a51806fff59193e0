"""How far a calibration is from the emulated radio's own chains, which no real radio could say."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.waveform import AntennaArray

_STEP_DEG = 1.0


def phase_error_deg(measured: Array, true: Array, array: AntennaArray, mixing: Array) -> float:
    """The rms error of one side's phases, apart from their common one.

    A cable sees the chains alone. A reflector also sees the antennas' own errors and coupling, as they are at its
    angle. The file does not say which it was, so the nearest of all these counts.

    Args:
        measured: (antennas,) gains of the calibration.
        true: (antennas,) gains of the chains.
        array: That side's antennas.
        mixing: (antennas, antennas), what the antennas radiate or hear for each port.
    """
    steering = array.steering(np.arange(*array.sector_deg, _STEP_DEG)).conj()
    # (1 + angles, antennas)
    seen = true * np.vstack([np.ones(array.size), (steering @ mixing) * steering.conj()])
    turns = np.exp(1j * np.angle(measured * seen.conj()))
    errors_deg = np.angle(turns * turns.sum(axis=1, keepdims=True).conj(), deg=True)
    return float(np.sqrt((errors_deg**2).mean(axis=1)).min())
