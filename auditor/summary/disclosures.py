"""What was signed for, permitted and declared: in all, and by metric, purpose and tier."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from auditor.budgets import UNBOUNDED
from auditor.result import BitUse, Disclosures, MechanismUse, TierUse
from auditor.shard import ShardAudit
from auditor.usage import Declared, Usage, Use, tier_scope
from ledger.formats import policy as names
from ledger.formats.policy import CLIENT_SCOPE, Policy
from ledger.formats.units import to_decimal


def summarise_disclosures(audits: Sequence[ShardAudit], policies: Sequence[Policy]) -> Disclosures:
    """Sum the shards' use in the period. The last policy's purposes and tiers show even if idle."""
    usages = [audited.state.usage for audited in audits if audited.state]
    uses: dict[str, Use] = {CLIENT_SCOPE: Use()}
    for policy in policies[-1:]:
        uses |= {names.purpose_scope(purpose.name): Use() for purpose in policy.purposes or ()}
    for usage in usages:
        for scope, use in usage.uses.items():
            uses.setdefault(scope, Use()).absorb(use)
    return Disclosures(
        total=_bit_use("", uses[CLIENT_SCOPE]),
        answers=sum(usage.counts.get("answers", 0) for usage in usages),
        noiseless_answers=sum(usage.counts.get("noiseless_answers", 0) for usage in usages),
        by_metric=_named(uses, "metrics.", ".per_value"),
        by_purpose=_named(uses, "purposes.", ".per_client"),
        by_tier=[*_tiers(audits, usages, uses, policies)],
        mechanisms=[*_mechanisms(usages)],
    )


def _bit_use(name: str, use: Use) -> BitUse:
    return BitUse(
        name=name,
        signed=use.signed.bits,
        signed_noiseless=use.signed.noiseless,
        permitted=use.granted.bits - use.signed.bits,
        permitted_noiseless=use.granted.noiseless - use.signed.noiseless,
        declared=use.declared.bits,
        declared_noiseless=use.declared.noiseless,
    )


def _named(uses: Mapping[str, Use], prefix: str, suffix: str) -> list[BitUse]:
    return [
        _bit_use(scope.removeprefix(prefix).removesuffix(suffix), use)
        for scope, use in sorted(uses.items())
        if scope.startswith(prefix)
    ]


def _tiers(
    audits: Sequence[ShardAudit],
    usages: Sequence[Usage],
    uses: Mapping[str, Use],
    policies: Sequence[Policy],
) -> Iterator[TierUse]:
    members: Counter[str] = Counter()
    joined: Counter[str] = Counter()
    late: Counter[str] = Counter()
    left: Counter[str] = Counter()
    refusals: Counter[str | None] = Counter()
    for audited in audits:
        members.update(audited.spread.members if audited.spread else {})
    for usage in usages:
        joined.update(usage.joins)
        late.update(usage.late_joins)
        left.update(usage.leaves)
        for rule, count in usage.refusals.items():
            refusals[names.tier_of_rule(rule)] += count
    listed = {name for policy in policies[-1:] for name in policy.tier_names()}
    spent = {use.name for use in _named(uses, tier_scope(""), "")}
    for name in sorted(listed.union(members, joined, left, spent)):
        use = _bit_use(name, uses.get(tier_scope(name), Use()))
        yield TierUse(
            name,
            name in listed,
            members[name],
            joined[name],
            left[name],
            refusals[name],
            use,
            late[name],
        )


def _mechanisms(usages: Sequence[Usage]) -> Iterator[MechanismUse]:
    merged: dict[str, Declared] = {}
    for usage in usages:
        for name, declared in usage.mechanisms.items():
            merged.setdefault(name, Declared()).absorb(declared)
    for name, each in sorted(merged.items()):
        epsilon = None if each.epsilon >= UNBOUNDED else to_decimal(each.epsilon)
        yield MechanismUse(name, sorted(each.metrics), each.releases, each.largest, epsilon)
