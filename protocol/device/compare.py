"""How the ledger's list of a client's grants compares with its device's own memory."""

from enum import StrEnum

import msgspec
from msgspec.structs import replace

from ledger.budget.cost import Cost
from ledger.errors import VerificationError
from ledger.formats import merkle
from ledger.formats.entries import GrantEntry, RoundEntry
from protocol.device.device import Answer, Device
from protocol.wire.describe import describe_cost
from protocol.wire.ticket import (
    GrantList,
    ListedGrant,
    LogNews,
    LogTrust,
    follow_log,
    proven_entry,
)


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
    trust, differences = _follow_as_far_as_possible(device.trust, listing.news)
    if trust is None:
        counts = len(device.answers), len(listing.grants), 0
        return Comparison(False, device.client, *counts, tuple(differences))
    proven: dict[int, tuple[bytes, Cost]] = {}
    for item in listing.grants:
        index = item.grant.index
        try:
            cost = _proven_cost(item, trust, device.client)
            proven[index] = merkle.leaf_hash(item.grant.entry), cost
        except VerificationError as error:
            differences.append(Difference(DifferenceKind.UNPROVEN, index, str(error)))
    matched = 0
    for answer in device.answers:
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


def _follow_as_far_as_possible(
    trust: LogTrust, news: LogNews
) -> tuple[LogTrust | None, list[Difference]]:
    """A forked or unwitnessed log is still worth reading, to show which answers it has lost."""
    without_witnesses = replace(trust, witnesses=(), quorum=0)
    without_memory = LogTrust(trust.key, trust.key_serial)
    differences: list[Difference] = []
    for attempt in (trust, without_witnesses, without_memory):
        try:
            return follow_log(attempt, news), differences
        except VerificationError as error:
            difference = Difference(DifferenceKind.CHECKPOINT, None, str(error))
            if difference not in differences:
                differences.append(difference)
    return None, differences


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
