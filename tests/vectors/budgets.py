"""Vectors of the meter, and of which changes of policy are looser."""

import msgspec
from msgspec.structs import replace

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost, Noise
from ledger.budget.meter import Account, Spend, charge_for, rule_usage
from ledger.errors import InputError
from ledger.formats.policy import Budget, Metric, Policy
from ledger.formats.units import HOUR, MILLION
from ledger.policies.diff import diff_policies
from tests.support import policy_strategies as draw

plain = msgspec.to_builtins
EVER = (Budget(None, private_bits=64 * MILLION),)
SIMPLE = Policy(2, "p", 10, 2, (Metric("a", EVER, "0", "100"),))


def _request(time, cost):
    return {"time": time, "cost": plain(cost)}


def _edge_costs():
    for keep in (1, 2, 500_000, 999_999):
        least = Noise.of(keep=f"{keep}e-6").epsilon
        yield from (Cost(("a",), noise=Noise(keep, least - less)) for less in (0, 1))
    yield from (Cost(("a",), noise=Noise(*noise)) for noise in ((5, None), (MILLION, 1), (0, 1)))
    yield from (Cost(("b", "a")), Cost(("a\u200b",)), Cost(("a",), bits=0))
    yield from (Cost(("\uff21", "\U0001f600")), Cost(("\U0001f600", "\uff21")))


def meterings(rng, scale):
    yield {
        "policy": plain(SIMPLE),
        "tiers": [],
        "requests": [_request(0, c) for c in _edge_costs()],
    }
    daily = replace(SIMPLE, per_client=(Budget(24 * HOUR, private_bits=MILLION),))
    edge = [_request(time, Cost(("a",))) for time in (0, 24 * HOUR - 1, 24 * HOUR)]
    yield {"policy": plain(daily), "tiers": [], "requests": edge}
    for _ in range(10 * scale):
        policy = draw.with_random_tiers(rng, draw.random_policy(rng))
        purposes = [use.name for use in policy.purposes or ()] or [None]
        time, requests = 0, []
        for _ in range(10):
            time += rng.choice([0, 1, 7, 24]) * HOUR
            requests.append(_request(time, draw.random_cost(rng, [*purposes * 12, None, "q"])))
        yield {"policy": plain(policy), "tiers": rng.sample("stu", 2), "requests": requests}


def _millionths(amount):
    return None if amount is None else int(amount * MILLION)


def run_meter(case):
    compiled, tiers = CompiledPolicy(msgspec.convert(case["policy"], Policy)), tuple(case["tiers"])
    account, spends, decisions = Account(), [], []
    for request in case["requests"]:
        cost, now = msgspec.convert(request["cost"], Cost), request["time"]
        try:
            breach = compiled.meter(cost).for_members(tiers).check(account, spends, now)
        except InputError:
            decisions.append("invalid")
            continue
        decisions.append([breach.rule, breach.frees] if breach else "granted")
        if not breach:
            account.charge(charge_for(cost))
            spends.insert(0, Spend(now, cost))
    usage = rule_usage(compiled.policy, spends, now, tiers)
    budgets = [[each.rule, _millionths(each.used), each.frees] for each in usage]
    return {"decisions": decisions, "budgets": budgets}


def _with_metric(**shape):
    return replace(SIMPLE, metrics=(Metric("a", EVER, **shape),))


def _random_grid(rng):
    return _with_metric(
        min=rng.choice(["0", "0.0", "1", "2", "-1", "0.5", "4"]),
        max=rng.choice(["100", "100.4", "50", "101", "4"]),
        resolution=rng.choice(["1", "1", "2", "3", "0.5"]),
        missing=rng.choice([None, None, "0", "60", "x"]),
        skip_missing=rng.random() < 0.1,
        length=rng.choice([*[None] * 20, 2]),
    )


def _random_categories(rng):
    names = tuple(rng.sample("wxyz", rng.randint(2, 3)))
    return _with_metric(categories=names, missing=rng.choice([None, *names]))


def changes(rng, scale):
    helped = replace(SIMPLE, helper="one", tally_epsilon=MILLION)
    day, week = (Budget(days * 24 * HOUR, private_bits=days * MILLION) for days in (1, 7))
    epsilon, fraction = Budget(None, epsilon=2 * MILLION), Budget(None, fractional_bits=MILLION)
    pairs = [
        (SIMPLE, helped),
        (helped, replace(SIMPLE, version=1, name="q", min_cohort=9, min_reports_per_cell=3)),
        (helped, replace(helped, helper="two", tally_epsilon=2 * MILLION)),
        (SIMPLE, replace(SIMPLE, metrics=SIMPLE.metrics * 2)),
        (replace(SIMPLE, per_client=(week,)), replace(SIMPLE, per_client=(day,))),
        (SIMPLE, _with_metric(min="0", max="100", resolution="2")),
        (SIMPLE, _with_metric(min="0", max="99", resolution="3")),
        (SIMPLE, _with_metric(min="1", max="100")),
        (SIMPLE, _with_metric(min="2", max="100")),
        (SIMPLE, _with_metric(categories=("x",))),
        (_with_metric(categories=("x", "y")), _with_metric(categories=("x", "y", "x"))),
        (_with_metric(min="0", max="1", length=3), _with_metric(min="0", max="1", length=2)),
    ]
    for version in (1, 2):
        old = replace(SIMPLE, version=version, per_client=(fraction,))
        pairs.append((old, replace(old, per_client=(epsilon,))))
    for _ in range(scale):
        pairs += [(_random_grid(rng), _random_grid(rng)) for _ in range(10)]
        pairs += [(_random_categories(rng), _random_categories(rng)) for _ in range(4)]
        for _ in range(16):
            old = draw.random_policy(rng)
            new = draw.random_edit(rng, old)
            if rng.random() < 0.4:
                old = draw.with_random_tiers(rng, old)
                new = draw.with_random_tiers(rng, replace(new, version=2, tiers=old.tiers))
            pairs.append((old, new))
    return [{"old": plain(old), "new": plain(new)} for old, new in pairs]


def run_change(case):
    found = diff_policies(*(msgspec.convert(case[which], Policy) for which in ("old", "new")))
    return [[change.effect, change.message] for change in found]
