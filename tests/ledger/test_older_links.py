"""Ledgers in which 0.1.0 linked each spelling of an id as it came."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from bitmeter import Cost, InputError, Ledger, Query, Request, run
from ledger.formats.entries import EnrolEntry, RevokeEntry
from ledger.shard import links
from tests.ledger.test_outside_ids import NUMBER_TEXTS, PERSON, UUID_TEXTS
from tests.support.ledgers import entries, grants, make_ledger, policy
from tests.support.service import Served

SHARDS = 3
TWO_BITS = "{window: lifetime, private_bits: 2}"


def older_ledger(folder, spent, rules=None, forgotten=()):
    """Write what 0.1.0 did: a client for each spelling, which has spent on these metrics."""
    with make_ledger(folder, rules, shards=SHARDS) as ledger:
        with ledger.shards[0].records.write("ledger") as records:
            records.put({"id-kind": b"named"})
            records.beside("ledger/id-columns").put({"person": b""})
        for spelling, metrics in spent.items():
            tag = hashlib.blake2s(
                spelling.encode(), key=ledger.folder.link_key, digest_size=16, person=b"bm-link1"
            ).digest()
            number = int.from_bytes(tag[:4]) % SHARDS
            with ledger.shards[number].commit() as commit:
                client = links.enrol_new(commit, {tag: None}, number, SHARDS)[tag]
                for cost in (Cost.of(ledger.policy, metric) for metric in metrics):
                    meter = commit.compiled_policy().meter(cost)
                    assert commit.decide(client, meter, commit.open_round(cost))
                if spelling in forgotten:
                    links.revoke(commit, client)
                    links.unlink(commit, tag)
    return Ledger.open(folder)


@pytest.mark.slow
@pytest.mark.parametrize("spellings", [UUID_TEXTS, NUMBER_TEXTS, ["ann", "ann_x000D_"]])
def test_an_older_link_is_found_under_every_spelling(tmp_path, spellings):
    for number, stored in enumerate(spellings):
        with older_ledger(tmp_path / str(number), {stored: ["age"]}) as ledger:
            assert not any(ledger.request_many(spellings, "age"))
            assert ledger.enrol(dict.fromkeys(spellings)) == ledger.pseudonyms(spellings)
            assert ledger.budget(spellings[0]).spent.private_bits == 1
            assert len(entries(ledger, EnrolEntry)) == 1


def test_an_unusual_spelling_still_finds_its_own_link(tmp_path):
    mixed = [f"{number:031x}a".replace("0", "B", 1) for number in range(20)]
    with older_ledger(tmp_path / "ledger", {id_: ["age"] for id_ in mixed}) as ledger:
        assert not any(ledger.request_many(mixed, "age"))
        table = {"person": mixed, "age": [30] * 20}
        run(ledger, table, Query(metrics=("age",)), id_column="person")
        assert (
            len(grants(ledger)) == len({each.client for each in entries(ledger, EnrolEntry)}) == 20
        )


def test_an_older_tombstone_holds_under_every_spelling(tmp_path):
    gone = PERSON.hex.upper()
    with older_ledger(tmp_path / "ledger", {str(PERSON): [], gone: []}, forgotten=[gone]) as ledger:
        assert {each.rule for each in ledger.request_many(UUID_TEXTS, "age")} == {"forgotten"}
        assert ledger.enrol({PERSON: None}) == [None]
        assert not ledger.is_forgotten(PERSON)  # One link is left to erase.
        ledger.unlink(PERSON)
        assert ledger.is_forgotten(PERSON)
        with pytest.raises(InputError, match="forgotten"):
            ledger.revoke(PERSON)


def test_two_clients_of_one_person_share_one_budget(tmp_path):
    spent = {str(PERSON): ["age"], PERSON.hex: ["age", "height"]}
    with older_ledger(tmp_path / "ledger", spent, policy(TWO_BITS)) as ledger:
        age = Cost.of(ledger.policy, "age")
        assert ledger.budget(PERSON).spent.private_bits == 3
        assert [each.used for each in ledger.preview(UUID_TEXTS[:3], age)] == [2, 2, 2]
        assert list(ledger.joint_refusals(["other", PERSON], age)) == [1]
        assert not any(ledger.decide([Request(each, age, "key") for each in UUID_TEXTS]))
        assert sum(map(bool, ledger.request_many(UUID_TEXTS, "height"))) == 1
        ledger.verify_cache()


@pytest.mark.parametrize("end", [Ledger.revoke, Ledger.unlink])
def test_ending_a_person_reaches_all_their_clients(tmp_path, end):
    with older_ledger(tmp_path / "ledger", {text: [] for text in NUMBER_TEXTS}) as ledger:
        assert len(ledger.all_link_tags(900100100)) == len(NUMBER_TEXTS)
        end(ledger, 900100100)
        assert len(entries(ledger, RevokeEntry)) == len(NUMBER_TEXTS)
        assert ledger.is_forgotten(900100100) == (end is Ledger.unlink)


def test_the_routes_find_older_links_in_any_shard(tmp_path):
    people = [f"{number:031X}A" for number in range(12)]
    with older_ledger(tmp_path / "ledger", {id_: ["age"] for id_ in people}) as ledger:
        plain = [id_.lower() for id_ in people]
        with Served(ledger) as service:
            assert not any(service.client("meter").authorise(plain, "age"))
            assert all(service.client("enroller").enrolment_tokens(plain))
        assert len(entries(ledger, EnrolEntry)) == len(people)


def test_writers_that_race_with_different_spellings_make_one_client(tmp_path):
    older_ledger(tmp_path / "ledger", {"900 100 100": []}).close()

    def ask(spellings):
        with Ledger.open(tmp_path / "ledger") as ledger:
            return sum(map(bool, ledger.request_many(spellings, "age")))

    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(ask, zip(UUID_TEXTS, NUMBER_TEXTS, strict=False))) == 2
