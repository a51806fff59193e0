"""A radio for experiments that shares nothing with the product's simulator: a few paths, each a delay and a matrix."""

import numpy as np

from gr_slpisac.scenario import Scenario

LIGHT_MPS = 299_792_458.0
CARRIER_HZ = 5.8e9
RATE_HZ = 40e6
SPARE_SAMPLES = 1024
# Range in metres, velocity in metres per second, angle in degrees, and level in dB.
WALKER = (9.0, 1.3, 15.0, -50.0)


def bench_scenario(antennas=2, radar=2, users=1, **changes):
    """Small, so that an experiment takes about a second. `__` in a name is a dot."""
    frame = {"layout": "link", "link_version": 2, "num_carriers": 64, "cp_length": 16, "num_symbols": 8}
    frame |= {"guard_carriers": (6, 5), "dc_null": True, "sample_rate_hz": RATE_HZ, "carrier_hz": CARRIER_HZ}
    frame |= {"num_antennas": antennas, "num_rx_antennas": radar, "num_users": users, "dac_amplitude": 0.25}
    values = {f"frame.{key}": value for key, value in frame.items()}
    values |= {"solver.objective": "error-rate", "solver.envelope": "peak-limited", "goal.look_angle_deg": 15}
    values |= {"link.fec": True, "link.test_packet_bytes": 20, "radio.burst_period_s": 0.004, "radio.pad_samples": 64}
    values |= {"radar.integrate_frames": 16, "radar.remove_clutter": True, "radar.window": "hann"}
    values |= {"calibration.range_m": 4, "calibration.angle_deg": 15, "calibration.bursts": 4}
    return Scenario().changed(values | {key.replace("__", "."): value for key, value in changes.items()})


class BenchRadio:
    """Its captures begin at another moment in each call, or with `jitter` in each burst.

    With `chain_deg`, its chains differ in gain, phase and delay, and its oscillator has another phase in each call.
    """

    def __init__(self, antennas=2, radar=2, users=1, seed=0, movers=(WALKER,), chain_deg=0, jitter=False):
        self.rng = np.random.default_rng(seed)
        self.antennas = antennas
        self.radar = radar
        self.users = users
        self.movers = movers
        self.jitter = jitter
        self.has_reflector = False
        self.fixed_start = None
        self.calls = []
        self.chain_deg = chain_deg
        self.tx_chains = self._chains(antennas)
        self.rx_chains = self._chains(radar + users)
        self.room = [(0.0, self._on_radar(0.05 * np.exp(2j * np.pi * self.rng.random((radar, antennas)))))]
        for range_m in (5, 8, 13, 21):
            self.room.append((2 * range_m, 0.004 * self._gauss() * self._echo(self.rng.uniform(-50, 50))))
        self.move_users()

    def move_users(self):
        shape = (self.users, self.antennas)
        self.to_users = [(path_m, np.pad(0.05 * self._gauss(*shape), ((self.radar, 0), (0, 0)))) for path_m in (7, 19)]

    def place_reflector(self, is_there):
        self.has_reflector = is_there

    def _chains(self, count):
        """Each one's gain, and its delay in seconds."""
        gains_db, turns, delays = self.rng.uniform(-1, 1, (3, count)) * bool(self.chain_deg)
        return 10 ** (gains_db / 20) * np.exp(1j * np.radians(self.chain_deg * turns)), 0.2 * delays / RATE_HZ

    def _gauss(self, *shape):
        return self.rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def _on_radar(self, gains):
        return np.pad(gains, ((0, self.users), (0, 0)))

    def _echo(self, angle_deg):
        step = -np.pi * np.sin(np.radians(angle_deg))
        return self._on_radar(np.exp(1j * step * np.add.outer(np.arange(self.radar), np.arange(self.antennas))))

    def __call__(self, bursts, period_s):
        assert bursts.dtype == np.complex64 and np.abs(bursts.view(np.float32)).max() <= 1
        self.calls.append((bursts, period_s))
        size = bursts.shape[2] + SPARE_SAMPLES
        offsets_hz = np.fft.fftfreq(size, 1 / RATE_HZ)

        def through(chains):
            gains, delays_s = chains
            return gains[:, None] * np.exp(-2j * np.pi * np.outer(delays_s, offsets_hz))

        def travelled(path_m):
            return np.exp(-2j * np.pi * (CARRIER_HZ + offsets_hz) * path_m / LIGHT_MPS)

        still = self.room + self.to_users + [(8.0, 0.03 * self._echo(15))] * self.has_reflector
        start = self.fixed_start or self.rng.uniform(50, 600)
        turn = np.exp(2j * np.pi * self.rng.random()) if self.chain_deg and not self.fixed_start else 1
        heard = []
        for index, burst in enumerate(bursts):
            time_s = (index - len(bursts) / 2) * period_s
            moving = [(2 * (r + v * time_s), 10 ** (level / 20) * self._echo(a)) for r, v, a, level in self.movers]
            radiated = np.fft.fft(burst, size) * through(self.tx_chains)
            spectrum = sum(gains @ radiated * travelled(path_m) for path_m, gains in still + moving)
            own_start = self.rng.uniform(50, 600) if self.jitter else start
            spectrum *= turn * through(self.rx_chains) * np.exp(-2j * np.pi * offsets_hz * own_start / RATE_HZ)
            heard.append(np.fft.ifft(spectrum) + 2e-4 * self._gauss(*spectrum.shape))
        return np.array(heard)


def places(result):
    return [(each.range_m, each.velocity_mps, each.angle_deg) for each in result.detections]


def finds(result, *movers, tolerance=(0.4, 0.03, 1.5)):
    """Whether its detections are these, and no others."""
    found = np.reshape(places(result), (-1, 3))
    return len(found) == len(movers) and all(
        (np.abs(found - each[:3]) < tolerance).all(axis=1).any() for each in movers
    )
