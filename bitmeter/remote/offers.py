"""Which of a service's offers a device accepts. Saying yes is what lets the ledger charge it."""

from collections.abc import Sequence

import msgspec

from bitmeter.remote.value_reader import ValueReader
from ledger.budget.cost import Cost
from ledger.budget.decisions import explain
from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.util.clock import Clock
from protocol.device import answering
from protocol.device import device as rules
from protocol.device.device import Device
from protocol.wire.describe import describe_cost
from protocol.wire.messages import Offer

_REASONS = {
    rules.PAUSED: "the device is paused",
    rules.OPTED_OUT: "its owner opted out",
    rules.DECLARED_MECHANISM: "a device answers only by randomised response, which it carries out",
    rules.EXPIRED: "the grant had expired",
    answering.OTHER_HELPER: "the answer would not go through the helper that this device insists on",
    answering.LOW_MINIMUMS: "the helper would count smaller groups, or add less noise, than allowed",
    rules.OTHER_RANGE: "the question is planned for another range than the device's policy has",
    rules.NO_VALUE: "it has no value, which the policy makes public",
}


class Declined(msgspec.Struct, frozen=True):
    """A query that the device will not answer."""

    query: str
    asked: str
    rule: str
    reason: str


class Offers:
    """The offers last heard. Each decline is told once, by adding it to the caller's list."""

    def __init__(self, values: ValueReader, clock: Clock) -> None:
        self._values = values
        self._clock = clock
        self._offers: dict[str, Offer] = {}
        self._over: set[str] = set()
        self._declined: dict[str, str] = {}

    def hear(self, offers: Sequence[Offer]) -> None:
        """Take these in place of the last, and forget the queries that are gone."""
        self._offers = {offer.query: offer for offer in offers}
        self._over &= self._offers.keys()
        self._over |= {offer.query for offer in offers if offer.over}
        self._declined = {
            query: rule for query, rule in self._declined.items() if query in self._offers
        }

    def drop(self) -> None:
        """Accept nothing until the service is heard again."""
        self._offers = {}

    def finish(self, query: str) -> None:
        """Accept a query no more."""
        self._over.add(query)

    def accepted(
        self, device: Device, declined: list[Declined], *, together: bool = False
    ) -> tuple[str, ...]:
        """Judge the offers afresh, so that the ledger never charges for a certain refusal.

        Where several may be granted at once, they must fit the device's budgets `together`.
        """
        accepted = []
        promised: list[Cost] = []
        for offer in self._offers.values():
            if offer.query in self._over:
                continue
            if _is_answered(device, offer):
                accepted.append(offer.query)
            elif breach := self._objection(device, offer, promised):
                self.decline(offer.query, breach, declined)
            else:
                accepted.append(offer.query)
                if together:
                    promised.append(offer.cost)
        return tuple(accepted)

    def decline(self, query: str, breach: Breach, declined: list[Declined]) -> None:
        """Tell why a query gets no answer, unless that has been told."""
        offer = self._offers.get(query)
        if offer and self._declined.get(query) != breach.rule:
            self._declined[query] = breach.rule
            reason = _REASONS.get(breach.rule) or explain(breach)
            declined.append(Declined(query, describe_cost(offer.cost), breach.rule, reason))

    def _objection(self, device: Device, offer: Offer, promised: Sequence[Cost]) -> Breach | None:
        if breach := device.would_decline(offer.cost, self._clock(), promised):
            return breach
        if tuple(sorted(set(offer.metrics))) != offer.cost.metrics:
            raise VerificationError("an offer is about other metrics than it would charge")
        if not device.has_shapes(offer.metrics, offer.shapes):
            return Breach(rules.OTHER_RANGE)
        with self._values.in_fixed_time(device.policy) as value_of:
            if device.is_publicly_missing(offer.metrics, value_of):
                return Breach(rules.NO_VALUE)
        return None


def _is_answered(device: Device, offer: Offer) -> bool:
    """A report may have been lost on its way; the same grant gets the same bytes again."""
    is_stored = any(answer.report.round == offer.round for answer in device.answers)
    return is_stored and set(offer.metrics).isdisjoint(device.opted_out)
