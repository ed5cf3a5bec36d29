import msgspec
import numpy as np
import pytest

from protocol import Domain, Query
from protocol.estimators import Setting
from protocol.strata import Design, Outlook, assign, plan_round
from protocol.wire.questions import check_question, format_question, parse_question

AGE = Domain.between("age", 0, 127)


@pytest.mark.parametrize("bits", [1, 3])
def test_a_question_depends_on_its_seat_alone(bits):
    setting = Setting(Query(metrics=("age",), bits_per_client=bits), [AGE], 0)
    design = plan_round(setting, [], [], Outlook((0, 0), (9000, 1000), 2), None)
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(design), type=Design)
    seats = [(lane, segment, at) for lane in (0, 1) for segment in (0, 1, 7) for at in range(40)]
    seats.append((1, 0, 10**12))
    np.random.default_rng(0).shuffle(seats)
    together = assign(design, b"seed", seats)
    for slot, seat in enumerate(seats):
        question = assign(stored, b"seed", [seat]).question(0)
        assert question == together.question(slot)
        check_question(parse_question(format_question(question)), [AGE], bits)
    assert len(assign(design, b"seed", []).rows) == 0
