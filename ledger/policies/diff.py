"""What a change of policy means. Devices and the ledger decide by it, so doubt counts as looser.

If no change is looser then, after any history, a disclosure that the new policy grants is one that
the old would have granted (but for the name of its purpose, if the old had no purposes), and
is counted in a group no smaller. Two values that looked alike under the old policy still do.
This holds for a client in any tiers. The step to version 2 is not itself a loosening.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Literal

import msgspec

from ledger.formats.policy import Metric, Policy, Rule, Tier, purpose_scope
from ledger.formats.units import format_amount, format_window
from ledger.policies.grids import Grid
from ledger.policies.implication import Limits
from ledger.policies.sources import PolicySource, as_policy

Effect = Literal["tighter", "looser", "neither"]


class Change(msgspec.Struct, frozen=True):
    """One difference between two policies, and what it does to the promise."""

    effect: Effect
    message: str


def diff_policies(old: PolicySource, new: PolicySource) -> list[Change]:
    """Return every change of meaning from `old` to `new`. Order and spelling are not changes."""
    old, new = as_policy(old, "old"), as_policy(new, "new")
    if old == new:
        return []
    before, after = Limits(old), Limits(new)
    return [
        *_repeated_names(old, "old"),
        *_repeated_names(new, "new"),
        *_settings(old, new),
        *_aggregation(old, new),
        *_metrics(before, after),
        *_purposes(old, new),
        *_budgets(before, after),
        *_tiers(before, after),
    ]


def loosens(old: Policy, new: Policy) -> bool:
    """Say whether `new` may allow anything that `old` did not."""
    return any(change.effect == "looser" for change in diff_policies(old, new))


def _looser_if(looser: bool) -> Effect:
    return "looser" if looser else "tighter"


def _repeated_names(policy: Policy, which: str) -> Iterator[Change]:
    # No file can say this, but a log entry from a dishonest server can.
    for parts in (policy.metrics, policy.purposes or (), policy.tiers):
        for name, count in Counter(part.name for part in parts).items():
            if count > 1:
                yield Change("looser", f"the {which} policy defines {name} more than once")


def _settings(old: Policy, new: Policy) -> Iterator[Change]:
    if new.version > old.version:
        yield Change(
            "neither",
            f"the version goes from {old.version} to {new.version}; "
            "upgrade auditors and devices first",
        )
    elif new.version < old.version:
        yield Change("looser", f"the version goes back to {new.version}, which no ledger accepts")
    if old.name != new.name:
        yield Change("neither", f"the name changes from {old.name} to {new.name}")
    for key in ("min_cohort", "min_reports_per_cell"):
        if (was := getattr(old, key)) != (now := getattr(new, key)):
            yield Change(_looser_if(now < was), f"{key} goes from {was} to {now}")


def _aggregation(old: Policy, new: Policy) -> Iterator[Change]:
    if old.helper != new.helper:
        if old.helper is None:
            yield Change("tighter", f"the helper {new.helper} now holds half of each answer")
        elif new.helper is None:
            yield Change("looser", "the helper is removed, so one server can read each answer")
        else:
            yield Change("looser", f"the helper changes from {old.helper} to {new.helper}")
    yield from _cap("tally_epsilon", old.tally_epsilon, new.tally_epsilon)


def _cap(key: str, was: int | None, now: int | None) -> Iterator[Change]:
    """Compare two upper limits on epsilon, of which None is no limit."""
    if was is None and now is not None:
        yield Change("tighter", f"{key} ({format_amount(now)}) is added")
    elif was is not None and now is None:
        yield Change("looser", f"{key} ({format_amount(was)}) is removed")
    elif was is not None and now is not None and was != now:
        message = f"{key} goes from {format_amount(was)} to {format_amount(now)}"
        yield Change(_looser_if(now > was), message)


def _metrics(before: Limits, after: Limits) -> Iterator[Change]:
    olds = {metric.name: metric for metric in before.policy.metrics}
    news = {metric.name: metric for metric in after.policy.metrics}
    for name in sorted(olds.keys() | news.keys()):
        if name not in olds:
            yield Change("looser", f"the metric {name} is new")
        elif name not in news:
            yield Change("tighter", f"the metric {name} is removed")
        else:
            old, new = olds[name], news[name]
            changes = list(_values(old, new))
            if old.max_epsilon != new.max_epsilon:
                caps = before.epsilon_a_bit(name), after.epsilon_a_bit(name)
                changes.append(_noise(old, new, *caps))
            yield from (Change(c.effect, f"metrics.{name}: {c.message}") for c in changes)


def _kind(metric: Metric) -> list[bool]:
    return [part is None for part in (metric.min, metric.max, metric.categories, metric.length)]


def _values(old: Metric, new: Metric) -> Iterator[Change]:
    if _kind(old) != _kind(new):
        yield Change("looser", "it becomes another kind of value, which counts as a new metric")
    elif old.categories is not None:
        yield from _categories(old, new)
    elif old != new:
        yield from _numbers(old, new)


def _numbers(old: Metric, new: Metric) -> Iterator[Change]:
    before, after = Grid.of(old), Grid.of(new)
    if before is None or after is None:
        yield Change("looser", "its range, resolution or stand-in is not a valid one")
        return
    coarsens = after.coarsens(before)
    for key, widening in (("min", -1), ("max", 1), ("resolution", -1)):
        was, now = getattr(old, key), getattr(new, key)
        direction = Decimal(now).compare(Decimal(was))
        if not direction:
            continue
        message = f"{key} goes from {was} to {now}"
        if coarsens and after.steps == before.steps:
            yield Change("neither", f"{message}, which leaves the steps as they were")
        elif not coarsens and direction == widening:
            yield Change("looser", message)
        elif key != "max" and not after.lines_up_with(before):
            yield Change("looser", f"{message}, which parts values that rounded to one step")
        else:
            yield Change("tighter", message)
    if old.length and new.length and old.length != new.length:
        grows = new.length > old.length
        yield Change(_looser_if(grows), f"length goes from {old.length} to {new.length}")
    # A grid that is looser has been reported, whatever it does to a stand-in that stays.
    goes_unremarked = not coarsens and old.missing == new.missing
    yield from _missing(old, new, goes_unremarked or after.keeps_stand_in(before))


def _categories(old: Metric, new: Metric) -> Iterator[Change]:
    olds, news = old.categories or (), new.categories or ()
    if olds != news:
        added, removed = _added_and_removed(olds, news)
        if added:
            yield Change("looser", f"categories gain {added}")
        if removed:
            yield Change("tighter", f"categories lose {removed}")
        if not added and not removed:
            yield Change("neither", "the categories are in another order")
    if all(names and len(set(names)) == len(names) for names in (olds, news)):
        was, now = old.missing or olds[0], new.missing or news[0]
        both_unlisted = was not in news and now not in news
        yield from _missing(old, new, was == now or both_unlisted)
    elif old != new:
        # No file can say this. A repeated name could give missing values a code of their own.
        yield Change("looser", "its categories are not a list of different names")


def _added_and_removed(old: Sequence[str], new: Sequence[str]) -> tuple[str, str]:
    return ", ".join(sorted(set(new) - set(old))), ", ".join(sorted(set(old) - set(new)))


def _missing(old: Metric, new: Metric, keeps_stand_in: bool) -> Iterator[Change]:
    """A stand-in hides a missing or unreadable value among real ones. Moving it parts them."""
    message = f"the stand-in for a missing value goes from {_stand_in(old)} to {_stand_in(new)}"
    if new.skip_missing and not old.skip_missing:
        yield Change("looser", "missing becomes skip, which makes absence public")
    elif not keeps_stand_in:
        yield Change("looser", f"{message}, which parts it from the values that it looked like")
    elif old.skip_missing and not new.skip_missing:
        yield Change("tighter", "missing is no longer skip, so absence stays private")
    elif old.missing != new.missing:
        yield Change("neither", message)


def _stand_in(metric: Metric) -> str | None:
    return metric.missing or (metric.categories[0] if metric.categories else metric.min)


def _noise(old: Metric, new: Metric, cap_before: int | None, cap_after: int | None) -> Change:
    was, now = format_amount(old.max_epsilon), format_amount(new.max_epsilon)
    message = f"max_epsilon goes from {was} to {now}"
    if old.max_epsilon and (cap_after is None or cap_after > old.max_epsilon):
        return Change("looser", message)
    if new.max_epsilon and (cap_before is None or cap_before > new.max_epsilon):
        return Change("tighter", message)
    return Change("neither", f"{message}, but an epsilon budget holds each bit as low")


def _purposes(old: Policy, new: Policy) -> Iterator[Change]:
    if old.purposes == new.purposes:
        return
    if old.purposes is None:
        names = ", ".join(use.name for use in new.purposes or ())
        yield Change("tighter", f"every query must now name a purpose ({names})")
        return
    if not new.purposes:
        yield Change("looser", "purposes are removed, so any query may ask about any metric")
        return
    olds = {use.name: use.metrics for use in old.purposes}
    news = {use.name: use.metrics for use in new.purposes}
    for name in sorted(olds.keys() | news.keys()):
        if name not in olds:
            yield Change("looser", f"the purpose {name} is new")
        elif name not in news:
            yield Change("tighter", f"the purpose {name} is removed")
        else:
            added, removed = _added_and_removed(olds[name], news[name])
            if added:
                yield Change("looser", f"purposes.{name}: it may now ask about {added}")
            if removed:
                yield Change("tighter", f"purposes.{name}: it may no longer ask about {removed}")


def _tiers(before: Limits, after: Limits) -> Iterator[Change]:
    olds = {tier.name: tier for tier in before.policy.tiers}
    news = {tier.name: tier for tier in after.policy.tiers}
    for name in sorted(olds.keys() | news.keys()):
        if name not in olds:
            yield Change("tighter", f"the tier {name} is new")
        elif name not in news:
            yield Change("looser", f"the tier {name} is removed, so its members lose its limits")
        else:
            old, new = olds[name], news[name]
            yield from _tier_metrics(old, new)
            yield from _cap(f"tiers.{name}.max_epsilon", old.max_epsilon, new.max_epsilon)
            yield from _rules(old.rules(), new.rules(), before, after)


def _tier_metrics(old: Tier, new: Tier) -> Iterator[Change]:
    members = f"tiers.{old.name}: its members may"
    if old.metrics is not None and new.metrics is not None:
        added, removed = _added_and_removed(old.metrics, new.metrics)
        if added:
            yield Change("looser", f"{members} now be asked about {added}")
        if removed:
            yield Change("tighter", f"{members} no longer be asked about {removed}")
    elif old.metrics is not None:
        yield Change("looser", f"{members} now be asked about any metric")
    elif new.metrics is not None:
        yield Change("tighter", f"{members} now be asked only about {', '.join(new.metrics)}")


def _budgets(before: Limits, after: Limits) -> Iterator[Change]:
    # A metric or purpose that comes or goes is one change, already reported, budgets and all.
    scopes = before.scopes() & after.scopes()
    if before.policy.purposes is None:
        scopes |= {purpose_scope(use.name) for use in after.policy.purposes or ()}
    olds = [rule for rule in before.policy.rules() if rule.scope in scopes]
    news = [rule for rule in after.policy.rules() if rule.scope in scopes]
    yield from _rules(olds, news, before, after)


def _rules(old: list[Rule], new: list[Rule], before: Limits, after: Limits) -> Iterator[Change]:
    olds, news = dict.fromkeys(old), dict.fromkeys(new)
    gone = [rule for rule in olds if rule not in news]
    come = [rule for rule in news if rule not in olds]
    for was, now in _paired(gone, come):
        message = _describe(was, now)
        if was and not after.implying(was):
            yield Change("looser", message)
        elif now and not before.implying(now):
            yield Change("tighter", message)
        else:
            holder = _holder(was, now, before, after)
            yield Change(
                "neither", f"{message}, but {holder.name} is as strict" if holder else message
            )


def _holder(was: Rule | None, now: Rule | None, before: Limits, after: Limits) -> Rule | None:
    """Return another rule that makes this change idle, if there is one to name."""
    if was and (holder := after.implying(was)) != now:
        return holder
    if now and (holder := before.implying(now)) != was:
        return holder
    return None


def _paired(gone: list[Rule], come: list[Rule]) -> Iterator[tuple[Rule | None, Rule | None]]:
    """Match each rule that went with the one that took its place. This affects only wording."""
    unmatched = dict.fromkeys(come)
    successors: dict[Rule, Rule] = {}
    for width in (3, 2):  # First by scope, meter and window; then by scope and meter.
        free = {(rule.scope, rule.meter, rule.window)[:width]: rule for rule in unmatched}
        for was in gone:
            key = (was.scope, was.meter, was.window)[:width]
            if was not in successors and key in free:
                successors[was] = free.pop(key)
                del unmatched[successors[was]]
    yield from ((was, successors.get(was)) for was in gone)
    yield from ((None, now) for now in unmatched)


def _describe(was: Rule | None, now: Rule | None) -> str:
    if was and now and was.window == now.window:
        return f"{was.name} goes from {format_amount(was.limit)} to {format_amount(now.limit)}"
    if was and now:
        return f"{was.place}: {was.meter} goes from {_rate(was)} to {_rate(now)}"
    rule = was or now
    assert rule is not None
    return f"{rule.name} (limit {format_amount(rule.limit)}) is {'removed' if was else 'added'}"


def _rate(rule: Rule) -> str:
    span = "ever" if rule.window is None else f"in {format_window(rule.window)}"
    return f"{format_amount(rule.limit)} {span}"
