import contextlib
import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_slpisac.errors import InputError
from gr_slpisac.scenario import DEMO, IMPAIRED_LINK, Scenario, load_scenario
from support import RELEASED, SCENARIOS

TEXT = "# 24 GHz, 10\N{DEGREE SIGN}\n" + (SCENARIOS / "demo.toml").read_text()
KEYS = [
    f"{table}.{key}" for table, values in dataclasses.asdict(DEMO).items() if isinstance(values, dict) for key in values
]


def load(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(tmp_path / "s.toml")


def test_the_built_in_scenarios_are_the_example_files():
    assert (load_scenario(SCENARIOS / "demo.toml"), load_scenario(RELEASED / "impaired.toml")) == (DEMO, IMPAIRED_LINK)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_however_it_was_saved_it_is_the_same(encoding, ending, tmp_path):
    assert load(tmp_path, TEXT.replace("\n", ending).encode(encoding)) == DEMO


def test_however_a_number_is_written_it_is_the_same(tmp_path):
    assert (
        load(tmp_path, TEXT.replace("24e9", "24000000000").replace("= 32", "= 32.0").replace("= 200", "= 2e2")) == DEMO
    )


@pytest.mark.parametrize(
    "text, message",
    [
        ("[frame]\nnum_antenas = 4", "'frame.num_antenas'; did you mean 'num_antennas'"),
        ("[fram]\n", "did you mean 'frame'"),
        ("snr_target_db = 4", r"belongs under \[goal\]"),
        ("[[targets]]\nrange = 4", r"'targets\[0\].range'; did you mean 'range_m'"),
        ("[[targets]]\nrcs_dbsm = 4", "range_m is missing"),
        ('[frame]\ncarrier_hz = "24 GHz"', "must be a number"),
        ("[frame]\ncarrier_hz = 2,4e9", "line 2.*carrier_hz = 2,4e9"),
        ("[frame]\ncarrier_hz = nan", "must be finite"),
        ("[frame]\ncp_length = 40", "longer than the symbol"),
        ("[goal]\nillumination_w = 100", "at most 60"),
        ('[link]\nprecode_late = "True"', "true or false, not 'True'; write it in lower case, without quotes"),
        ("[link]\nbler_target = 3", "at most 0.5, not 3; it is a share"),
        ("[frame]\nnum_users = 2\n[radio]\nemulated_real_users = 3", "emulated_real_users is 3, but num_users is 2"),
        ("version = 2", "later release"),
        ("", "is empty"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_paths_are_relative_to_the_file(tmp_path):
    assert load(tmp_path, '[fading]\nfile = "h.mat"').fading.file == str(tmp_path / "h.mat")


@settings(max_examples=300)
@given(
    st.sampled_from([*KEYS, "seed", "targets", "targets.0.range_m", "targets.5.x", "frame", "seed.x"]),
    st.recursive(st.booleans() | st.floats() | st.integers() | st.text(max_size=3), st.lists, max_leaves=3),
)
def test_any_value_is_taken_or_refused_in_one_line(key, value):
    try:
        changed = DEMO.changed({key: value})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert changed.changed({}) == changed


@given(st.integers(0, len(TEXT)), st.binary(max_size=6))
def test_a_damaged_file_loads_or_is_refused(tmp_path_factory, place, patch):
    with contextlib.suppress(InputError):
        assert isinstance(
            load(tmp_path_factory.getbasetemp(), TEXT.encode()[:place] + patch + TEXT.encode()[place + 1 :]), Scenario
        )
