import json
import shutil
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from bitmeter.api.audit import audit
from ledger.admin import key_rotation as rotation
from ledger.admin import proposals
from ledger.errors import InputError
from ledger.formats.note import COSIGNATURE, SignerKey, VerifierKey
from ledger.keys.files import read_signer_keys, read_verifier_keys
from tests.support.ledgers import policy, policy_text

TIGHTER = "{window: lifetime, private_bits: 3}"


@pytest.fixture
def shared_say(sharded, cli, tmp_path, monkeypatch):
    """The ledger S, whose policies need two of its own key, alice's and bob's."""
    monkeypatch.chdir(tmp_path)
    for name in ("alice", "bob", "eve"):
        assert cli("keys", "new", f"{name}.key", "--name", name).returncode == 0
    cli("keys", "signers", "S", "alice.vkey", "bob.vkey", "--keep-own", "--threshold", 2)
    Path("tighter.yaml").write_text(policy_text(TIGHTER))
    return sharded


def passes(ledger):
    return audit(ledger, ledger.folder.public_key_file).ok


def test_co_signers_sign_a_policy_without_handing_over_their_keys(shared_say, cli):
    assert "needs 2 of the 3" in cli("policy", "apply", "S", "tighter.yaml").stderr
    assert cli("keys", "propose", "S", "tighter.yaml", "change.json").returncode == 0
    assert "private_bits: 3" in cli("keys", "sign", "change.json").stdout
    shutil.copy("change.json", "from-eve.json")
    cli("keys", "sign", "from-eve.json", "--sign-with", "eve.key")
    assert "and 1 signed" in cli("keys", "enact", "S", "from-eve.json").stderr
    cli("keys", "sign", "change.json", "--sign-with", "alice.key")

    Path("swapped.json").write_text(Path("change.json").read_text().replace("3000000", "4000000"))
    assert "and 1 signed" in cli("keys", "enact", "S", "swapped.json").stderr
    assert "not copies" in cli("keys", "enact", "S", "swapped.json", "change.json").stderr
    for _ in range(2):
        assert cli("keys", "enact", "S", "from-eve.json", "change.json").returncode == 0
        assert [len(shard.governance()) for shard in shared_say.shards] == [4, 4]
    assert shared_say.policy == policy(TIGHTER) and passes(shared_say)


def test_one_signer_counts_once_and_old_signatures_do_not_serve_again(
    shared_say, cli, ledger, roomy
):
    alice, bob = (read_signer_keys(f"{name}.key") for name in ("alice", "bob"))
    shards = shared_say.shards
    first = proposals.sign_proposal(proposals.propose_policy(shards, policy(TIGHTER)), alice)
    with pytest.raises(InputError, match="and 1 signed"):
        proposals.enact(shards, proposals.merge_proposals([first, first]))
    with pytest.raises(InputError, match="is for the ledger"):
        rotation.enact(ledger, first)
    rotation.enact(shared_say, first, bob)
    looser = proposals.sign_proposal(proposals.propose_policy(shards, roomy), alice)
    proposals.write_proposal(Path("looser.json"), looser)
    refused = cli("keys", "enact", "S", "looser.json", "--json")
    assert (refused.returncode, json.loads(refused.stdout)["enacted"]) == (1, False)
    assert cli("keys", "enact", "S", "looser.json", "--allow-looser").returncode == 0
    with pytest.raises(InputError, match="moved on"):
        rotation.enact(shared_say, first, bob)


def test_a_rotated_policy_key_is_removed_and_no_longer_counts(shared_say, cli):
    shutil.copy("S/keys/policy.key", "old.key")
    assert "needs 2 of the 3" in cli("keys", "rotate-policy", "S").stderr
    cli("keys", "rotate-policy", "S", "--propose", "rotation.json")
    cli("keys", "sign", "rotation.json", "--sign-with", "bob.key")
    assert cli("keys", "enact", "S", "rotation.json").returncode == 0
    [own] = read_signer_keys("S/keys/policy.key")
    assert [own] != read_signer_keys("old.key")
    apply = ("policy", "apply", "S", "tighter.yaml", "--sign-with", "bob.key", "--sign-with")
    assert cli(*apply, "old.key").returncode == 2
    assert cli(*apply, "S/keys/policy.key").returncode == 0
    assert passes(shared_say)


def test_an_operator_can_give_up_its_own_say(shared_say, cli):
    both = ("--sign-with", "alice.key", "--sign-with", "bob.key")
    assert cli("keys", "signers", "S", "eve.vkey", "--threshold", 1, *both).returncode == 0
    assert not shared_say.folder.policy_key_file.exists()
    assert "--sign-with" in cli("policy", "apply", "S", "tighter.yaml").stderr
    assert cli("policy", "apply", "S", "tighter.yaml", "--sign-with", "eve.key").returncode == 0
    assert passes(shared_say)


def test_a_change_that_reached_only_shard_0_is_finished_by_repeating_it(sharded):
    proposal = rotation.propose_own_policy_key(sharded)
    signed = proposals.sign_proposal(proposal, sharded.folder.policy_signers())
    proposals.enact(sharded.shards[:1], signed)
    rotation.enact(sharded, proposal)
    assert [rotation.key_history(s, "policy")[-1].keys for s in sharded.shards] == [
        proposal.keys
    ] * 2
    assert len(sharded.folder.policy_signers()) == 1 and passes(sharded)


def test_signers_that_an_auditor_would_fault_are_never_logged(sharded):
    key = SignerKey.generate("carol").verifier
    log_key = read_verifier_keys(sharded.folder.public_key_file)[1]
    for keys, threshold in [
        ([key], 0),
        ([key], 2),
        ([], 1),
        ([key, VerifierKey("twin", key.public)], 2),
        ([log_key], 1),
        ([VerifierKey("disguised", log_key.public)], 1),
        ([SignerKey.generate("witness", COSIGNATURE).verifier], 1),
        ([SignerKey.generate(f"k{n}").verifier for n in range(17)], 1),
    ]:
        with pytest.raises(InputError):
            rotation.propose_signers(sharded, keys, threshold)


def test_no_key_or_policy_is_overwritten_by_a_slip(shared_say, cli):
    before = Path("alice.key").read_bytes(), Path("tighter.yaml").read_bytes()
    assert cli("keys", "new", "alice.key", "--name", "alice").returncode == 2
    assert cli("keys", "propose", "S", "tighter.yaml", "alice.key").returncode == 2
    assert cli("keys", "sign", "tighter.yaml", "--sign-with", "alice.key").returncode == 2
    assert (Path("alice.key").read_bytes(), Path("tighter.yaml").read_bytes()) == before


def test_a_co_signer_signs_nothing_that_it_was_not_shown(ledger, roomy, tmp_path):
    [age, _], [_, shown] = roomy.metrics, policy(TIGHTER).metrics
    for metrics in [(replace(age, name="height"), shown), (replace(age, min=None),)]:
        honest = proposals.propose_policy(ledger.shards, roomy)
        draft = replace(honest, policy=replace(roomy, metrics=metrics))
        (tmp_path / "p.json").write_bytes(msgspec.json.encode(draft))
        with pytest.raises(InputError, match="not a proposal"):
            proposals.read_proposal(tmp_path / "p.json")
