import json
import shutil
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.ledgers import Clock

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/facts.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def old(request, tmp_path):
    folder = shutil.copytree(request.param, tmp_path / "old")
    facts = json.loads((folder / "facts.json").read_text())
    now = datetime.fromtimestamp(facts["time"] / 1000 + 60, UTC)
    return SimpleNamespace(folder=folder, clock=Clock(facts["time"]), now=now, **facts)
