"""The data link in flowgraphs."""

import json
from collections import deque

import numpy as np
import pytest

from flowgraph_support import collect
from gr_slpisac.blocks import run_flowgraph, running
from gr_slpisac.blocks.core.messages import to_pdu
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.cli.output import warn_of_poor_delivery
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.link import FeedbackClient, FeedbackServer
from gr_slpisac.scenario import IMPAIRED_LINK, load_scenario
from support import RELEASED, SCENARIOS, SHARED, TIMEOUT_S, needs_shared, slpisac, slpisac_json, wait_for

REPORT_AGE_FRAMES = 6


@pytest.fixture
def in_lockstep(monkeypatch):
    """Gives a scenario's summary from a loopback in which each report has the same age, whatever the threads do."""

    def run(scenario):
        with private_link(scenario) as private:
            loopback = Loopback(private)
            transmitter = loopback.precoder
            receivers = [user.receiver for user in loopback.users]
            mailboxes = [deque() for _ in receivers]
            frame_length = scenario.frame.frame_length
            free_run = transmitter.run

            def reported_samples():
                return (transmitter.frames_done - REPORT_AGE_FRAMES) * frame_length

            def send(client, report):
                mailboxes[report.user].append((receivers[report.user].latest.start, report))

            def poll(server):
                reports = []
                for mailbox in mailboxes:
                    while mailbox and mailbox[0][0] < reported_samples():
                        reports.append(mailbox.popleft()[1])
                return reports

            def run_once_users_have_heard(inputs, outputs):
                # A frame is reported on once it has ended, and the detector has looked past it.
                needed = reported_samples() + 2 * frame_length
                wait_for(lambda: all(each.samples_taken >= needed for each in receivers), "the users")
                return free_run(inputs, outputs)

            monkeypatch.setattr(FeedbackClient, "send", send)
            monkeypatch.setattr(FeedbackServer, "poll", poll)
            monkeypatch.setattr(transmitter, "run", run_once_users_have_heard)
            run_flowgraph(loopback, TIMEOUT_S)
        return loopback.summary()

    return run


@pytest.mark.slow
def test_the_impaired_link_delivers_99_percent():
    result = slpisac_json("loopback", RELEASED / "impaired.toml")
    assert result["packets_sent"] >= 1000 and result["packets_corrupt"] == 0
    assert 0.99 * result["packets_sent"] <= result["packets_delivered"] <= result["packets_sent"]
    assert [user["frames"] for user in result["users"]] == [result["frames"]] * 4
    np.testing.assert_allclose(
        [user["frequency_offset_hz"] for user in result["users"]], [48e3, -48e3, 30e3, -12e3], atol=100
    )
    np.testing.assert_allclose([user["clock_offset_ppm"] for user in result["users"]], [20, -20, 20, -20], atol=3)
    assert [round(each["range_m"]) for each in result["detections"]] == [59, 195]


def test_the_shipped_impaired_link_delivers_and_says_so(in_lockstep):
    result = in_lockstep(load_scenario(SCENARIOS / "impaired.toml", {"frames": 80}))
    warn_of_poor_delivery(result)
    assert result["packets_delivered"] > 0.9 * result["packets_sent"] > 100 and result["packets_corrupt"] == 0
    for link, user in zip(result["links"], result["users"], strict=True):
        # The last reports come after the base station's end.
        assert 0.5 < link["delivery"] <= 1 and 0 <= user["blocks_decoded"] - link["blocks_decoded"] < 20
    assert result["link_troubles"] == []


@needs_shared
@pytest.mark.parametrize("folder", [RELEASED, SCENARIOS], ids=["version 1", "version 2"])
def test_the_link_runs_over_a_measured_channel(folder, in_lockstep):
    changes = {"fading.file": str(SHARED / "data" / "atheros_3x2.npz"), "frames": 150}
    result = in_lockstep(load_scenario(folder / "measured.toml", changes))
    assert result["packets_delivered"] > 0.5 * result["packets_sent"] > 50 and result["packets_corrupt"] == 0


@pytest.mark.parametrize("fec", [False, True])
def test_packets_given_before_any_feedback_reach_their_own_user(fec):
    small = {
        "frames": 10**9,
        "frame.num_users": 2,
        "link.fec": fec,
        "link.automatic_snr": True,
        "goal.snr_target_db": 20,
    }
    payloads = [np.random.default_rng(size).bytes(size) for size in (1, 1500, 0, 77)]
    with private_link(IMPAIRED_LINK.changed(small)) as scenario:
        loopback = Loopback(scenario.changed({"link.test_packet_bytes": 0}))
        heard = [collect(loopback, user.receiver, "packets") for user in loopback.users]
        for payload in payloads:
            loopback.precoder._post(pmt.intern("packets1"), to_pdu({}, payload))
        with running(loopback, TIMEOUT_S):
            wait_for(lambda: len(heard[1].messages) == len(payloads), "the packets")
    assert [(fields["sequence"], bytes(payload)) for fields, payload in heard[1].values] == list(enumerate(payloads))
    assert not heard[0].messages


def test_a_stale_channel_loses_packets_and_corrupts_none(in_lockstep):
    result = in_lockstep(IMPAIRED_LINK.changed({"frames": 60, "frame.num_users": 2, "fading.doppler_hz": 50}))
    assert result["packets_delivered"] < result["packets_sent"] / 2 and result["packets_corrupt"] == 0


def test_without_feedback_it_only_sounds(tmp_path):
    with private_link(IMPAIRED_LINK.changed({"frames": 12})) as scenario:
        loopback = Loopback(scenario)
        for user in loopback.users:
            user.receiver._link = scenario.changed({"link.endpoint": f"ipc://{tmp_path}/nobody"}).link
        run_flowgraph(loopback, TIMEOUT_S)
    result = loopback.summary()
    assert (result["frames_met"], result["packets_sent"], result["packets_delivered"]) == (12, 0, 0)
    assert [user["frames"] for user in result["users"]] == [12] * 4
    for user in result["users"]:
        assert user["rejections"]["no_header"] == 12 and "its reports do not arrive" in user["likely_cause"]


@pytest.mark.slow
def test_a_short_soak_accounts_for_every_frame():
    # Buffers are still filling in so short a run, so its verdict on memory means nothing.
    result = json.loads(slpisac("soak", "--frames", 400, "--set", "link.stale_frames=20", "--json").stdout)
    assert result["frames_accounted_for"] and (result["frames_sensed"], result["packets_corrupt"]) == (400, 0)
    assert sum(result["user_drops"]) > 0 and sum(result["user_joins"]) > 2
