import pytest

from tests.support.helpers import Pair


@pytest.fixture
def pair(tmp_path):
    """Make a ledger whose policy names a helper, with that helper attached as a folder."""
    made = []

    def make(**options):
        made.append(Pair(tmp_path / str(len(made)), **options))
        return made[-1]

    yield make
    for each in made:
        each.ledger.close()
