import json
import random
from decimal import Decimal

import msgspec
import pytest

from ledger.budget.cost import Cost, Noise
from ledger.budget.meter import UNBOUNDED, History, Meter
from ledger.formats.policy import METERS, Budget, Metric, Policy, metric_scope, purpose_scope
from ledger.formats.units import DAY, HOUR, MILLION, to_decimal
from ledger.policies.ceilings import Ceilings
from ledger.policies.explain import explain_policy
from ledger.policies.presets import load_preset, preset_path
from ledger.policies.reading import parse_policy
from tests.support.policy_strategies import NOISES, random_policy


def policy_of(per_value, keys=""):
    metric = f"{{min: 0, max: 127, per_value: [{per_value}], {keys}}}"
    return parse_policy(f"version: 1\nname: p\nmetrics:\n  x: {metric}")


def spend_greedily(policy, costs, span, most=2000):
    """Ask the real meter for each cost as often and as early as it allows, for `span`."""
    history, meters, now = History(), [Meter(policy, cost) for cost in costs], 0
    while now < span and len(history.spends) < most:
        breaches = [history.request(meter, now) for meter in meters]
        if all(breaches):
            now = min(breach.frees or span for breach in breaches)
    return history.account


def reading(account, meter, scope="per_client"):
    return account.totals.get(scope, (0, 0, 0))[METERS.index(meter)]


def test_no_history_on_the_real_meter_passes_a_worst_case():
    rng, reached = random.Random(2), 0
    for _ in range(250):
        policy, span = random_policy(rng), rng.choice([1, DAY, 50 * HOUR, 9 * DAY])
        ceilings = Ceilings(policy)
        tops = {"per_client": ceilings.of_client()}
        tops |= {metric_scope(m.name): ceilings.of_metric(m.name) for m in policy.metrics}
        uses = [use.name for use in policy.purposes or ()]
        tops |= {purpose_scope(use): ceilings.of_purpose(use) for use in uses}
        for _ in range(2):
            noises = sorted(rng.sample(NOISES, 2), key=lambda noise: -noise.keep)
            costs = [Cost((m,), p, 1, n) for n in noises for m in "ab" for p in uses or [None]]
            account = spend_greedily(policy, costs, span, most=30)
            for scope, ceiling in tops.items():
                for meter, top in zip(METERS, ceiling.within(span), strict=True):
                    used = reading(account, meter, scope)
                    assert used <= top, (policy, span, scope, meter)
                    assert used < UNBOUNDED or top == float("inf")
                    reached += 0 < used == top
    assert reached > 200


def test_for_one_value_counted_in_whole_bits_the_worst_case_is_exact():
    rng = random.Random(3)
    for _ in range(120):
        windows = rng.sample(range(1, 60), rng.randint(1, 4))
        budgets = [Budget(w * HOUR, rng.randint(1, 2 + w // 5) * MILLION) for w in windows]
        policy = Policy(1, "p", 1, 1, (Metric("x", tuple(budgets[:2]), "0", "9"),), (*budgets[2:],))
        span = rng.randint(1, 200) * HOUR
        spent = reading(spend_greedily(policy, [Cost(("x",))], span), "private_bits")
        assert Ceilings(policy).of_client().within(span).private_bits == spent, (budgets, span)


@pytest.mark.parametrize(
    ("preset", "span", "meter", "epsilon"),
    [
        ("one-bit", "ever", "private_bits", None),
        ("telemetry", "day", "fractional_bits", 1),
        ("telemetry", "year", "private_bits", "0.1"),
        ("telemetry", "year", "epsilon", 1),
        ("health", "day", "epsilon", 1),
        ("health", "ever", "private_bits", "0.1"),
        ("health", "ever", "epsilon", 1),
        ("teams", "day", "private_bits", 2),
        ("teams", "year", "private_bits", 2),
        ("teams", "ever", "fractional_bits", None),
    ],
)
def test_the_presets_worst_cases_can_be_reached(preset, span, meter, epsilon):
    policy = load_preset(preset)
    uses = [(use.name, use.metrics) for use in policy.purposes or ()]
    costs = [
        Cost((metric,), purpose, 1, Noise.of(epsilon))
        for purpose, metrics in uses or [(None, [metric.name for metric in policy.metrics])]
        for metric in metrics
    ]
    account = spend_greedily(policy, costs, DAY * {"day": 1, "year": 365, "ever": 9999}[span])
    stated = getattr(getattr(explain_policy(policy).client, span), meter)
    assert stated == to_decimal(reading(account, meter))


def test_bits_and_epsilon_together_bound_the_fractional_bits():
    policy = policy_of("{window: 30d, private_bits: 4, epsilon: 6}", "max_epsilon: 2")
    worst = explain_policy(policy).metrics["x"]
    even = spend_greedily(policy, [Cost(("x",), noise=Noise.of("1.5"))], DAY).spent()
    assert 0 <= worst.day.fractional_bits - even.fractional_bits < Decimal("0.00001")
    assert (worst.year.private_bits, worst.year.epsilon) == (13 * 4, 13 * 6)
    assert msgspec.structs.astuple(worst.ever) == (None, None, None)


def test_bits_and_fractional_bits_together_bound_epsilon():
    policy = policy_of("{window: lifetime, private_bits: 9, fractional_bits: 4}", "max_epsilon: 2")
    costs = [Cost(("x",), None, 5, Noise.of(2)), Cost(("x",), None, 1, Noise.of(keep="0.19203"))]
    spent = spend_greedily(policy, costs, DAY).spent()
    assert 0 <= explain_policy(policy).client.ever.epsilon - spent.epsilon < Decimal("0.0001")


def test_a_budget_without_private_bits_admits_very_many_very_noisy_answers():
    worst = explain_policy(policy_of("{window: lifetime, fractional_bits: 0.004}")).client.ever
    assert worst.private_bits == 4000
    # Epsilon 0.000004 has a keep of one millionth.
    assert worst.epsilon >= Decimal("0.016")


def test_skip_is_said_to_make_absence_public():
    def notice(missing):
        policy = policy_of("{window: 7d, private_bits: 1}", f"missing: {missing}")
        return " ".join(explain_policy(policy).sentences)

    assert "makes absence public" in notice("skip")
    assert "as if it were 5, so its absence stays private" in notice(5)
    assert "at most 1 answer in any 7 days" in notice(5)
    assert "53 answers in a year. There is no lifetime limit." in notice(5)


def test_the_command_prints_the_promise_and_every_meter(cli):
    shown = cli("policy", "explain", preset_path("one-bit")).stdout
    assert "About age, it gives at most 1 answer ever." in shown
    assert ["epsilon", *["unbounded"] * 3] in [line.split() for line in shown.splitlines()]
    result = json.loads(cli("policy", "explain", preset_path("one-bit"), "--json").stdout)
    assert result["client"]["ever"] == {"private_bits": 1, "fractional_bits": 1, "epsilon": None}
