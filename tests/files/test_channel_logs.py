"""Channel logs as cards and people save them."""

import numpy as np
import pytest
from matplotlib import image

from card_support import ATHEROS_TONES, bursts_s, room
from gr_slpisac.cli.main import main
from gr_slpisac.design import load_problem
from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import write_arrays
from gr_slpisac.files.channel_logs import read_channel_log
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig
from support import SHARED, needs_shared, problem_arrays, random_problem

TIMES_S = 2e-3 * np.arange(64)
TIME_US = 2000 * np.arange(64)
CHANNEL = room(TIMES_S, pairs=(1, 2))
CENTRED = np.arange(-32, 32)
CONFIG = FrameConfig(2, 1, 64, cp_length=16, guard_carriers=(4, 3), dc_null=True)


@pytest.fixture(params=["npz", "mat"])
def read(request, tmp_path):
    def read(axes=None, centred=False, **changes):
        variables = {"channel": CHANNEL, "time_us": TIME_US, **changes}
        path = tmp_path / f"h.{request.param}"
        write_arrays(path, {name: value for name, value in variables.items() if value is not None})
        return read_channel_log(str(path), axes, centred)

    return read


@pytest.mark.parametrize("guards", ["used", "zero", "NaN", "noise", "filler"])
@pytest.mark.parametrize("tones", [CENTRED, np.fft.ifftshift(CENTRED)], ids=["centred", "FFT order"])
def test_all_the_subcarriers_are_read_in_either_order(tones, guards, read):
    channel = room(TIMES_S, tones=tones)
    is_guard = ~np.isin(tones, ATHEROS_TONES)
    noise = 0.01 * complex_noise(np.random.default_rng(0), channel.shape)
    values = {"used": channel, "zero": 0, "NaN": np.nan, "noise": noise, "filler": 3 - 2j}[guards]
    log = read(channel=np.where(is_guard[:, None, None], values, channel))
    is_kept = ~is_guard | (guards in ("used", "noise"))
    np.testing.assert_array_equal(log.tones, tones[is_kept])
    np.testing.assert_array_equal(log.channel, np.where(is_guard[:, None, None], values, channel)[:, is_kept, 0])
    assert log.spacing_hz == 312_500 and "20 MHz is assumed" in log.notes[-1]


def test_where_nothing_tells_the_order_is_the_ffts_unless_it_is_stated(read):
    flat = np.ones((64, 64))
    assert read(channel=flat).tones[0] == 0
    assert read(channel=flat, centred=True).tones[0] == -32


@pytest.mark.parametrize(
    ("tones", "listed"),
    [
        (np.fft.ifftshift(ATHEROS_TONES), None),
        (ATHEROS_TONES, ATHEROS_TONES % 64),
        (ATHEROS_TONES, ATHEROS_TONES + 32),
        (CENTRED, np.arange(1, 65)),
        (np.fft.ifftshift(CENTRED), np.arange(64)),
    ],
)
def test_tones_may_be_numbered_as_bins(tones, listed, read):
    log = read(channel=room(TIMES_S, tones=tones), tones=listed, num_carriers=64, sample_rate_hz=20e6)
    np.testing.assert_array_equal(log.tones, tones)


@pytest.mark.parametrize(
    "variables",
    [
        {"sample_rate": 40e6},
        {"Fs": 40_000_000},
        {"SampleRateMHz": 40},
        {"sampling_rate_khz": 40e3},
        {"samp_rate": np.full(64, 40e6)},
        {"bandwidth": 40},
        {"subcarrier_spacing_khz": 625},
    ],
)
def test_a_rate_under_another_name_is_read_and_named(variables, read):
    log = read(**variables)
    assert log.spacing_hz == 625e3 and f"{next(iter(variables))!r} is read as" in log.notes[-1]


@pytest.mark.parametrize(
    "variables",
    [
        {"time_s": TIMES_S + 1000},
        {"timeMs": TIME_US / 1e3},
        {"timestamps_ns": TIME_US * 1000},
        {"period_ms": 2},
        {"time_s": TIMES_S, "time_ms": 1e3 * TIMES_S, "period_us": 1},
        {"timestamp_low": (TIME_US - 50_000).astype(np.uint32)},
    ],
)
def test_times_in_any_stated_unit_are_the_same_times(variables, read):
    np.testing.assert_allclose(read(time_us=None, **variables).times_s, TIMES_S, atol=1e-9)


def test_a_duration_is_not_taken_for_the_times(read):
    with pytest.warns(UserWarning, match="'time_s' is not read"):
        np.testing.assert_allclose(read(time_us=None, time_s=0.128, period_us=2000).times_s, TIMES_S)


def test_the_channel_and_its_tones_under_other_names(read):
    log = read(channel=None, CSI=CHANNEL, subcarrier_indices=ATHEROS_TONES * 2, nfft=128, fs=20e6)
    assert log.tones[0] == -56 and log.spacing_hz == 156_250 and len(log.notes) == 4


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"sampel_rate_hz": 40e6}, "'sampel_rate_hz'; did you mean 'sample_rate_hz'"),
        ({"sample_rate": 40}, "'sample_rate'; did you mean 'sample_rate_hz'"),
        ({"wifi_bandwidth_hz": 17.5e6}, "'wifi_bandwidth_hz'; did you mean 'sample_rate_hz'"),
        ({"fs": 40e6, "sample_rate": 20e6}, "disagree"),
        ({"num_cariers": 128}, "did you mean 'num_carriers'"),
        ({"time_us": None, "timestamps": TIMES_S}, "'timestamps'; did you mean 'time_us'"),
        ({"time_us": None, "period": 2}, "'period'; did you mean 'period_us'"),
        ({"time_us": np.tile(TIME_US[:32], 2)}, "starts again at snapshot 32"),
        ({"time_us": 0 * TIME_US}, "must rise"),
        ({"time_us": TIME_US[1:]}, "each of 64 snapshots"),
        ({"sample_rate_hz": 0}, "above 0"),
        ({"channel": CHANNEL[:, :50]}, "50 are no known card's.*--channel-axes"),
        ({"channel": CHANNEL * np.nan}, "all NaN"),
        ({"channel": np.ones((64, 64)), "tones": 2 * CENTRED, "sample_rate_hz": 40e6}, "has no num_carriers"),
        ({"tones": ATHEROS_TONES, "num_carriers": 64}, "has no sample_rate_hz"),
    ],
)
def test_what_is_in_doubt_is_refused_by_its_name(variables, message, read):
    with pytest.raises(InputError, match=message):
        read(**variables)


@pytest.mark.parametrize(
    "variables",
    [{"rate": np.arange(64)}, {"sample_rate": 20}, {"tonse": ATHEROS_TONES}, {"num_subcarriers": 56}],
)
def test_a_near_miss_that_contradicts_nothing_is_a_warning(variables, read):
    with pytest.warns(UserWarning, match=f"'{[*variables][-1]}' is not read"):
        assert read(**variables).spacing_hz == 312_500


@pytest.mark.filterwarnings("error")
def test_other_variables_are_free(read):
    free = {"carrier_hz": 2.4e9, "noise_power": 1, "spacing_wavelengths": 0.5, "rssi": TIME_US, "channel_number": 6}
    assert (
        len(read(**free, num_tones=56, num_antennas=2, snr=30, carrier=2437, state=1, center_frequency=2.4e9).notes)
        == 3
    )


def test_snapshots_are_sorted_and_lost_ones_left_out(read):
    order = np.random.default_rng(0).permutation(64)
    channel = CHANNEL.copy()
    channel[5] = np.nan
    channel[6, 3, 0, 1] = np.nan
    channel[7, :, 0, 0] = 0
    with pytest.warns(UserWarning) as said:
        log = read(channel=channel[order], time_us=TIME_US[order])
    assert "they are sorted" in str(said[0].message) and "3 of 64 snapshots" in str(said[1].message)
    np.testing.assert_array_equal(log.channel, np.delete(CHANNEL, [5, 6, 7], axis=0)[:, :, 0])
    np.testing.assert_allclose(log.times_s, np.delete(TIMES_S, [5, 6, 7]))


@pytest.mark.parametrize(
    "words", ["antennas users tones snapshots", "tx rx Subcarrier packets", "tx antennas rx antennas carriers [frames]"]
)
def test_every_reader_takes_the_manuals_words_for_axes(words, read, tmp_path):
    axes = tuple(words.split())
    np.testing.assert_array_equal(read(axes, channel=CHANNEL.T).channel, CHANNEL[:, :, 0])
    np.savez(tmp_path / "a.npz", channel=CHANNEL[:1])
    np.savez(tmp_path / "b.npz", channel=CHANNEL[:1].T)
    usual = MeasuredChannel(CONFIG, f"{tmp_path}/a.npz")
    np.testing.assert_allclose(MeasuredChannel(CONFIG, f"{tmp_path}/b.npz", axes).taps(0, 0), usual.taps(0, 0))
    arrays = problem_arrays(random_problem(frames=(1,)))
    channel = arrays["channel"].reshape(1, 32, 4, 6)
    np.savez(tmp_path / "p.npz", **arrays | {"channel": channel.T})
    np.testing.assert_array_equal(load_problem(tmp_path / "p.npz", channel_axes=axes).channel, channel)


def test_axes_that_an_array_lacks_need_no_name(read):
    assert read(["tones", "packets"], channel=CHANNEL[:, :, 0, 0].T).channel.shape == (64, 56, 1)
    with pytest.raises(InputError, match="did you mean 'tones'"):
        read(["snapshots", "tnoes", "users", "antennas"])


def test_a_replay_sorts_its_snapshots_and_names_tones_that_it_does_not_read(tmp_path):
    channel = np.multiply.outer([2, 1], np.ones((56, 1, 2)))
    np.savez(tmp_path / "h.npz", channel=channel, time_us=[1000, 0], subcarriers=ATHEROS_TONES)
    with pytest.warns(UserWarning) as said:
        measured = MeasuredChannel(CONFIG, f"{tmp_path}/h.npz")
    assert "'subcarriers' is not read" in str(said[0].message)
    np.testing.assert_allclose(measured.taps(0, 1.5e-3), 2 * measured.taps(0, 0.5e-3))


def test_sense_says_what_it_assumed_and_what_is_open_and_leaves_a_pause_grey(tmp_path, capsys):
    times_s = np.r_[bursts_s(4, 96), 1 + bursts_s(4, 96)]
    np.savez(tmp_path / "h.npz", channel=room(times_s, noise=0.3), time_us=1e6 * times_s)
    assert main(["sense", str(tmp_path / "h.npz"), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    for words in ("20 MHz is assumed", "1, of 0.82 s", "125 Hz apart look alike", "as well be -85 or +165"):
        assert words in printed
    assert float(printed.partition("Strongest")[2].split()[0]) == pytest.approx(40, abs=4)
    is_grey = np.isclose(image.imread(tmp_path / "sensing.png")[..., :3], 0.8, atol=0.01).all(axis=2)
    assert 0.2 < is_grey.mean() < 0.45


@needs_shared
def test_both_antennas_of_an_intel_5300_show_the_walker(run):
    strongest = run(f"sense {SHARED}/data/intel_walk.npz")["strongest"]
    assert strongest["doppler_hz"] == pytest.approx(-17, abs=2) and strongest["time_s"] == pytest.approx(1.3, abs=0.15)
    assert strongest["level_db"] > -24
