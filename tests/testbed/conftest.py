import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than a small experiment does."""
    monkeypatch.setattr("gr_slpisac.testbed.report.page.report_html", lambda result: "")
