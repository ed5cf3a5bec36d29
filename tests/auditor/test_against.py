"""Check 21 on the shapes of metrics, and what the report says of the auditor's own policy."""

import itertools
import random
from decimal import Decimal

import pytest
from msgspec.structs import replace

from auditor import Check
from auditor.checks.shapes import excesses
from ledger.formats.policy import Budget, Metric
from ledger.formats.units import MILLION
from protocol.wire.domain import Domain
from tests.support.forgery import POLICY, Forger, audit_shards, faults

BUDGETS = (Budget(None, private_bits=9 * MILLION),)
NUMBER = Metric("age", BUDGETS, "0", "120", "10")
VECTOR = replace(NUMBER, length=3)
CATEGORY = Metric("age", BUDGETS, categories=("young", "grown", "old"))


def policy_of(metric):
    return replace(POLICY, metrics=(metric,))


def audit_of(used, promised):
    log = Forger(policy_of(used))
    grants = [log.spend(log.enrol(), "age") for _ in range(2)]
    return log.audit(against=policy_of(promised)), grants[0]


def says_kept(audit):
    return any("auditor's own policy" in guarantee for guarantee in audit.guarantees)


@pytest.mark.parametrize(
    ("promised", "change", "cause"),
    [
        (NUMBER, {"max": "130"}, "is wider than 0 to 120 by 10"),
        (NUMBER, {"min": "-20"}, "is wider"),
        (NUMBER, {"resolution": "1"}, "is finer"),
        (NUMBER, {"min": "1"}, "within one step"),
        (NUMBER, {"resolution": "20"}, "within one step"),
        (NUMBER, {"min": "10"}, "halfway"),
        (NUMBER, {"skip_missing": True}, "absence public"),
        (NUMBER, {"missing": "120"}, "absent value counts as 120"),
        (NUMBER, {"missing": "1e999999999"}, "absent value"),
        (NUMBER, {"missing": "inf"}, "absent value"),
        (replace(NUMBER, missing="50"), {"missing": None}, "as 0, and so can be told from 50"),
        (NUMBER, {"missing": "50"}, "told from 0"),
        (NUMBER, {"min": "4", "max": "6", "resolution": "1"}, "is finer"),
        (NUMBER, {"max": "5"}, "cannot be compared"),
        (NUMBER, {"min": None}, "cannot be compared"),
        (replace(NUMBER, max=None), {"max": "120"}, "cannot be compared"),
        (replace(CATEGORY, categories=()), {"categories": ("a",)}, "further categories a"),
        (NUMBER, {"length": 1}, "a vector, not a number"),
        (NUMBER, {"categories": ("0", "1")}, "a category, not a number"),
        (NUMBER, {"resolution": "0"}, "cannot be compared"),
        (NUMBER, {"max": None}, "cannot be compared"),
        (VECTOR, {"length": 4}, "4 long, not 3"),
        (replace(VECTOR, skip_missing=True), {"skip_missing": False, "missing": "50"}, "absent"),
        (CATEGORY, {"categories": ("young", "grown", "old", "ancient")}, "categories ancient"),
        (CATEGORY, {"categories": ("old", "grown", "young")}, "absent value counts as old"),
        (CATEGORY, {"skip_missing": True}, "absence public"),
    ],
)
def test_a_metric_that_tells_more_than_promised_is_one_finding(promised, change, cause):
    audit, first_grant = audit_of(replace(promised, **change), promised)
    assert faults(audit) == [(Check.AGAINST, first_grant)]
    assert cause in audit.findings[0].message


@pytest.mark.parametrize(
    ("promised", "change"),
    [
        (NUMBER, {}),
        (NUMBER, {"min": "0.0", "max": "129"}),
        (NUMBER, {"min": "20", "max": "60"}),
        (NUMBER, {"resolution": "50"}),
        (NUMBER, {"missing": "4"}),
        (NUMBER, {"missing": "1e-999999999"}),
        (replace(NUMBER, skip_missing=True), {"skip_missing": False}),
        (VECTOR, {"length": 2}),
        (VECTOR, {}),
        (NUMBER, {"missing": "-inf"}),
        (replace(NUMBER, min="-20", missing="0"), {"missing": "0e999999999"}),
        (replace(NUMBER, resolution="1"), {"missing": "1e-999999999"}),
        (replace(NUMBER, skip_missing=True), {}),
        (CATEGORY, {"categories": ("grown", "old"), "missing": "unlisted"}),
        (CATEGORY, {"categories": ()}),
        (CATEGORY, {"categories": ("old", "young"), "missing": "young"}),
    ],
)
def test_a_metric_that_tells_no_more_keeps_the_promise(promised, change):
    audit, _ = audit_of(replace(promised, **change), promised)
    assert (audit.findings, says_kept(audit)) == ([], True)


def test_another_kind_of_value_is_compared_no_further():
    assert list(excesses(CATEGORY, NUMBER)) == ["it is a category, not a number"]


def tells_more(used, promised, values):
    """Ask the device's own encoding whether two values are merged only by the promise."""
    merged = {}
    for value in values:
        merged.setdefault(Domain.of(promised).encode(value), set()).add(
            Domain.of(used).encode(value)
        )
    return any(len(points) > 1 for points in merged.values())


def test_grids_are_found_exactly_when_a_device_would_tell_more():
    rng = random.Random(21)
    values = [None, *(Decimal(quarter) / 4 for quarter in range(-20, 100))]

    def metric():
        low, step = rng.randint(-3, 3), rng.choice([1, 1, 1, 2, 3])
        high = low + step * rng.randint(1, 6) + rng.randrange(step)
        missing = rng.choice([None, None, str(rng.randint(-4, 9) / 2)])
        return Metric("age", BUDGETS, str(low), str(high), str(step), missing=missing)

    pairs = [(metric(), metric()) for _ in range(600)]
    verdicts = [tells_more(*pair, values) for pair in pairs]
    assert [any(excesses(*pair)) for pair in pairs] == verdicts
    assert 20 < sum(verdicts) < len(pairs) - 20


def test_categories_are_found_exactly_when_a_device_would_tell_more():
    metrics = [
        Metric("age", BUDGETS, categories=names, missing=missing)
        for length in (2, 3)
        for names in itertools.permutations("abc", length)
        for missing in (None, names[-1])
    ]
    for pair in itertools.product(metrics, metrics):
        assert any(excesses(*pair)) == tells_more(*pair, [None, *"abcd"]), pair


def test_a_round_answers_for_the_shape_that_it_opened_with_and_the_one_in_force():
    wide = policy_of(replace(NUMBER, max="500"))
    for first, second in itertools.permutations([wide, policy_of(NUMBER)]):
        log = Forger(first)
        client, round_ = log.enrol(), log.open("age", sealed=True)
        log.apply(second)
        assert log.audit(against=policy_of(NUMBER)).ok  # Nothing has been granted.
        grant = log.grant(client, round_)
        assert faults(log.audit(against=policy_of(NUMBER))) == [(Check.AGAINST, grant)]


def test_a_shape_is_one_finding_across_saved_audits():
    log, states = Forger(policy_of(replace(NUMBER, max="500"))), []
    grant = log.spend(log.enrol(), "age")
    log.audit(against=policy_of(NUMBER), save=states.append)
    log.spend(log.enrol(), "age")
    assert faults(log.audit(against=policy_of(NUMBER), saved=states[0])) == [(Check.AGAINST, grant)]


def test_no_promise_is_called_kept_while_a_round_is_unverified():
    pair = Forger.shards(2)
    pair[0].close(pair[0].gather(1, id="c" * 24), 3, here=1)
    audit = audit_shards(pair, against=POLICY)
    assert (bool(audit.unverified), says_kept(audit)) == (True, False)
    statuses = {audit.checks[check - 1].status for check in (Check.MINIMUM, Check.AGAINST)}
    assert statuses == {"incomplete"}
