"""One process's parts, and the request that a route's handler is given."""

from dataclasses import dataclass

from starlette.requests import Request

from bitmeter.service.access.authenticator import Gate
from bitmeter.service.page import Page
from bitmeter.service.queries.query_service import Desk
from bitmeter.service.queries.runner import Driver
from bitmeter.service.settings import Settings
from bitmeter.service.shards.worker import Lane
from bitmeter.service.telemetry import Telemetry
from ledger.formats.units import SECOND
from ledger.keys.files import read_verifier_keys
from ledger.ledger import Ledger


class Service:
    """It holds nothing that a crash would lose: all state is in the ledger's stores and folder."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger = ledger
        self.settings = settings
        self.telemetry = Telemetry(settings.access_log)
        self.desk = Desk(ledger, settings)
        self.driver = Driver(self.desk, self.telemetry, settings.poll_interval)
        pause = round(settings.poll_interval * SECOND)
        self.lanes = [
            Lane(shard, self.desk, self.driver, self.telemetry, pause) for shard in ledger.shards
        ]
        self.gate = Gate(self.lanes, settings)
        self.page = Page(self.desk)

    def claimed_keys(self) -> tuple[str, ...]:
        """Return a public key for each shard, from the folder, so that none need be up."""
        keys = {key.name: key for key in read_verifier_keys(self.ledger.folder.public_key_file)}
        return tuple(str(keys[shard.origin]) for shard in self.ledger.shards)

    def close(self) -> None:
        """Finish the work in hand."""
        self.driver.stop()
        self.gate.close()
        for lane in self.lanes:
            lane.close()


@dataclass(slots=True, repr=False)
class Call:
    """A request on its way to a handler."""

    service: Service
    request: Request

    @property
    def address(self) -> str:
        """Where the request came from, for rate limits alone."""
        client = self.request.scope.get("client")
        return str(client[0]) if client else ""
