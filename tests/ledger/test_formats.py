import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.errors import InputError, VerificationError
from ledger.formats import canonical, tiles
from ledger.formats.checkpoint import Checkpoint, verify_checkpoint
from ledger.formats.entries import GrantEntry, PolicyEntry, format_entry, parse_entry
from ledger.formats.note import COSIGNATURE, Note, SignerKey, VerifierKey, sign_note
from ledger.formats.signing import new_secret
from ledger.formats.units import format_amount, format_window, parse_window
from tests.support.ledgers import policy

GRANT = b'{"client":"%s","commit":null,"kind":"grant","round":3,"time":5}' % (b"a" * 24)
ROOT = base64.b64encode(bytes(32)).decode()


@pytest.fixture(scope="module")
def vectors(shared):
    return json.loads((shared / "vectors/signed-note.json").read_text())


def test_verifier_keys_match_the_vectors(vectors):
    for case in vectors["vkeys"]:
        if case["valid"]:
            assert str(VerifierKey.parse(case["vkey"])) == case["vkey"]
        else:
            with pytest.raises(VerificationError):
                VerifierKey.parse(case["vkey"])


def test_signing_matches_the_vectors(vectors):
    [case] = vectors["sign"]
    key = SignerKey(VerifierKey.parse(case["vkey"]), new_secret(bytes.fromhex(case["seed_hex"])))
    assert sign_note(case["text"], [key]).decode() == case["note"]
    assert SignerKey.parse(key.private_text()) == key


def test_notes_match_the_vectors(vectors):
    for case in vectors["notes"]:
        data, keys = base64.b64decode(case["note_base64"]), map(VerifierKey.parse, case["vkeys"])
        if case["valid"]:
            signers = [key.name for key in Note.parse(data).verify(keys)]
            assert sorted(signers) == sorted(case["verified_by"]), case["name"]
        else:
            with pytest.raises(VerificationError):
                Note.parse(data).verify(keys)


def test_a_private_key_never_shows_in_a_repr_or_an_error():
    key = SignerKey.generate("example.org/log")
    with pytest.raises(VerificationError, match="private key") as caught:
        VerifierKey.parse(key.private_text())
    assert key.private_text()[-30:] not in str(caught.value)
    assert repr(key.secret[:8])[2:-1] not in repr(key)


def test_a_cosignature_vouches_for_its_time():
    witness, text = SignerKey.generate("witness", COSIGNATURE), f"log\n1\n{ROOT}\n"
    line = witness.signature_line(text, 1234)
    assert Note.parse(f"{text}\n{line}".encode()).verify([witness.verifier]) == {
        witness.verifier: 1234
    }
    field = base64.b64decode(line.split()[2])
    later = base64.b64encode(field[:4] + (1235).to_bytes(8) + field[12:]).decode()
    with pytest.raises(VerificationError):
        Note.parse(f"{text}\n\u2014 witness {later}\n".encode()).verify([witness.verifier])


@pytest.mark.parametrize("size", ["01", "-1", "+1", "1 ", "", "\u0661", str(2**63)])
def test_a_checkpoint_has_one_spelling_of_its_size(size):
    with pytest.raises(VerificationError):
        Checkpoint.parse(f"log\n{size}\n{ROOT}\n")


def test_a_key_signs_checkpoints_for_its_own_origin_only():
    key = SignerKey.generate("log")
    assert verify_checkpoint(sign_note(f"log\n7\n{ROOT}\n", [key]), key.verifier).size == 7
    with pytest.raises(VerificationError, match="other"):
        verify_checkpoint(sign_note(f"other\n7\n{ROOT}\n", [key]), key.verifier)


def test_an_entry_is_sorted_compact_json():
    entry = GrantEntry(time=5, client="a" * 24, round=3, commit=None)
    assert (format_entry(entry), parse_entry(GRANT)) == (GRANT, entry)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"round":3,"time":5', b'"time":5,"round":3'),
        (b":3", b": 3"),
        (b":3", b":3.0"),
        (b":3", b":-3"),
        (b":3", b":9007199254740992"),
        (b":5}", b':5,"value":34}'),
        (b":5}", b':5,"time":5}'),
        (b'"commit":null,', b""),
        (b'"grant"', b'"gift"'),
        (b'"grant"', b'"\\u0067rant"'),
        (b'a"', b'a\\n"'),
        (b"null", b'"' + b"A" * 42 + b'B="'),
        (b"null", b"[" * 5000),
        (b"}", b"}\n"),
    ],
)
def test_an_entry_has_no_second_spelling_and_no_spare_field(old, new):
    with pytest.raises(VerificationError):
        parse_entry(GRANT.replace(old, new))


@given(st.text())
def test_text_is_escaped_as_rfc_8785_says(text):
    assert canonical.encode(text) == json.dumps(text, ensure_ascii=False).encode()


def test_tiles_are_named_as_the_specification_says():
    paths = [t.path for level in tiles.hash_levels(300) for t in tiles.tiles_at(level, 300)]
    assert paths == ["tile/0/000", "tile/0/001.p/44", "tile/1/000.p/1"]
    assert tiles.Tile(None, 2500301, 9).path == "tile/entries/x002/x500/301.p/9"
    assert tiles.Tile.parse("tile/3/x001/000") == tiles.Tile(3, 1000)


@pytest.mark.parametrize(
    "path", ["00/000", "64/000", "0/x000/001", "0/1", "0/000.p/0", "0/000.p/256", "0/../000"]
)
def test_a_tile_has_no_second_path(path):
    with pytest.raises(VerificationError):
        tiles.Tile.parse(f"tile/{path}")


def test_a_bundle_holds_exactly_its_entries():
    bundle = tiles.format_bundle([b"ab", b"", b"c"])
    assert tiles.parse_bundle(bundle, 3) == [b"ab", b"", b"c"]
    for data, width in [(bundle, 2), (bundle, 4), (bundle[:-1], 3), (bundle + b"\0", 3)]:
        with pytest.raises(VerificationError):
            tiles.parse_bundle(data, width)


def test_windows_and_amounts_read_back_as_written():
    for text in ["90s", "30m", "24h", "7d", "lifetime"]:
        assert format_window(parse_window(text)) == text
    assert list(map(format_amount, [0, 1, 500_000, 10_000_000])) == ["0", "0.000001", "0.5", "10"]


@pytest.mark.parametrize("text", ["0s", "24", "1.5h", "-1d", "1w", "36501d", "\u0661d", "1d\n", ""])
def test_a_bad_window_says_how_to_write_one(text):
    with pytest.raises(InputError, match="24h"):
        parse_window(text)


def test_a_policy_has_one_spelling_of_its_defaults():
    logged = format_entry(PolicyEntry(0, 1, policy(metric="resolution: 1"), ()))
    assert parse_entry(logged).policy.digest() == policy().digest()
    for default in (b'"resolution":"1"', b'"skip_missing":false'):
        with pytest.raises(VerificationError, match="canonical"):
            parse_entry(logged.replace(b'}]},{"max"', b'}],%s},{"max"' % default))
