"""Slips and damaged files end in a message that is true, with nothing lost."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from bitmeter import Cost, InputError, Ledger, Query, run
from tests.support.ledgers import make_ledger, policy_text

RUN = ("run", "L", "people.csv", "--id", "person", "--workers", "1")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A ledger L whose fleet has spent its bit of age, and its export E."""
    folder = tmp_path_factory.mktemp("slips")
    policy, table = folder / "policy.yaml", folder / "people.csv"
    policy.write_text(policy_text())
    table.write_text("person,age\n" + "".join(f"p{n},{n}\n" for n in range(100)))
    with Ledger.create(folder / "L", policy) as ledger:
        assert run(ledger, table, Query(metrics=("age",)), id_column="person").granted == 100
        ledger.export(folder / "E")
    return folder


@pytest.fixture(autouse=True)
def here(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "copy"))


def test_a_report_replaces_only_an_earlier_report(cli):
    for flag in ("--html", "--csv"):
        for name in ("L/keys/log.key", "L/ledger.db", "E/checkpoint", "people.csv"):
            before = Path(name).read_bytes()
            done = cli("audit", "E", "--key", "L/log.vkey", flag, name)
            assert (done.returncode, Path(name).read_bytes()) == (2, before)
            assert "not an earlier report" in done.stderr
    for _ in range(2):
        assert cli("audit", "L", "--html", "page", "--csv", "table").returncode == 0


def test_an_export_never_shares_a_folder_with_secrets(cli):
    for out in ("L", "L/keys", "L/fleet"):
        done = cli("export", "L", out)
        assert (done.returncode, Path(out, "tile").exists()) == (2, False)
        assert "export to another folder" in done.stderr


def test_a_damaged_note_of_the_latest_query_can_be_deleted(cli):
    marker = Path("L/fleet/query.json")
    for damage in (b"", b"[]", b'{"format":1,"query":"\xff"}'):
        marker.write_bytes(damage)
        done = cli(*RUN, "--metric", "age")
        assert done.returncode == 2
        assert "query.json is damaged; delete it" in done.stderr
    marker.unlink()
    assert cli(*RUN, "--metric", "age").returncode == 3


def test_a_corrupt_fleet_can_be_moved_away_and_frees_no_budget(cli):
    os.truncate("L/fleet/devices.db", 5000)
    done = cli(*RUN, "--metric", "age")
    assert done.returncode == 2
    assert "move its folder away" in done.stderr
    Path("L/fleet").rename("broken")
    assert cli(*RUN, "--metric", "age").returncode == 3


def test_a_backup_blames_the_store_that_is_corrupt(cli):
    with closing(sqlite3.connect("L/ledger.db")) as database:
        [(page,)] = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'links'")
        [(size,)] = database.execute("PRAGMA page_size")
    with Path("L/ledger.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    done = cli("backup", "L", "copy")
    assert done.returncode == 2
    assert "L/ledger.db: database disk image is malformed" in done.stderr


def test_a_read_only_ledger_is_not_a_failed_audit(cli, monkeypatch):
    # Root may write anywhere, so the answer is taken from the mode alone.
    monkeypatch.setattr(os, "access", lambda path, _: bool(Path(path).stat().st_mode & 0o200))
    Path("L").chmod(0o500)
    done = cli("audit", "L")
    Path("L").chmod(0o700)
    assert (done.returncode, done.stdout) == (2, "")
    assert "audit a writable copy, or an export" in done.stderr


def test_a_file_in_place_of_a_folder_is_called_that(cli):
    for out, advice in (("people.csv", "a file is in the way"), ("people.csv/x", "is a file")):
        for done in (cli("export", "L", out), cli("init", out, "--preset", "one-bit")):
            assert done.returncode == 2
            assert advice in done.stderr


def test_a_refused_run_says_where_to_go_next(cli):
    for arguments, hint in (
        (("--metric", "age"), "`bitmeter budget DIR ID` shows the spends"),
        (("--metric", "Age"), "the policy's metrics are age"),
        (("--metric", "age", "--purpose", "ads"), "for --purpose, are: none"),
    ):
        done = cli(*RUN, *arguments)
        assert done.returncode == 3
        assert hint in done.stderr


def test_a_kept_checkpoint_may_have_padded_lines(cli):
    Path("kept").write_bytes(Path("E/checkpoint").read_bytes().replace(b"\n", b"  \r\n"))
    assert cli("audit", "L", "--since", "kept").returncode == 0
    assert cli("repair", "L", "--check", "--checkpoint", "kept").returncode == 0


def test_one_id_is_not_previewed_letter_by_letter():
    with Ledger.open("L") as ledger, pytest.raises(InputError, match="a list of ids"):
        ledger.preview("p1", Cost.of(ledger.policy, "age"))


def test_a_ledger_is_never_made_among_source_code(cli, tmp_path):
    (tmp_path / "__init__.py").touch()
    done = cli("init", tmp_path, "--preset", "one-bit")
    assert (done.returncode, (tmp_path / "keys").exists()) == (2, False)
    assert "source code" in done.stderr


def test_a_reader_that_leaves_early_does_not_change_the_verdict(tmp_path):
    make_ledger(tmp_path / "L").close()
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bitmeter", "audit", tmp_path / "L"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 0
    assert "Error" not in done.stderr
