"""The routes for a person who asks to see, to stop, or to be forgotten."""

import json

import pytest

from bitmeter import verify_statement, write_statement
from bitmeter.remote import Client, ServiceError
from bitmeter.remote import client as client_module
from bitmeter.service import Tokens, enrolment_tokens
from bitmeter.service.access.tokens import TOKENS
from ledger.errors import VerificationError
from ledger.keys.files import read_verifier_keys
from ledger.stores import pool
from ledger.util.clock import system_clock
from tests.support.ledgers import Clock
from tests.support.service import Middleman


def files_in(folder):
    return {f.relative_to(folder): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


def status_of(attempt, *arguments):
    with pytest.raises(ServiceError) as caught:
        attempt(*arguments)
    return caught.value.status


def test_a_budget_and_a_statement_are_the_ledgers_own(serve, tmp_path):
    service = serve(shards=2, ledger_options={"clock": Clock(system_clock())})
    ledger, desk = service.ledger, service.client("privacy")
    ledger.request(7, "age", epsilon="0.3")
    ledger.request(7, "height")
    assert desk.budget("7") == ledger.budget(7)
    saved = desk.write_statement(7, tmp_path / "remote")
    assert saved == write_statement(ledger, 7, tmp_path / "local") and len(saved.disclosures) == 2
    assert files_in(tmp_path / "remote") == files_in(tmp_path / "local")
    keys = read_verifier_keys(ledger.folder.public_key_file)
    assert verify_statement(tmp_path / "remote", keys) == saved
    assert status_of(desk.budget, "007") == 404
    desk.forget_many([7])
    assert status_of(desk.write_statement, 7, tmp_path / "late") == 410
    assert not (tmp_path / "late").exists()


def test_a_statement_is_saved_only_under_its_own_names(shared_service, tmp_path):
    shared_service.ledger.request("named", "age")
    token = shared_service.token("privacy")
    with Middleman(shared_service.port) as proxy, Client(proxy.url, token) as desk:
        proxy.rewrite = lambda _, reply: reply | {"files": reply["files"] | {"../stray": "x"}}
        with pytest.raises(VerificationError, match="not those of a statement"):
            desk.write_statement("named", tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_batches_say_what_became_of_each_id_and_may_be_repeated(serve, monkeypatch):
    service, ids = serve(shards=2), [f"ada-{number}" for number in range(30)]
    service.ledger.request_many(ids, "age")
    monkeypatch.setattr(client_module, "MAX_PEOPLE", 16)
    with Middleman(service.port) as proxy, Client(proxy.url, service.token("privacy")) as desk:
        assert desk.revoke_many([*ids, "nobody", ids[0]]) == ["revoked"] * 30 + [
            "unknown",
            "revoked",
        ]
        assert desk.forget_many(["nobody", ids[0]]) == ["unknown", "forgotten"]
        assert desk.revoke_many(ids[:2]) == ["already_forgotten", "already_revoked"]
        assert desk.forget_many(ids[:2]) == ["already_forgotten", "forgotten"]
        assert desk.forget_many([]) == []
    assert not any("ada" in path for path, _, _ in proxy.seen)
    first_batch = json.loads(proxy.bodies("/v1/clients/revoke")[0])["ids"]
    assert len(first_batch) == 16 and set(first_batch) != set(ids[:16])
    assert [each.rule for each in service.ledger.request_many(ids[1:3], "height")] == [
        "forgotten",
        "revoked",
    ]


def test_a_scrub_that_is_held_up_is_no_success(serve, monkeypatch, caplog):
    service = serve()
    desk, [shard] = service.client("privacy"), service.ledger.shards
    service.ledger.request("lovelace", "age")
    with monkeypatch.context() as patch, shard.snapshot():
        patch.setattr(pool, "LOCK_SECONDS", 0.05)
        with pytest.raises(ServiceError, match=r"503.*old copies"):
            desk.forget_many(["lovelace"])
    assert desk.forget_many(["lovelace"]) == ["already_forgotten"]
    assert "lovelace" not in caplog.text


def test_a_token_of_the_new_role_lies_where_0_1_0_does_not_look(serve):
    service = serve()
    tokens, [shard] = Tokens(service.ledger), service.ledger.shards
    for role in ("meter", "privacy"):
        tokens.create(role, "desk")
    assert [token.revoked for token in tokens.revoke("desk")] == [True, True]
    assert [token.revoked for token in tokens.all()] == [True, True]
    with shard.records.read(TOKENS) as records:
        assert [json.loads(data)["role"] for data in records.all().values()] == ["meter"]


def test_a_token_for_an_id_that_has_a_device_comes_with_a_warning(serve, caplog, cli):
    service = serve()
    service.device("has one")
    for issue in (
        lambda ids: enrolment_tokens(service.ledger, ids),
        service.client("enroller").enrolment_tokens,
    ):
        caplog.clear()
        assert issue(["has none"]).has_device == [False] and not caplog.records
        assert issue(["has none", "has one"]).has_device == [False, True]
        [warning] = caplog.messages
        assert "locks the earlier one out" in warning and "has one" not in warning
    done = cli("token", "enrol", service.ledger.folder.path, "has one", "has none", "--json")
    assert json.loads(done.stdout)["has_device"] == ["has one"] and done.returncode == 0
    assert "warning: has one already has a device" in done.stderr
