"""Channel estimates as a Wi-Fi card logs them. They are made here, and not by the product's simulator."""

import numpy as np

from gr_slpisac.sim.noise import complex_noise

ATHEROS_TONES = np.r_[-28:0, 1:29]
SPACING_HZ = 312_500


def bursts_s(together, count=64):
    """Packets 0.1 ms apart within a burst, and 2 ms apart on average."""
    return (2e-3 * together * np.arange(count // together)[:, None] + 1e-4 * np.arange(together)).ravel()


def room(times_s, doppler_hz=40, tones=ATHEROS_TONES, pairs=(1, 1), echo_db=-20, delay_s=200e-9, noise=0.01, seed=0):
    """(snapshots, tones, receive, transmit antennas): two static paths and a mover, under each packet's own clock."""
    rng = np.random.default_rng(seed)

    def path(delay_s):
        return np.exp(2j * np.pi * (rng.random(pairs) - SPACING_HZ * delay_s * tones[:, None, None]))

    mover = 10 ** (echo_db / 20) * np.multiply.outer(np.exp(2j * np.pi * doppler_hz * times_s), path(delay_s))
    channel = path(0) + 0.3 * path(430e-9) + mover + noise * complex_noise(rng, mover.shape)
    own_turns = rng.random((len(times_s), 1)) + 0.01 * rng.standard_normal((len(times_s), 1)) * tones
    return channel * np.exp(2j * np.pi * own_turns)[..., None, None]
