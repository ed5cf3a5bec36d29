from collections import Counter

import pytest

from ledger.errors import VerificationError
from protocol.wire.domain import Domain
from protocol.wire.questions import (
    Above,
    Bit,
    Differ,
    Equals,
    Factor,
    Log,
    Parity,
    Product,
    Question,
    Value,
    check_question,
    format_question,
    parse_question,
    true_answer,
)

AGE, BALANCE = Domain.between("age", 0, 127), Domain.between("balance", -50, 50)
ABOVE = Above(Value(), 34)
BITS = tuple(Bit(Value(), 0, 127, position) for position in range(3))


def test_the_wire_form_is_fixed():
    data = b'["q1",[["above",["value",0,0],34]],[],0]'
    assert format_question(Question((ABOVE,))) == data
    assert parse_question(data) == Question((ABOVE,))


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xff",
        b'["q2",[["above",["value",0,0],34]],[],0]',
        b'["q1",[["above",["value",0,0],34]],[],0] ',
        b'["q1",[["above",["value",0,0],34]]]',
        b'["q1",[["above",["value",0,0],34.0]],[],0]',
        b'["q1",[["above",["value",0,0],34,1]],[],0]',
        b'["q1",[["above",["value",-1,0],34]],[],0]',
        b'["q1",[["eval",["value",0,0],34]],[],0]',
        b'["q1",[["bit",["value",0,0],0,1,9999999]],[],0]',
        b'["q1",[["above",["product",[[0,0,1,0,99]],0],0]],[],0]',
        b'["q1",[],[],0]',
        b"[" * 60_000,
        b" " * 70_000,
    ],
    ids=lambda data: repr(data[:60]),
)
def test_anything_but_a_canonical_question_is_rejected(data):
    with pytest.raises(VerificationError):
        parse_question(data)


@pytest.mark.parametrize(
    ("question", "bits"),
    [
        (Question((ABOVE, ABOVE)), 1),
        (Question((ABOVE,)), 2),
        (Question((ABOVE,) * 65), 65),
        (Question((Above(Value(1), 0),)), 1),
        (Question((Above(Value(0, 1), 0),)), 1),
        (Question((Differ(ABOVE, Above(Log(1), 0)),)), 1),
        (Question((Above(Product((Factor(0, 0, 9, 0, 1), Factor(1, 0, 9, 0, 1))), 0),)), 1),
        (Question((Equals(Value(), 3),)), 1),
        (Question(BITS, (2, 2, 2), 3), 1),
        (Question(BITS, (4, 1, 1), 2), 2),
        (Question(BITS, (1, 1, 1), 2), 2),
        (Question(BITS, (1, 1), 1), 1),
    ],
)
def test_a_question_may_not_read_or_yield_more_than_was_granted(question, bits):
    with pytest.raises(VerificationError):
        check_question(question, [AGE], bits)


@pytest.mark.parametrize(
    ("probe", "ones"),
    [
        (Above(Value(1), 97), {98, 99, 100}),
        (Bit(Value(1), 50, 100, 5), set(range(82, 101))),
        (Bit(Value(1), 50, 48, 1), set(range(49))),
        (Differ(Above(Value(1), 2), Above(Value(1), 4)), {3, 4}),
        (Above(Log(1), 0), set(range(52, 101))),
        (Above(Product((Factor(1, 0, 60, 50, 2),)), 48**2), {0, 1}),
        (Above(Product((Factor(0, 0, 127, 0, 1), Factor(1, 0, 100, 50, 1))), 489), {99, 100}),
        (Parity(Value(1), 0b1100000), set(range(32, 96))),
    ],
)
def test_each_probe_means_what_it_says(probe, ones):
    answers = [true_answer(Question((probe,)), [AGE, BALANCE], [10, x], None) for x in range(101)]
    assert answers == [(x in ones, 0) for x in range(101)]


def test_a_device_chooses_distinct_bits_by_their_weights_whatever_its_value():
    question = Question(BITS, (1, 3, 4), 2)
    check_question(question, [AGE], 2)
    asked = Counter()
    for row in range(4):
        for position in range(3):
            answer, choice = true_answer(question, [AGE], [1 << position], lambda _, r=row: r)
            assert choice == row
            assert answer.bit_count() <= 1
            asked[position] += answer.bit_count()
    assert asked == {0: 1, 1: 3, 2: 4}
