"""Link adaptation as a whole, against a solver and users that are written here. ACKs come late, as on a real link."""

import math
from collections import deque
from fractions import Fraction

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.link.mac.allocation import Allocator
from gr_slpisac.link.mac.channel_change import ChannelChange
from gr_slpisac.link.mac.combinations import TriedCombinations
from gr_slpisac.link.mac.outer_loop import OuterLoop
from gr_slpisac.link.mac.precoders import LINEAR
from gr_slpisac.link.mac.required_snr import required_snr_db
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, QPSK, Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig

BYTES = (np.outer([1, 2, 3, 4, 5, 4, 6, 8], [float(rate) for rate in CODE_RATES]) * 100).astype(int)
PLAN_FRAMES = 8
PLANS_IN_FLIGHT = 2


def place_of(mcs):
    return MODULATIONS.index(mcs.constellation), CODE_RATES.index(mcs.code_rate)


class Link:
    """Users on orthogonal channels. The solver reaches zero forcing's SNR, less `loss_db` if all of them have QAM."""

    def __init__(self, num_users, snr_db, target=0.03, loss_db=0.0):
        allowed = np.ones((num_users, *BYTES.shape), bool)
        self.allocator = Allocator(BYTES, allowed, True, target, LINEAR)
        self.snr_db, self.loss_db = snr_db, loss_db
        self.users = range(num_users)
        self.in_flight = deque()
        self.rng = np.random.default_rng(0)

    def run(self, plans):
        """The BLER, the bytes that arrive for each user and frame, and each plan's MCSs."""
        channel = np.tile(np.eye(4)[self.users] * math.sqrt(10 ** (self.snr_db / 10) / 4), (13, 1, 1))
        required_db = required_snr_db(BYTES)
        blocks, mcss = [], []
        for _ in range(plans):
            grants = self.allocator.choose(channel, np.full(len(self.users), 1e4), math.inf, PLAN_FRAMES)
            mcss.append([grant.mcs for grant in grants.values()])
            all_have_qam = all(mcs.constellation.qam_order for mcs in mcss[-1])
            outcomes = []
            for user, grant in grants.items():
                reached_db = grant.snr_db - grant.gap_db - self.loss_db * all_have_qam
                judged = self.allocator.learn_design(user, grant, reached_db)
                # A code's BLER falls from 1 to 0 within about a dB.
                slacks_db = reached_db - required_db[place_of(grant.mcs)] + 0.2 * self.rng.standard_normal(PLAN_FRAMES)
                outcomes += [(user, judged, bool(slack_db > 0)) for slack_db in slacks_db]
            blocks += [BYTES[place_of(grant.mcs)] * is_decoded for _, grant, is_decoded in outcomes]
            self.in_flight.append(outcomes)
            if len(self.in_flight) >= PLANS_IN_FLIGHT:
                for outcome in self.in_flight.popleft():
                    self.allocator.learn_outcome(*outcome)
        return np.mean(np.equal(blocks, 0)), sum(blocks) / (plans * PLAN_FRAMES * len(self.users)), mcss


@pytest.mark.parametrize("target", [0.03, 0.1])
def test_on_a_still_channel_the_bler_settles_at_its_target_between_two_mcss(target):
    # 64-QAM needs 18.7 dB at rate 3/4, which carries 450 bytes, and 20.0 dB at 5/6.
    link = Link(1, snr_db=19.4, target=target)
    link.run(40)
    bler, arrived_bytes, mcss = link.run(500)
    assert bler == pytest.approx(target, rel=0.2)
    assert np.mean([str(mcs) in ("64-QAM 3/4", "64-QAM 5/6") for (mcs,) in mcss]) > 0.9
    assert arrived_bytes > 450 * (1 - 1.5 * target)


def test_a_combination_that_fell_short_is_remembered_while_another_does_well():
    allocator = Link(2, snr_db=20).allocator

    def grant_beside(modulation):
        """User 0's, who has 16-QAM."""
        useful_bytes = np.array([BYTES, BYTES])
        return allocator.selector.grants(np.array([5, modulation]), np.full(2, 0.01), useful_bytes, np.zeros(2))[0]

    beside_qam_db, beside_qpsk_db = grant_beside(5).snr_db - 6, grant_beside(1).snr_db
    for modulation, reached_db in [(5, beside_qam_db)] * 40 + [(1, beside_qpsk_db)] * 40:
        allocator.learn_design(0, grant_beside(modulation), reached_db)
    expected_db = [grant_beside(modulation).snr_db for modulation in (5, 1)]
    assert expected_db == pytest.approx([beside_qam_db, beside_qpsk_db], abs=0.1)


def test_modulations_that_fell_short_together_are_seldom_sent_again():
    link = Link(2, snr_db=22, loss_db=9)
    link.run(20)
    bler, _, mcss = link.run(300)
    assert sum(all(mcs.constellation.qam_order for mcs in plan) for plan in mcss) <= 6
    assert bler < 0.04


@pytest.mark.parametrize(("new_snr_db", "is_tried_again"), [(22.1, False), (12, True)])
def test_what_fell_short_is_tried_again_as_soon_as_the_channel_changes(new_snr_db, is_tried_again):
    link = Link(2, snr_db=22, loss_db=9)
    link.run(20)
    link.snr_db, link.loss_db = new_snr_db, 0
    link.run(1)
    link.snr_db = 22
    *_, mcss = link.run(4)
    assert all(mcs.constellation.qam_order for mcs in mcss[-1]) == is_tried_again


@pytest.mark.parametrize(("is_still", "rate"), [(False, "5/6"), (True, "2/3")])
def test_on_a_still_channel_a_first_try_has_a_safer_code_rate(is_still, rate):
    # QPSK needs 5.3, 6.4 and 7.4 dB at the rates from 2/3 to 5/6.
    selector = Allocator(BYTES, np.ones((1, *BYTES.shape), bool), True, 0.03, LINEAR).selector
    selector.is_still[:] = is_still

    def grant():
        return selector.grants(np.array([1]), np.array([10**-0.8]), BYTES[None], np.zeros(1))[0]

    assert grant().mcs == Scheme(QPSK, Fraction(rate))
    selector.learn_combination(0, grant(), 8.0, 1)
    assert grant().mcs == Scheme(QPSK, Fraction(5, 6))


@pytest.mark.parametrize(("new_share", "owed_acks"), [(0.0, 16), (0.5, 8), (1.0, 0)])
def test_late_nacks_hold_the_offset_until_acks_have_paid_for_them_or_the_channel_is_new(new_share, owed_acks):
    loop = OuterLoop(1, 1 / 8)
    for _ in range(2):
        loop.update(0, 0.0, False)
    loop.forgive(np.array([new_share]))
    for _ in range(owed_acks + 1):
        loop.update(0, 1.5, True)
    assert loop.offsets_db[0] == 1.5 - 0.5 / 8


def test_a_slow_drift_adds_up_to_a_change_but_a_common_phase_is_none():
    change = ChannelChange(3)
    new_shares = []
    for step in range(20):
        turning, drifting, unknown = [np.exp(1j * step), 0], [math.cos(0.02 * step), math.sin(0.02 * step)], [0, 0]
        new_shares.append(change.follow(np.array([[turning, drifting, unknown]]), frames=1))
    # The distance is about the angle over the root of 2, and passes 0.17 at 0.26 radians.
    assert np.argwhere(new_shares).tolist() == [[13, 1]]
    assert change.is_still.tolist() == [True, False, False]


def test_the_combination_that_was_used_longest_ago_makes_room():
    tried = TriedCombinations(2)
    for key in [*range(64), 0]:
        tried.keep(key, 1, -key, frames=1)
    tried.keep(64, 0, -3, frames=1)
    assert tried.gaps_db([0, 1, 2, 64], np.arange(2), np.ones((4, 2))).tolist() == [[1, 0], [1, 1], [1, -2], [-3, 1]]


@pytest.mark.parametrize("num_symbols", [32, 256])
@pytest.mark.parametrize("rate", ["3/4", "1"])
def test_a_block_of_any_length_begins_to_fail_at_its_required_snr(num_symbols, rate):
    rng = np.random.default_rng(0)
    config = FrameConfig(2, 1, 64, num_symbols, 16, layout="link", link_version=2)
    mcs = Scheme(QPSK, Fraction(rate))
    modem = Modems(config, 0, ConvolutionalCode)[mcs]
    snr_db = required_snr_db(np.full(BYTES.shape, modem.block_bytes))[place_of(mcs)]
    block = rng.bytes(modem.block_bytes)
    points = modem.modulate(block)
    noise = (complex_noise(rng, points.shape, 10 ** (-snr_db / 10)) for _ in range(250))
    assert 0.015 < np.mean([modem.demodulate(points + each) != block for each in noise]) < 0.11
