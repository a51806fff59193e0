"""The envelope and its limit in the two transmitters, their dialogs and their displays; and full scale."""

import math
import re
import warnings

import numpy as np
import pytest
import yaml
from scipy import signal

from flowgraph_support import collect, data, source, through
from gr_slpisac.blocks import FrameRepeater, LinkTransmitter, SlpPrecoder, SymbolSource, run_flowgraph, running
from gr_slpisac.blocks.core.messages import to_message
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.blocks.transmit.peak_watch import PeakWatch
from gr_slpisac.companion import flowgraph_text
from gr_slpisac.design import Report, SolverOptions, design_frames
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.scenario import load_scenario
from gr_slpisac.waveform import FrameConfig, extract_payload
from qt_support import run_qt
from support import TIMEOUT_S, compile_flowgraph, needs_xvfb, python, random_problem, wait_for

CONFIG = FrameConfig()
PROBLEM = random_problem(frames=(5,))
LIMITED = {"solver.envelope": "peak-limited"}


def precode(config=CONFIG, **options):
    block = SlpPrecoder(config, snr_target_db=6, channel_input="message", **options)
    block.set_channel(PROBLEM.channel)
    sources = [source(PROBLEM.symbols[..., user]) for user in range(4)]
    return data(through(block, sources, 6)).reshape(6, 5, -1)


def symbol_peaks_db(config, streams):
    """(frames,), from (antennas, frames, samples). A symbol's subcarriers run from -N/2 up."""
    spectrum = np.fft.fft(extract_payload(config, streams)) / config.num_carriers
    instants = np.arange(8 * config.num_carriers) / (8 * config.num_carriers)
    fine = spectrum @ np.exp(2j * np.pi * np.outer(config.carrier_indices, instants))
    return 20 * np.log10(np.abs(fine).max(axis=(0, 2, 3)) / config.dac_amplitude)


def newest(reports):
    return pmt.to_python(reports.messages[-1]) if reports.messages else {}


def wait_for_frames_with(reports, **fields):
    wait_for(lambda: fields.items() <= newest(reports).items(), f"frames with {fields}")
    return newest(reports)


@pytest.mark.parametrize("papr_db", [3.5, 5.0])
def test_the_precoders_streams_keep_the_limit_and_use_it(papr_db):
    peaks_db = symbol_peaks_db(CONFIG, precode(envelope="peak-limited", papr_db=papr_db))
    assert papr_db - 0.3 < peaks_db.min() and peaks_db.max() <= papr_db + 1e-4


@pytest.mark.filterwarnings("ignore:.*full scale")
def test_the_precoder_switches_by_setter_and_by_message_and_each_report_is_of_its_own_frame():
    flowgraph = gr.top_block()
    block = SlpPrecoder(CONFIG, snr_target_db=6, channel_input="message")
    block.set_channel(PROBLEM.channel)
    reports = collect(flowgraph, block, "report")
    feed(flowgraph, ports(SymbolSource(CONFIG), 4), block)
    feed(flowgraph, ports(block, 6), stock.null_sink(8))
    with running(flowgraph, TIMEOUT_S):
        wait_for_frames_with(reports, envelope="constant-modulus")
        block.set_envelope("peak-limited")
        wait_for_frames_with(reports, envelope="peak-limited", papr_db=5)
        block._post(pmt.intern("papr_db"), pmt.cons(pmt.intern("value"), pmt.from_long(4)))
        wait_for_frames_with(reports, papr_db=4)
        block._post(pmt.intern("papr_db"), pmt.from_double(math.inf))
        assert wait_for_frames_with(reports, papr_db=math.inf)["peak_db"] > 7
        block._post(pmt.intern("envelope"), pmt.intern("constant-modulus"))
        wait_for_frames_with(reports, envelope="constant-modulus")
    for report in reports.values:
        is_limited = report["envelope"] == "peak-limited"
        assert (report["isl_db"] < -100) == is_limited
        assert not is_limited or report["peak_db"] <= report["papr_db"]


def test_a_switch_during_a_design_leaves_that_frames_report_alone():
    flowgraph = gr.top_block()
    block = SlpPrecoder(CONFIG, snr_target_db=6, channel_input="message")
    block.set_channel(PROBLEM.channel)
    block.batch_frames = 1
    reports = collect(flowgraph, block, "report")
    design = block.design

    def design_and_switch(problem):
        designs = design(problem)
        block.envelope = "peak-limited"
        return designs

    block.design = design_and_switch
    through(block, [source(PROBLEM.symbols[..., user]) for user in range(4)], 6, flowgraph)
    assert [report["envelope"] for report in reports.values] == ["constant-modulus"] + ["peak-limited"] * 4


@pytest.mark.parametrize(
    "message",
    [pmt.cons(pmt.intern("key"), pmt.intern("peak-limited")), to_message({"envelope": "peak-limited", "other": 1})],
    ids=["pair", "dictionary"],
)
def test_an_envelope_message_may_be_wrapped(message):
    block = SlpPrecoder(CONFIG)
    block._handle_envelope(message)
    assert block.envelope == "peak-limited"


@pytest.mark.parametrize("kind", [SlpPrecoder, LinkTransmitter])
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("envelope", "peak", "envelope cannot be 'peak'"),
        ("envelope", 3.0, "envelope"),
        ("papr_db", -1.0, "papr_db must be at least 0"),
        ("papr_db", math.nan, "papr_db must be finite"),
        ("papr_db", "high", "a number"),
    ],
)
def test_a_bad_value_warns_once_and_the_old_one_holds(kind, name, value, cause):
    block = kind(envelope="peak-limited", papr_db=4)
    for give in (lambda: setattr(block, name, value), lambda: getattr(block, f"_handle_{name}")(to_message(value))):
        with pytest.warns(UserWarning, match=cause) as heard:
            give()
        assert (len(heard), block.failed, block.envelope, block.papr_db) == (1, False, "peak-limited", 4)


def test_the_link_transmitters_arguments_replace_only_what_they_name():
    options = SolverOptions(envelope="peak-limited", papr_db=3, isl_db=-33)
    assert LinkTransmitter(options=options).options == options
    assert LinkTransmitter(options=options, papr_db=4).options == SolverOptions(
        envelope="peak-limited", papr_db=4, isl_db=-33
    )


def test_a_live_switch_reaches_the_links_choice_of_rates():
    scenario = load_scenario("b210_2x1", {"frames": 10**9, "solver.envelope": "constant-modulus", "targets": []})
    qam_orders = {}
    with private_link(scenario.changed({"radar.integrate_frames": 1, "radar.remove_clutter": False})) as private:
        loopback = Loopback(private)
        block = loopback.precoder
        reports = collect(loopback, block, "report")

        def note(first, plan):
            if plan.served[0]:
                qam_orders[first] = plan.constellations[0].qam_order

        block.plan_observer = note
        with running(loopback, TIMEOUT_S):
            wait_for(lambda: len(qam_orders) > 10, "a served user")
            block._post(pmt.intern("envelope"), pmt.intern("peak-limited"))
            wait_for(lambda: max(list(qam_orders.values())) >= 64, "dense QAM")
            wait_for_frames_with(reports, envelope="peak-limited")
    switched = min(report["frame"] for report in reports.values if report["envelope"] == "peak-limited")
    # Two antennas at constant modulus have no room for it.
    assert max(order for first, order in qam_orders.items() if first < switched) < 64
    assert max(report["peak_db"] for report in reports.values if report["frame"] >= switched) <= 5


def peak_db_of(config, streams):
    padded = np.pad(streams, ((0, 0), (0, 4000)))
    return 20 * np.log10(np.abs(signal.resample(padded, 8 * padded.shape[1], axis=1)).max() / config.dac_amplitude)


def test_the_summary_has_the_peak_of_the_stream_with_its_training_symbols():
    with private_link(load_scenario("n310_4x2")) as scenario:
        config = scenario.frame
        block = LinkTransmitter(config, scenario.link, frames=1, envelope="peak-limited", papr_db=3)
        streams = data(through(block, [], 4))
    summary = block.totals.summary()
    assert summary["stream_peak_db"] == pytest.approx(peak_db_of(config, streams), abs=0.02)
    assert summary["peak_db"] == pytest.approx(symbol_peaks_db(config, streams[:, None])[0], abs=0.01)
    assert summary["peak_db"] <= 3 and summary["stream_peak_db"] > 4.3


def test_the_summary_has_the_peak_of_the_stream_with_the_edges_between_symbols():
    config = FrameConfig(guard_carriers=(3, 2))
    block = SlpPrecoder(config, channel_input="message", envelope="peak-limited", papr_db=4)
    block.set_channel(PROBLEM.channel)
    sources = [source(PROBLEM.symbols[0, :, : config.num_active, user]) for user in range(4)]
    streams = data(through(block, sources, 6))
    summary = block.totals.summary()
    assert summary["stream_peak_db"] == pytest.approx(peak_db_of(config, streams), abs=0.02)
    assert summary["peak_db"] <= 4 and summary["stream_peak_db"] > 4.3


def test_the_streams_peak_is_taken_on_every_32nd_frame_and_on_each_record():
    watch = PeakWatch(FrameConfig(dac_amplitude=0.1))

    def sampled_db(first_frame, peaks_db):
        # A lone sample is its own peak: the frames' are at 0, 6 and 12 dB.
        streams = np.zeros((1, 3, 50), np.complex64)
        streams[0, :, 20] = (0.1, 0.2, 0.4)
        reports = [Report("met", *[0] * 7, False, peak_db=peak_db) for peak_db in peaks_db]
        return watch.stream_peak_db(streams, reports, first_frame)

    assert sampled_db(0, (5, 4, 4)) == pytest.approx(0, abs=0.05)
    assert sampled_db(3, (5, 4, 4)) == -math.inf
    assert sampled_db(6, (4, 4, 6)) == pytest.approx(12, abs=0.05)
    assert sampled_db(31, (4, 4, 5.5)) == pytest.approx(6, abs=0.05)


@pytest.mark.parametrize("options", [{"envelope": "peak-limited", "papr_db": math.inf}, {"method": "zero-forcing"}])
def test_passing_full_scale_is_told_once_and_the_remedy_works(options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        changes = {f"solver.{name}": value for name, value in options.items()}
        scenario = load_scenario("demo", {"frames": 100, **changes})
        run_flowgraph(Loopback(scenario), TIMEOUT_S)
        (told,) = [str(each.message) for each in heard]
        assert "samples pass full scale" in told and "dac_amplitude 0.5 leaves 6.0 dB" in told
        amplitude = float(re.search(r"Lower dac_amplitude to ([\d.]+),", told)[1])
        run_flowgraph(Loopback(scenario.changed({"frame.dac_amplitude": amplitude})), TIMEOUT_S)
    assert len(heard) == 1 and amplitude > 0.1


@pytest.mark.parametrize("envelope", ["constant-modulus", "peak-limited"])
def test_the_defaults_stay_within_full_scale_and_say_nothing(envelope, recwarn):
    assert np.abs(precode(envelope=envelope)).max() < 1
    assert not recwarn.list


@pytest.mark.parametrize(("papr_db", "fits"), [(5.0, True), (math.inf, False)])
def test_replayed_frames_have_the_nominal_power_unless_their_peak_forbids(papr_db, fits):
    samples = design_frames(PROBLEM, SolverOptions(envelope="peak-limited", papr_db=papr_db)).samples
    streams = data(through(FrameRepeater(CONFIG, samples, 5), [], 6)).reshape(6, 5, -1)
    payload = np.moveaxis(extract_payload(CONFIG, streams), 0, -1)
    rms = np.sqrt(np.mean(np.abs(payload) ** 2))
    np.testing.assert_allclose(payload / rms, samples / np.sqrt(np.mean(np.abs(samples) ** 2)), atol=1e-4)
    if fits:
        assert rms == pytest.approx(0.5, rel=1e-4)
    else:
        assert symbol_peaks_db(CONFIG, streams).max() == pytest.approx(20 * np.log10(2), abs=0.01)


def written(folder, name, changes, is_headless=True):
    text = flowgraph_text(load_scenario(name, changes), name="mine", is_headless=is_headless)
    (folder / "mine.grc").write_text(text)
    return folder / "mine.grc"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", "lab"])
def test_a_written_flowgraph_has_an_infinite_limit_and_variables_switch_it(name, tmp_path):
    path = written(tmp_path, name, {**LIMITED, "solver.papr_db": math.inf})
    content = yaml.safe_load(path.read_text())
    precoder = next(block for block in content["blocks"] if block["name"] == "precoder")
    for key, variable in (("envelope", "shape"), ("papr_db", "limit")):
        value = {"value": precoder["parameters"][key]}
        content["blocks"].append(
            {"name": variable, "id": "variable", "parameters": value, "states": precoder["states"]}
        )
        precoder["parameters"][key] = variable
    path.write_text(yaml.safe_dump(content))
    compile_flowgraph(path, tmp_path)
    code = """
import mine
made = mine.mine()
print(made.precoder.envelope, made.precoder.papr_db)
made.set_shape("constant-modulus")
made.set_limit(4)
print(made.precoder.envelope, made.precoder.papr_db)
"""
    done = python("-c", code, cwd=tmp_path)
    assert done.stdout.split() == ["peak-limited", "inf", "constant-modulus", "4.0"], done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [("papr_db: '4'", "papr_db: '-1'"), ("peak-limited", "peaky")])
def test_a_dialog_refuses_a_bad_value(old, new, tmp_path):
    path = written(tmp_path, "demo", {**LIMITED, "solver.papr_db": 4})
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(AssertionError, match=r"Assertion .*(papr_db|envelope)"):
        compile_flowgraph(path, tmp_path)


@pytest.mark.slow
@needs_xvfb
def test_the_window_has_a_slider_for_the_limit_and_shows_the_peak(tmp_path):
    script = compile_flowgraph(written(tmp_path, "demo", LIMITED, is_headless=False), tmp_path)
    rows = run_qt(script, "flowgraph.set_papr_db(4.0) or rows.get('Peak', '').endswith('limit 4')")
    assert 3.7 <= float(rows["Peak"].split()[0]) <= 4
