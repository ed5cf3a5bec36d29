"""What an audit returns. The JSON report is these structures, and its `assurance`."""

from decimal import Decimal
from typing import Literal

import msgspec

from auditor.findings import Check, Finding
from ledger.formats.policy import MeterName


class CheckResult(msgspec.Struct, frozen=True):
    """One check's result. `findings` counts them all, listed or not."""

    check: Check
    name: str
    promise: str
    status: Literal["passed", "failed", "incomplete", "not run"]
    findings: int


class BudgetUse(msgspec.Struct, frozen=True):
    """One limit, and how near the devices that spent from it came. None is unbounded."""

    rule: str
    description: str
    policy: Literal["operator", "auditor"]
    meter: MeterName
    limit: Decimal
    worst: Decimal | None
    typical: Decimal | None
    devices: int
    measured_since: str | None  # Set when grants came before any policy had this window.


class NoiseUse(msgspec.Struct, frozen=True):
    """Bits granted at one level of noise, and the most that each can tell."""

    keep: Decimal
    bits: int
    information_bound: float


class Activity(msgspec.Struct, frozen=True):
    """What the log records in the reporting period."""

    enrolled: int
    revoked: int
    grants: int
    refusals: int
    receipts: int
    private_bits: int
    public_bits: int
    rounds_used: int
    rounds_unused: int
    rounds_open: int
    smallest_round_used: int | None
    refusals_by_rule: dict[str, int]
    noise: list[NoiseUse]
    step_ms: int
    bits_over_time: list[tuple[int, int]]  # The Unix millisecond at which a step starts; bits.
    devices_by_bits: list[tuple[int, int]]  # Bits; how many devices were granted that many.


class PolicyRecord(msgspec.Struct, frozen=True):
    """A policy that was in force, and how it differed from the one before."""

    serial: int
    index: int
    time: str
    name: str
    digest: str
    signers: int
    changes: list[str]
    signed_by: list[str] = []  # Vkeys. The operator chooses their names.
    signers_needed: int = 1
    terms: list[str] = []  # The whole policy, in plain words.
    loosened: list[str] = []  # What it allows that the one before did not.
    tightens: bool = False  # It refuses something that the one before allowed.


class PromisedPolicy(msgspec.Struct, frozen=True):
    """The auditor's own policy."""

    name: str
    digest: str
    terms: list[str]


class Flag(msgspec.Struct, frozen=True):
    """Something that breaks no rule, and that a reader should not miss."""

    kind: str
    text: str


class BitUse(msgspec.Struct, frozen=True):
    """Private bits that devices signed for, that were only permitted, and that were declared."""

    name: str = ""
    signed: int = 0
    signed_noiseless: int = 0
    permitted: int = 0
    permitted_noiseless: int = 0
    declared: int = 0
    declared_noiseless: int = 0


class TierUse(msgspec.Struct, frozen=True):
    """A tier's members at the period's end, and what happened to members during it."""

    name: str
    in_policy: bool
    members: int
    joined: int
    left: int
    refusals: int  # Those that name one of the tier's own limits.
    bits: BitUse
    joined_late: int  # Joins by a client that had been granted bits earlier in the period.


class MechanismUse(msgspec.Struct, frozen=True):
    """Releases declared under one name. An epsilon of None is unbounded."""

    name: str
    metrics: list[str]
    releases: int
    largest_bits: int
    largest_epsilon: Decimal | None


class Disclosures(msgspec.Struct, frozen=True):
    """The period's grants by their evidence. A grant counts under each of its metrics and tiers."""

    total: BitUse = BitUse()
    answers: int = 0
    noiseless_answers: int = 0
    by_metric: list[BitUse] = []
    by_purpose: list[BitUse] = []
    by_tier: list[TierUse] = []
    mechanisms: list[MechanismUse] = []


class QueryRecord(msgspec.Struct, frozen=True):
    """A query's rounds in the period. `asked_by` and `name` are the operator's word."""

    query: str
    time: str
    metrics: list[str]
    purposes: list[str]
    epsilon: Decimal | None  # For each bit. None is unbounded.
    rounds: int
    rounds_used: int
    answers: int
    signed_bits: int
    asked_by: str | None
    name: str | None
    omitted: bool  # The operator gave a list of who asked, and it lacks this query.


class AskerUse(msgspec.Struct, frozen=True):
    """The queries that the operator puts down to one asker."""

    asked_by: str
    queries: int
    answers: int


class AskersRecord(msgspec.Struct, frozen=True):
    """How the operator's list of who asked compares with the log."""

    digest: str
    omitted: int
    unnamed: int
    not_in_log: int
    askers: int
    by_asker: list[AskerUse]
    source: str = "the operator's word; the log does not record who asked"


class Queries(msgspec.Struct, frozen=True):
    """The queries of the period. `total` counts them all, listed or not."""

    total: int = 0
    listed: list[QueryRecord] = []
    askers: AskersRecord | None = None


class ShardRecord(msgspec.Struct, frozen=True):
    """The evidence that one shard's audit rests on."""

    shard: int
    origin: str | None
    entries: int
    root: str | None
    checkpoint: str | None  # The signed note, to keep for the next audit's `since`.
    key: str | None
    witnesses: dict[str, str]
    extends: list[int]  # The sizes of the earlier checkpoints that it was shown to extend.
    resumed_at: int
    replayed: int
    last_entry: str | None = None  # The time that the replay reached.


class Audit(msgspec.Struct, frozen=True):
    """The verdict and all that the report says. `ok` means that there is no finding."""

    ok: bool
    entries: int
    findings: list[Finding]
    unverified: list[str]
    guarantees: list[str]
    remarks: list[str]
    checks: list[CheckResult]
    budgets: list[BudgetUse]
    activity: Activity
    policies: list[PolicyRecord]
    shards: list[ShardRecord]
    key_from_auditor: bool
    audited_at: str
    period_start: str | None
    period_end: str | None
    cannot_show: list[str]
    report_format: int = 1
    organisation: str | None = None
    covers_from: str | None = None  # The part of the period that the log reaches, if any.
    covers_to: str | None = None
    flags: list[Flag] = []
    promised: PromisedPolicy | None = None
    disclosures: Disclosures = msgspec.field(default_factory=Disclosures)
    queries: Queries = msgspec.field(default_factory=Queries)

    @property
    def finding_count(self) -> int:
        """How many findings there were, with those past each check's cap."""
        return sum(check.findings for check in self.checks)
