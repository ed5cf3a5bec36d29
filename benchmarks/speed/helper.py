"""What a helper costs: `run` with one against without, and the operator's share of that."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from unittest.mock import patch

from msgspec.structs import replace

import bitmeter
from benchmarks.speed.figures import Figure, at_most
from benchmarks.speed.pipeline import POLICY, _table
from bitmeter.api.helper import attach_helper
from bitmeter.helper.folder import HelperFolder
from bitmeter.helper.helper import Helper
from ledger.keys.files import read_verifier_keys
from ledger.policies.reading import parse_policy
from ledger.shard.log_view import LogView
from protocol.coordinator.coordinator import Coordinator

ROWS = 20_000
PAIRS = 5

# Time goes to the innermost of these that is running. The rest is the devices', and the table's.
_OWNERS = {
    "operator": [
        *((Coordinator, name) for name in ("start", "tickets", "submit", "advance")),
        (bitmeter.Ledger, "enrol"),
        (LogView, "read"),  # Serving the log to the helper.
    ],
    "helper": [(Helper, name) for name in ("ready", "offer", "verify", "collect", "abort")],
}


def cost(scratch: Path, scale: float) -> Iterator[Figure]:
    """Take turns at a run without a helper and one with, in one process, by CPU time."""
    table, name = _table(scratch, max(int(ROWS * scale), 1000))
    pairs = [
        [_cpu_seconds(scratch / f"{turn}-{helped}", table, helped) for helped in (False, True)]
        for turn in range(PAIRS)
    ]
    for work, seconds, most in (
        (f"`run` with a helper, {name}", Counter.total, 2.2),
        ("The operator's own work in it", lambda spent: spent["operator"], 1.2),
    ):
        alone, helped = (median(map(seconds, runs)) for runs in zip(*pairs, strict=True))
        ratio = median(seconds(second) / seconds(first) for first, second in pairs)
        yield at_most(work, f"{helped:.1f} CPU s", f"without: {alone:.1f} CPU s", ratio, most)


def _cpu_seconds(folder: Path, table: Path, is_helped: bool) -> Counter[str]:
    policy = parse_policy(POLICY)
    with bitmeter.Ledger.create(folder / "ledger", policy) as ledger, ExitStack() as patches:
        if is_helped:
            keys = read_verifier_keys(ledger.folder.public_key_file)
            home = HelperFolder.create(folder / "helper", keys)
            ledger.apply_policy(replace(policy, version=2, helper=str(home.signer.verifier)))
            attach_helper(ledger, home.path)
        meter = _Stopwatch()
        for owner, places in _OWNERS.items():
            for holder, name in places:
                timed = meter.timing(owner, getattr(holder, name))
                patches.enter_context(patch.object(holder, name, timed))
        run = meter.timing("devices", bitmeter.run)
        result = run(ledger, table, bitmeter.Query(metrics=("age",)), id_column="person")
    if result.reports != result.eligible:
        raise RuntimeError("some devices did not report")
    return meter.spent


class _Stopwatch:
    def __init__(self) -> None:
        self.spent: Counter[str] = Counter()
        self._running: list[str] = []
        self._since = 0.0

    def timing(self, owner: str, function: Callable) -> Callable:
        def timed(*arguments, **options):
            self._lap()
            self._running.append(owner)
            try:
                return function(*arguments, **options)
            finally:
                self._lap()
                self._running.pop()

        return timed

    def _lap(self) -> None:
        now = time.process_time()
        if self._running:
            self.spent[self._running[-1]] += now - self._since
        self._since = now
