"""Least-squares cancellation, on frames and echoes that are made here and not by the simulator."""

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.radar import Cfar, RangeDopplerMap, range_doppler_power
from gr_slpisac.radar.maps.cancellation import cancel_strong_echoes
from gr_slpisac.waveform import FrameConfig

SIZES = {"num_antennas": 4, "num_rx_antennas": 1, "num_users": 2, "num_symbols": 64, "num_carriers": 64}
FULL = FrameConfig(**SIZES, cp_length=16)
GUARDED = FrameConfig(**SIZES, cp_length=16, guard_carriers=(6, 5), dc_null=True)
# Delay in range bins, receding speed in Doppler bins, angle in degrees, and amplitude over the noise's.
STATIC = [(2.3, 0, -25, 200), (5.6, 0, 5, 300)]
MOVERS = [(4.4, -6.3, 12, 100), (7.2, -9.6, -8, 50)]
WEAK = (5.1, 12.2, 0, 0.15)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def frame(config, echoes, seed):
    """Zero forcing to two users, through uncalibrated antennas: the sent spectra, the reference at 0, and the echo."""
    rng = np.random.default_rng(seed)
    channel = np.fft.fft(gaussian(rng, 3, 2, 4), 64, axis=0)
    data = 1j ** rng.integers(4, size=(64, 64, 2))
    sent = np.einsum("ntk,mnk->tmn", np.linalg.pinv(channel), data) * config.active
    sent /= np.sqrt(np.mean(np.abs(sent) ** 2))
    errors = np.exp(0.2 * gaussian(rng, 4))
    echo = gaussian(rng, 64, 64)
    for delay, receding, angle_deg, amplitude in echoes:
        toward = errors * np.exp(-1j * np.pi * np.arange(4) * np.sin(np.radians(angle_deg)))
        turns = np.add.outer(receding * np.arange(64) / 64, delay * np.fft.fftfreq(64))
        echo += amplitude * np.tensordot(toward, sent, 1) * np.exp(-2j * np.pi * turns)
    return sent, sent.sum(axis=0), echo


def shows(config, power, target):
    found = Cfar.for_frames(config, 1e-7, "os", "hann").detect(RangeDopplerMap.of_frame(config, power))
    places = [(each.range_m / config.range_bin_m, each.velocity_mps / config.velocity_bin_mps) for each in found]
    # A windowed peak is 1.5 bins wide to either side.
    return any(np.abs(np.subtract(place, target[:2])).max() < 1.5 for place in places)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("config", [FULL, GUARDED], ids=["full", "guarded"])
def test_a_weak_mover_shows_once_every_strong_shift_is_cancelled(config, seed):
    sent, reference, echo = frame(config, [*STATIC, *MOVERS, WEAK], seed)
    maps = {
        count: range_doppler_power(config, reference, echo, window="hann", cancel_dopplers=count, sent=sent)
        for count in (0, 2, 3)
    }
    assert [shows(config, power, WEAK) for power in maps.values()] == [False, False, True]
    assert all(shows(config, maps[3], target) for target in (STATIC[1], MOVERS[0]))


def test_shifts_are_found_between_bins_and_only_as_many_as_help():
    close = [(4.4, -6.3, 12, 100), (2.0, -6.9, -8, 50)]
    cancelled = cancel_strong_echoes(*frame(FULL, [*STATIC, *close], 0), most_dopplers=10)
    assert sorted(-64 * cancelled.shifts) == pytest.approx([-6.9, -6.3, 0], abs=0.002)
    # Each of 3 shifts takes one of the noise's 64 dimensions for each of 2 users.
    assert np.mean(np.abs(cancelled.residual) ** 2) == pytest.approx(1 - 6 / 64, rel=0.05)


@pytest.mark.parametrize("filter", ["matched", "reciprocal"])
@pytest.mark.parametrize("window", ["none", "hann"])
def test_a_cancelled_echo_keeps_its_cell_and_its_height(filter, window):
    sent, reference, _ = frame(FULL, [], 0)
    echo = reference * np.exp(-2j * np.pi * np.add.outer(-7 * np.arange(64) / 64, 5 * np.fft.fftfreq(64)))
    plain = range_doppler_power(FULL, reference, echo, "reciprocal", window)
    power = range_doppler_power(FULL, reference, echo, filter, window, cancel_dopplers=2, sent=sent)
    assert power.argmax() == plain.argmax()
    assert power.max() == pytest.approx(plain.max(), rel=1e-3)
    assert np.delete(power, 32 - 7, axis=0).max() < 1e-6 * power.max()


def test_a_silent_or_broken_frame_spoils_no_other():
    sent, reference, echo = frame(FULL, STATIC, 0)
    alone = range_doppler_power(FULL, reference, echo, cancel_dopplers=2, sent=sent)
    scales = np.array([1, 0, np.nan])[:, None, None]
    with np.errstate(invalid="ignore"):
        power = range_doppler_power(
            FULL, scales * reference, scales * echo, cancel_dopplers=2, sent=scales * sent[:, None]
        )
    np.testing.assert_allclose(power[0], alone, rtol=1e-6)
    assert not power[1].any() and np.isnan(power[2]).all()


def test_what_cannot_be_cancelled_is_refused():
    sent, reference, echo = frame(FULL, [], 0)
    range_doppler_power(FULL, reference, echo, cancel_dopplers=15, sent=sent)
    with pytest.raises(InputError, match=r"more than 64 OFDM symbols, 4 for each.*at most 15"):
        range_doppler_power(FULL, reference, echo, cancel_dopplers=16, sent=sent)
    for wrong in (None, sent[:3]):
        with pytest.raises(InputError, match=r"needs sent.*\(4, 64, 64\)"):
            range_doppler_power(FULL, reference, echo, cancel_dopplers=1, sent=wrong)
