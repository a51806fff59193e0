"""The manual's commands and snippets run, and its links and tables are true."""

import dataclasses
import re
import shlex

import pytest

from gr_slpisac.cli.main import COMMANDS
from gr_slpisac.scenario import DEMO
from support import ROOT, python, slpisac

PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs" / "index.md"})]


def steps(page):
    """Python snippets, and the arguments of each command. `console` blocks need a radio, a screen or an installer."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            yield code
        else:
            yield from (shlex.split(line, comments=True) for line in code.splitlines())


@pytest.mark.timeout(400)
@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/tutorial.md", marks=pytest.mark.slow)])
def test_a_page_can_be_followed(page, tmp_path):
    printed = ""
    for step in steps(ROOT / page):
        if step == ["./run", "test"]:
            continue
        if isinstance(step, str):
            done = python("-c", step, cwd=tmp_path)
        else:
            assert step[0] in ("./run", "slpisac")
            done = slpisac(*step[1:], cwd=tmp_path)
        assert done.returncode == 0, (step, done.stderr)
        printed += done.stdout
    expected = (
        ["the zone", "(16, 32, 6) met"]
        if page == "README.md"
        else ["195.18 m", "trusted: phases within", "clipped_zero_forcing  ISL"]
    )
    assert [text for text in expected if text not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_command_and_scenario_key_is_documented():
    commands, scenarios = ((ROOT / "docs" / name).read_text() for name in ("commands.md", "scenarios.md"))
    assert [name for name in COMMANDS if f"`{name}" not in commands] == []
    tables = [table for table in dataclasses.asdict(DEMO).values() if isinstance(table, dict)] + [vars(DEMO.targets[0])]
    assert [key for table in tables for key in table if f"`{key}`" not in scenarios] == []


def test_the_page_on_own_precoders_shows_the_shipped_example():
    shown = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "own-precoder.md").read_text(), re.DOTALL)[1]
    assert shown in (ROOT / "examples" / "own_precoder.py").read_text()
