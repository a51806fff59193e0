"""The probability of detection against SNR, beside the theory, for a point that moves among other echoes."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.common import Cases
from gr_slpisac.arrays import Array
from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(
    4, 1, 64, 16, 16, sample_rate_hz=7.68e6, carrier_hz=5.8e9, num_rx_antennas=4, guard_carriers=(6, 5), dc_null=True
)
SETTINGS = RadarSettings(integrate_frames=32, remove_clutter=True)
_PERIOD_SAMPLES = 46_080
_TRIALS = 60
# With a sample power of 1 from each antenna, leakage of -45 dB stands 40 dB over this.
_NOISE_W = 10**-8.5
_EMPTY = Scene(_NOISE_W)
_CLUTTERED = Scene(_NOISE_W, 6, -45, antenna_error_db=0.1, antenna_error_deg=1, coupling_db=-25, clutter=24)
_JITTER_DEG = 0.2
# A velocity bin is 0.135 m/s. At the threshold, the range scatters by about 1.5 m rms.
_GATE = np.array([6.0, 0.15, 10.0])


@dataclass(frozen=True)
class Setting:
    """The point's surroundings, its speeds, and how far in angle a walker 6 m away is from it, if there is one."""

    scene: Scene
    speeds_mps: tuple[float, float] = (0.6, 1.4)
    from_walker_deg: float | None = None


SETTINGS_BY_NAME = {
    "empty room": Setting(_EMPTY),
    "clutter": Setting(_CLUTTERED),
    "slow mover": Setting(_CLUTTERED, speeds_mps=(0.07, 0.14)),
    "walker 40 degrees off, going the other way": Setting(_CLUTTERED, from_walker_deg=40),
    "walker 15 degrees off, going the other way": Setting(_CLUTTERED, from_walker_deg=15),
}


class Trial:
    """One interval, to which the point can be added at any SNR: its echo's whole energy over the noise power."""

    def __init__(self, setting: Setting, seed: int) -> None:
        rng = generator(seed, "detection")
        shape = (SETTINGS.integrate_frames, CONFIG.num_symbols, CONFIG.num_carriers, CONFIG.num_antennas)
        spectra = 1j ** rng.integers(4, size=shape) * CONFIG.active[:, None]
        self._tx = assemble_frames(CONFIG, np.fft.ifft(spectra, axis=2, norm="ortho")).astype(np.complex64)
        velocity_mps = rng.uniform(*setting.speeds_mps) * rng.choice([-1, 1])
        self._point = Target(rng.uniform(4, 11), velocity_mps, rng.uniform(-20, 20))
        others: tuple[Target, ...] = ()
        if setting.from_walker_deg is not None:
            angle_deg = self._point.angle_deg + setting.from_walker_deg * rng.choice([-1, 1])
            others = (Target(6, -np.sign(velocity_mps), angle_deg, walk_m=99),)

        room = EchoSimulator(CONFIG, others, setting.scene, seed, band_limited=True)
        jitter = np.exp(1j * np.radians(_JITTER_DEG) * rng.standard_normal((shape[0], 1, 1)))
        self._rest = jitter * self._heard(room) + complex_noise(rng, (shape[0], *self._tx.shape[::2]), _NOISE_W)
        echo = self._heard(EchoSimulator(CONFIG, (self._point,), Scene(), seed, band_limited=True))
        self._unit_echo = jitter * echo * np.sqrt(_NOISE_W) / np.linalg.norm(echo)

    def _heard(self, room: EchoSimulator) -> Array:
        """(frames, rx antennas, samples), without noise."""
        length = CONFIG.frame_length
        heard = np.zeros((SETTINGS.integrate_frames, CONFIG.num_rx_antennas, 3 * length), complex)
        for start, echo in room.echoes(self._tx, _PERIOD_SAMPLES * np.arange(len(heard))):
            frame, place = divmod(start + length, _PERIOD_SAMPLES)
            heard[frame, :, place : place + echo.shape[1]] += echo
        return heard[..., length : 2 * length]

    def is_found(self, snr_db: float) -> bool:
        integrator = Integrator(CONFIG, SETTINGS, _PERIOD_SAMPLES)
        rx = self._rest + 10 ** (snr_db / 20) * self._unit_echo
        times = range(0, len(rx) * _PERIOD_SAMPLES, _PERIOD_SAMPLES)
        (interval,) = integrator.collect_all(self._tx.swapaxes(0, 1), rx, times)
        point = self._point
        truth = np.array([point.range_m + point.velocity_mps * interval.time_s, point.velocity_mps, point.angle_deg])
        found = [[each.range_m, each.velocity_mps, each.angle_deg] for each in interval.search().detections]
        return any((np.abs(each - truth) < _GATE).all() for each in found)

    def least_snr_db(self) -> float:
        """Where it is first found, to half a dB. The search takes it that a stronger echo is found too."""
        steps_db = np.arange(8, 72, 0.5)
        return float(steps_db[min(bisect.bisect(steps_db, False, key=self.is_found), len(steps_db) - 1)])


def theory(snr_db: Array) -> Array:
    """Marcum's Q, for a steady echo in a known cell, by a matched filter that uses the prefixes too."""
    threshold = -np.log(SETTINGS.false_alarm_probability)
    return stats.ncx2.sf(2 * threshold, 2, 2 * 10 ** (snr_db / 10))


def least_snrs_db(setting: Setting, trials: int = _TRIALS) -> Array:
    """(trials,). Their share that lies at or under an SNR is the probability of detection there."""
    return np.array([Trial(setting, seed).least_snr_db() for seed in range(trials)])


def run(cases: Cases) -> Iterator[str]:
    fine_db = np.arange(5, 25, 0.01)
    ideal_db = np.interp([0.5, 0.9], theory(fine_db), fine_db)
    shown_db = np.array([12, 14, 16, 18, 20, 24, 30, 40])
    yield f"SNR (dB): {shown_db.tolist()}"
    yield f"theory: {theory(shown_db).round(2).tolist()}; 50% and 90% at {ideal_db.round(1).tolist()} dB"
    for name, setting in SETTINGS_BY_NAME.items():
        least_db = least_snrs_db(setting)
        shares = (least_db[:, None] <= shown_db).mean(axis=0)
        needed_db = np.quantile(least_db, [0.5, 0.9])
        yield f"{name}: {shares.round(2).tolist()}; 50% and 90% at {needed_db.round(1).tolist()} dB"
