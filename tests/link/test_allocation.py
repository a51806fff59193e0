"""The three parts that share out a frame, each on its own, on channels whose SNRs can be worked out by hand."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

from gr_slpisac.link import LinkSettings
from gr_slpisac.link.mac.allocation import Allocator
from gr_slpisac.link.mac.mcs_selection import NOT_SERVED, Grant, McsSelector, required_snr_db
from gr_slpisac.link.mac.mcs_table import allowed_mcs
from gr_slpisac.link.mac.outer_loop import OuterLoop
from gr_slpisac.link.mac.precoders import peak_limited
from gr_slpisac.link.mac.scheduler import PowerCosts, Scheduler
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, QPSK, Scheme
from gr_slpisac.waveform.zero_forcing import zero_forcing_power

BITS = np.array([1, 2, 3, 4, 5, 4, 6, 8])
BYTES = np.outer(BITS, [float(rate) for rate in CODE_RATES]) * 60
BPSK_INDEX, QPSK_INDEX, QAM16_INDEX = 0, 1, 5


def db(ratio):
    return 10 * math.log10(ratio)


def only(*modulations, users=1):
    """(users, modulations, code rates) bytes, where only these modulations may be used."""
    useful = np.zeros((users, *BYTES.shape))
    useful[:, modulations] = BYTES[list(modulations)]
    return useful


def flat_channel(snrs_db, angle_deg=90):
    """Two users of four antennas, with these SNRs when alone, and this angle between their channels."""
    angle = math.radians(angle_deg)
    rows = np.array([[1, 0, 0, 0], [math.cos(angle), 1j * math.sin(angle), 0, 0]])
    amplitudes = np.sqrt(10 ** (np.array(snrs_db) / 10) / 4)
    return np.tile(rows * amplitudes[:, None], (26, 1, 1))


def test_zero_forcing_spends_the_power_of_the_pseudo_inverses_columns():
    channel = np.random.default_rng(0).standard_normal((5, 3, 4, 2)) @ [1, 1j]
    expected = np.sum(np.abs(np.linalg.pinv(channel)) ** 2, axis=1)
    np.testing.assert_allclose(zero_forcing_power(channel @ channel.conj().swapaxes(1, 2), 0), expected)
    np.testing.assert_allclose(zero_forcing_power(np.ones((2, 2)), 1e-4), 5000, rtol=1e-3)


# The outer loop.


@pytest.mark.parametrize("model_error_db", [0.0, 6.0])
@pytest.mark.parametrize("target", [0.03, 0.1])
def test_the_outer_loop_comes_to_rest_at_its_bler_target(target, model_error_db):
    rng = np.random.default_rng(0)
    loop = OuterLoop(2, target)
    failures, offsets_db = [], []
    for fade_db in rng.standard_normal(8000):
        slack_db = loop.offsets_db[1]
        is_decoded = slack_db + fade_db > model_error_db
        loop.update(1, slack_db, is_decoded)
        failures.append(not is_decoded)
        offsets_db.append(slack_db)
    assert np.mean(failures[500:]) == pytest.approx(target / (1 + target), rel=0.03)
    assert np.mean(offsets_db[500:]) == pytest.approx(model_error_db + norm.isf(target), abs=0.4)
    assert loop.offsets_db[0] == 1.5


@pytest.mark.parametrize(
    ("slack_db", "is_decoded", "step_db"),
    [(1.5, False, 0.5), (1.3, False, 0.5), (1.2, False, 0), (0, True, -0.05), (4.4, True, -0.05), (4.6, True, 0)],
)
def test_outdated_nacks_and_easy_acks_teach_nothing(slack_db, is_decoded, step_db):
    loop = OuterLoop(1, 0.1)
    loop.update(0, slack_db, is_decoded)
    assert loop.offsets_db[0] == pytest.approx(1.5 + step_db)


@pytest.mark.parametrize(("needs_bytes", "wants_more"), [(1000, True), (20, False)])
def test_a_grant_says_whether_a_higher_mcs_would_carry_more(needs_bytes, wants_more):
    useful_bytes = np.minimum(BYTES, needs_bytes)[None]
    grants = McsSelector(1, True).grants(np.array([QPSK_INDEX]), np.array([1e-3]), useful_bytes, np.zeros(1))
    assert grants[0].wants_more == wants_more


def test_easy_acks_lower_the_offset_to_zero_for_a_user_who_could_fill_a_higher_mcs():
    loop = OuterLoop(1, 0.1)
    for _ in range(100):
        loop.update(0, 10, True, wants_more=True)
    assert loop.offsets_db[0] == pytest.approx(0, abs=0.051)


@pytest.mark.parametrize(("is_decoded", "limit_db"), [(False, 15), (True, -2)])
def test_the_offset_does_not_wind_up(is_decoded, limit_db):
    loop = OuterLoop(1, 0.1)
    for _ in range(100):
        loop.update(0, loop.offsets_db[0], is_decoded)
    assert loop.offsets_db[0] == limit_db


def test_only_the_raised_offset_of_a_user_who_is_left_out_falls():
    loop = OuterLoop(3, 0.1)
    loop.offsets_db[:] = [5, 5, 1]
    loop.relax([1, 2], frames=8)
    assert loop.offsets_db == pytest.approx([5, 4.6, 1])


# The choice of MCS.


def test_the_required_snrs_follow_the_textbook_error_rates():
    snrs = 10 ** (required_snr_db() / 10)
    tolerated = [0.13, 0.05, 0.024, 0.013, 0.006, 1.5e-5]
    np.testing.assert_allclose(norm.sf(np.sqrt(2 * snrs[BPSK_INDEX])), tolerated)
    np.testing.assert_allclose(norm.sf(np.sqrt(snrs[QPSK_INDEX])), tolerated)
    np.testing.assert_allclose(0.75 * norm.sf(np.sqrt(snrs[QAM16_INDEX] / 5)), tolerated)


def qpsk_grant(selector, zero_forcing_snr_db, offset_db=0.0):
    costs = np.array([10 ** (-zero_forcing_snr_db / 10)])
    return selector.grants(np.array([QPSK_INDEX]), costs, only(QPSK_INDEX), np.array([offset_db]))[0]


@pytest.mark.parametrize(("offset_db", "rate", "tolerated"), [(0, "3/4", 0.013), (1, "2/3", 0.024), (2, "1/2", 0.05)])
def test_the_code_rate_is_the_highest_that_leaves_the_offset(offset_db, rate, tolerated):
    # QPSK needs 4.3, 5.9, 7.0 and 8.0 dB at the rates from 1/2 to 5/6, and constant modulus is taken to cost 3 dB.
    grant = qpsk_grant(McsSelector(1, adapts=True), 10.5, offset_db)
    assert grant.mcs == Scheme(QPSK, Fraction(rate))
    assert grant.snr_db == pytest.approx(7.5)
    assert grant.slack_db == pytest.approx(7.5 - db(norm.isf(tolerated) ** 2))


def test_users_share_the_power_so_that_their_margins_are_equal():
    # For the same margin, QPSK needs twice the SNR of BPSK, and 16-QAM ten times.
    modulations = np.array([QPSK_INDEX, NOT_SERVED, QAM16_INDEX])
    costs = np.array([0.004, 0, 0.001])
    grants = McsSelector(3, adapts=True).grants(modulations, costs, only(*range(8), users=3), np.zeros(3))
    qpsk_snr = 1 / (0.004 + 5 * 0.001)
    assert {user: grant.snr_db for user, grant in grants.items()} == pytest.approx(
        {0: db(qpsk_snr) - 3, 2: db(5 * qpsk_snr) - 8}
    )


@pytest.mark.parametrize(
    ("spare_antennas", "expected"), [(3, ["16-QAM"] * 2), (2.5, ["16-QAM", "4-PSK"]), (1, ["4-PSK"] * 2)]
)
def test_qam_is_chosen_only_where_antennas_are_spare(spare_antennas, expected):
    useful = only(QPSK_INDEX, QAM16_INDEX, users=2)
    start = np.array([QPSK_INDEX] * 2)
    choice = McsSelector(2, adapts=True).search(start, np.full(2, 1e-4), useful, np.zeros(2), spare_antennas)
    assert sorted(str(MODULATIONS[each]) for each in choice.modulations) == expected
    assert choice.utility == pytest.approx(60 * BITS[choice.modulations].sum(), rel=1e-3)


@pytest.mark.parametrize(("spare_antennas", "expected"), [(2, "16-QAM"), (1, "4-PSK")])
def test_under_a_limit_on_the_peak_a_qam_user_takes_one_antenna(spare_antennas, expected):
    selector = McsSelector(2, True, peak_limited(5.0))
    useful = only(QPSK_INDEX, QAM16_INDEX, users=2)
    choice = selector.search(np.array([QPSK_INDEX] * 2), np.full(2, 1e-4), useful, np.zeros(2), spare_antennas)
    assert [str(MODULATIONS[each]) for each in choice.modulations] == [expected] * 2


@pytest.mark.parametrize(
    ("has_constant_modulus", "fec", "rates"),
    [(True, True, []), (False, True, ["3/4", "5/6", "1"]), (False, False, ["1"])],
)
def test_256_qam_is_for_high_code_rates_and_not_for_a_constant_modulus(has_constant_modulus, fec, rates):
    allowed = allowed_mcs(LinkSettings(fec=fec, adapt_rate=True), [QPSK], BYTES, has_constant_modulus)
    assert [str(rate) for rate, is_allowed in zip(CODE_RATES, allowed[0, -1], strict=True) if is_allowed] == rates


def test_a_user_who_fades_is_not_held_at_a_code_rate_that_it_may_not_use():
    useful = only(QPSK_INDEX)
    useful[..., :3] = 0
    # 5 dB would do for rate 1/2.
    grant = McsSelector(1, adapts=True).grants(np.array([QPSK_INDEX]), np.array([10**-0.8]), useful, np.zeros(1))[0]
    assert grant.mcs.code_rate == Fraction(3, 4) and grant.slack_db < 0


def test_a_user_with_little_to_send_gets_the_safest_mcs():
    allocator = Allocator(BYTES.astype(int), np.ones((2, *BYTES.shape), bool), True, 0.03)
    grants = allocator.choose(flat_channel([40, 40]), np.array([20, 0]), 3)
    # A block of BPSK holds 15 bytes at rate 1/4 and 30 at rate 1/2, of which 6 are its own.
    assert {user: grant.mcs.constellation.order for user, grant in grants.items()} in ({0: 2}, {0: 4})
    assert BYTES[MODULATIONS.index(grants[0].mcs.constellation), CODE_RATES.index(grants[0].mcs.code_rate)] == 30


@pytest.mark.parametrize(
    ("surprise_db", "frames", "learnt_db"),
    [(2, 1, 0.5), (2, 2, 0.875), (-2, 1, -1), (-2, 3, -1.75), (30, 1, 2.5), (-math.inf, 1, -10), (math.nan, 1, -10)],
)
def test_the_gap_follows_the_solver_and_a_shortfall_faster(surprise_db, frames, learnt_db):
    selector = McsSelector(1, adapts=True)
    selector.learn_gap(0, qpsk_grant(selector, 23), 20 + surprise_db, frames)
    assert qpsk_grant(selector, 23).snr_db == pytest.approx(20 + learnt_db)
    selector.forget_gaps(150)
    assert qpsk_grant(selector, 23).snr_db == pytest.approx(20 + 0.75 * learnt_db)


def test_a_large_shortfall_of_the_solver_is_kept_from_the_outer_loop():
    grant = Grant(Scheme(QPSK, Fraction(1, 2)), snr_db=10, slack_db=2)
    assert McsSelector(1, adapts=True).learn_gap(0, grant, 7, 1) == grant
    assert McsSelector(1, adapts=True).learn_gap(0, grant, 4, 1) == Grant(grant.mcs, snr_db=4, slack_db=-4)


# Who is served.


def test_nulling_another_user_costs_one_over_the_squared_sine_of_their_angle():
    costs = PowerCosts(flat_channel([20, 10], angle_deg=30))
    assert costs.of(np.array([True, True])) == pytest.approx([4 / 100, 4 / 10], rel=0.01)
    assert costs.of(np.array([False, True])) == pytest.approx([0, 1 / 10], rel=0.01)


def test_one_faded_subcarrier_counts_for_four_at_most():
    channel = flat_channel([20, 20])
    channel[0] *= 1e-3
    assert PowerCosts(channel).of(np.array([True, False]))[0] == pytest.approx((12 + 4) / 13 / 100, rel=0.01)


def served_in_turn(channels, adapts=True, frames=1):
    scheduler = Scheduler(2, McsSelector(2, adapts), adapts)
    useful = only(BPSK_INDEX, QPSK_INDEX, users=2)
    return [sorted(scheduler.schedule(channel, useful, np.zeros(2), 3, frames)) for channel in channels]


def test_users_who_can_be_separated_are_served_together():
    assert served_in_turn([flat_channel([25, 25])] * 5) == [[0, 1]] * 5


def test_users_with_one_channel_take_turns_that_give_them_equal_bytes():
    # At 9 - 3 dB the second gets QPSK at rate 2/3, and the first needs no code. So their turns are as 3 to 2.
    turns = served_in_turn([flat_channel([20, 9], angle_deg=0)] * 100)
    assert turns.count([0]) + turns.count([1]) == 100
    assert turns.count([1]) == pytest.approx(60, abs=2)


def test_a_user_who_could_not_decode_is_left_out_unless_the_link_does_not_adapt():
    assert served_in_turn([flat_channel([25, -5])]) == [[0]]
    assert served_in_turn([flat_channel([25, -5])], adapts=False) == [[0, 1]]


def test_long_plans_hold_their_users_for_24_frames_unless_one_fades():
    faded, clear = flat_channel([25, -5]), flat_channel([25, 25])
    assert served_in_turn([faded, clear], frames=1) == [[0], [0, 1]]
    assert served_in_turn([faded, clear, clear, clear, faded], frames=8) == [[0], [0], [0], [0, 1], [0]]
