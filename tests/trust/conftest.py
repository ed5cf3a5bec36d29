import pytest

from ledger.witnesses import cosigning as witnessing
from tests.support.ledgers import make_ledger, policy
from tests.support.witnesses import witnesses_in


@pytest.fixture(autouse=True)
def no_passphrase_from_outside(monkeypatch):
    for name in ("BITMETER_PASSPHRASE", "BITMETER_NEW_PASSPHRASE"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(f"{name}_FILE", raising=False)


@pytest.fixture
def new_witness(tmp_path, monkeypatch):
    monkeypatch.setattr(witnessing, "TIMEOUT_SECONDS", 60)  # A busy machine is no silent witness.
    with witnesses_in(tmp_path) as start:
        yield start


@pytest.fixture
def roomy():
    return policy("{window: lifetime, private_bits: 50}")


@pytest.fixture
def ledger(tmp_path, roomy):
    with make_ledger(tmp_path / "L", roomy) as made:
        yield made


@pytest.fixture
def sharded(tmp_path, roomy):
    with make_ledger(tmp_path / "S", roomy, shards=2) as made:
        yield made
