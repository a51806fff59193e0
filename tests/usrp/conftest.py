import pytest

from usrp_support import Lab


@pytest.fixture
def lab_of(tmp_path):
    """Makes the `Lab` of a shipped scenario, and ends whatever it has left running."""
    labs = []

    def make(scenario):
        labs.append(Lab(tmp_path, scenario))
        return labs[-1]

    yield make
    for lab in labs:
        lab.close()
