import json
import shutil

import msgspec
import pytest
from msgspec.structs import replace

from ledger.admin.key_rotation import rotate_log_keys
from ledger.errors import InputError, VerificationError
from ledger.formats.proof_file import ProofFile
from ledger.keys.files import read_verifier_keys
from ledger.policies.reading import parse_policy
from protocol.device.compare import compare
from protocol.fleet import Fleet
from protocol.statement import verify_statement, write_statement
from protocol.wire import questions as q
from protocol.wire.describe import describe_question
from protocol.wire.ticket import GrantList
from tests.support.devices import list_grants
from tests.support.ledgers import make_ledger, policy, run_fleet


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    """Two shards whose devices each answered twice. "7" was also charged by the meter alone."""
    rules = policy("{window: lifetime, private_bits: 9}", metric="missing: skip")
    with make_ledger(tmp_path_factory.mktemp("asked") / "L", rules, shards=2) as ledger:
        run_fleet(ledger, list(range(100)))
        run_fleet(ledger, list(range(100)), "height")
        ledger.request("7", "height", bits=2, keep="0.5")
        yield ledger


def test_a_statement_has_each_disclosure_and_nobody_elses_entries(asked, cli, tmp_path):
    out = tmp_path / "S"
    assert cli("statement", asked.folder.path, "7", out).returncode == 0
    assert cli("statement", asked.folder.path, "8", out).returncode == 2
    assert cli("statement", asked.folder.path, "nobody", tmp_path / "N").returncode == 2
    checked = cli("verify-statement", out, "--key", asked.folder.public_key_file, "--json")
    assert [each["words"] for each in json.loads(checked.stdout)["disclosures"]] == [
        "1 bit of age, without noise. The device answered. Having no value of age is public.",
        "1 bit of height, without noise. The device answered.",
        "2 bits of height, true 50% of the time and otherwise a coin toss (epsilon 1.098613 a bit)."
        " Charged; any answer went outside bitmeter.",
    ]
    everything = b"".join(file.read_bytes() for file in out.rglob("*.*"))
    named = [
        n for n, name in enumerate(asked.pseudonyms(range(100))) if name.encode() in everything
    ]
    assert named == [7]
    assert b"cannot show that the list is complete" in everything


def test_any_change_to_a_statement_is_caught(asked, ledger, tmp_path):
    out, keys = tmp_path / "S", read_verifier_keys(asked.folder.public_key_file)
    written = write_statement(asked, "7", out)
    assert verify_statement(out, keys) == written
    with pytest.raises(VerificationError, match="the key is not"):
        verify_statement(out, read_verifier_keys(ledger.folder.public_key_file))
    for file in out.rglob("*.*"):
        data = file.read_bytes()
        for at in (len(data) // 4, len(data) // 2, -3):
            flipped = bytearray(data)
            flipped[at] ^= 1
            file.write_bytes(flipped)
            with pytest.raises(VerificationError):
                verify_statement(out, keys)
        file.unlink()
        if file.parent != out:
            with pytest.raises(VerificationError):
                verify_statement(out, keys)
        file.write_bytes(data)
    (out / "statement.txt").write_text(written.text(), encoding="utf-8-sig", newline="\r\n")
    assert verify_statement(out, keys) == written

    neighbour = next(n for n in range(8, 99) if asked.shard_of_id(n) == asked.shard_of_id(7))
    index = write_statement(asked, neighbour, tmp_path / "T").disclosures[0].index
    for file in (tmp_path / "T" / "proofs").glob(f"{index}.*"):
        shutil.copy(file, out / "proofs")
    with pytest.raises(VerificationError, match="one enrolled client"):
        verify_statement(out, keys)


def test_a_statement_follows_rotations_and_carries_cosignatures(ledger, new_witness, tmp_path):
    first = read_verifier_keys(ledger.folder.public_key_file)
    ledger.enrol({"quiet": None})
    latest = rotate_log_keys(ledger)
    ledger.request("another", "age")
    witnesses = [new_witness().watch(ledger).key, new_witness().key]
    write_statement(ledger, "quiet", tmp_path / "S")
    for keys in (first, latest):
        assert not verify_statement(tmp_path / "S", keys, witnesses=witnesses, quorum=1).disclosures
    with pytest.raises(InputError, match="given as a witness's"):
        verify_statement(tmp_path / "S", first, witnesses=latest)
    with pytest.raises(VerificationError, match="and 2 must"):
        verify_statement(tmp_path / "S", first, witnesses=witnesses)


def test_proof_files_have_one_spelling():
    text = b"c2sp.org/tlog-proof@v1\nextra aGk=\nindex 5\n" + b"A" * 43 + b"=\n\nnote\n\nsig\n"
    assert ProofFile.parse(text) == ProofFile(5, (bytes(32),), b"note\n\nsig\n", b"hi")
    assert ProofFile.parse(text).to_bytes() == text
    for old, new in [(b"@v1", b"@v2"), (b" 5", b" 05"), (b"index 5\n", b""), (b"A=", b"B=")]:
        with pytest.raises(VerificationError):
            ProofFile.parse(text.replace(old, new))


def test_a_device_sees_every_difference_between_its_memory_and_the_list(asked):
    device, other = Fleet(asked).device("7"), Fleet(asked).device("8")
    before = msgspec.msgpack.encode(device)
    sent = msgspec.json.encode(list_grants(asked, device.client, device.trust.size))
    listing = msgspec.json.decode(sent, type=GrantList)
    first, second, _ = listing.grants

    def outcome(**changes):
        found = compare(device, replace(listing, **changes))
        return found.ok, [each.kind for each in found.differences]

    assert outcome() == (True, ["unanswered"])
    assert outcome(grants=(first, second)) == (True, [])
    assert outcome(grants=(second,)) == (False, ["missing"])
    foreign = list_grants(asked, other.client).grants[0]
    assert outcome(grants=(first, second, foreign)) == (False, ["unproven"])
    assert outcome(grants=(replace(first, round=second.round), second))[1] == [
        "unproven",
        "missing",
    ]
    unsigned = replace(listing.news, checkpoint=listing.news.checkpoint.replace(b"\n", b"1\n", 1))
    assert outcome(news=unsigned) == (False, ["checkpoint"])
    assert msgspec.msgpack.encode(device) == before
    device.answers[0] = replace(device.answers[0], grant_hash=bytes(32))
    assert outcome(grants=(first, second)) == (False, ["altered"])


def test_the_command_shows_a_simulated_devices_questions(asked, cli):
    result = cli("compare", asked.folder.path, "8", "--json")
    shown = json.loads(result.stdout)
    assert (result.returncode, shown["matched"], shown["differences"]) == (0, 2, [])
    assert "height" in shown["answers"][1]["question"]
    assert cli("compare", asked.folder.path, "nobody").returncode == 2


WORDED = parse_policy("""
version: 1
name: worded
metrics:
  cash: {min: -10, max: 100, resolution: 0.01, per_value: [{window: 1h, private_bits: 1}]}
  os: {categories: [ios, android, other], per_value: [{window: 1h, private_bits: 1}]}
  use: {min: 0, max: 9, length: 3, per_value: [{window: 1h, private_bits: 1}]}
""")


@pytest.mark.parametrize(
    ("metric", "probe", "words"),
    [
        ("cash", q.Above(q.Value(), 1250), "Is cash above 2.5?"),
        ("cash", q.Above(q.Log(), q.LOG_UNIT), "Is cash above about 0.0271828?"),
        (
            "cash",
            q.Above(q.Product((q.Factor(0, 0, 11000, 900, 2),)), 40_000),
            "Is (cash + 1)^2 above 4?",
        ),
        (
            "cash",
            q.Bit(q.Value(), 1000, 2000, 3),
            "Counting steps from 0 towards 10, is the binary digit worth 8 set in cash?",
        ),
        (
            "use",
            q.Differ(q.Above(q.Value(0, 0), 1), q.Above(q.Value(0, 2), 4)),
            "Is exactly one of these true: item 1 of use above 1; item 3 of use above 4?",
        ),
        ("os", q.Equals(q.Value(), 2), "Is os android?"),
        ("os", q.Parity(q.Value(), 1), "Is os one of ios, other?"),
        (
            "gone",
            q.Above(q.Value(), 1),
            "A question about gone that this policy cannot put in words.",
        ),
    ],
)
def test_a_question_is_put_in_the_metrics_own_units(metric, probe, words):
    assert describe_question(q.format_question(q.Question((probe,))), [metric], WORDED) == words
