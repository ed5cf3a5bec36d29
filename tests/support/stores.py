"""Fixtures that run a test once on each engine."""

import itertools

import pytest

from tests.support.postgres import shared_cluster


def locations_on(engine, folder):
    """Return a function that names one more empty store of this engine at each call."""
    if engine == "postgres":
        return shared_cluster().new_database
    numbers = itertools.count()
    return lambda: str(folder / f"store-{next(numbers)}.db")


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request):
    return request.param


@pytest.fixture
def new_location(engine, tmp_path):
    return locations_on(engine, tmp_path)


def sql(ledger, *statements, shard=0):
    """Run statements on a shard's store behind the ledger's back, returning the last one's rows."""
    with ledger.shards[shard].store.transaction() as transaction:
        return [transaction.query(statement) for statement in statements][-1]
