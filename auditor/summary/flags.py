"""What a lay reader would miss, though it breaks no rule. It goes on the report's first page."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from auditor.checks.replay_state import State
from auditor.result import Activity, Audit, Disclosures, Flag, PolicyRecord, Queries
from auditor.summary.readings import Readings
from ledger.formats.policy import Policy
from ledger.formats.units import format_time, to_decimal
from ledger.util.text import counted, listed

_MAX_OF_A_KIND = 5
_MAX_NAMES = 3
# Noise that leaves an answer true 99 times in 100 is noise in name only. Both are in millionths.
_SLIGHT_NOISE_KEEP = 980_000
_SLIGHT_NOISE_EPSILON = 4_595_120  # ln(99)


def flags(
    audit: Audit,
    *,
    excused: int,
    value_sizes: Mapping[str, int],
    readings: Readings,
    stops_at: int | None,
    unkept_tiers: Sequence[str],
) -> Iterator[Flag]:
    """Yield the flags of an audit that is otherwise complete, gravest first."""
    use = audit.disclosures
    kinds: dict[str, Iterable[str]] = {
        "minimum_missed": _minimums(excused),
        "loosened": _loosened(audit.policies),
        "queries_omitted": _omitted(audit.queries),
        "whole_value": _whole_values(use, value_sizes, readings),
        "no_noise": [*_noise(use), *_slight_noise(audit.activity)],
        "declared": _declared(use),
        "only_permitted": _permitted(use),
        "tier": [*_tiers(use), *unkept_tiers, *_late_joins(use)],
        "log_stops": _stops(stops_at, len(audit.shards)),
    }
    for kind, sentences in kinds.items():
        every = list(sentences)
        yield from (Flag(kind, text) for text in every[:_MAX_OF_A_KIND])
        if more := len(every[_MAX_OF_A_KIND:]):
            yield Flag(kind, f"The same goes for {counted(more, 'more case')}, not listed here.")


def share(part: int, whole: int) -> str:
    """Write a percentage that never rounds some to none, or most to all."""
    percent = round(100 * part / whole)
    if percent == 0 and part:
        return "under 1%"
    return "over 99%" if percent == 100 and part < whole else f"{percent}%"


def _some(names: Sequence[str]) -> str:
    more = len(names[_MAX_NAMES:])
    return listed([*names[:_MAX_NAMES], f"{more:,} more"] if more else names)


def _minimums(excused: int) -> Iterator[str]:
    if excused:
        yield (
            f"A minimum group size was raised while a round was open, and {counted(excused, 'round')} "
            "used fewer answers than it asked for, or did not vouch for enough. The remarks say "
            "why this is no finding."
        )


def _loosened(policies: Sequence[PolicyRecord]) -> Iterator[str]:
    for record in reversed(policies):
        if record.loosened:
            ways = "; ".join(record.loosened[:_MAX_NAMES])
            if more := len(record.loosened[_MAX_NAMES:]):
                ways += f"; and in {counted(more, 'more way')}"
            yield f"The policy was loosened on {record.time[:10]} (policy {record.serial}): {ways}."


def _omitted(queries: Queries) -> Iterator[str]:
    if queries.askers is None:
        return
    total = counted(queries.total, "logged query", "logged queries")
    if queries.askers.omitted:
        yield f"The operator's list of who asked omits {queries.askers.omitted:,} of {total}."
    if queries.askers.unnamed:
        yield f"The operator's list of who asked names nobody for {queries.askers.unnamed:,} of {total}."


def _whole_values(
    use: Disclosures, value_sizes: Mapping[str, int], readings: Readings
) -> Iterator[str]:
    for metric in sorted(use.by_metric, key=lambda metric: value_sizes.get(metric.name, 0)):
        name, size = metric.name, value_sizes.get(metric.name)
        noiseless = metric.signed_noiseless + metric.permitted_noiseless + metric.declared_noiseless
        if not size:
            continue
        is_exposed = noiseless or readings.most_epsilon(name) >= size * _SLIGHT_NOISE_EPSILON
        if size == 1 and noiseless:
            yield (
                f"The limit on {name} is an empty guarantee: one bit is the whole value, and it "
                "was granted with no noise."
            )
        elif size == 1 and is_exposed:
            yield (
                f"The limit on {name} may be an empty guarantee: one bit is the whole value, and "
                "a device has been granted enough, or with so little noise, to tell it."
            )
        elif size == 1:
            yield f"One bit is the whole value of {name}, so only the noise protects it."
        elif is_exposed and (most := readings.most_bits(name)) >= size:
            yield (
                f"A value of {name} fits in {size} bits, and a device has been granted {most:,}, "
                "which may be enough to tell it exactly if it did not change."
            )


def _noise(use: Disclosures) -> Iterator[str]:
    total = use.total
    if use.noiseless_answers:
        part, whole = use.noiseless_answers, use.answers
        yield (
            f"No noise was added to {share(part, whole)} of the signed answers ({part:,} of "
            f"{whole:,}). Such an answer is a true fact about one device, which cannot deny it."
        )
    if total.permitted_noiseless:
        part, whole = total.permitted_noiseless, total.permitted
        yield (
            f"No noise was required for {share(part, whole)} of the bits that were only permitted "
            f"({part:,} of {whole:,})."
        )


def _slight_noise(activity: Activity) -> Iterator[str]:
    lowest = to_decimal(_SLIGHT_NOISE_KEEP)
    if part := sum(level.bits for level in activity.noise if lowest <= level.keep < 1):
        whole = sum(level.bits for level in activity.noise)
        yield (
            f"Of the yes-or-no answers granted, {share(part, whole)} ({part:,} of {whole:,}) had "
            "almost no noise: such an answer is left true at least 99 times in 100."
        )


def _declared(use: Disclosures) -> Iterator[str]:
    if releases := sum(mechanism.releases for mechanism in use.mechanisms):
        methods = _some([mechanism.name for mechanism in use.mechanisms])
        about = _some([metric.name for metric in use.by_metric if metric.declared])
        noise = ", and not all claim any noise" if use.total.declared_noiseless else ""
        yield (
            f"The log has {counted(releases, 'declared release')} of {about}, by {methods}. Their size "
            f"and noise are the asker's word{noise}. A release may be a whole value."
        )


def _permitted(use: Disclosures) -> Iterator[str]:
    if part := use.total.permitted:
        whole = part + use.total.signed + use.total.declared
        yield (
            f"Of the bits granted, {share(part, whole)} ({part:,} of {whole:,}) were only permitted: "
            "no device signed for them, so the log does not show what, if anything, was sent."
        )


def _tiers(use: Disclosures) -> Iterator[str]:
    for tier in use.by_tier:
        if tier.left:
            yield (
                f"The operator took a device out of the tier {tier.name} {counted(tier.left, 'time')}. "
                "The ledger then stops applying that tier's limits to it."
            )
        elif tier.in_policy and not tier.members:
            yield f"The tier {tier.name} has no members, so its limits protect nobody."


def _late_joins(use: Disclosures) -> Iterator[str]:
    for tier in use.by_tier:
        if tier.joined_late:
            yield (
                f"In {tier.joined_late:,} of {counted(tier.joined, 'case')}, a device was put in the "
                f"tier {tier.name} only after it had been granted bits. A tier's limits, and its "
                "figures here, cover only grants to those who were members at the time."
            )


def unkept_tiers(states: Sequence[State], against: Policy | None) -> Iterator[str]:
    """Yield a sentence for each promised tier that nobody could join while grants were made."""
    for name in against.tier_names() if against else ():
        times = [
            time
            for state in states
            for index, (_, time) in state.last_grants.items()
            if state.governance and state.governance.policy_at(index).policy.tier(name) is None
        ]
        if times:
            yield (
                f"Grants were made as late as {format_time(max(times))[:10]} under a policy without "
                f"the promised tier {name}. Whoever had not joined it did not have its limits."
            )


def _stops(stops_at: int | None, shards: int) -> Iterator[str]:
    if stops_at is not None:
        log = "The log" if shards == 1 else "One shard of the log"
        yield (
            f"{log} stops at {format_time(stops_at)}. Either nothing happened since, or this is an "
            "old copy: the audit cannot tell which."
        )
