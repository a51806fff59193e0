"""Users on the emulated radio's own receive channels."""

import re

import pytest

from gr_slpisac import InputError
from gr_slpisac.cli.main import main
from gr_slpisac.scenario import load_scenario
from gr_slpisac.testbed.radios.usrp import with_user_channels
from support import compile_flowgraph, python, slpisac_json

# The emulator works out every sample between the bursts.
NARROW = ["--set=frame.sample_rate_hz=1.92e6"]


@pytest.mark.slow
def test_the_base_station_serves_them_itself():
    result = slpisac_json(
        "base-station", "b210_one_radio", "--radio=emulated", "--no-calibration", "--frames=60", *NARROW
    )
    (user,) = result["users"]
    assert result["packets_delivered"] > 100 and result["packets_corrupt"] == 0
    # It has the radio's own oscillator.
    assert abs(user["frequency_offset_hz"]) < 20 and user["overflows"] == 0


@pytest.mark.slow
def test_so_does_its_flowgraph(tmp_path):
    path = tmp_path / "one.grc"
    assert main(["flowgraph", "b210_one_radio", "--kind=base-station", "--headless", "-o", str(path), *NARROW]) == 0
    done = python(compile_flowgraph(path, tmp_path), "--frames=150", f"--endpoint=ipc://{tmp_path}/feedback")
    good, corrupt = map(int, re.search(r"Packets of user 0: (\d+) good, (\d+)", done.stdout).groups())
    assert good > 100 and corrupt == 0


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["base-station", "--set=radio.user_channels=[0]"], "channel 0, which is one of the radar's"),
        (["base-station", "--set=radio.user_channels=[1,2]"], "2 entries for 1 users"),
        (["base-station", "--set=radio.user_channels=[2]"], "channel 2 is used"),
        (["base-station", "--set=radio.user_channels=[]"], "as many receive channels as transmit channels"),
        (["base-station", "--external-users"], "there are no --external-users"),
        (["user"], "it runs them itself"),
        (["flowgraph", "--kind=user", "-o", "user.grc"], "it runs them itself"),
        (["experiment", "--set=frame.sample_rate_hz=61.44e6"], "a b210 gives 0 to 3.072e+07"),
    ],
)
def test_what_cannot_work_is_refused(arguments, said, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*arguments, "b210_one_radio", "--radio=emulated"]) == 2
    assert said in capsys.readouterr().err


def test_an_experiments_users_take_the_channels_that_the_radar_leaves():
    scenario = load_scenario("n310_wideband", {"radio.user_channels": [], "radio.rx_channels": [2, 0]})
    assert with_user_channels(scenario).radio.user_channels == (1, 3)
    with pytest.raises(InputError, match="a B210 has 2; start from b210_one_radio"):
        with_user_channels(load_scenario("b210_2x1"))


@pytest.mark.parametrize(("options", "said"), [([], "no device"), (["--device=type=mock_usrp"], "no frequency")])
def test_an_experiment_opens_nothing_without_consent(options, said, capsys, monkeypatch):
    monkeypatch.setattr("gr_slpisac.testbed.radios.multi_usrp.load_pyuhd", pytest.fail)
    assert main(["experiment", "b210_one_radio", *options]) == 2
    assert said in capsys.readouterr().err
