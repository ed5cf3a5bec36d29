from collections import Counter

import numpy as np
import pytest

from ledger.errors import StoreError
from protocol.round_plan import Assignment, Block, Cell, RoundPlan, deal, tally, valid_choices
from protocol.wire.questions import Above, Bit, Value

BITS = tuple(Cell(Bit(Value(), 0, 7, position)) for position in range(3))
MINIMUMS = {"min_cohort": 100, "min_cell": 10}


def dealt(counts, bits=1, cells=BITS, seed=0, **options):
    block = Block(sum(counts) // bits, cells, counts, **options)
    return deal(RoundPlan((block,), bits), np.random.default_rng(seed))


def all_ones(deal, slots, choices=None):
    choices = np.zeros(len(slots), np.uint64) if choices is None else choices
    return tally(
        deal, np.array(slots), np.full(len(slots), 2**64 - 1, np.uint64), choices, **MINIMUMS
    )


def test_a_round_one_report_short_gives_nothing():
    round = dealt((40, 40, 40))
    assert all_ones(round, range(100)).reports == 100
    assert all_ones(round, range(99)) is None
    assert all_ones(round, []) is None


def test_neither_a_repeat_nor_junk_pads_a_round():
    round = dealt((40, 40, 40))
    assert all_ones(round, [*range(99), 5]) is None
    assert all_ones(round, range(100), np.array([0] * 99 + [1], np.uint64)) is None


def test_a_small_cell_is_left_out():
    counted = all_ones(dealt((9, 10, 101)), range(120))
    assert [(cell.cell, cell.reports, cell.ones) for cell in counted.cells] == [
        (1, 10, 10),
        (2, 101, 101),
    ]
    assert counted.smallest_cell == 10


def test_a_small_joint_count_is_left_out():
    counted = all_ones(dealt((60, 69, 111), bits=2), range(120))
    assert {(pair.first, pair.second): pair.reports for pair in counted.pairs} == {
        (0, 2): 51,
        (1, 2): 60,
    }


def test_printing_a_tally_shows_no_answers():
    round, answers = dealt((150, 150), bits=2, cells=BITS[:2]), np.zeros(150, np.uint64)
    answers[:77] = 3
    counted = tally(round, np.arange(150), answers, np.zeros(150, np.uint64), **MINIMUMS)
    assert counted.cells[0].ones == 77
    assert counted.pairs[0].covariance == pytest.approx(0.25, abs=0.01)
    assert not any(text in f"{counted} {counted.cells} {counted.pairs}" for text in ("77", "0.2"))


def test_a_choice_that_was_not_offered_is_invalid():
    choices = np.array([0, 119, 120, 2**63, 2**64 - 1], np.uint64)
    valid = valid_choices(dealt((40, 40, 40), device_chosen=True), np.arange(5), choices)
    assert valid.tolist() == [True, True, False, False, False]


def test_each_client_gets_distinct_cells_in_the_planned_numbers():
    round = dealt((20, 80, 100), bits=2)
    asked = [{probe.position for probe in round.question(slot).probes} for slot in range(100)]
    assert {len(each) for each in asked} == {2}
    assert Counter(position for each in asked for position in each) == {0: 20, 1: 80, 2: 100}


def test_a_slot_is_as_likely_to_get_any_threshold_in_a_band():
    band = (Cell(Above(Value(), 10), 5),)
    drawn = Counter(
        dealt((3,), cells=band, seed=seed).question(0).probes[0].threshold for seed in range(1500)
    )
    assert sorted(drawn) == [10, 11, 12, 13, 14]
    assert all(240 < count < 360 for count in drawn.values())


def test_a_damaged_deal_is_not_read():
    data = dealt((40, 40, 40)).to_bytes()
    for damaged in data[:-1], data.replace(b"deal1", b"deal2"):
        with pytest.raises(StoreError):
            Assignment.from_bytes(damaged)
