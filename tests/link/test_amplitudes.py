"""The user's amplitude equaliser, and the softer design that counts on it."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal, SolverOptions, design_frames, received_symbols
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.link import ChannelReport, LinkSettings, Receiver, Terminal
from gr_slpisac.link.phy.amplitudes import equalised_snr_db
from gr_slpisac.link.phy.demodulator import Demodulator
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.gain import estimate_gain
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Constellation, FrameConfig
from gr_slpisac.waveform.constellation import draw_symbols
from peak_support import limited, link_problem

CONFIG = FrameConfig(2, 1, 64, 16, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
LINK = LinkSettings(fec=True, adapt_rate=True, retransmit=True, test_packet_bytes=100)
QAM_256 = Constellation(qam_order=256)
MCS = Scheme(QAM_256, Fraction(3, 4))
MODEM = Modems(CONFIG, 0, ConvolutionalCode)[MCS]
GOAL = DesignGoal(30, 1.0, look_angle_deg=0)
NOISE_POWER = 10**-2.9
# On a third of the subcarriers, amplitudes are drawn halfway to a beam's.
PULLED = np.where(np.arange(52) % 3 == 0, 0.5, 0.0)


class User:
    """It is sent blocks whose amplitudes are drawn toward 1.4 by a share on each subcarrier."""

    def __init__(self, scale=1.0):
        self._rng = np.random.default_rng(0)
        self._scale = scale
        self._block = b""
        self._demodulator = Demodulator(CONFIG, lambda block: block == self._block)

    def frame(self, pull, gain=1.0):
        self._block = self._rng.bytes(MODEM.block_bytes)
        points = MODEM.modulate(self._block)
        amplitudes = (1 - pull) * gain * np.abs(points) + pull * 1.4
        noise = complex_noise(self._rng, points.shape, NOISE_POWER)
        received = self._scale * (amplitudes * np.exp(1j * np.angle(points)) + noise)
        found_gain = estimate_gain(received, QAM_256, MCS)
        report = ChannelReport(0, 0, np.ones((64, 2)), NOISE_POWER * self._scale**2, 0.0)
        return ReceivedFrame(0, received / found_gain, 0, 0, 0, 0, report, scheme=MCS, gain=found_gain)

    def decodes(self, frame):
        return self._demodulator.block_of(frame, MODEM) == self._block

    def decodes_plainly(self, frame):
        return MODEM.demodulate(frame.symbols) == self._block

    def settle(self, pull):
        for _ in range(30):
            self.decodes(self.frame(pull))
        return self


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_with_no_block_to_learn_from_it_comes_to_decode_what_is_lost_without_it(scale):
    user = User(scale).settle(PULLED)
    for gain in np.tile([1, 1.15, 0.9], 4):
        frame = user.frame(PULLED, gain)
        assert user.decodes(frame) and not user.decodes_plainly(frame)


def test_the_code_bridges_subcarriers_whose_amplitudes_are_lost():
    lost = np.isin(np.arange(52), [20, 21, 22]) * 1.0
    user = User().settle(lost)
    outcomes = [(user.decodes(frame := user.frame(lost)), user.decodes_plainly(frame)) for _ in range(20)]
    equalised, plain = np.mean(outcomes, axis=0)
    assert equalised > 0.85 and plain < 0.3


def test_lines_that_no_longer_hold_cost_no_block():
    user = User().settle(PULLED)
    assert all(user.decodes(user.frame(0.0)) for _ in range(10))


@pytest.mark.parametrize("damage", [{"is_disturbed": True}, {"symbols": np.full((16, 52), np.nan + 0j)}])
def test_damaged_frames_teach_nothing(damage):
    user = User().settle(PULLED)
    with np.errstate(invalid="ignore"):
        for _ in range(10):
            user.decodes(dataclasses.replace(user.frame(PULLED[::-1] * 1.8, gain=3), **damage))
    assert user.decodes(user.frame(PULLED))


def test_the_effective_snr_is_the_snr_in_white_noise_and_counts_a_lost_subcarrier_as_erased():
    sent = draw_symbols(np.random.default_rng(0), (QAM_256,), (16, 52, 1))[..., 0]
    assert equalised_snr_db(10 * sent, sent, QAM_256) == pytest.approx(20, abs=1e-3)
    received = 1000 * sent
    received[:, 7] = 0
    # All others are sure, so exp(-SNR d^2 / 0.6) is that subcarrier's share, with d^2 = 1 / 170.
    assert equalised_snr_db(received, sent, QAM_256) == pytest.approx(10 * math.log10(102 * math.log(52)), abs=0.01)


def near_the_look(snr_db):
    """(carriers, antennas) for a noise power of 1: twice in the band, it is nearly that of a look at 0 degrees."""
    aside = 0.7 * (1 - 0.9 * np.exp(-4j * np.pi * (np.arange(64) - 11) / 64))
    return 10 ** (snr_db / 20) * (1.3 * np.ones(2) + aside[:, None] * [1, -1]) / math.sqrt(2)


def test_softer_rows_give_more_gain_where_the_channel_is_sound_and_hold_the_outer_points():
    problem = link_problem(0, 2, 1, qam_order=256, target_angle_deg=0)
    channel = math.sqrt(52 / problem.tx_power_w) * near_the_look(28)[:, None]
    problem = problem.replace(channel=channel, noise_power_w=1)
    # Here the channel is furthest from the look's.
    sound = [26, 59]
    gains = {}
    for softening in (1, 100):
        designs = design_frames(problem, LinkOptions(**vars(limited()), softening=softening))
        assert designs.reports[0].status == "met"
        gains[softening] = received_symbols(problem, designs.samples)[0, :, :, 0] / problem.symbols[..., 0]
    assert np.median(gains[100][:, sound].real) > 1.05 * np.median(gains[1][:, sound].real)
    is_outer = np.abs(problem.symbols[..., 0].real) > 14 * QAM_256.unit_distance
    over_others = gains[1][:, sound].real / np.median(gains[1][:, sound].real)
    assert over_others[is_outer[:, sound]].max() < 1.1


def softenings(snr_db=28, link=LINK, goals=(GOAL,), direction=(1, 0.8), **options):
    """Of plans with these goals in turn, for a user whose channel has this direction: by default near the look's."""
    frames = LinkFrames(CONFIG, link, limited(**options), ConvolutionalCode)
    channel = np.tile(direction, (64, 1)) / np.linalg.norm(direction) * 10 ** (snr_db / 20) * math.sqrt(52 / 64) + 0j
    frames.station.hear([ChannelReport(0, frame, channel, 1.0, 1e-3) for frame in range(4)], 4)
    found = []
    for frame, goal in enumerate(goals, 4):
        planned = frames.plan(goal, frame)
        assert planned.plan.served[0]
        found.append(getattr(planned.options, "softening", None))
    return found


def test_rows_are_softest_where_256_qam_needs_its_code():
    by_snr = [softenings(snr_db)[0] for snr_db in (20, 25, 28, 38, 60)]
    assert by_snr[0] is None
    assert by_snr[1:] == pytest.approx([27.5, 55, 5.5, 1], rel=0.05)


@pytest.mark.parametrize(
    "change",
    [
        {"link": dataclasses.replace(LINK, fec=False)},
        {"link": dataclasses.replace(LINK, adapt_rate=False)},
        {"direction": (1, -1), "snr_db": 30},
        {"objective": "margin"},
        {"envelope": "constant-modulus"},
        {"method": "zero-forcing"},
        {"goals": [dataclasses.replace(GOAL, zone_m=20)]},
    ],
)
def test_rows_stay_as_they_are_where_softer_ones_would_not_help(change):
    assert softenings(**change) == [None]


def test_a_new_look_must_stand_for_a_while_before_the_rows_are_softened():
    turned = dataclasses.replace(GOAL, look_angle_deg=1)
    is_softened = [each is not None for each in softenings(goals=[GOAL] + [turned] * 33)]
    assert is_softened == [True] + [False] * 31 + [True] * 2


def goodput_bits(options: SolverOptions):
    """For each subcarrier and symbol, once the link has settled. Reports arrive at once."""
    rng = np.random.default_rng(0)
    frames = LinkFrames(CONFIG, LINK, options, ConvolutionalCode)
    receiver = Receiver(CONFIG, 0)
    terminal = Terminal(CONFIG, 0, LINK, ConvolutionalCode)
    taps = np.fft.ifft(near_the_look(28), axis=0)[:3] * math.sqrt(52 / 128) / CONFIG.dac_amplitude
    reports = []
    delivered_bytes = []
    for frame in range(400):
        frames.station.hear(reports, frame)
        sent = np.pad(frames.next_streams(GOAL, frame)[:, 0], ((0, 0), (300, 600)))
        heard = sum(np.convolve(own, own_taps) for own, own_taps in zip(sent, taps.T, strict=True))
        found = receiver.push((heard + complex_noise(rng, heard.shape)).astype(np.complex64))
        reports = [terminal.receive(each)[1] for each in found]
        delivered_bytes.append(terminal.bytes_delivered)
    return 8 * (delivered_bytes[-1] - delivered_bytes[-101]) / 100 / CONFIG.symbols_per_frame


@pytest.mark.slow
def test_a_user_whose_channel_passes_near_the_look_gets_most_of_zero_forcings_data():
    assert goodput_bits(limited()) > 0.8 * goodput_bits(limited(method="zero-forcing"))
