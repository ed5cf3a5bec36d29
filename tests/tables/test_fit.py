"""Tables that do not fit their metric: what is said beforehand, and who is left out."""

import json
import re
from decimal import Decimal

import pytest

from bitmeter import Query, run
from bitmeter.tables.fit import fit_warnings
from protocol import Domain
from tests.support.ledgers import grants, make_ledger, policy

AGE = Domain.between("age", 0, 127)
USUAL = list(range(20, 80)) * 5
RATES = [Decimal("0.1"), Decimal("0.3")] * 20


@pytest.mark.parametrize(
    ("domain", "column", "expected"),
    [
        (AGE, USUAL + [150] * 250, "A quarter to a half of the rows have age above its max"),
        (AGE, USUAL + [-1] * 40, "A tenth to a quarter of the rows have age below its min"),
        (AGE, USUAL * 10 + [10**400] * 10, "Under a tenth of the rows have age above its max"),
        (AGE, RATES, "Half or more of the rows have age between the steps"),
        (AGE, [Decimal("99.7"), Decimal("100.3")] * 20, "between the steps"),
        (Domain.between("v", 0, 9, length=2), [(1, 50)] * 20, "above its max"),
        (Domain.between("age", 0, 127, missing="0"), USUAL + [None] * 30, "stand-in"),
        (Domain.among("sport", ["a", "b"], "b"), ["a", None] * 10, "stand-in"),
    ],
)
def test_a_poor_fit_is_named_without_a_number(domain, column, expected):
    [warning] = fit_warnings(domain, column)
    assert expected in warning and not re.search("[0-9]", warning)


@pytest.mark.parametrize(
    ("domain", "column"),
    [
        (AGE, USUAL),
        (AGE, [age + Decimal(age % 10) / 10 for age in USUAL]),
        (AGE, USUAL * 10 + [128] * 20),
        (AGE, [10**6] * 9 + USUAL),
        (Domain.between("age", 0, 127, missing="0"), [None] * 9 + [1]),
        (Domain.between("rate", 0, 1, "0.1"), RATES),
    ],
)
def test_a_small_change_or_a_handful_of_rows_goes_unmentioned(domain, column):
    assert fit_warnings(domain, column) == []


def test_run_warns_before_charging_and_stores_no_warning(tmp_path):
    rates, query = dict(enumerate(RATES)), Query(metrics=("age",))
    with make_ledger(tmp_path / "L") as ledger:
        with pytest.warns(UserWarning, match="resolution"):
            run(ledger, rates, query, dry_run=True)
        heard = []
        result = run(ledger, rates, query, warn=lambda text: heard.append((text, grants(ledger))))
    [(warning, charged_by_then)] = heard
    assert (charged_by_then, result.granted) == ([], 40) and warning in result.notes
    files = [path for path in (tmp_path / "L").rglob("*") if path.is_file()]
    assert not any(b"of the rows" in path.read_bytes() for path in files)


def test_every_command_warns_once_on_standard_error(cli, tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("id,age\n" + "".join(f"p{n},{100 + n}\n" for n in range(200)))
    make_ledger(tmp_path / "L").close()
    ranged = table, "--column", "age", "--min", 0, "--max", 127, "--repeat", 2
    for command in (
        ("run", tmp_path / "L", table, "--id", "id", "--metric", "age", "--dry-run"),
        ("simulate", *ranged),
        ("plan", *ranged, "--error", "50%", "--clients", 200),
    ):
        done = cli(*command, "--json")
        assert done.stderr.count("above its max") == 1
        assert command[0] == "plan" or "above its max" in str(json.loads(done.stdout)["notes"])


def test_a_sum_is_of_those_who_have_a_value(tmp_path):
    spend = {f"p{n}": 10 if n % 2 else None for n in range(200)}
    query = Query(metrics=("age",), stat="sum", method="weighted")
    with make_ledger(tmp_path / "L", policy(metric="missing: skip")) as ledger:
        assert run(ledger, {"p0": None}, query).status == "refused"
        assert run(ledger, spend, query, dry_run=True).granted == 100
        result = run(ledger, spend, query)
        assert len(grants(ledger)) == 100
    assert result.interval[0] <= 1000 <= result.interval[1]
    assert "This is the sum over the 100 eligible clients." in result.notes
    assert "Left out, and not charged: 100 rows with no value." in result.notes
