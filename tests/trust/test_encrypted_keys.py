import json

import pytest

from bitmeter.api.audit import audit
from ledger.admin import key_rotation as rotation
from ledger.errors import InputError
from ledger.keys import encryption as key_encryption
from ledger.keys.encryption import Passphrase
from ledger.keys.files import read_signer_keys
from ledger.ledger import Ledger

PHRASE = "caf\u00e9 on the corner"


def in_the_clear(folder):
    files = [file for file in (folder / "keys").iterdir() if file.is_file()]
    return sorted(file.name for file in files if "encrypted_keys" not in file.read_text())


def test_keys_stay_encrypted_from_init_through_rotation(cli, tmp_path, monkeypatch):
    folder, init = tmp_path / "L", ("init", tmp_path / "L", "--preset", "one-bit", "--encrypt-keys")
    assert "set BITMETER_PASSPHRASE" in cli(*init).stderr
    monkeypatch.setenv("BITMETER_PASSPHRASE", "short")
    assert "at least 8" in cli(*init).stderr and not folder.exists()
    monkeypatch.setenv("BITMETER_PASSPHRASE", PHRASE)
    for command in (init, ("keys", "rotate-log", folder), ("keys", "rotate-policy", folder)):
        assert cli(*command).returncode == 0
        assert in_the_clear(folder) == []

    monkeypatch.delenv("BITMETER_PASSPHRASE")
    assert cli("export", folder, tmp_path / "E").returncode == 0  # Reading needs no secret.
    assert audit(folder, folder / "log.vkey").ok
    assert "no terminal" in cli("keys", "rotate-log", folder).stderr
    assert "use the public one" in cli("audit", folder, "--key", folder / "keys/log.key").stderr
    # As a Windows editor saves it, from a keyboard that spells the accent apart.
    (tmp_path / "phrase").write_text("cafe\u0301 on the corner\r\n", encoding="utf-16", newline="")
    monkeypatch.setenv("BITMETER_PASSPHRASE_FILE", str(tmp_path / "phrase"))
    assert cli("keys", "rotate-log", folder).returncode == 0


def test_a_passphrase_can_be_added_changed_and_removed(ledger, cli, monkeypatch):
    folder = ledger.folder.path
    client, plain = ledger.request("a", "age").client, ledger.folder.log_key_file.read_bytes()
    monkeypatch.setenv("BITMETER_PASSPHRASE", PHRASE)
    assert cli("keys", "encrypt", folder).returncode == 0 and in_the_clear(folder) == []
    under_old = ledger.folder.log_key_file.read_bytes()
    monkeypatch.setenv("BITMETER_NEW_PASSPHRASE", "another long one")
    assert cli("keys", "encrypt", folder).returncode == 0
    ledger.folder.log_key_file.write_bytes(under_old)  # As if it had stopped before its last file.
    assert cli("keys", "encrypt", folder).returncode == 0
    wrong = cli("budget", folder, "a")
    assert wrong.returncode == 2 and "passphrase is wrong" in wrong.stderr
    assert PHRASE not in wrong.stderr
    with Ledger.open(folder, passphrase="another long one") as again:
        assert again.request("a", "age").client == client
        rotation.decrypt_keys(again)
    assert ledger.folder.log_key_file.read_bytes() == plain


def test_a_prompt_asks_twice_for_a_new_passphrase_and_for_each_co_signers_own(
    cli, tmp_path, monkeypatch
):
    typed = iter([PHRASE, "a slip of the hand", PHRASE, PHRASE, PHRASE])
    monkeypatch.setattr(key_encryption, "_has_terminal", lambda: True)
    monkeypatch.setattr("getpass.getpass", lambda _: next(typed))
    new = ("keys", "new", tmp_path / "a.key", "--name", "alice", "--encrypt-keys")
    assert "differ" in cli(*new).stderr
    assert cli(*new).returncode == 0
    monkeypatch.setenv("BITMETER_PASSPHRASE", "that of the ledger")
    assert read_signer_keys(tmp_path / "a.key")[0].verifier.name == "alice"


def test_an_altered_file_is_refused_and_cannot_ask_for_unbounded_work():
    phrase = Passphrase(PHRASE)
    file = json.loads(phrase.encrypt("secret"))
    assert phrase.decrypt("k", json.dumps(file)) == "secret"
    for change, message in [
        ({"kdf": {**file["kdf"], "memory_mib": 1 << 20}}, "damaged"),
        ({"kdf": {**file["kdf"], "passes": 1 << 30}}, "damaged"),
        ({"kdf": {**file["kdf"], "passes": 1, "memory_mib": 8}}, "passphrase is wrong"),
        ({"sealed": "AAAA" + file["sealed"][4:]}, "passphrase is wrong"),
        ({"sealed": ""}, "damaged"),
        ({"encrypted_keys": 2}, "upgrade"),
    ]:
        with pytest.raises(InputError, match=message):
            phrase.decrypt("k", json.dumps(file | change))
