"""A table's ids are the clients that every other call knows, or the run stops before charging."""

import uuid

import pyarrow as pa
import pytest

from bitmeter import InputError, Query, run
from bitmeter.tables import read_table
from tests.support.ledgers import grants, make_ledger

COUNT = 20
AGE = Query(metrics=("age",))
UUIDS = [uuid.uuid5(uuid.NAMESPACE_OID, str(number)) for number in range(COUNT)]


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger") as made:
        yield made


def spelt(pattern):
    return [pattern.format(100 + number) for number in range(COUNT)]


def ask(ledger, ids, **options):
    return run(ledger, {"person": ids, "age": [30] * len(ids)}, AGE, id_column="person", **options)


def test_uuids_are_the_same_clients_in_every_table(ledger):
    assert ask(ledger, [str(each).upper() for each in UUIDS]).granted == COUNT
    for ids in (UUIDS, [each.urn for each in UUIDS], [each.bytes for each in UUIDS]):
        assert ask(ledger, ids).status == "refused"
    assert not any(ledger.request_many(UUIDS, "age")) and len(grants(ledger)) == COUNT
    with pytest.raises(InputError, match="same id"):
        ask(ledger, [UUIDS[0].hex, UUIDS[0].urn])


def test_text_of_16_bytes_is_not_taken_for_a_uuid():
    table = pa.table({"person": [b"customer-0000001"]})
    assert read_table(table, [], id_column="person").ids == ["customer-0000001"]


def test_commands_take_an_id_as_the_table_spells_it(ledger, cli):
    ask(ledger, spelt("900 100 {}"))
    assert not ledger.request("900 100 100", "age")
    for command in ("budget", "revoke", "forget"):
        assert cli(command, ledger.folder.path, "900 100 101").returncode == 0
    assert ledger.is_forgotten(900100101)


@pytest.mark.parametrize("id_", [507876288.16746366, 1.5, 1e15])
def test_an_id_that_went_through_a_float_is_refused(ledger, id_):
    with pytest.raises(InputError, match="rounded"):
        ask(ledger, [7.0, id_])


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("ann{}@example.org", "Ann{}@Example.org"),
        ("aNn{}@exAmple.org", "ann{}@example.org"),
        ("+447700900{}", "447700900{}"),
        ("(555) 010-0{}", "+5550100{}"),
        ("000{}", "{}"),
        ("u{}", "U00{}"),
        ("507876{}.1674636353", "507876{}.16746366"),
    ],
)
def test_ids_known_under_a_similar_spelling_are_refused(ledger, first, then):
    ask(ledger, spelt(first))
    mixed = spelt(first)[1:] + spelt(then)[:1]
    for dry_run in (True, False):
        with pytest.raises(InputError, match=r"another spelling.*`new_ids=True`") as caught:
            ask(ledger, mixed, dry_run=dry_run, new_id_column=True)
        assert repr(mixed[-1]) in str(caught.value)
    assert ask(ledger, spelt(then), new_ids=True, dry_run=True).granted == COUNT
    assert len(grants(ledger)) == COUNT


@pytest.mark.parametrize(
    ("linked", "then"), [("ANN{}", "ann{}"), ("+44770{}", "44770{}"), ("00000{}", "{}")]
)
def test_so_are_those_that_a_caller_linked_and_then_forgot(ledger, cli, tmp_path, linked, then):
    ledger.request(linked.format(100), "age")
    ledger.unlink(linked.format(100))
    table = tmp_path / "table.csv"
    table.write_text("person,age\n" + "".join(f"{id_},30\n" for id_ in spelt(then)))
    command = "run", ledger.folder.path, table, "--id", "person", "--metric", "age"
    refused = cli(*command)
    assert refused.returncode == 2 and "pass --new-ids" in refused.stderr
    assert cli(*command, "--new-ids").returncode == 0


@pytest.mark.filterwarnings("ignore:This ledger has clients")
def test_a_table_in_which_nobody_is_known_gets_a_note(ledger):
    def is_noted(ids, **options):
        return any("knows none" in note for note in ask(ledger, ids, **options).notes)

    assert not is_noted(spelt("a{}"))
    assert is_noted(spelt("b{}"), dry_run=True) and is_noted(spelt("b{}"))
    assert not is_noted([*spelt("c{}"), "a100"])
    assert not is_noted(spelt("d{}"), new_ids=True)
