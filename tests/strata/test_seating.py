import msgspec
import numpy as np
import pytest

from protocol.round_plan import tally, valid_choices
from protocol.simulation.collection import seated_bits
from protocol.strata import Design, Outlook, Stratum, assign, plan_round
from protocol.wire.questions import check_question, format_question, parse_question, true_answer
from tests.strata.collecting import WIDE, collected, setting_of
from tests.support.estimating import colours, numbers, pairs

RNG = np.random.default_rng(0)
VALUES = RNG.integers(90, size=(3000, 2))
CASES = {
    "mean": (numbers(VALUES[:, 0], high=WIDE), {"bits_per_client": 3}),
    "vector": (numbers(VALUES, high=WIDE), {}),
    "digits": (numbers(VALUES[:, 0] - 40, -500, 5000), {"method": "adaptive"}),
    "geomean": (numbers(VALUES[:, 0]), {"stat": "geomean"}),
    "histogram": (numbers(VALUES[:, 0], high=WIDE), {"stat": "histogram"}),
    "correlation": (pairs(*VALUES.T, high=WIDE), {"stat": "correlation"}),
    "kendall": (pairs(*VALUES.T), {"stat": "kendall"}),
    "shares": (colours(3000, RNG), {"bits_per_client": 8}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_device_is_asked_by_its_seat_alone_and_answers_as_the_simulation_does(case):
    population, options = CASES[case]
    seats = [
        (lane, segment, at) for lane in (0, 1) for segment in (0, 7) for at in (*range(9), 2**40)
    ]
    values = [grid[: len(seats)] for grid in population.grids]
    for stratum in collected(population, query=options).strata:
        stored = msgspec.msgpack.decode(msgspec.msgpack.encode(stratum), type=Stratum)
        assert stored == stratum
        together = assign(stratum.design, b"seed", seats)
        simulated = seated_bits(together, population.domains, values)
        for slot, seat in enumerate(seats):
            question = assign(stored.design, b"seed", [seat]).question(0)
            assert question == together.question(slot)
            question = parse_question(format_question(question))
            check_question(question, population.domains, stored.design.bits)
            held = [value[slot].tolist() for value in values]
            held = [tuple(each) if isinstance(each, list) else each for each in held]
            answer, _ = true_answer(question, population.domains, held, None)
            assert answer == sum(int(bit) << place for place, bit in enumerate(simulated[slot]))


def first_design(expected, **options):
    setting = setting_of(numbers(VALUES[:, 0]), **options)
    return plan_round(setting, [], [], Outlook((0,) * len(expected), expected, 1), None)


def test_every_prefix_is_balanced_and_every_seat_has_the_same_chances():
    design = first_design((10_000,))
    shares = np.array(design.layouts[design.layout_number(0)].shares)
    cells = assign(design, b"seed", [(0, 0, at) for at in range(2000)]).table[:, 0]
    counts = (cells[:, None] == np.arange(len(shares))).cumsum(axis=0)
    assert np.abs(counts - np.arange(1, 2001)[:, None] * shares).max() < 5
    firsts = [assign(design, b"%d" % seed, [(0, 0, 0)]).table[0, 0] for seed in range(600)]
    assert np.bincount(firsts) / 600 == pytest.approx(shares, abs=0.04)


def test_no_count_holds_one_device_twice():
    seating = assign(first_design((100,), bits_per_client=16), b"", [(0, 0, n) for n in range(99)])
    assert all(len(set(row)) == 16 for row in seating.table.tolist())


def test_segments_have_cells_of_their_own_and_a_device_has_no_choice():
    seats = [(0, segment, at) for segment in range(3) for at in range(200)]
    seating, slots = assign(first_design((5000, 0)), b"seed", seats), np.arange(600)
    own = [set(part.ravel().tolist()) for part in np.split(seating.table, 3)]
    assert len(set.union(*own)) == sum(map(len, own))
    zeros = np.zeros(600, dtype=np.uint64)
    assert tally(seating, slots, zeros, zeros, min_cohort=100, min_cell=10).reports == 600
    assert not valid_choices(seating, slots, zeros + 1).any()
    assert len(assign(first_design((5000,)), b"seed", []).rows) == 0


def test_a_design_for_a_thousand_segments_is_small():
    design = first_design(tuple(range(0, 20_000, 20)))
    stored = msgspec.msgpack.encode(design)
    assert len(stored) < 6000
    assert msgspec.msgpack.decode(stored, type=Design) == design
