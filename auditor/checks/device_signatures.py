"""Check 18, device signatures: most of an audit's work, and so the part that is shared out."""

from collections import deque
from concurrent.futures import Executor, Future

from auditor.findings import Check, Findings
from ledger.errors import VerificationError
from ledger.formats import signing

BATCH = 2048
MAX_BATCHES_IN_FLIGHT = 16

Claim = tuple[int, bytes, bytes, bytes]  # An entry's index, a key, a message, a signature.


def false_claims(claims: list[Claim]) -> list[int]:
    """Return the indexes whose signatures do not verify."""
    indexes = []
    for index, key, message, signature in claims:
        try:
            signing.verify(key, message, signature)
        except VerificationError:
            indexes.append(index)
    return indexes


class Signatures:
    """Verifies receipts in batches, in order, remembering how far it has come."""

    def __init__(self, findings: Findings, done: int, executor: Executor | None) -> None:
        self.findings = findings
        self._done = done
        self._executor = executor
        self._batch: list[Claim] = []
        self._in_flight: deque[Future[list[int]]] = deque()

    def add(self, claim: Claim) -> None:
        """Queue one signature, unless an earlier pass over the same entries has seen it."""
        index = claim[0]
        if index < self._done:
            return
        self._done = index + 1
        self._batch.append(claim)
        if len(self._batch) < BATCH:
            return
        batch, self._batch = self._batch, []
        if self._executor is None:
            self._record(false_claims(batch))
            return
        self._in_flight.append(self._executor.submit(false_claims, batch))
        if len(self._in_flight) > MAX_BATCHES_IN_FLIGHT:
            self._record(self._in_flight.popleft().result())

    def finish(self) -> None:
        """Wait for every verdict."""
        last, self._batch = false_claims(self._batch), []
        while self._in_flight:
            self._record(self._in_flight.popleft().result())
        self._record(last)

    def _record(self, indexes: list[int]) -> None:
        for index in indexes:
            message = "the receipt is not signed by the key that its client had enrolled"
            self.findings.add(Check.DEVICE_SIGNATURE, index, message)
