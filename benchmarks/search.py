"""The processor time of the search for movers in a wide band, beside another installation's."""

import functools
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Cases, in_turns
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.sim.noise import generator
from gr_slpisac.waveform import FrameConfig, assemble_frames

_FRAMES = 32
_PERIOD_S = 0.006
_WALKERS = (Target(6, 1.1, -10, walk_m=99), Target(9, -0.8, 25, walk_m=99))
# With a sample power of 1 from each antenna, the walkers have 50 to 60 dB of SNR.
_ROOM = Scene(3e-8, 6, -45, antenna_error_db=0.1, antenna_error_deg=1, coupling_db=-25, clutter=24)


def _interval(carriers: int) -> dict[str, object]:
    """What `search_timer` takes."""
    frame: dict[str, Any] = {
        "num_antennas": 4,
        "num_rx_antennas": 4,
        "num_carriers": carriers,
        "num_symbols": 8,
        "cp_length": carriers // 4,
        "guard_carriers": (6 * carriers // 64, 5 * carriers // 64),
        "dc_null": True,
        "sample_rate_hz": 125e6,
        "carrier_hz": 5.8e9,
    }
    config = FrameConfig(**frame)
    period = round(_PERIOD_S * config.sample_rate_hz)
    rng = generator(0, "search")
    spectra = 1j ** rng.integers(4, size=(_FRAMES, config.num_symbols, carriers, 4)) * config.active[:, None]
    tx = assemble_frames(config, np.fft.ifft(spectra, axis=2, norm="ortho")).astype(np.complex64)
    length = config.frame_length
    heard = np.sqrt(_ROOM.noise_power_w / 2) * rng.standard_normal((_FRAMES, 4, 3 * length, 2)) @ [1, 1j]
    for start, echo in EchoSimulator(config, _WALKERS, _ROOM).echoes(tx, period * np.arange(_FRAMES)):
        number, place = divmod(start + length, period)
        heard[number, :, place : place + echo.shape[1]] += echo
    rx = heard[..., length : 2 * length].astype(np.complex64)
    return {"frame": frame, "tx": tx.swapaxes(0, 1), "rx": rx, "period": period}


def _seconds(python: str, path: Path, max_range_m: float) -> float:
    command = [python, str(Path(__file__).with_name("search_timer.py")), str(path), str(max_range_m)]
    return float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)


def run(cases: Cases) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "interval")
        for carriers in (64, 256, 1024):
            path.write_bytes(pickle.dumps(_interval(carriers)))
            runs = {"near": (sys.executable, 30), "all": (sys.executable, 0), "other": (cases.against, 0)}
            timers = {
                who: functools.partial(_seconds, python, path, reach_m) for who, (python, reach_m) in runs.items()
            }
            seconds = in_turns(timers)
            yield (
                f"{carriers} subcarriers, an interval of {1e3 * _FRAMES * _PERIOD_S:.0f} ms: "
                f"{1e3 * seconds['near']:.0f} ms to 30 m, and {1e3 * seconds['all']:.0f} ms for all ranges; the other "
                f"installation {1e3 * seconds['other']:.0f} ms = {seconds['other'] / seconds['near']:.1f}x"
            )
