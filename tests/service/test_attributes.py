"""Attributes, from wherever they are set to the segments of a result."""

import json

import pytest

import bitmeter
from bitmeter import InputError
from bitmeter.remote import ServiceError
from ledger.admin.attributes import count_attributes
from tests.support.ledgers import entries, grants, make_ledger
from tests.support.service import Served, small_policy


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "L", small_policy(), shards=2) as ledger:
        yield ledger


def table(folder, header, rows):
    path = folder / "table.csv"
    path.write_text("\n".join([header, *rows]))
    return path


def test_a_table_sets_changes_and_removes_attributes(ledger, cli, tmp_path):
    first = table(tmp_path, "user,country,version", ["a,NA,3.10", "b,DE,3.1", "c,DE,3.1"])
    assert cli("attributes", "set", ledger.folder.path, first, "--id", "user").returncode == 0
    second = table(tmp_path, "user,country", ["b,FR", "c,"])
    assert bitmeter.set_attributes(ledger, second, id_column="user") == 2
    listed = json.loads(cli("attributes", "list", ledger.folder.path, "--json").stdout)
    assert listed["attributes"] == {"country": {"NA": 1, "FR": 1}, "version": {"3.10": 1, "3.1": 2}}


def test_a_private_column_is_never_stored_as_an_attribute(ledger, cli, tmp_path):
    people = table(tmp_path, "user,country,Age", ["a,DE,34"])
    for flags in ([], ["--column", "Age"], ["--column", "3"]):
        assert (
            cli("attributes", "set", ledger.folder.path, people, "--id", "user", *flags).returncode
            == 2
        )
    assert len(entries(ledger)) == 4
    assert bitmeter.set_attributes(ledger, people, id_column="user", columns="country") == 1


@pytest.mark.parametrize(
    "attributes", [{"a=b": "x"}, {"v": 3.10}, {"v": "x" * 101}, {"v": "\x1b[2J"}, {"age": "3"}]
)
def test_bad_attributes_change_nothing(ledger, attributes):
    with pytest.raises(InputError):
        bitmeter.set_attributes(ledger, {"a": {"country": "DE"}, "b": attributes})
    assert (count_attributes(ledger), len(entries(ledger))) == ({}, 4)


def test_forgetting_erases_attributes_and_none_can_be_set_again(ledger):
    bitmeter.set_attributes(ledger, {"a": {"country": "Elbonia"}, "b": {"country": "DE"}})
    bitmeter.forget(ledger, "a")
    assert bitmeter.set_attributes(ledger, {"a": {"country": "Elbonia"}}) == 0
    assert not any(b"Elbonia" in path.read_bytes() for path in ledger.folder.path.glob("*.db*"))


def test_tokens_and_the_route_set_attributes_for_an_enroller_alone(ledger, cli):
    cli("token", "enrol", ledger.folder.path, "z", "--attribute", "arm=new")
    with Served(ledger) as service:
        platform = service.client("enroller")
        platform.enrolment_tokens(["a", "b"], attributes=[{"arm": "new"}, {"arm": "control"}])
        ledger.revoke("a")
        assert platform.set_attributes(["a", "b", "c"], {"country": "DE"}) == [False, True, True]
        with pytest.raises(ServiceError, match="403"):
            service.client("analyst").set_attributes(["b"], {"arm": "new"})
        with pytest.raises(ServiceError, match="one of the policy's metrics"):
            platform.set_attributes(["b"], {"age": 34})
    assert count_attributes(ledger) == {"arm": {"new": 1, "control": 1}, "country": {"DE": 2}}


def test_run_filters_and_breaks_down_by_columns(ledger, cli, tmp_path):
    groups = [("DE", "control", 10), ("DE", "new", 110), ("FR", "control", 60)] * 120
    rows = [f"p{n},{country},{arm},{age}" for n, (country, arm, age) in enumerate(groups)]
    people = table(tmp_path, "user,country,arm,age", [*rows, "odd,DE,,60"])
    command = "run", ledger.folder.path, people, "--id", "user", "--metric", "age"
    for flags in (["--by", "age"], ["--where", "country=de"], ["--by", "arm", "--baseline", "old"]):
        assert cli(*command, *flags).returncode == 2
    assert grants(ledger) == []
    flags = "--where", "country=DE", "--by", "arm", "--baseline", "control"
    result = json.loads(cli(*command, *flags, "--json").stdout)
    control, new, blank = result["segments"]
    assert (result["granted"], control["segment"], new["reports"]) == (240, {"arm": "control"}, 120)
    assert 60 < new["difference"] < 127 and new["difference_interval"][0] > 0
    assert (blank["segment"], blank["withheld"], blank["estimate"]) == ({"arm": None}, True, None)
    assert "withheld: too few clients" in cli(*command, "--by", "arm").stdout


@pytest.mark.slow
def test_a_collection_runs_from_the_command_line_and_old_clients_can_read_it(ledger, cli):
    with Served(ledger) as service:
        devices = service.devices(16)
        bitmeter.set_attributes(ledger, {n: {"country": "DE"} for n in range(16)})
        access = service.url, "--token", service.token("analyst", "ada"), "--json"
        flags = (
            "--metric",
            "age",
            "--collect",
            "1h",
            "--by",
            "country",
            "--name",
            "ages",
            "--no-wait",
        )
        started = json.loads(cli("query", "start", *access, *flags).stdout)
        assert all(len(device.answer({"age": 40}).sent) == 1 for device in devices)
        status = service.client().status(started["id"])
        assert (status.name, status.asked_by, status.stage.reports) == ("ages", "ada", 16)
        assert status.period.end - status.period.start == 3_600_000
        old = service.http("analyst")
        assert old.get("/v1/queries").json()["queries"][0]["query"]["by"] == ["country"]
        assert "sample" not in old.get("/v1/queries").json()["queries"][0]["query"]
        del old.headers["User-Agent"]
        assert "by" not in old.get("/v1/queries").json()["queries"][0]["query"]
