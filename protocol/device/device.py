"""A device's judgement: whether to answer a ticket, and the answer. It touches no disk or network.

In order: a grant already answered gets its stored report; the checkpoint must extend the last; the
grant must be under it, for this client, and unexpired by the device's clock; the device's own meter
must have room; and only then is the value read. `DeviceStore` makes the new state durable before
the report is released.
"""

import hashlib
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import lru_cache
from itertools import chain

import msgspec
from msgspec.structs import replace

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost
from ledger.budget.meter import Account, Breach, Spend, charge_for
from ledger.errors import InputError, VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import (
    GRANT_LIFETIME,
    GrantEntry,
    PolicyEntry,
    RoundEntry,
    report_header,
)
from ledger.formats.helper import LEAST_CELL
from ledger.formats.merkle import leaf_hash
from ledger.formats.policy import Metric, Policy
from ledger.formats.report import Report
from ledger.formats.units import MINUTE
from ledger.policies.diff import loosens
from protocol.device import answering, membership
from protocol.device.membership import Membership
from protocol.device.private import PrivateValue
from protocol.wire.domain import Domain, is_missing
from protocol.wire.ticket import (
    Included,
    LogNews,
    LogTrust,
    Ticket,
    follow_log,
    proven_entry,
    shapes_digest,
    verify_grant,
)

CLOCK_SKEW = 5 * MINUTE

# Why a device may decline, besides the rules of its policy.
PAUSED = "paused"
OPTED_OUT = "opted_out"
EXPIRED = "expired"
OTHER_RANGE = "other_range"
NO_VALUE = "no_value"
UNSEEN_POLICY = "unseen_policy"
DECLARED_MECHANISM = "declared_mechanism"

ValueSource = Callable[[str], object]

_POLICY = msgspec.json.Decoder(Policy)


@lru_cache(maxsize=64)
def compile_policy(policy: bytes) -> CompiledPolicy:
    """Read a policy in the canonical form in which a device keeps it."""
    return CompiledPolicy(canonical.decode(policy, _POLICY))


class Answer(msgspec.Struct, frozen=True, array_like=True):
    """One disclosure, as the device remembers it. The bit itself is kept only sealed."""

    spend: Spend
    grant_hash: bytes
    question: bytes
    metrics: tuple[str, ...]
    report: Report


class SeenPolicy(msgspec.Struct, frozen=True, array_like=True):
    """The latest policy entry that was proved to a device."""

    index: int
    serial: int
    digest: bytes
    unfollowed: bytes | None  # The policy itself, for as long as it awaits the owner's consent.


class Device(msgspec.Struct, array_like=True):
    """All that a device keeps. Its policies are in canonical form; `time` never falls.

    Without a `seen_policy` it cannot check which policy a round names. That suits a simulated
    device, which is handed the policy in force; a real one takes no grant until it has one.
    """

    secret: bytes
    client: str
    trust: LogTrust
    pinned_policy: bytes
    owner_policy: bytes | None = None
    paused: bool = False
    opted_out: tuple[str, ...] = ()
    time: int = 0
    account: Account = msgspec.field(default_factory=Account)
    answers: list[Answer] = msgspec.field(default_factory=list)
    seen_policy: SeenPolicy | None = None
    pinned_helper: str | None = None  # A vkey, given from outside. No policy can lift it.
    memberships: dict[str, Membership] = msgspec.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Device(client={self.client!r})"

    @property
    def policy(self) -> Policy:
        """The platform's policy that this device follows."""
        return compile_policy(self.pinned_policy).policy

    @property
    def unfollowed_policy(self) -> bytes | None:
        """The log's latest policy, if it is looser than the one that this device follows."""
        return self.seen_policy.unfollowed if self.seen_policy else None

    @property
    def helpers(self) -> set[str]:
        """The vkeys of the helpers without which this device answers nothing."""
        return answering.helpers_of(self.pinned_helper, self._all_policies())

    @property
    def least_cell(self) -> int:
        """The fewest answers, its own included, of which a helper may release a count."""
        return max(LEAST_CELL, *(policy.min_reports_per_cell for policy in self._all_policies()))

    @property
    def tiers(self) -> tuple[str, ...]:
        """The tiers whose limits this device keeps, in each of its policies that lists them."""
        return membership.held(self.memberships)

    def observe(self, news: LogNews) -> None:
        """Move on to a newer checkpoint, or raise if it does not extend the last."""
        self.trust = follow_log(self.trust, news)

    def see_policy(self, entry: PolicyEntry, index: int) -> None:
        """Take note of a proved policy entry, and follow it if it is no looser. Never go back."""
        seen = self.seen_policy
        if seen and index != seen.index and (index < seen.index or entry.serial <= seen.serial):
            raise VerificationError(
                f"the service offers policy {entry.serial} as the one in force, and this device "
                f"has already seen policy {seen.serial}"
            )
        policy = canonical.encode(entry.policy)
        unfollowed = None if self.follow_policy(policy) else policy
        self.seen_policy = SeenPolicy(index, entry.serial, entry.policy.digest(), unfollowed)
        self._pin_limits_of_tiers()

    def see_tiers(self, items: Sequence[Included], trust: LogTrust) -> None:
        """Take note of tier entries that are proved under `trust`. Their absence means nothing."""
        for item in items:
            entry = membership.proven_tier(item, trust, self.client)
            known = self.memberships.get(entry.tier)
            self.memberships[entry.tier] = membership.after_entry(known, entry, item.index)
        self._pin_limits_of_tiers()

    def pin_tier(self, tier: str) -> None:
        """Keep a tier's limits on word from outside, whatever the log has said so far."""
        known = self.memberships.get(tier, Membership("in"))
        self.memberships[tier] = replace(known, state="in")
        self._pin_limits_of_tiers()
        if self.policy.tier(tier) is None:
            raise VerificationError(
                f"this device is to be in the tier {tier}, and its policy has no such tier; check "
                "the name, and if it is right, stop using this service"
            )

    def consent_to_leaving(self) -> None:
        """Drop, with the owner's consent, each tier that the log says this client has left."""
        for tier, index in membership.leaving(self.memberships).items():
            self.memberships[tier] = Membership("out", index)

    def follow_policy(self, offered: bytes, *, owner_consents: bool = False) -> bool:
        """Adopt a policy that is no looser, or that the owner agreed to. Say whether it did."""
        if offered != self.pinned_policy:
            policy = compile_policy(offered).policy
            if not owner_consents and loosens(self.policy, policy):
                return False
            self.pinned_policy = offered
        if self.seen_policy and self.seen_policy.unfollowed == offered:
            self.seen_policy = replace(self.seen_policy, unfollowed=None)
        return True

    def would_decline(self, cost: Cost, now: int, after: Sequence[Cost] = ()) -> Breach | None:
        """Return what stands against this cost, once those `after` are paid, from public facts."""
        if self.paused:
            return Breach(PAUSED)
        if not set(cost.metrics).isdisjoint(self.opted_out):
            return Breach(OPTED_OUT)
        if cost.mechanism is not None:
            return Breach(DECLARED_MECHANISM)
        in_force = compile_policy(self._platform_policies()[-1]).policy
        if breach := answering.objection_to_policy(
            in_force, self.pinned_helper, self._all_policies()
        ):
            return breach
        self.time = max(self.time, now)
        account = deepcopy(self.account) if after else self.account
        for promised in after:
            account.charge(charge_for(promised))
        for policy in filter(None, (self.pinned_policy, self.owner_policy, self.unfollowed_policy)):
            try:
                meter = compile_policy(policy).meter(cost).for_members(self.tiers)
            except InputError as error:
                raise VerificationError(f"the round's cost is not valid: {error}") from None
            history = chain(
                (Spend(self.time, promised) for promised in after),
                (answer.spend for answer in reversed(self.answers)),
            )
            if breach := meter.check(account, history, self.time):
                return breach
        return None

    def has_shapes(self, metrics: tuple[str, ...], shapes: bytes) -> bool:
        """Say whether a question is planned for the ranges that these metrics have."""
        return all(
            _metrics_of(policy, metrics)[2] == shapes for policy in self._platform_policies()
        )

    def is_publicly_missing(self, metrics: Sequence[str], value_of: ValueSource) -> bool:
        """Say whether a value is absent under `missing: skip`. No other value is looked at."""
        policies = [compile_policy(policy).policy for policy in self._platform_policies()]
        return any(
            is_missing(value_of(name))
            for name in metrics
            if all((metric := policy.metric(name)) and metric.skip_missing for policy in policies)
        )

    def answer(self, ticket: Ticket, value_of: ValueSource, now: int) -> Report | Breach:
        """Return a report, or why the device declines. A ticket that lies raises.

        `value_of` maps a metric's name to its value, or to None if there is none.
        """
        if self.paused:
            return Breach(PAUSED)
        grant_hash = leaf_hash(ticket.grant.entry)
        for earlier in reversed(self.answers):
            if earlier.grant_hash == grant_hash:
                if not set(earlier.metrics).isdisjoint(self.opted_out):
                    return Breach(OPTED_OUT)
                return earlier.report  # Fresh noise on a retry could be averaged away.
        self.observe(ticket.news)
        round_, grant = verify_grant(ticket, self.trust, self.client)
        if round_.key is None:
            raise VerificationError("the round has no key to seal an answer to")
        if any(earlier.report.round == round_.id for earlier in self.answers):
            raise VerificationError("this is a second grant for a round already answered")
        if not self._knows_policy_of(round_, ticket.round.index):
            return Breach(UNSEEN_POLICY)
        cost = Cost.of_round(round_)
        if breach := _expired(round_, grant, max(now, self.time)) or self.would_decline(cost, now):
            return breach
        if breach := answering.objection_to_round(round_, self.pinned_helper, self._all_policies()):
            return breach
        opening = ticket.opening
        if not self.has_shapes(opening.metrics, opening.shapes):
            return Breach(OTHER_RANGE)
        metrics, domains, _ = _metrics_of(self.pinned_policy, opening.metrics)
        header = report_header(self.trust.origin, round_.id, self.client)
        seal = answering.sealer(round_, opening, domains, header)

        by_name = {metric.name: value_of(metric.name) for metric in metrics}
        if self.is_publicly_missing(opening.metrics, by_name.get):
            return Breach(NO_VALUE)
        values = [by_name[metric.name] for metric in metrics]
        sealed = seal(PrivateValue(domains, values))
        signature = signing.sign(self.secret, header + hashlib.sha256(sealed).digest())
        report = Report(round_.id, self.client, sealed, signature)

        self.account.charge(charge_for(cost))
        spend = Spend(self.time, cost, ticket.grant.index)
        self.answers.append(Answer(spend, grant_hash, opening.question, opening.metrics, report))
        return report

    def _pin_limits_of_tiers(self) -> None:
        if self.memberships and self.unfollowed_policy:
            unfollowed = compile_policy(self.unfollowed_policy).policy
            pinned = membership.with_tiers_from(self.policy, unfollowed, self.tiers)
            self.pinned_policy = canonical.encode(pinned)

    def _all_policies(self) -> list[Policy]:
        held = filter(None, (self.pinned_policy, self.owner_policy, self.unfollowed_policy))
        return [compile_policy(policy).policy for policy in held]

    def _platform_policies(self) -> list[bytes]:
        """A policy that is looser in one part binds in the others, or an old pin would undo them."""
        return list(filter(None, (self.pinned_policy, self.unfollowed_policy)))

    def _knows_policy_of(self, round_: RoundEntry, index: int) -> bool:
        """A round that was already open when the policy changed names an earlier one."""
        seen = self.seen_policy
        return seen is None or index < seen.index or round_.policy == seen.digest


def proven_policy(item: Included, trust: LogTrust) -> PolicyEntry:
    """Return a policy's entry, if it is in the log that auditors see."""
    entry = proven_entry(item, trust)
    if not isinstance(entry, PolicyEntry):
        raise VerificationError("what the service offers as its policy is another kind of entry")
    return entry


def _expired(round_: RoundEntry, grant: GrantEntry, now: int) -> Breach | None:
    if grant.time > now + CLOCK_SKEW:
        raise VerificationError(
            "the grant is dated after this device's clock; one of them is wrong"
        )
    return Breach(EXPIRED) if now > min(grant.time + GRANT_LIFETIME, round_.deadline) else None


@lru_cache(maxsize=64)
def _metrics_of(
    policy: bytes, names: tuple[str, ...]
) -> tuple[Sequence[Metric], Sequence[Domain], bytes]:
    metrics = list(filter(None, map(compile_policy(policy).policy.metric, names)))
    return metrics, [Domain.of(metric) for metric in metrics], shapes_digest(metrics)
