"""Side walls and walkers who cross, against geometry that is worked out here."""

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(3, 1, 16, 1, 4, sample_rate_hz=20e6, carrier_hz=5.8e9, num_rx_antennas=2)
WAVELENGTH_M = 299_792_458 / 5.8e9


def carrier_heard(room, time_s, antenna):
    """(rx antennas,): the echoes of a steady carrier from one antenna, at one instant."""
    frames = np.zeros((3, 1, CONFIG.frame_length), complex)
    frames[antenna] = 1
    start = round(time_s * 20e6)
    return sum(echo[:, start + 10 - arrival] for arrival, echo in room.echoes(frames, np.array([start])))


def expected(place_m, walls_m, wall_gain, antenna):
    ways = [(place_m, 1), *((place_m.conjugate() + 2j * wall_m, wall_gain) for wall_m in walls_m)]
    total = 0
    for out, out_gain in ways:
        for back, back_gain in ways:
            size = out_gain * back_gain * WAVELENGTH_M / (4 * np.pi) ** 1.5 / abs(out) / abs(back)
            across = antenna * out.imag / abs(out) + np.arange(2) * back.imag / abs(back)
            total = total + size * np.exp(-2j * np.pi * (abs(out) + abs(back)) / WAVELENGTH_M - 1j * np.pi * across)
    return total


@pytest.mark.parametrize("walls_m", [(), (3,), (-2, 4)], ids=str)
@pytest.mark.parametrize("velocity_mps", [1.2, -0.6 + 0.9j, -1j])
def test_a_point_is_heard_by_every_way_there_and_back(walls_m, velocity_mps):
    target = Target(6, velocity_mps.real, 10, across_mps=velocity_mps.imag)
    room = EchoSimulator(CONFIG, (target,), Scene(walls_m=walls_m, wall_loss_db=6))
    for time_s in (0, 0.8):
        place_m = (6 + velocity_mps * time_s) * np.exp(1j * np.radians(10))
        truth = expected(place_m, walls_m, 10 ** (-6 / 20), antenna=2)
        np.testing.assert_allclose(carrier_heard(room, time_s, 2), truth, rtol=2e-3)
        # The real-time emulator builds the same from these parts.
        parts = [
            (room.point_echo(target, time_s, way), room.phasors(target, np.array([time_s]), way)) for way in room.ways
        ]
        np.testing.assert_allclose(sum(tx[2] * rx * turn for (_, tx, rx), turn in parts), truth, rtol=2e-3)


def test_a_walker_who_crosses_turns_back_where_it_was_told():
    walker = Target(4, 0, 0, walk_m=3, across_mps=1.5)
    range_m, angle_deg = EchoSimulator(CONFIG, (walker,), Scene()).places(walker, np.array([0, 2, 4.0]))
    np.testing.assert_allclose([range_m, angle_deg], [[4, 5, 4], [0, 36.87, 0]], atol=0.01)


def test_a_target_beyond_a_wall_has_no_reflection_in_it():
    rooms = [EchoSimulator(CONFIG, (Target(8, 1, 40),), Scene(walls_m=walls_m)) for walls_m in ((), (3,))]
    np.testing.assert_array_equal(*(carrier_heard(room, 0.1, 0) for room in rooms))


@pytest.mark.parametrize("walls_m", [(0,), (2, 3), (-1, 2, 3), ("left",)], ids=str)
def test_walls_that_make_no_room_are_refused(walls_m):
    with pytest.raises(InputError, match="walls_m"):
        Scene(walls_m=walls_m)
