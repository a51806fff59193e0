"""A Burst Scheduler that asks a late transmitter for each burst. Nothing here asks that this machine keeps up."""

import json
import math
import os
import threading
import time

import numpy as np
import pytest

from gr_slpisac.blocks import running
from gr_slpisac.blocks.core.base import python_thread_ids
from gr_slpisac.blocks.core.runtime import pmt, stock
from gr_slpisac.blocks.transmit.late_maker import LateMaker
from gr_slpisac.blocks.transmit.scheduler_pace import slots_of
from gr_slpisac.cli.main import main
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.link import Receiver
from gr_slpisac.one_core import HELPER_THREAD, free_from_core, give_way, share_this_core
from gr_slpisac.radio import EmulatedRadio, bring_up
from gr_slpisac.radio.emulator.couriers import Courier
from gr_slpisac.radio.emulator.quick_air import QuickAir
from gr_slpisac.radio.late_lead import LateLead
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import assemble_frames
from support import TIMEOUT_S, start_python, wait_for

LIGHT = {"frame.num_symbols": 8, "scene.clutter": 0, "radio.lead_s": 0.02, "radio.burst_period_s": 0.005}
LIGHT_FLAGS = [f"--set={name}={value}" for name, value in LIGHT.items()]
pytestmark = pytest.mark.filterwarnings("ignore:Calibration. none")


def after(lead, bursts, skipped_samples=0):
    for _ in range(bursts):
        lead.after_burst(skipped_samples)
    return lead.samples, lead.least


def test_no_stall_lengthens_the_lead_beyond_its_bound_or_for_long():
    lead = LateLead(80_000, 1e6, period=5000)
    assert after(lead, 300) == (5000, 2000)
    assert after(lead, 1, skipped_samples=500_000)[0] == pytest.approx(5900, abs=10)
    assert after(lead, 200) == (5000, 2000)
    assert after(lead, 100, skipped_samples=500_000) == (12_000, 2000)
    lead.allow(tolerable_s=0.2)
    assert after(lead, 100, skipped_samples=500_000) == (30_000, 2000)
    lead.allow(tolerable_s=0.005)
    assert lead.samples == 12_000


def test_the_margin_grows_to_what_a_slow_device_needs():
    lead = LateLead(80_000, 1e6, period=5000)
    late_bursts = 0
    for _ in range(10_000):
        # Frames take 2 ms, and the device must have them 15 ms ahead.
        if lead.samples - 2000 < 15_000:
            late_bursts += 1
            lead.after_late()
        lead.after_burst(0)
    assert 0 < late_bursts <= 60 and lead.samples < 40_000


def test_on_a_clock_that_waits_a_slow_design_costs_no_slot_and_no_lead(monkeypatch, capsys):
    precode = LateMaker._precode

    def slow_now_and_then(maker, prepared):
        time.sleep(0.15 * (prepared.index in (100, 101)))
        return precode(maker, prepared)

    monkeypatch.setattr(LateMaker, "_precode", slow_now_and_then)
    flags = ["--radio=emulated", "--no-calibration", "--frames=160", "--json", *LIGHT_FLAGS]
    assert main(["base-station", "b210_2x1", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["skipped_slots"], result["late"], result["frames_met"]) == (0, 0, 160)
    assert result["users"][0]["blocks_decoded"] > 120
    # Reports travel on the wall clock, so of the age only the lead is the same on every machine: the shortest.
    assert result["lead_s"] == pytest.approx(0.005)
    assert result["csi_age"]["median_s"] >= 0.010 and result["csi_age"]["lead_s"] is None


def test_a_station_goes_on_after_a_lock_and_counts_every_frame():
    with private_link(load_scenario("b210_2x1", LIGHT)) as scenario:
        radio = EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        station = BaseStation(scenario, (radio.sink, radio.source))
        with running(station, TIMEOUT_S):
            for _ in range(3):
                enough = radio.sink.bursts + 10
                wait_for(lambda: radio.sink.bursts >= enough, "bursts")  # noqa: B023
                station.lock()
                station.unlock()
            enough = radio.sink.bursts + 10
            wait_for(lambda: radio.sink.bursts >= enough, "bursts")
    transmitter = station.transmitter
    assert transmitter.totals.frames == transmitter.frames_done <= station.scheduler.frames_done + 20


def test_a_block_that_holds_samples_back_does_not_hang_the_station():
    with private_link(load_scenario("b210_2x1", LIGHT)) as scenario:
        radio = EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        station = BaseStation(scenario, (radio.sink, radio.source), frames=30)
        station.disconnect((station.transmitter, 1), (station.scheduler, 1))
        # It passes on whole vectors only, and no frame ends with one.
        holding = (stock.stream_to_vector(8, 101), stock.vector_to_stream(8, 101))
        station.connect((station.transmitter, 1), *holding, (station.scheduler, 1))
        with pytest.warns(UserWarning, match="holds samples back"), running(station, TIMEOUT_S):
            wait_for(lambda: radio.sink.bursts >= 29, "bursts")


def test_the_quick_air_is_as_strong_and_as_far_off_as_the_whole_emulators():
    scenario = load_scenario("b210_2x1", LIGHT)
    config = scenario.frame
    device = EmulatedDevice(scenario)
    sending = device.sides["tx"]
    sending.gain_db = scenario.radio.tx_gain_db
    quick = QuickAir(scenario, sending.chains, config.radiated_scale * sending.amplitude)
    spectra = complex_noise(np.random.default_rng(0), (12, 8, 64, 2), 0.05) * config.active[:, None]
    bursts = assemble_frames(config, np.fft.ifft(spectra, axis=2, norm="ortho")).astype("F").swapaxes(0, 1)
    receivers = Receiver(config, 0), Receiver(config, 0)
    whole, quickly = [], []
    for number, burst in enumerate(bursts):
        device.transmit(4000 * number, burst)
        quick.send(number, 4000 * number, burst, [0])
        whole += receivers[0].push(device.downlink.read(0, 4000 * number + 3000))
        quickly += receivers[1].push(quick.read(0, 4000 * number + 3000))
    assert len(whole) == len(quickly) == 12
    assert quickly[-1].frequency_offset_hz == pytest.approx(whole[-1].frequency_offset_hz, abs=100)
    assert quickly[-1].snr_db == pytest.approx(whole[-1].snr_db, abs=2)
    np.testing.assert_allclose(np.abs(quickly[-1].estimate), np.abs(whole[-1].estimate), rtol=0.1, atol=0.005)


def test_a_couriers_failure_reaches_whoever_posts():
    def has_failed():
        try:
            courier.post(0.0, lambda: "late")
        except ZeroDivisionError:
            return True
        return False

    delivered = []
    courier = Courier(delivered.append)
    courier.post(0.0, lambda: "first")
    courier.post(0.0, lambda: 1 / 0)
    wait_for(has_failed, "the failure")
    courier.close()
    assert delivered == ["first"]


SLOTS = {"frame": 1, "skipped": 0, "period_s": 1}


@pytest.mark.parametrize("fields", [5, {"frame": 1}, SLOTS | {"frame": 1.5}, SLOTS | {"air_s": "soon"}])
def test_a_wrong_slots_message_is_refused(fields):
    with pytest.raises(InputError):
        slots_of(pmt.to_pmt(fields))
    assert math.isnan(slots_of(pmt.to_pmt(SLOTS)).air_s)


def test_a_slots_message_may_count_as_a_tag_does():
    assert slots_of(pmt.dict_add(pmt.to_pmt(SLOTS), pmt.intern("frame"), pmt.from_uint64(7))).frame == 7


@pytest.mark.parametrize("threads", [1, 2])
def test_a_transmitter_with_solver_threads_is_not_kept_on_one_core(threads):
    with private_link(load_scenario("b210_2x1", LIGHT | {"solver.threads": threads})) as scenario:
        radio = EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        station = BaseStation(scenario, (radio.sink, radio.source))
        with running(station, TIMEOUT_S):
            wait_for(lambda: radio.sink.bursts >= 2, "bursts")
            sharing = python_thread_ids()
    assert station.scheduler._thread_id in sharing
    assert (station.transmitter._thread_id in sharing) == (threads == 1)


@pytest.mark.slow
def test_in_real_time_a_user_in_its_own_process_decodes_beside_a_stand_in(tmp_path):
    common = ["n310_4x2", "--radio=emulated", "--real-time", "--set=radio.emulated_real_users=1", "--json"]
    # The channel stands still, so a busy machine only makes the link slower.
    common += [*LIGHT_FLAGS, "--set=fading.doppler_hz=0", "--set=radio.burst_period_s=0.02"]
    common += [f"--set=radio.emulated_air=ipc://{tmp_path}/air", f"--set=link.endpoint=ipc://{tmp_path}/feedback"]
    station = start_python("-m", "gr_slpisac", "base-station", *common, "--no-calibration")
    try:
        user = start_python("-m", "gr_slpisac", "user", *common, "--frames=120")
        heard = json.loads(user.communicate(timeout=TIMEOUT_S)[0])
    finally:
        station.terminate()
        user.kill()
    sent = json.loads(station.communicate(timeout=TIMEOUT_S)[0])
    real, stand_in = sent["links"]
    assert heard["blocks_decoded"] > 60 and heard["packets_corrupt"] == 0 and heard["report_delay_s"] > 0
    assert real["blocks_decoded"] > 60 and stand_in["blocks_decoded"] is None and stand_in["blocks_sent"] > 60
    age = sent["csi_age"]
    parts_s = [age[f"{part}_s"] for part in ("user", "feedback", "waiting", "design", "lead")]
    assert min(parts_s) > 0 and sum(parts_s) == pytest.approx(age["mean_s"], rel=1e-6)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is only one core")
def test_threads_share_a_core_but_the_main_one_and_a_freed_one_do_not():
    def share():
        share_this_core([*python_thread_ids(), os.getpid()])
        seen.append(os.sched_getaffinity(0))
        free_from_core(threading.get_native_id())
        seen.append(os.sched_getaffinity(0))

    seen = []
    every_core = os.sched_getaffinity(0)
    thread = threading.Thread(target=share, name=HELPER_THREAD)
    thread.start()
    thread.join()
    assert len(seen[0]) == 1 and seen[1] == every_core == os.sched_getaffinity(0)


def test_a_thread_that_gives_way_does_so_once_and_the_main_one_never():
    def priority(thread_id):
        return os.sched_getscheduler(thread_id), os.getpriority(os.PRIO_PROCESS, thread_id)

    def wait():
        for _ in range(2):
            give_way([threading.get_native_id(), os.getpid()])
        seen.append(priority(threading.get_native_id()))

    seen = []
    policy, niceness = priority(os.getpid())
    thread = threading.Thread(target=wait)
    thread.start()
    thread.join()
    lowered = (os.SCHED_BATCH, min(niceness + 5, 19)) if policy == os.SCHED_OTHER else (policy, niceness)
    assert seen == [lowered] and priority(os.getpid()) == (policy, niceness)
