"""Real witnesses on loopback, for tests."""

import threading
from contextlib import contextmanager

from bitmeter.witness.cosigner import Witness
from bitmeter.witness.server import WitnessServer
from ledger.keys.files import read_verifier_keys
from ledger.witnesses.roster import add_witness


class Served:
    """A witness whose server can be stopped, and started again on the same port."""

    def __init__(self, folder, name):
        self.witness = Witness.create(folder, name)
        self.key, self.key_file = self.witness.key, self.witness.public_key_file
        self.port, self.server = 0, None
        self.start()

    def start(self):
        self.server = WitnessServer(Witness(self.witness.path), port=self.port)
        self.url, self.port = self.server.url, self.server.server_address[1]
        threading.Thread(target=self.server.serve_forever, args=(0.005,), daemon=True).start()

    def stop(self):
        if self.server:
            self.server.shutdown()
            self.server.server_close()
            self.server = None

    def watch(self, ledger):
        """Follow a ledger, and be registered with it."""
        self.witness.follow(read_verifier_keys(ledger.folder.public_key_file))
        add_witness(ledger.shards, self.url, self.key)
        return self


@contextmanager
def witnesses_in(folder):
    """Yield a function that starts one more witness."""
    started = []

    def start():
        number = len(started)
        started.append(Served(folder / f"witness-{number}", f"witness.example/{number}"))
        return started[-1]

    try:
        yield start
    finally:
        for served in started:
            served.stop()
