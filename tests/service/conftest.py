from contextlib import ExitStack

import pytest

from tests.support.ledgers import make_ledger
from tests.support.postgres import postgres  # noqa: F401
from tests.support.service import Served, small_policy


@pytest.fixture
def serve(tmp_path):
    """Make a ledger and serve it, until the test ends."""
    with ExitStack() as stack:

        def start(rules=None, *, shards=1, ledger_options=None, **settings):
            ledger = make_ledger(
                tmp_path / "ledger", rules or small_policy(), shards=shards, **ledger_options or {}
            )
            return stack.enter_context(Served(stack.enter_context(ledger), **settings))

        yield start


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    """One service for the tests of a module that do not disturb each other."""
    folder = tmp_path_factory.mktemp("service") / "ledger"
    with make_ledger(folder, small_policy()) as ledger, Served(ledger) as service:
        yield service
