"""One process's parts, and the request that a route's handler is given."""

from dataclasses import dataclass

from starlette.requests import Request

from bitmeter.service.authenticator import Authenticator
from bitmeter.service.page import Page
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.queries.runner import QueryRunner
from bitmeter.service.schedules.scheduler import Scheduler
from bitmeter.service.settings import Settings
from bitmeter.service.shards.worker import ShardWorker
from bitmeter.service.telemetry import Telemetry
from ledger.keys.files import read_verifier_keys
from ledger.ledger import Ledger


class Service:
    """It holds nothing that a crash would lose: all state is in the ledger's stores and folder."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger = ledger
        self.settings = settings
        self.telemetry = Telemetry(settings.access_log)
        self.queries = QueryService(ledger, settings)
        scheduler = Scheduler(self.queries, self.telemetry)
        self.runner = QueryRunner(
            self.queries, self.telemetry, settings.poll_interval, scheduler.step
        )
        self.workers = [
            ShardWorker(shard, self.queries, self.runner, self.telemetry, settings)
            for shard in ledger.shards
        ]
        self.authenticator = Authenticator(self.workers, settings)
        self.page = Page(self.queries)

    def claimed_keys(self) -> tuple[str, ...]:
        """Return a public key for each shard, from the folder, so that none need be up."""
        keys = {key.name: key for key in read_verifier_keys(self.ledger.folder.public_key_file)}
        return tuple(str(keys[shard.origin]) for shard in self.ledger.shards)

    def close(self) -> None:
        """Finish the work in hand."""
        self.runner.stop()
        self.authenticator.close()
        for worker in self.workers:
            worker.close()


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
