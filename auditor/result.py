"""What an audit returns. The JSON report is these structures, field for field."""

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

    @property
    def finding_count(self) -> int:
        """How many findings there were, with those past each check's cap."""
        return sum(check.findings for check in self.checks)
