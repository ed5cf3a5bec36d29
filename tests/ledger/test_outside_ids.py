"""One rule for ids, and what the Python calls take."""

import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bitmeter import Cost, InputError, Ledger, Request, forget
from ledger.outside_ids import given_and_plain, other_spellings, plain_id
from tests.support.ledgers import grants, make_ledger, policy

PERSON = uuid.UUID("5bc8fbbc-bde5-4099-8164-d8399f767c45")
UUID_TEXTS = [
    *(str(PERSON), str(PERSON).upper(), PERSON.hex, PERSON.hex.upper(), PERSON.urn),
    *(PERSON.urn.upper(), f"{{{PERSON}}}", f"{{{PERSON}}}".upper(), f"({PERSON})"),
    *(f"0x{PERSON.hex}", f"0x{PERSON.hex.upper()}", f"\\x{PERSON.hex}"),
]
NUMBER_TEXTS = ["900100100", "900 100 100", "900,100,100", "900.100.100", "900100100.0"]
NUMBER_TEXTS += ["'900100100", '="900100100"', "900\xa0100\xa0100"]


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger", shards=3) as made:
        yield made


@pytest.mark.parametrize(
    "spellings",
    [
        [*UUID_TEXTS, PERSON, PERSON.bytes, np.str_(PERSON.hex), PERSON.hex.title()],
        [*NUMBER_TEXTS, 900100100, np.int64(900100100), 900100100.0, np.float64(900100100)],
        ["ann", " ann\r\n", "\ufeffann\u200b", '="ann"', "ann_x000D_", "ann\0"],
    ],
)
def test_every_usual_spelling_is_one_client(ledger, spellings):
    first, *rest = ledger.request_many(spellings, "age")
    assert first and not any(rest)
    assert {ledger.budget(each).client for each in spellings} == {first.client}
    assert ledger.revoke(spellings[1]) == first.client
    assert not ledger.is_forgotten(spellings[0])
    assert forget(ledger, spellings[2]) == first.client
    assert all(map(ledger.is_forgotten, spellings)) and not ledger.is_forgotten("unknown")


def test_ids_that_may_be_other_people_stay_apart(ledger):
    ids = ["7", "007", "+7", "7.000", "7000", "7.5", "Ann", "ann", "NA", f"{{{PERSON}", PERSON]
    assert all(ledger.request_many(ids, "age"))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.from_regex(r"-?0{0,2}[0-9]{1,7}(000)?[0-9]{0,3}", fullmatch=True)
    | st.uuids().map(str)
    | st.text("01 ,.'=\"a-", min_size=1)
)
def test_an_older_link_is_looked_for_only_under_the_same_id(text):
    plain = plain_id(text)
    assert plain_id(plain) == plain
    assert all(plain_id(other) == plain != other for other in other_spellings(plain))


@pytest.mark.parametrize("text", [*UUID_TEXTS, *NUMBER_TEXTS, "a\nb", "a\n", "a@b_x000D_", "a@b"])
def test_an_id_is_read_alike_in_any_batch(text):
    assert given_and_plain(["ann", text])[1] == ["ann", plain_id(text.strip())]


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series([1, 2], index=[7, 8]),
        pd.Series([1, 2], dtype="Int64"),
        pd.Series(["1", "2"]),
        pd.Series(["1", "2"], dtype="category"),
        pd.Series([1.0, 2.0]),
        pd.Index([1, 2]),
        np.array([1, 2], dtype=np.uint8),
        np.array(["1", "2"]),
        pa.chunked_array([[1], [2]]),
        {1: 0, 2: 0}.keys(),
    ],
    ids=lambda ids: type(ids).__name__,
)
def test_a_column_is_a_list_of_ids(ledger, ids):
    clients = [grant.client for grant in ledger.request_many(ids, "age")]
    assert clients == ledger.pseudonyms(["1", "2"]) == ledger.pseudonyms(ids)
    assert [each.client for each in ledger.preview(ids, Cost.of(ledger.policy, "age"))] == clients


def test_what_would_be_misread_charges_nobody(ledger):
    frame = pd.DataFrame({"person": ["a", "b"]})
    for ids in (
        *(frame, frame.to_numpy(), pa.table(frame), {"person": ["a"]}, b"ab", "ab", 7, PERSON),
        *(pd.Series([1, None]), pd.Series(["a", None]), pd.Series([1, None], dtype="Int64")),
        *(pd.Series([2**24 + 1], dtype="float32"), np.array([1e15]), np.array([True])),
        *(np.array(["2026-01-01"], dtype="datetime64[ns]"), np.array(7), [10**5000], [np.ones(1)]),
    ):
        with pytest.raises(InputError, match="id"):
            ledger.request_many(ids, "age")
    for terms in ({"bits": 1.5}, {"bits": True}, {"bits": np.nan}, {"epsilon": np.nan}):
        with pytest.raises(InputError, match=next(iter(terms))):
            ledger.request("a", "age", **terms)
    with pytest.raises(InputError, match="`metrics`"):
        ledger.request("a", pd.DataFrame({"age": [1]}))
    with pytest.raises(InputError, match="`requests`"):
        ledger.decide([("a", "age")])
    assert grants(ledger) == []


def test_terms_may_be_numpys(ledger):
    terms = {"bits": np.int64(1), "epsilon": np.float32(0.1), "public_bits": np.float64(3)}
    grant = ledger.request("a", np.str_("age"), **terms)
    assert grant.cost == Cost.of(ledger.policy, "age", epsilon="0.1", public_bits=3)
    cost = Cost.of(ledger.policy, pd.Index(["height", "age"]))
    requests = pd.Series([Request(PERSON, cost, uuid.uuid4())], index=[5])
    assert all(first := ledger.decide(requests)) and ledger.decide(requests) == first


def test_a_policy_may_be_a_dict(tmp_path):
    metric = {
        "min": 0,
        "max": np.int64(127),
        "per_value": [{"window": "lifetime", "private_bits": 1}],
    }
    rules = {"version": 1, "name": "test", "min_cohort": 20, "min_reports_per_cell": 2}
    rules["metrics"] = {np.str_("age"): metric, "height": metric}
    with Ledger.create(tmp_path / "ledger", rules) as ledger:
        assert ledger.policy == policy()
        metric["max_epsilon"] = 0.00001
        ledger.apply_policy(rules)
        assert ledger.policy.metric("age").max_epsilon == 10
        with pytest.raises(InputError, match=r"`policy`: .*min_cohrt"):
            ledger.apply_policy(rules | {"min_cohrt": 5})
        metric["again"] = metric
        with pytest.raises(InputError, match="nested"):
            ledger.apply_policy(rules)


def test_errors_name_arguments(ledger):
    with pytest.raises(InputError, match="with `row_ids=True` they"):
        ledger.budget("nobody")
