"""Valid inputs for the fuzzer to start from, all written by the product itself."""

import copy

from ledger.admin.key_rotation import rotate_log_keys
from ledger.formats.note import COSIGNATURE, SignerKey
from tests.support.devices import Bench
from tests.support.ledgers import Clock, make_ledger, policy

NOW = 1_767_225_600_000
_SMALL = "min_cohort: 2\nmin_reports_per_cell: 1\nper_client: [{window: 24h, epsilon: 9}]"


class Specimens:
    """A small ledger with every kind of entry, and a last round that still takes reports."""

    def __init__(self, folder):
        self.folder, clock = folder, Clock(NOW)
        rules = policy("{window: 1h, private_bits: 2}", top=_SMALL)
        self.ledger = ledger = make_ledger(folder / "ledger", rules, clock=clock)
        for _ in range(3):
            ledger.request("a", "age", epsilon="0.5")
            clock.move(1000)
        ledger.revoke("a")
        [key] = rotate_log_keys(ledger)
        ledger.apply_policy(policy("{window: 7d, private_bits: 2}", top=_SMALL))

        bench = Bench(ledger, 2)
        self.coordinator = bench.coordinator
        bench.start("height", epsilon="2", method="dithering")
        self.coordinator.submit(bench.reports())
        bench.close()
        bench.start("age", epsilon="2", method="dithering")
        client, self.ticket = next(iter(bench.tickets().items()))
        self.device = copy.deepcopy(bench.devices[client])
        self.reports = bench.reports()
        self.now = ledger.now()

        [self.view] = ledger.views()
        self.entries = self.view.raw_entries(0, self.view.size)
        self.log_key = ledger.folder.signer(str(key))
        self.witness = SignerKey.generate("example.org/witness", COSIGNATURE)
