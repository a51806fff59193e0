"""gr-uhd's contract. The installed module is only inspected: no device is ever opened."""

import ast
import dataclasses
import inspect
import re
import types

import numpy as np
import pytest
from gnuradio import uhd

from flowgraph_support import collect, source, tag, through
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.devices import usrp_setup
from gr_slpisac.errors import BlockError, InputError
from gr_slpisac.radio import EmulatedRadio, RadioMonitor, bring_up, bring_up_user, configuring, time_tags, usrp
from gr_slpisac.radio.emulator.controls import FrontEnd, TimedFrontEnd
from gr_slpisac.radio.timing import tagged_time, time_tag
from gr_slpisac.radio.usrp import open_usrp
from gr_slpisac.scenario import load_scenario
from support import RELEASED

X310 = load_scenario(RELEASED / "x310_6x4.toml")
B210 = load_scenario(RELEASED / "b210_2x1.toml")
PYTHON_TYPES = {
    "bool": bool,
    "int": int,
    "float": (int, float),
    "str": str,
    "time_spec_t": uhd.time_spec_t,
    "tune_request_t": uhd.tune_request_t,
}


def accepts(method, arguments):
    """Whether one of a pybind11 method's signatures takes these arguments."""
    for signature in re.findall(r"\(self: [\w.]+(.*)\) ->", method.__doc__):
        parameters = re.findall(r", \w+: ([^,=]+)(=?)", signature)
        kinds = [
            next((kind for name, kind in PYTHON_TYPES.items() if text.strip().lower().endswith(name)), ())
            for text, _ in parameters
        ]
        if (
            len(arguments) <= len(kinds)
            and all(map(isinstance, arguments, kinds))
            and all(d for _, d in parameters[len(arguments) :])
        ):
            return True
    return False


class Spy:
    """Passes calls on to an emulated block, after checking them against the real class."""

    def __init__(self, block, real, log):
        self._block, self._real, self._log = block, real, log

    def __getattr__(self, name):
        def call(*arguments):
            assert accepts(getattr(self._real, name), arguments), (name, arguments)
            self._log.append((self._real, name, arguments))
            return getattr(self._block, name)(*arguments)

        return call


def brought_up(scenario):
    radio, log = EmulatedRadio(scenario), []
    bring_up(
        Spy(radio.sink, uhd.usrp_sink, log), Spy(radio.source, uhd.usrp_source, log), scenario.frame, scenario.radio
    )
    return radio, log


def test_every_call_fits_the_installed_uhd():
    log = brought_up(X310)[1] + brought_up(B210)[1]
    bring_up_user(Spy(EmulatedRadio(B210).source, uhd.usrp_source, log), B210.frame, B210.radio)
    assert not accepts(uhd.usrp_sink.set_gain, ("high", 0))
    # Every method that the module calls on a block was among those checked.
    tree = ast.parse("".join(map(inspect.getsource, (usrp_setup, configuring, time_tags))))
    used = {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("sink", "source", "block", "side.block")
    }
    assert used - {"to_basic_block"} == {name for _, name, _ in log} and hasattr(uhd.usrp_source, "to_basic_block")
    assert hasattr(uhd.sensor_value_t, "to_bool")
    for name in [*vars(FrontEnd), *vars(TimedFrontEnd)]:
        assert name.startswith("_") or (hasattr(uhd.usrp_sink, name) and hasattr(uhd.usrp_source, name))


def test_the_constructors_get_what_the_installed_uhd_takes(monkeypatch):
    calls = []
    stand_in = types.SimpleNamespace(
        stream_args=uhd.stream_args, usrp_sink=lambda *a: calls.append(a), usrp_source=lambda *a: calls.append(a)
    )
    monkeypatch.setattr(usrp, "load_uhd", lambda: stand_in)
    with pytest.raises(InputError, match="no device"):
        open_usrp(B210.frame, B210.radio)
    radio = dataclasses.replace(B210.radio, device="type=b200", tx_channels=(1, 0))
    with pytest.raises(InputError, match="as many receive channels"):
        open_usrp(dataclasses.replace(B210.frame, num_rx_antennas=1), radio)
    assert not calls
    open_usrp(B210.frame, radio)
    assert [(call[0], list(call[1].channels), call[1].cpu_format, *call[2:]) for call in calls] == [
        ("type=b200,num_recv_frames=768", [1, 0], "fc32", "burst_length"),
        ("type=b200,num_recv_frames=768", [0, 1], "fc32"),
    ]
    assert re.search(r"device_addr: .*stream_args: .*tsb_tag_name: str", uhd.uhd_python.usrp_sink.__init__.__doc__)


def test_bring_up_sets_time_once_and_tunes_each_side_at_one_instant():
    log = brought_up(X310)[1]
    names = [name for _, name, _ in log]
    assert names.count("set_time_unknown_pps") == 1 and "set_time_now" not in names
    times = {(side, arguments[0].get_frac_secs()) for side, name, arguments in log if name == "set_command_time"}
    assert len(times) == len({side for side, _ in times}) == len({time for _, time in times}) == 2
    order = [
        "set_clock_source",
        "set_samp_rate",
        "set_time_unknown_pps",
        "set_command_time",
        "set_center_freq",
        "clear_command_time",
        "get_sensor",
    ]
    assert sorted(order, key=names.index) == order
    assert {arguments[0] for _, name, arguments in log if name == "set_gain"} == {0}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"frame.sample_rate_hz": 9.87e6}, "granted"),
        ({"radio.time_source": "internal"}, "common reference"),
        ({"frame.carrier_hz": 1e6}, "out of its range"),
    ],
)
def test_bring_up_refuses_what_the_radio_did_not_grant(changes, message):
    with pytest.raises(InputError, match=message):
        brought_up(X310.changed(changes))


def test_phases_are_random_and_repeat_only_with_a_timed_tune():
    radio = brought_up(B210)[0]
    timed = radio.device.chains["tx"].phase_deg
    assert (
        timed
        == brought_up(B210)[0].device.chains["tx"].phase_deg
        != brought_up(B210.changed({"seed": 9}))[0].device.chains["tx"].phase_deg
    )
    radio.sink.set_center_freq(uhd.tune_request(24e9), 1)
    assert radio.device.chains["tx"].phase_deg[1] != timed[1]


@pytest.mark.parametrize("rate_hz", [10e6, 245.76e6, 200e6 / 3])
def test_times_are_sample_exact_at_epoch_scale(rate_hz):
    first = round(1.8e9 * rate_hz)
    assert [tagged_time(time_tag(first + step, rate_hz), rate_hz) - first for step in range(-3, 4)] == list(
        range(-3, 4)
    )


def send(radio, tags, port=0):
    flowgraph, monitor = gr.top_block(), RadioMonitor()
    events = collect(flowgraph, radio.sink, "async_msgs")
    flowgraph.msg_connect(radio.sink, "async_msgs", monitor, "async_msgs")
    through(radio.sink, [source(np.full(200, 3.0), tags=tags * (each == port)) for each in range(2)], 0, flowgraph)
    return events.values, monitor.counts


def test_the_emulated_sink_is_as_strict_as_the_real_one():
    radio = brought_up(B210)[0]
    rate, now = radio.device.rate, radio.device.now
    assert now > 1.7e9 * rate
    length = tag(0, "burst_length", pmt.from_long(100))
    with pytest.warns(UserWarning, match="tag gap"):
        assert send(radio, [length, tag(0, "tx_time", time_tag(now + 500, rate))], port=1)[0] == []
    assert radio.sink.dropped_samples == 200

    # The second burst has no time of its own.
    radio = brought_up(B210.changed({"impairments.antenna_gain_db": 0, "impairments.antenna_delay_samples": 0}))[0]
    late = [
        length,
        tag(0, "tx_time", time_tag(radio.device.now - 1, rate)),
        tag(100, "burst_length", pmt.from_long(100)),
    ]
    events, counts = send(radio, late)
    # Both channels report both. A monitor that watches no scheduler cannot tell them from one burst's two packets.
    assert [fields["channel"] for _, fields in events][:4] == [0, 1, 0, 1] and counts["late"] == 1
    assert radio.sink.bursts == 2 and radio.device.radiated is None
    assert events[0][0] == "uhd_async_msg" and events[0][1]["event_code"] == ("time_error", None)
    assert events[0][1]["time_spec"][0] == radio.device.now // rate

    flat = {
        "impairments": {},
        "hardware": {"droop_db": 0, "ripple_db": 0, "iq_image_dbc": -400, "carrier_leakage_dbc": -400},
    }
    radio = brought_up(B210.changed(flat))[0]
    send(radio, [tag(0, "burst_length", pmt.from_long(200)), tag(0, "tx_time", time_tag(radio.device.now + 9, rate))])
    np.testing.assert_allclose(np.abs(radio.device.radiated), B210.frame.radiated_scale, rtol=1e-4)


@pytest.mark.parametrize(
    "key, value",
    [
        ("burst_length", pmt.from_uint64(200)),
        ("burst_length", pmt.from_double(200)),
        ("tx_time", pmt.cons(pmt.from_uint64(1), pmt.from_double(0))),
        ("tx_time", pmt.make_tuple(pmt.from_double(1), pmt.from_double(0))),
    ],
)
def test_a_tag_of_the_wrong_type_is_fatal(key, value):
    tags = {"burst_length": pmt.from_long(200), key: value}
    with pytest.raises(BlockError, match=f"{key} tag has the wrong PMT type"):
        send(EmulatedRadio(B210), [tag(0, *each) for each in tags.items()])
