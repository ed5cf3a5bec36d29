"""Real devices beside a real coordinator, with every message in the test's hands."""

from ledger.formats import canonical, signing
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.tickets import Issuer, list_grants_by
from protocol.device.device import Device
from protocol.query import Query
from protocol.wire.ticket import LogTrust


class Bench:
    def __init__(self, ledger, count):
        self.ledger = ledger
        self.coordinator = Coordinator(ledger)
        secrets = [signing.new_secret() for _ in range(count)]
        keys = {str(n): signing.public_key(secret) for n, secret in enumerate(secrets)}
        policy = canonical.encode(ledger.policy)
        self.devices = {}
        for client, secret in zip(ledger.enrol(keys), secrets, strict=True):
            with ledger.shard_of_client(client).snapshot() as snapshot:
                self.devices[client] = Device(
                    secret, client, LogTrust(snapshot.head.log_key), policy
                )

    def start(self, metric="age", *, round_time=3_600_000, **options):
        query = Query(metrics=(metric,), **options)
        self.state = self.coordinator.start(query, self.devices, round_time=round_time)
        return self.state

    def tickets(self):
        sizes = {client: device.trust.size for client, device in self.devices.items()}
        return self.coordinator.tickets(self.state.id, sizes)

    def reports(self, value=34):
        now = self.ledger.now()
        return [
            self.devices[client].answer(ticket, lambda _: value, now)
            for client, ticket in self.tickets().items()
        ]

    def close(self):
        self.state = self.coordinator.advance(self.state.id, close=self.state.round.id)
        return self.state


def list_grants(ledger, pseudonym, known_size=0):
    return list_grants_by(Issuer(ledger.shard_of_client(pseudonym)), pseudonym, known_size)
