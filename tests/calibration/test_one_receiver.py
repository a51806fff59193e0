"""With one receive antenna, every channel has rank one, and only its shape tells the room from the reflector."""

import numpy as np
import pytest

from gr_slpisac.calibration.overlay import room_turn
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(2, 1, 128, 16, 32, num_rx_antennas=1, guard_carriers=(12, 11), dc_null=True)


def channel_of(rng, *paths):
    """Each is a delay in samples, and a level."""
    cycles = np.fft.fftfreq(128)[:, None, None]
    total = sum(level * np.exp(2j * np.pi * (rng.random((1, 2)) - delay * cycles)) for delay, level in paths)
    return total * CONFIG.active[:, None, None]


def noisy(rng, channel):
    return channel + 1e-4 * (rng.standard_normal((*channel.shape, 2)) @ [1, 1j]) * CONFIG.active[:, None, None]


@pytest.mark.parametrize("seed", range(3))
def test_a_turn_of_the_room_is_measured_beside_a_reflector(seed):
    rng = np.random.default_rng(seed)
    room = channel_of(rng, (0, 1), (2.7, 0.1), (4.1, 0.05))
    with_reflector = room * np.exp(1j * np.radians(0.8)) + channel_of(rng, (0.8, 0.3))
    turn = room_turn(CONFIG, noisy(rng, with_reflector), noisy(rng, room))
    assert np.angle(turn, deg=True) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_where_the_room_lies_under_the_reflector_it_has_not_turned(seed):
    rng = np.random.default_rng(seed)
    room = channel_of(rng, (0, 1))
    turn = room_turn(CONFIG, noisy(rng, room + channel_of(rng, (0.02, 0.3))), noisy(rng, room))
    assert abs(np.angle(turn, deg=True)) < 0.05
