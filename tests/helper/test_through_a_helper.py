"""Queries of every kind through a helper. BITMETER_LONG=1 asks every statistic."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import bitmeter
from ledger.errors import InputError, VerificationError
from ledger.formats.entries import CloseEntry, RoundEntry
from ledger.policies.reading import parse_policy
from protocol.aggregation.whole_cells import in_groups, whole_questions
from protocol.estimators import Setting
from protocol.query import Query
from protocol.round_plan import Block, Cell, RoundPlan, deal
from protocol.strata import Outlook, assign, plan_round
from protocol.strata.seating import group_counts
from protocol.wire import cells, shares
from protocol.wire.describe import describe_question
from protocol.wire.domain import Domain
from protocol.wire.questions import (
    Above,
    Bit,
    CellQuestion,
    Log,
    Value,
    WholeCell,
    format_question,
    parse_cell_question,
)
from tests.estimators.test_through_a_ledger import ATTEMPTS, CASES, COLUMNS, POLICY, X
from tests.support.ledgers import entries, grants, policy

IS_LONG = os.environ.get("BITMETER_LONG") == "1"
MORE = [
    (["x"], {"device_chosen": True, "find_range": False}, X.mean(), 1.2),
    (["pair"], {}, [X.mean() - 5, 4 - X.mean()], 1.0),
]
ASKED = [*CASES, *MORE] if IS_LONG else [CASES[13], MORE[0]]


def run(ledger, columns, **options):
    count = len(next(iter(columns.values())))
    rows = [
        {"id": str(n)} | {name: each[n] for name, each in columns.items()} for n in range(count)
    ]
    return bitmeter.run(ledger, rows, Query(**options), id_column="id", warn=lambda _: None)


@pytest.mark.parametrize(("metrics", "options", "exact", "tolerance"), ASKED)
def test_a_statistic_is_near_its_exact_value(pair, metrics, options, exact, tolerance):
    ledger = pair(rules=parse_policy(POLICY), shards=2).ledger
    columns = {name: np.array(COLUMNS[name]).tolist() * (2 * len(metrics) - 1) for name in metrics}
    for _ in range(ATTEMPTS):
        result = run(ledger, columns, metrics=metrics, **options)
        if (error := np.abs(np.subtract(result.estimate, exact)).max()) <= tolerance:
            break
    assert error <= tolerance and result.granted == result.reports
    bits = options.get("bits_per_client", 1)
    assert result.cost.public_bits + bits == 8 * (88 + shares.sealed_bytes(bits))
    assert all(each.offer for each in entries(ledger, RoundEntry))
    assert all(each.helper for each in entries(ledger, CloseEntry))
    assert bitmeter.audit(ledger).findings == []


def test_segments_that_are_asked_the_same_are_counted_apart(pair):
    columns = {"age": [0, 127] * 100, "arm": ["young", "old"] * 100}
    options = {"method": "threshold", "find_range": False, "bits_per_client": 2}
    result = run(pair().ledger, columns, metrics="age", by="arm", **options)
    found = {each.segment["arm"]: round(each.estimate) for each in result.segments}
    assert found == {"young": 0, "old": 127}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "dithering"}, "sum of the devices' thresholds"),
        ({"device_chosen": True, "bits_per_client": 2}, "one bit a client"),
    ],
)
def test_what_cannot_work_is_refused_before_any_charge(pair, options, reason):
    ledger = pair().ledger
    with pytest.raises(InputError, match=reason):
        run(ledger, {"age": [40] * 100}, metrics="age", **options)
    assert grants(ledger) == []


def test_without_its_helper_a_query_is_refused_and_never_goes_to_one_server(pair):
    ledger = pair(attach=False).ledger
    result = run(ledger, {"age": [40] * 60}, metrics="age")
    assert result.status == "refused" and "bitmeter helper attach" in result.reason
    assert entries(ledger, RoundEntry) == []


@pytest.mark.parametrize("bits", [2, 3, 7])
def test_with_several_bits_no_whole_question_is_rare_and_no_cell_is_lost(bits):
    rng, size, room = np.random.default_rng(bits), 1000, 22
    counts = room + rng.multinomial(size * bits - 40 * room, rng.dirichlet(np.ones(40) * 3))
    asked = tuple(Cell(Above(Value(), number)) for number in range(40))
    dealt = deal(RoundPlan((Block(size, asked, tuple(counts.tolist())),), bits), rng)

    def rarest(assignment):
        return min(Counter(whole_questions(bytes(32), assignment, range(size))[1]).values())

    grouped = in_groups(dealt, room, 10)
    assert rarest(dealt) < 10 < room - 1 <= rarest(grouped)
    assert np.abs(np.bincount(grouped.table[grouped.rows].ravel()) - counts).max() <= room


def test_a_device_draws_every_threshold_and_coordinate_of_its_cell_and_no_other():
    cell, rng = WholeCell(bytes(16), Above(Value(), 10), 3, 2), np.random.default_rng(0)
    drawn = {cells.draw_probe(cell, lambda count: int(rng.integers(count))) for _ in range(200)}
    assert drawn == {Above(Value(0, c), t) for c in (0, 1) for t in (10, 11, 12)}


def test_the_label_in_the_specification_and_its_question_in_words():
    spelt = b'["q2",[["AAAAAAAAAAAAAAAAAAAAAA==",["above",["value",0,0],32],8,0]],[],0]'
    question = parse_cell_question(spelt)
    page = (Path(__file__).parents[2] / "docs/specification/helper.md").read_text()
    assert format_question(question).decode() in page
    assert cells.label(question.cells[0], ["age"], bytes(32), 10**6).hex() in page
    assert describe_question(spelt, ["age"], policy()) == (
        "Is age above a number from 32 to 39, which the device drew in secret?"
    )


@pytest.mark.parametrize(
    "cell",
    [
        WholeCell(bytes(16), Above(Value(), 10), 1, 2),
        WholeCell(bytes(16), Above(Value(1), 10)),
        WholeCell(bytes(16), Above(Value(), 2**53), 2),
        WholeCell(bytes(16), Above(Log(), 10), 1, 1),
        WholeCell(bytes(16), Bit(Value(), 0, 127, 3), 2),
    ],
)
def test_a_cell_that_does_not_fit_its_metric_is_a_lie(cell):
    with pytest.raises(VerificationError):
        cells.check_cells(CellQuestion((cell,)), [Domain.of(policy().metric("age"))], 1)


@pytest.mark.parametrize("expected", [(3000,), (2400, 600)])
def test_in_a_collection_too_no_whole_question_is_rare(expected):
    domain, query = Domain.of(policy().metric("age")), Query(metrics="age", bits_per_client=3)
    setting = Setting(query, [domain], 0)
    design = plan_round(setting, [], [], Outlook((0,) * len(expected), expected), None)
    sizes = [design.size * count // sum(expected) for count in expected]
    seats = [(0, segment, place) for segment, size in enumerate(sizes) for place in range(size)]
    seating = assign(design, bytes(32), seats, group_counts(design, expected, setting.cell_room))
    which = whole_questions(bytes(32), seating, range(len(seats)))[1]
    assert min(Counter(which).values()) >= setting.min_cell
