from contextlib import contextmanager

import pytest

from bitmeter.api.audit import audit
from ledger.budget.decisions import Grant, Refusal
from ledger.errors import StoreError
from ledger.formats.entries import CloseEntry, EnrolEntry, PolicyEntry, ReceiptEntry, shard_of
from ledger.ledger import Ledger
from protocol.fleet import Fleet
from protocol.query import Query
from tests.support.ledgers import grants, make_ledger, policy, run_fleet

TIGHTER = policy("{window: lifetime, private_bits: 1}", top="min_cohort: 25")
SKIPPING = policy(metric="missing: skip", top="min_cohort: 60")


def by_shard(ledger, kind):
    return [[e for _, e in view.entries() if isinstance(e, kind)] for view in ledger.views()]


@contextmanager
def down(ledger, number):
    """Take a shard's file away. Like a server that is down, it then fails each new connection."""
    file = ledger.folder.path / f"shard-{number}.db"
    ledger.close()
    file.rename(file.with_name("away"))
    try:
        yield
    finally:
        file.with_name("away").rename(file)


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger", shards=3) as ledger:
        yield ledger


def test_a_client_is_in_exactly_one_shard_however_it_arrives(ledger):
    ids = [str(n) for n in range(90)]
    ledger.request_many(ids[:60], "age")
    ledger.enrol(dict.fromkeys(ids[30:], b"k" * 32))
    homes = [{entry.client for entry in enrolled} for enrolled in by_shard(ledger, EnrolEntry)]
    assert all(homes)
    for id_, client in zip(ids, ledger.pseudonyms(ids), strict=True):
        found = [number for number, home in enumerate(homes) if client in home]
        assert found == [ledger.shard_of_id(id_)] == [shard_of(client, 3)]
    assert [type(d) for d in ledger.request_many(ids, "age")] == [Refusal] * 60 + [Grant] * 30
    assert audit(ledger).findings == []


@pytest.mark.slow
def test_a_query_spans_the_shards_and_its_minimum_is_over_them_all(new_location, tmp_path):
    stores = [new_location() for _ in range(3)]
    with make_ledger(tmp_path / "l", SKIPPING, stores=stores) as ledger:
        result = run_fleet(ledger, [40] * 80)
        assert result.reports == 80
        assert result.details.interval[0] <= 40 <= result.details.interval[1]
        closes = [close for [close] in by_shard(ledger, CloseEntry)]
        assert all(c.used and c.reports == 80 and 0 < c.shard_reports < 60 for c in closes)
        ledger.export(tmp_path / "out")
    assert audit(tmp_path / "out", tmp_path / "l/log.vkey").findings == []


def test_one_report_short_over_all_shards_releases_nothing(tmp_path):
    with make_ledger(tmp_path, SKIPPING, shards=3) as ledger:
        result = run_fleet(ledger, [40] * 59 + [None] * 21)
        assert sum(map(len, by_shard(ledger, ReceiptEntry))) == 59
        assert result.as_dict()["estimate"] is None
        assert [close.used for [close] in by_shard(ledger, CloseEntry)] == [False] * 3
        assert audit(ledger).findings == []


@pytest.mark.parametrize(
    "carry_on",
    [
        lambda ledger: ledger.apply_policy(TIGHTER),
        lambda ledger: run_fleet(ledger, [40] * 60),
        lambda ledger: ledger.request_many(range(60), "age"),
    ],
    ids=["apply again", "a query", "a request"],
)
def test_a_policy_that_reached_only_some_shards_reaches_the_rest(ledger, carry_on):
    with down(ledger, 2), pytest.raises(StoreError):
        ledger.apply_policy(TIGHTER)
    assert list(map(len, by_shard(ledger, PolicyEntry))) == [2, 2, 1]
    assert audit(ledger).findings == []
    with Ledger.open(ledger.folder.path) as reopened:
        carry_on(reopened)
    for policies in by_shard(ledger, PolicyEntry):
        assert [entry.policy for entry in policies] == [policy(), TIGHTER]
    assert audit(ledger).findings == []


def test_a_shard_that_is_down_stops_only_its_own_clients_and_queries(ledger):
    ids = [[i for i in range(60) if ledger.shard_of_id(i) == number] for number in range(3)]
    with down(ledger, 1), Ledger.open(ledger.folder.path) as reopened:
        assert {type(d) for d in reopened.request_many(ids[0] + ids[2], "age")} == {Grant}
        assert reopened.budget(ids[2][0]).spent.private_bits == 1
        with pytest.raises(StoreError, match=r"shard-1\.db"):
            reopened.request(ids[1][0], "age")
        with pytest.raises(StoreError):
            run_fleet(reopened, [40] * 60, "height")
        assert {finding.shard for finding in audit(reopened).findings} == {1}
    assert len(grants(ledger)) == len(ids[0] + ids[2])
    assert audit(ledger).findings == []


def test_a_batch_with_a_client_of_a_shard_that_is_down_charges_nobody(ledger):
    with down(ledger, 2), pytest.raises(StoreError):
        ledger.request_many(range(60), "age")
    assert grants(ledger) == []


def test_without_shard_0_meters_elsewhere_can_be_read_but_not_charged(ledger):
    id_ = next(i for i in range(60) if ledger.shard_of_id(i) == 1)
    ledger.request(id_, "age")
    with down(ledger, 0), Ledger.open(ledger.folder.path) as reopened:
        assert reopened.budget(id_).spent.private_bits == 1
        with pytest.raises(StoreError, match=r"shard-0\.db"):
            reopened.request(id_, "height")


def test_a_query_waits_for_a_shard_that_goes_down_and_then_resumes(ledger):
    outage = down(ledger, 1)
    query, ids, values = Query(metrics=("age",)), [str(n) for n in range(60)], [[40] * 60]

    def fail_midway(stage, *_):
        if stage == "Asking devices":
            outage.__enter__()

    with pytest.raises(StoreError):
        Fleet(ledger, progress=fail_midway).run(query, ids, values)
    outage.__exit__(None, None, None)
    assert Fleet(ledger).run(query, ids, values, resume=True).reports == len(grants(ledger)) == 60
    assert audit(ledger).findings == []
