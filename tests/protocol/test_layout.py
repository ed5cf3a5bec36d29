import subprocess
import sys
from pathlib import Path

import pytest

from protocol.aggregation.interface import Minimums, Outcome
from protocol.coordinator.phases import Phase, RoundState

ROOT = Path(__file__).resolve().parents[2]
NOT_ON_A_DEVICE = (
    "numpy",
    "pydantic",
    "ruamel",
    "auditor",
    "bitmeter.api",
    "bitmeter.service",
    "ledger.ledger",
    "ledger.shard",
    "protocol.aggregation",
    "protocol.coordinator",
    "protocol.estimators",
)


def test_a_device_loads_neither_numpy_nor_server_code():
    program = "from bitmeter.remote import RemoteDevice; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "protocol.device.device" in loaded
    assert [name for name in loaded if name.startswith(NOT_ON_A_DEVICE)] == []


def test_a_round_goes_through_its_phases_one_way():
    round_ = RoundState("0" * 24, 5, b"", b"", 0, Minimums(1, 1))
    assert round_.phase is Phase.PLANNED
    round_.open()
    assert round_.phase is Phase.OPEN
    round_.count(Outcome([0], None))
    assert round_.phase is Phase.COUNTED
    for step in (round_.open, lambda: round_.count(Outcome([5], None))):
        with pytest.raises(RuntimeError, match="cannot go from COUNTED"):
            step()
