import json

import pytest

from gr_slpisac.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives a command's result, or its complaint."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))

    def run(arguments):
        code = main([*arguments.split(), "--json"])
        printed, complaint = capsys.readouterr()
        return complaint if code == 2 else json.loads(printed)

    return run
