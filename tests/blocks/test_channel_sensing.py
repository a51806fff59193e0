"""The Channel Sensing block, on estimates at any times."""

import warnings

import numpy as np
import pytest

from card_support import bursts_s, room
from flowgraph_support import collect
from gr_slpisac.blocks import ChannelSensing
from gr_slpisac.blocks.core.messages import to_pdu
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS, FrameConfig
from support import wait_for

CONFIG = FrameConfig(2, 1, 64, 4, 16, sample_rate_hz=20e6, layout="link", guard_carriers=(4, 3), dc_null=True)
TONES = CONFIG.carrier_indices[CONFIG.active]
EVEN_S = 2e-3 * np.arange(128)


def spectrogram(times_s, num_columns, doppler_hz=40, noise=0.01):
    """Each column's period, the Doppler shift of its peak, and that peak's height over its lowest level."""
    channel = room(times_s, doppler_hz, TONES, (1, 2), noise=noise)[:, :, 0]
    channel[:, :, 1] *= 1j ** np.random.default_rng(1).integers(4, size=(len(times_s), 1))
    flowgraph = gr.top_block()
    block = ChannelSensing(CONFIG, 64)
    collector = collect(flowgraph, block, "spectrum")
    flowgraph.start()
    try:
        for time_s, estimate in zip(times_s, channel, strict=True):
            block.to_basic_block()._post(pmt.intern("channel"), to_pdu({"time_s": float(time_s)}, estimate))
        wait_for(lambda: len(collector.messages) >= num_columns, "the columns")
    finally:
        flowgraph.stop()
        flowgraph.wait()
    found = []
    for axis, column in map(pmt.to_python, collector.messages):
        velocity_mps = axis["first_velocity_mps"] + axis["velocity_bin_mps"] * column.argmax()
        found.append((axis["column_period_s"], -velocity_mps * CONFIG.carrier_hz / SPEED_OF_LIGHT_MPS, np.ptp(column)))
    return np.transpose(found)


@pytest.mark.parametrize(
    "times_s",
    [EVEN_S, bursts_s(4, 128), np.repeat(EVEN_S[::2], 2), EVEN_S[np.r_[:70, 71, 70, 72:128]]],
    ids=["even", "bursts", "twice each", "one late"],
)
def test_a_column_comes_for_each_quarter_of_a_map(times_s):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        periods_s, dopplers_hz, _ = spectrogram(times_s, 5)
    np.testing.assert_allclose(periods_s, [0.032] * 5, rtol=0.06)
    np.testing.assert_allclose(dopplers_hz, 40, atol=4)


def test_random_times_keep_one_axis():
    periods_s, dopplers_hz, _ = spectrogram(np.cumsum(np.random.default_rng(0).exponential(2e-3, 400)), 14)
    assert len(set(periods_s)) == 1
    np.testing.assert_allclose(dopplers_hz, 40, atol=6)


def test_a_pause_takes_its_true_time():
    # The last estimate is 32 + 4 periods after the first column's.
    _, dopplers_hz, heights_db = spectrogram(EVEN_S + 1.024 * (np.arange(128) >= 80), 37)
    assert (heights_db > 0).tolist() == [True] * 2 + [False] * 32 + [True] * 3
    # The first map after the pause has 16 estimates, which resolve 31 Hz.
    assert (np.abs(dopplers_hz[heights_db > 0] - 40) < [4, 4, 16, 4, 4]).all()


def test_a_clock_that_starts_again_starts_a_new_map():
    _, dopplers_hz, _ = spectrogram(np.tile(EVEN_S[:80], 2), 4)
    np.testing.assert_allclose(dopplers_hz, [40] * 4, atol=4)


def test_what_bursts_leave_open_is_said_once():
    with pytest.warns(UserWarning, match="125 Hz apart look alike") as said:
        spectrogram(bursts_s(4, 128), 5, noise=0.3)
    assert len(said) == 1
