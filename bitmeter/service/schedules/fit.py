"""Whether schedules fit a policy's budgets together, for a new device that answers everything.

The meter says what one answer takes from each rule. What is left to work out is how many answers
fall in a window, and which schedules can ask one client.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import msgspec

from bitmeter.service.schedules.entries import Schedule
from bitmeter.service.schedules.reading import ScheduleSection, Source, load_schedules
from ledger.budget.decisions import explain_rule
from ledger.budget.meter import Meter, Spend, rule_usage
from ledger.errors import InputError
from ledger.formats import policy as rules
from ledger.formats.policy import Policy, Rule
from ledger.formats.units import DAY, MAX_WINDOW, format_amount, format_time, format_window
from ledger.ledger import Ledger
from ledger.policies.problems import PolicyError, Problem, closest, quote
from ledger.policies.sources import PolicySource, as_policy
from ledger.util.clock import system_clock
from ledger.util.text import counted, listed
from protocol.audience import conditions
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.terms import Terms
from protocol.query import Query
from protocol.strata import check_collectable
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT

_UNBOUNDED = Decimal("Infinity")
_SOON = 90 * DAY  # A lifetime budget that lasts less earns a warning.
# Past this many kinds of client, a further attribute's filters count as if they overlapped.
_MOST_KINDS = 512


class BudgetUse(msgspec.Struct, frozen=True):
    """What `schedules` together take of one rule's `limit`. A use of None is unbounded.

    `use` is for a device that visits at even intervals, and `worst_use` for one that visits at any
    time. For a lifetime budget both are for one period of each schedule, and `runs_out` is when the
    first period begins that it cannot pay for.
    """

    rule: str
    limit: Decimal
    use: Decimal | None
    worst_use: Decimal | None
    schedules: tuple[str, ...]
    runs_out: int | None = None


class ScheduleCheck(msgspec.Struct, frozen=True):
    """A schedule file set against a policy. It is `ok` if there are no `failures`."""

    ok: bool
    schedules: tuple[str, ...]
    budgets: tuple[BudgetUse, ...]
    failures: tuple[Problem, ...]
    warnings: tuple[Problem, ...]


def check_schedules(against: Ledger | PolicySource, file: str | Path) -> ScheduleCheck:
    """Say whether a file's schedules fit a policy, or a ledger's policy and attributes.

    Raises PolicyError if the file has an error, or a query that no budget could make right.
    """
    source = load_schedules(file)
    if isinstance(against, Ledger):
        return check_source(source, against)
    if isinstance(against, str | Path) and Path(against).is_dir():
        with Ledger.open(against) as ledger:
            return check_source(source, ledger)
    return check_source(source, as_policy(against, "against"))


def check_source(source: Source, against: Ledger | Policy) -> ScheduleCheck:
    """`check_schedules`, for a file that has been read."""
    if isinstance(against, Ledger):
        policy, now = against.policy, against.now()
    else:
        policy, now = against, system_clock()
    terms = _terms(source, policy)
    allowed = {name: each for name, each in terms.items() if not each.refused_by}
    check = _Check(source, now, kinds_of_client({n: each.query for n, each in allowed.items()}))
    check.failures += [_refusal(source, n, terms[n], policy) for n in terms if n not in allowed]
    if isinstance(against, Ledger):
        check.failures += _missing_attributes(source, allowed, Coordinator(against))
    check.weigh_all(policy, allowed)
    for tier in policy.tier_names():
        check.warnings += _left_out(_Check(source, now, check.kinds), policy, allowed, tier)
    warnings = (*check.warnings, *_doubts(source))
    return ScheduleCheck(
        not check.failures, tuple(terms), tuple(check.budgets), tuple(check.failures), warnings
    )


def kinds_of_client(queries: Mapping[str, Query]) -> set[frozenset[str]]:
    """Return the sets of queries whose filters one client can pass together."""
    filters = {name: conditions(query) for name, query in queries.items()}
    kinds = {frozenset(filters)}
    for attribute in sorted({attribute for wanted in filters.values() for attribute in wanted}):
        values = {value for wanted in filters.values() for value in wanted.get(attribute, ())}
        passed = {
            frozenset(n for n, wanted in filters.items() if value in wanted.get(attribute, [value]))
            for value in values
        }
        if len(divided := {kind & names for kind in kinds for names in passed}) <= _MOST_KINDS:
            kinds = divided
    return kinds


@dataclass
class _Check:
    source: Source
    now: int
    kinds: set[frozenset[str]]
    budgets: list[BudgetUse] = field(default_factory=list)
    failures: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)

    def weigh_all(
        self, policy: Policy, terms: Mapping[str, Terms], tier: str | None = None
    ) -> None:
        """Judge the policy's own rules, or else one tier's."""
        tiers = () if tier is None else (tier,)
        readings = {n: rule_usage(policy, [Spend(0, t.cost)], 0, tiers) for n, t in terms.items()}
        for place, rule in enumerate(policy.rules(tiers)):
            taken = {
                name: each[place].used for name, each in readings.items() if each[place].spends
            }
            if taken and rule.tier == tier:
                self.weigh(
                    rule, {n: _UNBOUNDED if used is None else used for n, used in taken.items()}
                )

    def weigh(self, rule: Rule, costs: dict[str, Decimal]) -> None:
        """Judge one rule, given what an answer to each schedule takes from it."""
        limit, window = Decimal(format_amount(rule.limit)), rule.window
        groups = sorted({tuple(name for name in costs if name in kind) for kind in self.kinds})

        def heaviest(answers: Callable[[Schedule], int]) -> tuple[Decimal, tuple[str, ...]]:
            counts = {name: answers(self.source.schedules[name]) for name in costs}
            uses = {name: costs[name] * n if n else Decimal(0) for name, n in counts.items()}
            totals = [(sum((uses[name] for name in group), Decimal(0)), group) for group in groups]
            return max(totals, key=lambda total: total[0])

        runs_out = None
        if window is None:
            use, names = worst, worst_names = heaviest(lambda _: 1)
            wait = bisect_left(
                range(MAX_WINDOW),
                True,
                key=lambda wait: heaviest(lambda each: self._begun(each, wait))[0] > limit,
            )
            if wait < MAX_WINDOW:
                runs_out = self.now + wait
                worst_names = heaviest(lambda each: self._begun(each, wait))[1]
        else:
            use, names = heaviest(lambda each: _periods_in(window, each))
            # A window can also reach back into the last moment of one period more.
            worst, worst_names = heaviest(lambda each: _periods_in(window, each) + 1)
        self.budgets.append(
            BudgetUse(rule.name, limit, _bounded(use), _bounded(worst), names, runs_out)
        )
        if use == _UNBOUNDED:
            for name in (name for name, cost in costs.items() if cost == _UNBOUNDED):
                cause = f"{name}: {rule.name} refuses answers without noise"
                fix = "add noise, like `epsilon: 1`"
                self.failures.append(self.source.problem(name, "", cause, fix))
        elif use > limit:
            self.failures.append(self._overdraft(rule, limit, use, names))
        elif worst > limit:
            self.warnings.append(self._straddle(rule, limit, worst, worst_names))
        elif runs_out is not None and runs_out - self.now < _SOON:
            cause = (
                f"{rule.name} runs out on {format_time(runs_out)[:10]} for a device that answers "
                f"{listed(worst_names)} from now on, and later results are about newer devices only"
            )
            fix = "ask less often, or give the policy a budget that renews"
            self.warnings.append(self.source.problem(worst_names[-1], "every", cause, fix))

    def _begun(self, schedule: Schedule, wait: int) -> int:
        """Count the periods that have begun, so long from now."""
        cadence, time = schedule.cadence, self.now + wait
        first = cadence.next_period(self.now, self.now).start
        return 0 if time < first else cadence.number_at(time) - cadence.number_at(first) + 1

    def _overdraft(
        self, rule: Rule, limit: Decimal, use: Decimal, names: tuple[str, ...]
    ) -> Problem:
        span = f"in {format_window(rule.window)}" if rule.window else "in the first period"
        who = f"{listed(names)} together take" if names[1:] else f"{names[0]} takes"
        cause = f"{who} {_plain(use)} {span}, and {rule.name} allows {limit}"
        fixes = ["ask less often"] if rule.window else []
        if rule.meter != "private_bits":
            fixes.append("lower `epsilon`")
        if names[1:]:
            fixes += ["drop a schedule", "give them `where` filters that cannot overlap"]
        fixes.append(f"raise the limit to {_plain(use)}")
        return self.source.problem(names[-1], "every", cause, listed(fixes, ", or "))

    def _straddle(
        self, rule: Rule, limit: Decimal, use: Decimal, names: tuple[str, ...]
    ) -> Problem:
        cause = (
            f"{rule.name} allows {limit}, and a device that answers {listed(names)} late in one "
            f"period and early in another (say at 23:00, then at 01:00) needs {_plain(use)}, so it "
            "is refused until there is room"
        )
        fix = f"raise the limit to {_plain(use)}"
        shortest = min(self.source.schedules[name].cadence.shortest for name in names)
        if rule.window == shortest == DAY:
            fix += " (a window of 20h would spare only the devices that keep roughly to their hour)"
        return self.source.problem(names[-1], "every", cause, fix)


def _left_out(
    check: _Check, policy: Policy, terms: Mapping[str, Terms], tier: str
) -> Iterator[Problem]:
    """Warn where a tier's members would be refused. That may be meant, so it is no failure."""
    asked = {}
    for name, each in terms.items():
        if breach := Meter(policy, each.cost, (tier,)).outside_policy:
            cause = f"{name} leaves out the tier {tier} ({breach.rule}), which may bias its results"
            yield check.source.problem(name, "", cause, "check that this is meant")
        else:
            asked[name] = each
    check.weigh_all(policy, asked, tier)
    yield from check.failures


def _periods_in(window: int, schedule: Schedule) -> int:
    return -(-window // schedule.cadence.shortest)


def _bounded(amount: Decimal) -> Decimal | None:
    return None if amount == _UNBOUNDED else _plain(amount)


def _plain(amount: Decimal) -> Decimal:
    return Decimal(f"{amount.normalize():f}")


def _terms(source: Source, policy: Policy) -> dict[str, Terms]:
    terms, problems = {}, []
    for name, schedule in source.schedules.items():
        try:
            terms[name] = Terms.of(schedule.query, policy)
            if terms[name].is_listed:
                check_collectable(schedule.query, terms[name].setting(0).domains)
        except InputError as error:
            problems.append(_in_file(source, name, error))
    if problems:
        raise PolicyError(problems)
    return terms


def _in_file(source: Source, name: str, error: InputError) -> Problem:
    """Word a query's error with the file's keys in place of flags, at the first key that it names."""
    text = re.sub(r"--no-([a-z-]+)", r"--\1", str(error))
    text = re.sub(r"--(stat|method|q|order) (?!must|goes)([\w.]*\w)", r"`\1: \2`", text)
    text = re.sub(r"--([a-z][a-z-]*)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    text = re.sub(r"`(\w+)=([0-9.]+)`", r"`\1: \2`", text)
    cause, _, suggestion = text.partition("; ")
    named = [word for word in re.findall(r"\w+", cause) if word in ScheduleSection.model_fields]
    query = source.schedules[name].query
    if any(word in query.by for word in re.findall(r"[\w-]+", cause)):
        named.insert(0, "by")
    return source.problem(
        name, next(iter(named), ""), f"{name}: {cause}", suggestion or "change it"
    )


def _missing_attributes(
    source: Source, terms: Mapping[str, Terms], coordinator: Coordinator
) -> Iterator[Problem]:
    for name, each in terms.items():
        try:
            coordinator.check_attributes(each)
        except InputError as error:
            yield _in_file(source, name, error)


def _refusal(source: Source, name: str, terms: Terms, policy: Policy) -> Problem:
    rule, query = str(terms.refused_by), terms.query
    if rule == rules.UNLISTED_METRIC:
        unlisted = next(metric for metric in query.metrics if not policy.metric(metric))
        meant = closest(unlisted, [metric.name for metric in policy.metrics])
        key, fix = "metric", f"add {quote(unlisted)} to the policy"
        if meant:
            fix = f"did you mean {quote(meant)}?"
    elif rule == rules.MAX_EPSILON:
        cap = min(metric.max_epsilon for metric in terms.metrics if metric.max_epsilon)
        key, fix = "epsilon", f"write `epsilon: {format_amount(cap)}` or less, or leave it out"
    else:
        uses = [use.name for use in policy.purposes or () if set(query.metrics) <= set(use.metrics)]
        key, fix = "purpose", "add the metric to a purpose in the policy"
        if uses:
            fix = "write " + listed([f"`purpose: {use}`" for use in uses], " or ")
        elif not policy.purposes:
            fix = "leave it out, as the policy has no purposes"
    return source.problem(name, key, f"{name}: {explain_rule(rule)} ({rule})", fix)


def _doubts(source: Source) -> Iterator[Problem]:
    """Warn of what is valid, and probably not meant."""
    seen: dict[Schedule, str] = {}
    for name, schedule in source.schedules.items():
        if (twin := seen.setdefault(schedule, name)) != name:
            cause = f"{name} asks the same as {twin}, and each is charged"
            yield source.problem(name, "", cause, "keep one of the two")
        for condition in schedule.query.where:
            if "," in condition:
                cause = f"{name}: {quote(condition.partition('=')[2])} is one value"
                yield source.problem(name, "where", cause, "put several in [ ], like [DE, FR]")
    if len(source.schedules) > (most := MAX_QUERIES_IN_FLIGHT // 2):
        cause = (
            f"{counted(len(source.schedules), 'schedule')} take two places each among the "
            f"{MAX_QUERIES_IN_FLIGHT} queries in flight as their periods change, so some may start late"
        )
        fix = f"keep to {most}, or give them different anchors"
        yield source.document.problem(("schedules",), cause, fix)
