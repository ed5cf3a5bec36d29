"""A ledger with a real helper: in a folder, in a thread, or in a process of its own."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

from msgspec.structs import replace

from bitmeter.api.helper import attach_helper
from bitmeter.api.local_helper import open_local
from bitmeter.helper.folder import HelperFolder
from bitmeter.helper.server import HelperServer
from ledger.keys.files import read_verifier_keys
from protocol.coordinator.coordinator import Coordinator
from tests.support.devices import Bench
from tests.support.ledgers import make_ledger, policy


class Pair:
    """`changes` are fields of the policy, beyond the helper that it names."""

    def __init__(self, folder, rules=None, *, shards=1, clock=None, attach=True, **changes):
        rules = rules or policy("{window: lifetime, private_bits: 64}")
        options = {"clock": clock} if clock else {}
        self.ledger = make_ledger(folder / "ledger", rules, shards=shards, **options)
        log_keys = read_verifier_keys(self.ledger.folder.public_key_file)
        self.home = HelperFolder.create(folder / "helper", log_keys, "example.org/helper")
        self.key = str(self.home.signer.verifier)
        self.ledger.apply_policy(
            replace(rules, version=2, helper=self.key, **changes), allow_looser=True
        )
        if attach:
            attach_helper(self.ledger, self.home.path)

    def helper(self):
        """The helper, as a new process would find it."""
        return open_local(self.home.path, self.ledger)

    def coordinator(self, opener=open_local):
        return Coordinator(self.ledger, open_local=opener)

    def bench(self, count, opener=open_local):
        bench = Bench(self.ledger, count)
        bench.coordinator = self.coordinator(opener)
        return bench

    def change_policy(self, **changes):
        self.ledger.apply_policy(replace(self.ledger.policy, **changes), allow_looser=True)


@contextmanager
def served(helper, port=0, tls=None):
    with HelperServer(helper, port=port, tls=tls) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def helper_process(home, log, *flags, port=0):
    """`bitmeter helper serve` as a user runs it. Yields the process, which has a `url`."""
    command = ["-m", "bitmeter", "helper", "serve", home, "--log", log, "--port", port, "--json"]
    with subprocess.Popen(
        [sys.executable, *map(str, [*command, *flags])], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            process.url = json.loads("".join(process.stdout.readline() for _ in range(4)))["url"]
            yield process
        finally:
            process.terminate()
