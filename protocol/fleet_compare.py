"""Setting one simulated device's memory against the log, and recalling its answers in words."""

import msgspec
from msgspec.structs import replace

from ledger.errors import InputError
from ledger.formats.entries import PolicyEntry
from ledger.formats.policy import Policy
from ledger.ledger import Ledger
from ledger.witnesses.roster import roster_of
from protocol.coordinator.tickets import Issuer, list_grants_by, pin_witnesses
from protocol.device.compare import Comparison, compare
from protocol.device.device import Answer
from protocol.fleet import Fleet
from protocol.wire.describe import describe_cost, describe_question
from protocol.wire.ticket import GrantList


class Recollection(msgspec.Struct, frozen=True):
    """One of a device's answers in words. `index` is its grant's place in the log."""

    time: int
    index: int
    cost: str
    question: str


def recall(answer: Answer, policy: Policy) -> Recollection:
    """Put an answer in words, by a policy with the ranges that it was given under."""
    spend, question = answer.spend, describe_question(answer.question, answer.metrics, policy)
    return Recollection(spend.time, spend.index, describe_cost(spend.cost), question)


def compare_simulated(ledger: Ledger, id: str) -> tuple[Comparison, list[Recollection]]:
    """Compare one device of the ledger's simulated fleet with the log, and recall its answers."""
    if (device := Fleet(ledger).device(id)) is None:
        raise InputError("the simulated fleet has no device with that id; `run` makes them")
    shard = ledger.shard_of_client(device.client)
    issuer = Issuer(shard)
    device.trust = pin_witnesses(device.trust, roster_of(shard))
    news = issuer.news(device.trust.size)
    try:
        listing = replace(list_grants_by(issuer, device.client), news=news)
    except InputError:  # The log has lost the enrolment too.
        listing = GrantList(device.client, news, None, ())
    policies = [(at, e.policy) for at, e in shard.governance() if isinstance(e, PolicyEntry)]
    answers = [
        recall(answer, [policy for at, policy in policies if at < answer.spend.index][-1])
        for answer in device.answers
    ]
    return compare(device, listing), answers
