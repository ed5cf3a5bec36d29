"""A failed `init` costs nothing, and no `init` harms a ledger."""

import os
import shutil
from pathlib import Path

import pytest

from bitmeter.api.audit import audit
from ledger.errors import BitmeterError, InputError
from ledger.ledger import Ledger
from tests.support.ledgers import make_ledger


def another_spelling(engine, location, tmp_path):
    if engine == "postgres":
        return location.replace("postgresql://", "postgres://") + "?application_name=other"
    Path(location).touch()
    os.link(location, tmp_path / "alias.db")
    return str(tmp_path / "alias.db")


def test_two_spellings_of_one_database_are_not_two_shards(engine, new_location, tmp_path):
    first = new_location()
    with pytest.raises(InputError, match="give each shard a store of its own"):
        make_ledger(tmp_path / "l", stores=[first, another_spelling(engine, first, tmp_path)])
    with make_ledger(tmp_path / "l", stores=[first]) as ledger:
        assert audit(ledger).ok


def test_a_store_with_a_log_is_refused_and_left_alone(new_location, tmp_path):
    theirs, spare = new_location(), new_location()
    with make_ledger(tmp_path / "theirs", stores=[theirs], origin="example.org/log") as ledger:
        before = ledger.views()[0].note
        for _ in range(2):
            with pytest.raises(InputError, match="store 2 already holds a log"):
                make_ledger(tmp_path / "ours", stores=[spare, theirs], origin="example.org/log")
        make_ledger(tmp_path / "elsewhere", stores=[spare]).close()
        make_ledger(tmp_path / "ours").close()
        assert ledger.views()[0].note == before


@pytest.mark.parametrize(
    "wrong", ["absent/a.db", "l", "l/keys", "l/log.vkey", "l/ledger.json", "notes.txt", "."]
)
def test_a_corrected_init_works_after_a_wrong_store(tmp_path, wrong):
    (tmp_path / "notes.txt").write_text("not a database, " * 20)
    good = str(tmp_path / "good.db")
    with pytest.raises((BitmeterError, OSError)):
        make_ledger(tmp_path / "l", stores=[good, str(tmp_path / wrong)])
    with make_ledger(tmp_path / "l", stores=[good, str(tmp_path / "other.db")]) as ledger:
        assert audit(ledger).ok
    assert (tmp_path / "notes.txt").read_text() == "not a database, " * 20


def test_a_corrected_init_works_after_a_wrong_password(postgres, tmp_path):
    first, second = postgres.new_database(), postgres.new_database()
    with pytest.raises(BitmeterError, match="password"):
        make_ledger(tmp_path, stores=[first, second.replace(postgres.password, "wrong")])
    with make_ledger(tmp_path, stores=[second, first]) as ledger:
        assert audit(ledger).ok


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize("renamed_to", ["ledger.json.draft", "elsewhere.json"])
def test_a_ledger_whose_settings_went_astray_is_never_replaced(tmp_path, renamed_to, used):
    with make_ledger(tmp_path) as ledger:
        if used:
            ledger.request("a", "age")
        note, key = ledger.views()[0].note, ledger.folder.log_key_file.read_bytes()
    (tmp_path / "ledger.json").rename(tmp_path / renamed_to)
    for stores in ([], [str(tmp_path / "other.db")]):
        with pytest.raises(InputError, match="already holds a ledger"):
            make_ledger(tmp_path, stores=stores)
    (tmp_path / renamed_to).rename(tmp_path / "ledger.json")
    with Ledger.open(tmp_path) as ledger:
        assert (ledger.views()[0].note, ledger.folder.log_key_file.read_bytes()) == (note, key)


def test_a_copy_of_the_draft_has_no_claim_on_the_finished_ledger(tmp_path):
    store = str(tmp_path / "shared.db")
    with make_ledger(tmp_path / "l", stores=[store]) as ledger:
        (tmp_path / "copy").mkdir()
        shutil.copy(ledger.folder.settings_file, tmp_path / "copy" / "ledger.json.draft")
        with pytest.raises(InputError, match="already holds a log"):
            make_ledger(tmp_path / "copy", stores=[store])
        assert audit(ledger).ok
