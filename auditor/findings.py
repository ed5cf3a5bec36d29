"""The numbered checks, and what a failed one records. Numbers are never changed or reused."""

from enum import IntEnum

import msgspec

MAX_FINDINGS_A_CHECK = 20
_MAX_MESSAGE = 1000  # Messages quote the evidence, whose author chooses its length.


class Check(IntEnum):
    """What an audit establishes. `docs/reference/audit.md` and the report use these numbers."""

    CHECKPOINT = 1
    TILES = 2
    ENTRY_HASH = 3
    HISTORY = 4
    WITNESSES = 5
    FORMAT = 6
    GENESIS = 7
    TIME = 8
    KEYS = 9
    POLICY = 10
    CLIENT = 11
    ROUND = 12
    COST = 13
    PERMISSION = 14
    BUDGET = 15
    REFUSAL = 16
    RECEIPT = 17
    DEVICE_SIGNATURE = 18
    MINIMUM = 19
    SHARDS = 20
    AGAINST = 21
    METER_TABLES = 22
    TIER = 23
    OFFER = 24
    SIGNED_CLOSE = 25

    @property
    def label(self) -> str:
        """The check's name in reports, such as `entry_hash`."""
        return self.name.lower()

    @property
    def promise(self) -> str:
        """What holds when the check passes."""
        return _PROMISES[self]


_PROMISES = {
    Check.CHECKPOINT: "The checkpoint is signed by the log key in force, which the auditor trusts",
    Check.TILES: "Every tile that was needed is there, and the hashes lead to the checkpoint",
    Check.ENTRY_HASH: "Every entry, when it was read, was the one that the checkpoint covers",
    Check.HISTORY: "The log extends every checkpoint that the auditor kept",
    Check.WITNESSES: "Enough of the auditor's witnesses cosigned the checkpoint",
    Check.FORMAT: "Every entry is canonical and of a known kind and version, with no other field",
    Check.GENESIS: "The log opens with one sound genesis and a policy",
    Check.TIME: "Time never falls, and is at most 5 minutes ahead of the auditor or a witness",
    Check.KEYS: "Each change of keys is signed by their last holders",
    Check.POLICY: "Each policy is well formed and has the signatures it needs, in sequence",
    Check.CLIENT: "Only enrolled, unrevoked clients take part",
    Check.ROUND: "Rounds are well formed, and a client has one decision, while the round is open",
    Check.COST: "The epsilon charged covers the noise used",
    Check.PERMISSION: "Each grant is for a metric, purpose and noise that the policy allows",
    Check.BUDGET: "No grant exceeds a budget then in force",
    Check.REFUSAL: "Each refusal was due, and names the right rule and time",
    Check.RECEIPT: "Each receipt answers one live grant, once",
    Check.DEVICE_SIGNATURE: "Each receipt is signed by the client's device",
    Check.MINIMUM: "Each round recorded as used claims enough reports, and no more than came",
    Check.SHARDS: "No shard is missing or grants long after a policy was replaced, and all agree",
    Check.AGAINST: "Each grant, and each round recorded as used, also keeps the auditor's policy",
    Check.METER_TABLES: "A ledger folder's meter tables are what its log makes them",
    Check.TIER: "A client joins only a tier that the policy lists, and leaves only one it is in",
    Check.OFFER: "Under a helper, answers are gathered only under its offer, with the minimums",
    Check.SIGNED_CLOSE: "Each round used under a helper closes with what that helper signed",
}


class Finding(msgspec.Struct, frozen=True):
    """A failed check. `index` is the entry at fault, or None if no single entry is."""

    check: Check
    name: str
    index: int | None
    message: str
    shard: int = 0


class Findings(msgspec.Struct):
    """One shard's findings: all are counted, and the first few of each check are kept."""

    shard: int
    kept: list[Finding] = []
    counts: dict[Check, int] = {}

    def add(self, check: Check, index: int | None, message: str) -> None:
        """Record one finding."""
        self.counts[check] = self.counts.get(check, 0) + 1
        if self.counts[check] <= MAX_FINDINGS_A_CHECK:
            self.kept.append(Finding(check, check.label, index, message[:_MAX_MESSAGE], self.shard))

    def absorb(self, other: "Findings") -> None:
        """Take over another collection's findings."""
        for finding in other.kept:
            self.add(finding.check, finding.index, finding.message)
        for check, count in other.counts.items():
            self.counts[check] += max(0, count - MAX_FINDINGS_A_CHECK)
