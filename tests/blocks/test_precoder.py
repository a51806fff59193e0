import numpy as np
import pytest
from scipy.stats import norm

from flowgraph_support import collect, data, source, through
from gr_slpisac.blocks import SlpPrecoder, SymbolSource, run_flowgraph, running
from gr_slpisac.blocks.core.messages import to_pdu
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.design import METHODS, SolverOptions, design_frames, received_symbols
from gr_slpisac.errors import BlockError
from gr_slpisac.flowgraphs.loopback import Loopback
from gr_slpisac.scenario import DEMO
from gr_slpisac.sim import ChannelProcess
from gr_slpisac.waveform import FrameConfig, assemble_frames, extract_payload
from support import TIMEOUT_S, random_problem, wait_for

CONFIG = FrameConfig()
PROBLEM = random_problem(frames=(5,))
CHANNELS = np.stack([random_problem(seed).channel for seed in range(5)]).astype(np.complex64)


def precode(symbols=PROBLEM.symbols, channels=CHANNELS, max_items=None, **options):
    flowgraph, block = gr.top_block(), SlpPrecoder(CONFIG, snr_target_db=6, **options)
    reports = collect(flowgraph, block, "report")
    sources = [source(symbols[..., user]) for user in range(4)] + [source(channels, 768)]
    return through(block, sources, 7, flowgraph, max_items), reports.values


def test_the_streams_are_the_solvers_frames_at_the_dac_amplitude():
    sinks, reports = precode()
    expected = (
        design_frames(PROBLEM.replace(channel=CHANNELS), SolverOptions(isl_db=-60)).samples / CONFIG.radiated_scale
    )
    streams = data(sinks)
    np.testing.assert_allclose(streams[:6], assemble_frames(CONFIG, expected).reshape(6, -1), atol=1e-6)
    np.testing.assert_allclose(np.abs(streams[:6]), 0.5, rtol=1e-6)
    np.testing.assert_allclose(
        streams[6], np.exp(-1j * np.pi * np.sin(np.radians(10)) * np.arange(6)) @ streams[:6], atol=1e-5
    )
    for sink in sinks:
        starts = [(tag.offset, pmt.to_python(tag.value)) for tag in sink.tags() if str(tag.key) == "frame_start"]
        assert starts == [(640 * frame, frame) for frame in range(5)]
    assert [(report["frame"], report["status"]) for report in reports] == [(frame, "met") for frame in range(5)]


def test_the_output_does_not_depend_on_the_scheduler_or_on_threads():
    np.testing.assert_array_equal(data(precode(max_items=100)[0]), data(precode(threads=2)[0]))


@pytest.mark.parametrize("spoilt", ["channel", "symbols"])
@pytest.mark.filterwarnings("ignore:SLP Precoder")
def test_a_nan_costs_one_frame_alone(spoilt):
    inputs = {"symbols": PROBLEM.symbols.copy(), "channel": CHANNELS.copy()}
    inputs[spoilt][2, 3, 1, 0] = np.nan
    sinks, reports = precode(*inputs.values())
    streams, clean = data(sinks).reshape(7, 5, -1), data(precode()[0]).reshape(7, 5, -1)
    assert [report["status"] for report in reports] == ["met", "met", "bad_input", "met", "met"]
    np.testing.assert_array_equal(streams[:, [0, 1, 3, 4]], clean[:, [0, 1, 3, 4]])
    np.testing.assert_allclose(np.abs(streams[:6]), 0.5, rtol=1e-6)


def test_symbols_that_are_not_psk_stop_the_flowgraph():
    with pytest.raises(BlockError, match=r"SLP Precoder: symbols.*modulus 1"):
        precode(PROBLEM.symbols * np.linspace(1, 2, 32)[:, None])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs_in_the_block(method):
    sinks, reports = precode(PROBLEM.symbols[:1], CHANNELS[:1], method=method, isl_db=-30)
    assert data(sinks).shape == (7, 640) and (reports[0]["margin_ratio"] >= 1) == (method != "zadoff-chu")


def test_the_channel_by_message_and_settings_change_while_it_runs():
    flowgraph, block = gr.top_block(), SlpPrecoder(CONFIG, snr_target_db=6, channel_input="message")
    reports = collect(flowgraph, block, "report")
    feed(flowgraph, ports(SymbolSource(CONFIG), 4), block)
    feed(flowgraph, ports(block, 6), stock.null_sink(8))

    def newest():
        return pmt.to_python(reports.messages[-1]) if reports.messages else {}

    with running(flowgraph, TIMEOUT_S):
        block._post(pmt.intern("channel"), to_pdu({}, CHANNELS[0]))
        wait_for(lambda: newest().get("status") == "met", "the first frame")
        block.set_snr_target_db(3)
        block.illumination_w = 12
        block._post(pmt.intern("look_angle_deg"), pmt.cons(pmt.intern("angle"), pmt.from_long(-20)))
        wait_for(
            lambda: (newest()["snr_target_db"], newest()["look_angle_deg"], newest()["status"]) == (3, -20, "met"),
            "the new goal",
        )
        with pytest.warns(UserWarning, match="at most 60; the old value is kept"):
            block.set_illumination_w(100)
        block._post(pmt.intern("channel"), to_pdu({}, 0 * CHANNELS[0]))
        wait_for(lambda: newest()["margin_ratio"] == 0, "the new channel")
    assert pmt.to_python(reports.messages[0])["frame"] == 0 and block.illumination_w == 12


def test_a_channel_in_matlabs_memory_order_can_be_set():
    block = SlpPrecoder(CONFIG, snr_target_db=6, channel_input="message")
    block.set_channel(np.asfortranarray(CHANNELS[0]))
    through(block, [source(PROBLEM.symbols[..., user]) for user in range(4)], 6)
    assert block.totals.statuses == {"met": 5}


def test_the_measured_error_rate_is_the_one_that_theory_gives():
    scenario = DEMO.changed(
        {"frames": 150, "goal.snr_target_db": 4, "goal.noise_power_w": 2e-9, "fading.hold_frames": 0}
    )
    loopback, config = Loopback(scenario), scenario.frame
    sinks = [stock.vector_sink_c() for _ in range(6)]
    for port, sink in enumerate(sinks):
        loopback.connect((loopback.precoder, port), sink)
    run_flowgraph(loopback, TIMEOUT_S)
    samples = np.moveaxis(extract_payload(config, data(sinks).reshape(6, 150, -1)), 0, -1) * config.radiated_scale
    clean = received_symbols(PROBLEM.replace(channel=ChannelProcess(config, scenario.fading).responses(0, 1)), samples)
    # In QPSK the two decisions err independently, each by its distance from an axis.
    right = norm.cdf(np.abs(clean.real) / np.sqrt(1e-9)) * norm.cdf(np.abs(clean.imag) / np.sqrt(1e-9))
    assert loopback.slicer.symbol_error_rate == pytest.approx(1 - right.mean(), rel=0.05)
    assert 0.002 < loopback.slicer.symbol_error_rate < 2 * norm.sf(np.sqrt(10**0.4))


def test_frames_over_8192_samples_pass_through_the_whole_loopback():
    sizes = {
        "frame.num_carriers": 600,
        "frame.cp_length": 150,
        "frame.num_symbols": 14,
        "frame.tx_power_w": 200,
        "goal.illumination_w": 160,
    }
    loopback = Loopback(DEMO.changed({"frames": 5, **sizes}))
    run_flowgraph(loopback, TIMEOUT_S)
    assert loopback.precoder.totals.statuses["met"] == loopback.slicer.frames_done == loopback.detector.frames_done == 5
    assert loopback.slicer.symbol_error_rate < 1e-4


def test_the_receive_beam_follows_the_look_angle():
    loopback = Loopback(
        DEMO.changed({"frames": 20, "goal.look_angle_deg": -35, "targets.0.angle_deg": -35, "targets.1.angle_deg": -35})
    )
    run_flowgraph(loopback, TIMEOUT_S)
    assert [round(each.snr_db / 3) for each in loopback.detector.persistent()] == [19, 8]
