"""One client's grants with their proofs, and how they compare with its device's own memory."""

from collections.abc import Iterator
from enum import StrEnum

import msgspec
from msgspec.structs import replace

from ledger.cache_rows import damaged
from ledger.cost import Cost
from ledger.errors import InputError, VerificationError
from ledger.formats import merkle
from ledger.formats.entries import Entry, GrantEntry, PolicyEntry, RoundEntry, parse_entry
from ledger.formats.policy import Policy
from ledger.ledger import Ledger
from ledger.witnessing import roster_of
from protocol.coordinator import is_id
from protocol.device import Answer, Device
from protocol.fleet import Fleet
from protocol.issuing import Issuer, pin_witnesses
from protocol.statement_words import describe_cost, describe_question
from protocol.ticket import Included, LogNews, LogTrust, follow_log


class ListedGrant(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A grant, and the round that says what it cost."""

    grant: Included
    round: Included


class GrantList(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a ledger says are all of one pseudonym's grants, oldest first, under one checkpoint."""

    client: str
    news: LogNews
    enrolment: Included | None
    grants: tuple[ListedGrant, ...]


def list_grants(ledger: Ledger, pseudonym: str, known_size: int = 0) -> GrantList:
    """List a pseudonym's grants from its meter, for a reader who saw the log at `known_size`."""
    if not is_id(pseudonym):
        raise InputError("a pseudonym is 24 lower-case hexadecimal digits")
    return list_grants_by(Issuer(ledger.shard_of_client(pseudonym)), pseudonym, known_size)


def list_grants_by(issuer: Issuer, pseudonym: str, known_size: int = 0) -> GrantList:
    """List a pseudonym's grants as of an issuer's checkpoint."""
    size = issuer.view.size
    with issuer.shard.snapshot() as now:
        client = now.accounts.by_pseudonym([pseudonym]).get(pseudonym)
        if client is None or client.enrolled_at >= size:
            raise InputError("this ledger has no client with that pseudonym")
        indexes = [spend.index for spend in now.accounts.history(client) if spend.index < size]
    grants = []
    for index in reversed(indexes):
        grant = issuer.included(index)
        entry = parse_entry(grant.entry)
        if not isinstance(entry, GrantEntry) or entry.client != pseudonym:
            raise damaged(f"a spend points to entry {index}, which is not that client's grant")
        grants.append(ListedGrant(grant, issuer.included(entry.round)))
    enrolment = issuer.included(client.enrolled_at)
    return GrantList(pseudonym, issuer.news(known_size), enrolment, tuple(grants))


class DifferenceKind(StrEnum):
    """How a device's memory and the log can differ."""

    CHECKPOINT = "checkpoint"  # Not signed, not witnessed, or not an extension of the device's.
    UNPROVEN = "unproven"  # Listed, but not shown to be this client's grant in the log.
    MISSING = "missing"  # Answered by the device, and not listed.
    ALTERED = "altered"  # The log has another grant where the answered one was.
    UNANSWERED = "unanswered"  # Charged, and not answered by this device.


class Difference(msgspec.Struct, frozen=True):
    """One difference, at the log index of its grant if it has one."""

    kind: DifferenceKind
    index: int | None
    message: str


class Comparison(msgspec.Struct, frozen=True):
    """`ok` allows unanswered grants, which a dropout also leaves, and no other difference."""

    ok: bool
    client: str
    answered: int
    listed: int
    matched: int
    differences: tuple[Difference, ...]


def compare(device: Device, listing: GrantList) -> Comparison:
    """Set a device's answers against a ledger's list, trusting none of it. Nothing is changed."""
    differences: list[Difference] = []
    trust = None
    for attempt in _ever_laxer(device.trust):
        try:
            trust = follow_log(attempt, listing.news)
            break
        except VerificationError as error:
            difference = Difference(DifferenceKind.CHECKPOINT, None, str(error))
            if difference not in differences:
                differences.append(difference)
    proven: dict[int, tuple[bytes, Cost]] = {}
    for item in listing.grants if trust else ():
        index = item.grant.index
        try:
            cost = _proven_cost(item, trust or device.trust, device.client)
            proven[index] = merkle.leaf_hash(item.grant.entry), cost
        except VerificationError as error:
            differences.append(Difference(DifferenceKind.UNPROVEN, index, str(error)))
    matched = 0
    for answer in device.answers if trust else ():
        if mismatch := _mismatch(answer, proven.pop(answer.spend.index, None)):
            differences.append(mismatch)
        else:
            matched += 1
    for index, (_, cost) in sorted(proven.items()):
        message = f"the log charges {describe_cost(cost)}, which this device never answered"
        differences.append(Difference(DifferenceKind.UNANSWERED, index, message))
    ok = all(each.kind is DifferenceKind.UNANSWERED for each in differences)
    counts = len(device.answers), len(listing.grants), matched
    return Comparison(ok, device.client, *counts, tuple(differences))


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
    try:
        listing = list_grants_by(issuer, device.client, device.trust.size)
    except InputError:  # The log has lost the enrolment too.
        listing = GrantList(device.client, issuer.news(device.trust.size), None, ())
    policies = [(at, e.policy) for at, e in shard.governance() if isinstance(e, PolicyEntry)]
    answers = [
        recall(answer, [policy for at, policy in policies if at < answer.spend.index][-1])
        for answer in device.answers
    ]
    return compare(device, listing), answers


def proven_entry(item: Included, trust: LogTrust) -> Entry:
    """Return an entry if its proof leads to the trusted checkpoint."""
    leaf = merkle.leaf_hash(item.entry)
    merkle.check_inclusion(leaf, item.index, trust.size, item.proof, trust.root)
    return parse_entry(item.entry)


def _ever_laxer(trust: LogTrust) -> Iterator[LogTrust]:
    """A forked log is still worth reading, to show which answers it has lost."""
    yield trust
    yield replace(trust, witnesses=(), quorum=0)
    yield LogTrust(trust.key, trust.key_serial)


def _proven_cost(item: ListedGrant, trust: LogTrust, client: str) -> Cost:
    grant, round_ = proven_entry(item.grant, trust), proven_entry(item.round, trust)
    if not isinstance(grant, GrantEntry) or grant.client != client:
        raise VerificationError("the entry is not a grant for this client")
    if not isinstance(round_, RoundEntry) or grant.round != item.round.index:
        raise VerificationError("the grant is listed with another entry than its round")
    return Cost.of_round(round_)


def _mismatch(answer: Answer, listed: tuple[bytes, Cost] | None) -> Difference | None:
    spend = answer.spend
    if listed == (answer.grant_hash, spend.cost):
        return None
    gave = f"this device gave {describe_cost(spend.cost)}"
    if listed is None:
        return Difference(DifferenceKind.MISSING, spend.index, f"{gave}, and no grant is listed")
    message = f"{gave}, and the log has another grant there, for {describe_cost(listed[1])}"
    return Difference(DifferenceKind.ALTERED, spend.index, message)
