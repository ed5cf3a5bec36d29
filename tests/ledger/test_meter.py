from decimal import Decimal

import pytest

from ledger.budget.cost import Cost, Spent
from ledger.budget.meter import SPENDS_SHOWN, History, Meter, RuleUsage, rule_usage
from ledger.formats.units import HOUR
from tests.support.ledgers import policy

ROOMY = "{window: lifetime, private_bits: 1000}"
TEAMS = """
per_client: [{window: 24h, private_bits: 3}]
purposes:
  ads: {metrics: [age], per_client: [{window: 7d, private_bits: 2}]}
  research: {metrics: [age, height], per_client: [{window: 7d, private_bits: 2}]}
"""


def ask(history, rules, now=0, metric="age", **terms):
    return history.request(Meter(rules, Cost.of(rules, metric, **terms)), now)


@pytest.mark.parametrize(
    ("limit", "spends"), [("0.3", [0.1] * 3), ("1", [0.1, 0.9]), ("1", [0.01] * 100)]
)
def test_spends_fill_a_budget_exactly(limit, spends):
    rules, history = policy(f"{{window: 24h, epsilon: {limit}}}"), History()
    assert [ask(history, rules, epsilon=epsilon) for epsilon in spends] == [None] * len(spends)
    assert ask(history, rules, epsilon="0.000003").used == Decimal(limit)


@pytest.mark.parametrize("meter", ["private_bits", "fractional_bits", "epsilon"])
@pytest.mark.parametrize("window", ["24h", "lifetime"])
def test_a_limit_of_zero_refuses_everything_for_good(meter, window):
    breach = ask(History(), policy(f"{{window: {window}, {meter}: 0}}"), keep="0.000001")
    assert (breach.rule, breach.frees) == (f"metrics.age.per_value.{window}.{meter}", None)


def test_one_millionth_over_is_refused():
    rules, history = policy("{window: 1h, fractional_bits: 1}"), History()
    assert ask(history, rules, keep="0.5") is None
    assert ask(history, rules, keep="0.500001").frees == HOUR
    assert ask(history, rules, keep="0.5") is None


def test_a_refusal_moves_no_meter():
    rules, history = policy(top="per_client: [{window: 24h, private_bits: 8}]"), History()
    ask(history, rules, public_bits=7)
    assert ask(history, rules).rule == "metrics.age.per_value.lifetime.private_bits"
    assert (history.account.spent(), len(history.spends)) == (Spent(1, 1, None, 7), 1)


def test_a_bit_of_two_metrics_costs_each_of_them_and_the_client_once():
    rules, history = policy(top="per_client: [{window: 24h, private_bits: 1}]"), History()
    assert ask(history, rules, metric=["age", "height"]) is None
    assert [reading.used for reading in rule_usage(rules, history.spends, 0)] == [1, 1, 1]


def test_a_spend_counts_until_exactly_one_window_has_passed():
    rules, history = policy("{window: 1h, private_bits: 1}"), History()
    ask(history, rules, 10)
    assert ask(history, rules, HOUR + 9).frees == HOUR + 10
    assert ask(history, rules, HOUR + 10) is None
    assert ask(history, rules, HOUR + 10).frees == 2 * HOUR + 10


def test_a_refusal_names_its_rule_its_spends_and_when_enough_has_freed():
    rules, history = policy("{window: 1h, private_bits: 3}"), History()
    ask(history, rules, 0, "height")
    for time in (1, 2, 3):
        ask(history, rules, time)
    breach = ask(history, rules, 4, bits=2)
    assert (breach.rule, breach.limit, breach.used) == (
        "metrics.age.per_value.1h.private_bits",
        3,
        3,
    )
    assert [spend.time for spend in breach.spends] == [3, 2, 1]
    assert breach.frees == HOUR + 2
    assert ask(history, rules, 4, bits=3).frees == HOUR + 3
    assert ask(history, rules, 4, bits=4).frees is None


@pytest.mark.parametrize("window", ["1h", "lifetime"])
def test_a_refusal_lists_only_the_latest_spends_but_counts_them_all(window):
    rules, history = policy(f"{{window: {window}, private_bits: 30}}"), History()
    for time in range(30):
        ask(history, rules, time)
    breach = ask(history, rules, 30)
    assert breach.used == 30
    assert [spend.time for spend in breach.spends] == list(range(29, 29 - SPENDS_SHOWN, -1))


@pytest.mark.parametrize(
    ("client", "value", "named"),
    [
        ("1h", "2h", "metrics.age.per_value.2h"),
        ("2h", "1h", "per_client.2h"),
        ("1h", "1h", "per_client.1h"),
        ("1h", "lifetime", "metrics.age.per_value.lifetime"),
    ],
)
def test_of_several_full_budgets_the_last_to_free_is_named(client, value, named):
    top = f"per_client: [{{window: {client}, private_bits: 1}}]"
    rules, history = policy(f"{{window: {value}, private_bits: 1}}", top=top), History()
    ask(history, rules)
    assert ask(history, rules).rule == f"{named}.private_bits"


def test_a_bit_without_noise_fills_any_epsilon_budget_while_it_counts():
    history, limited = History(), policy("{window: 1h, epsilon: 2}")
    assert ask(history, limited).frees is None
    for _ in range(5):
        ask(history, policy(ROOMY), 0)
    breach = ask(history, limited, 1, epsilon=1)
    assert (breach.used, breach.frees) == (None, HOUR)
    assert [ask(history, limited, HOUR, epsilon=1) is None for _ in range(3)] == [True, True, False]
    assert history.account.totals["per_client"][2] < 2**63


def test_a_longer_window_counts_spends_that_a_shorter_one_had_dropped():
    history = History()
    for hour in range(3):
        assert ask(history, policy("{window: 1h, private_bits: 1}"), hour * HOUR) is None
    assert ask(history, policy("{window: 24h, private_bits: 3}"), 5 * HOUR).frees == 24 * HOUR


def test_history_is_not_read_again_once_old_spends_are_known_to_have_left():
    rules, history = policy("{window: 1h, private_bits: 3}"), History()
    for time in (0, 0, 0, HOUR):
        ask(history, rules, time)

    def unreadable():
        raise AssertionError("history was read")
        yield

    meter = Meter(rules, Cost.of(rules, "age", bits=2))
    assert meter.check(history.account, unreadable(), HOUR) is None
    assert ask(history, rules, HOUR, bits=3).used == 1


def test_one_team_cannot_starve_another_and_the_cap_binds_both():
    rules, history = policy(ROOMY, top=TEAMS), History()
    verdicts = [ask(history, rules, purpose=team) for team in ["ads"] * 3 + ["research"] * 2]
    assert [verdict and verdict.rule for verdict in verdicts] == [
        None,
        None,
        "purposes.ads.per_client.7d.private_bits",
        None,
        "per_client.24h.private_bits",
    ]


@pytest.mark.parametrize(
    ("top", "terms", "rule"),
    [
        ("", {"metric": ["age", "income"]}, "unlisted_metric"),
        ("", {"purpose": "ads"}, "unlisted_purpose"),
        (TEAMS, {}, "purpose_required"),
        (TEAMS, {"purpose": "sales"}, "unlisted_purpose"),
        (TEAMS, {"purpose": "ads", "metric": ["age", "height"]}, "metric_outside_purpose"),
        ("", {"epsilon": "2.000001", "metric": ["age", "height"]}, "max_epsilon"),
        ("", {"epsilon": "2"}, None),
    ],
)
def test_what_the_policy_does_not_list_is_refused(top, terms, rule):
    breach = ask(History(), policy(ROOMY, metric="max_epsilon: 2", top=top), **terms)
    assert (breach and breach.rule) == rule


def test_max_epsilon_makes_noise_compulsory():
    meter = Meter(policy(metric="max_epsilon: 2"), Cost(("age",)))
    assert History().request(meter, 0).rule == "max_epsilon"


def test_readings_show_each_rule():
    history = History()
    ask(history, policy(ROOMY), 1, keep="0.5")
    ask(history, policy(ROOMY), 2, bits=2, keep="0.25")
    newest_first = history.spends[::-1]
    rules = policy("{window: 1h, fractional_bits: 1.5}, {window: lifetime, private_bits: 2}")
    assert rule_usage(rules, newest_first, 3)[:3] == [
        RuleUsage(
            "metrics.age.per_value.1h.fractional_bits", 1.5, 1, 0.5, HOUR + 1, (*newest_first,)
        ),
        RuleUsage("metrics.age.per_value.lifetime.private_bits", 2, 3, 0, None, (*newest_first,)),
        RuleUsage("metrics.height.per_value.1h.fractional_bits", 1.5, 0, 1.5, None, ()),
    ]
    assert history.account.spent() == Spent(3, 1, Decimal("2.120265"), 0)


def test_spends_still_in_the_window_are_not_written_off_with_those_that_left():
    rules, history = policy("{window: 1h, private_bits: 2}"), History()
    assert [ask(history, rules, time) for time in (0, 1, HOUR)] == [None] * 3
    assert ask(history, rules, HOUR).frees == HOUR + 1


def test_a_cost_without_a_purpose_counts_against_none():
    history = History()
    ask(history, policy())
    assert set(history.account.totals) == {"per_client", "metrics.age.per_value"}
