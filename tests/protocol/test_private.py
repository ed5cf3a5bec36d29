import copy
import json
import os
import pickle
from collections import Counter
from fractions import Fraction

import msgspec
import pytest

from ledger.formats.entries import GrantEntry, format_entry
from protocol.device.private import PrivateBits, PrivateValue, randomize
from protocol.wire import sealing
from protocol.wire.domain import Domain
from tests.support.ledgers import policy

SECRET = os.urandom(32)
KEY = sealing.public_round_key(SECRET)
PRIVATE = [PrivateValue([Domain.of(policy().metric("age"))], [93]), PrivateBits(93, 0, 7)]


@pytest.mark.parametrize("private", PRIVATE, ids=repr)
@pytest.mark.parametrize(
    "leak",
    [
        str,
        bool,
        int,
        hash,
        vars,
        bytes,
        list,
        "{}".format,
        copy.copy,
        pickle.dumps,
        json.dumps,
        msgspec.msgpack.encode,
        lambda private: private == 93,
        lambda private: private != 93,
        lambda private: private < 93,
        lambda private: format_entry(GrantEntry(0, "a" * 24, 0, private)),
    ],
)
def test_a_private_type_has_no_way_out_but_sealing(private, leak):
    with pytest.raises(TypeError) as caught:
        leak(private)
    assert "93" not in str(caught.value) + repr(private)


@pytest.mark.parametrize(("keep", "truthful"), [(500_000, Fraction(3, 4)), (1_000_000, 1)])
def test_every_outcome_of_the_generator_gives_exactly_the_odds_charged_for(keep, truthful):
    bounds = []
    randomize(0, keep, lambda bound: bounds.append(bound) or 0)
    [bound] = bounds
    draws = iter(range(bound))

    def randbelow(_):
        return next(draws)

    bit = keep == 500_000
    answers = Counter(randomize(bit, keep, randbelow) for _ in range(bound))
    assert Fraction(answers[bit], bound) == truthful


def test_the_truth_is_told_on_exactly_as_many_draws_as_were_charged_for():
    assert [randomize(1, 2, lambda _, n=draw: n) for draw in range(8)] == [1, 1, 1, 1, 0, 1, 0, 1]


def test_a_value_is_needed_for_every_metric():
    with pytest.raises(ValueError, match="shorter"):
        PrivateValue([Domain.of(policy().metric("age"))], [])


def test_each_bit_gets_noise_of_its_own_and_unpaid_bits_stay_behind():
    draws = iter([0, 1_999_998, 1_999_999, 0])
    sealed = PrivateBits(0b11_0011, 5, 4).seal(500_000, lambda _: next(draws), KEY, b"header")
    assert sealing.open_all(SECRET, [(b"header", sealed)]) == [(0b0101, 5)]


def test_a_payload_has_one_size_is_never_the_same_and_opens_only_under_its_header():
    sealed = [sealing.seal(answer, 0, KEY, b"header") for answer in (0, 0, 2**64 - 1)]
    assert (len(set(sealed)), set(map(len, sealed))) == (3, {sealing.SEALED_BYTES})
    junk = [(b"other", sealed[0]), (b"header", bytes(64)), (b"header", b"")]
    assert sealing.open_all(SECRET, junk) == [None] * 3
