"""The log says nothing of the order in which a batch was given."""

from collections import Counter

import numpy as np
import pytest

from bitmeter import Cost, Request
from bitmeter.service import enrolment_tokens
from bitmeter.service.access.enrolment import redeem
from ledger.formats.entries import EnrolEntry, GrantEntry, RefusalEntry, RoundEntry
from ledger.util.shuffling import random_order
from protocol.wire.messages import Enrolment
from tests.support.ledgers import entries, make_ledger, policy
from tests.support.service import Served

COUNT = 400
IDS = [f"person-{number}" for number in range(COUNT)]
# Seven standard deviations of a random order's correlation.
CHANCE = 7 / COUNT**0.5


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger") as made:
        yield made


def is_unordered(places):
    return abs(np.corrcoef(places, range(COUNT))[0, 1]) < CHANCE


def assert_unordered(ledger, kind):
    """Check the latest entry of this kind for each of the ids."""
    logged = {entry.client: place for place, entry in enumerate(entries(ledger, kind))}
    places = [logged[client] for client in ledger.pseudonyms(IDS)]
    assert is_unordered(places)


def test_every_order_is_as_likely():
    seen = Counter(tuple(random_order(3)) for _ in range(6000))
    assert len(seen) == 6 and all(800 < times < 1200 for times in seen.values())


def test_requests_are_logged_shuffled_and_answered_in_order(ledger):
    assert [each.client for each in ledger.request_many(IDS, "age")] == ledger.pseudonyms(IDS)
    cost = Cost.of(ledger.policy, "age")
    refusals = ledger.decide([Request(id_, cost) for id_ in IDS])
    assert [each.client for each in refusals] == ledger.pseudonyms(IDS)
    for kind in (EnrolEntry, GrantEntry, RefusalEntry):
        assert_unordered(ledger, kind)


def test_rounds_of_different_costs_are_shuffled_too(ledger):
    costs = [Cost.of(ledger.policy, "age", public_bits=number) for number in range(COUNT)]
    ledger.decide(list(map(Request, IDS, costs)))
    opened = [entry.public_bits for entry in entries(ledger, RoundEntry)]
    assert is_unordered(opened)


def test_a_clients_own_requests_keep_their_order_in_few_rounds(tmp_path):
    with make_ledger(tmp_path / "ledger", policy("{window: 24h, private_bits: 2}")) as ledger:
        decisions = ledger.request_many([id_ for id_ in IDS for _ in range(3)], "age")
        assert list(map(bool, decisions)) == [True, True, False] * COUNT
        assert len(entries(ledger, RoundEntry)) == 3


def test_enrolments_and_new_keys_are_shuffled(ledger):
    for key in (b"a" * 32, b"b" * 32):
        assert ledger.enrol(dict.fromkeys(IDS, key)) == ledger.pseudonyms(IDS)
        assert_unordered(ledger, EnrolEntry)


def test_redeemed_tokens_are_shuffled(ledger):
    enrolments = [Enrolment(token, b"a" * 32) for token in enrolment_tokens(ledger, IDS)]
    late = Enrolment(enrolments[0].token, b"b" * 32)
    assert redeem(ledger.shards[0], [*enrolments, late]) == [True] * COUNT + [False]
    assert_unordered(ledger, EnrolEntry)


def test_a_client_shuffles_across_its_batches(ledger, monkeypatch):
    monkeypatch.setattr("bitmeter.remote.client.MAX_BATCH", COUNT // 4)
    with Served(ledger) as service:
        tokens = service.client("enroller").enrolment_tokens([*IDS, f'="{IDS[0]}"'])
        assert tokens[0] == tokens[-1] and len(set(tokens)) == COUNT
        assert_unordered(ledger, EnrolEntry)
        decisions = service.client("meter").authorise([*IDS, f'="{IDS[0]}"'], "age")
    assert list(map(bool, decisions)) == [True] * COUNT + [False]
    assert [each.client for each in decisions[:-1]] == ledger.pseudonyms(IDS)
    assert_unordered(ledger, GrantEntry)
