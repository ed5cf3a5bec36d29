"""Go's `sumdb/note` and `sumdb/tlog` judge what bitmeter publishes."""

import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from ledger.admin.key_rotation import rotate_log_keys
from ledger.formats.note import SignerKey
from ledger.formats.witness_protocol import AddCheckpoint
from protocol.statement import write_statement
from tests.support.ledgers import make_ledger
from tests.support.needs import need
from tests.support.witnesses import witnesses_in

GOPATH = Path("/usr/share/gocode")


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    """Run the verifier. True is acceptance and False rejection; a crash fails the test."""
    present = shutil.which("go") and (GOPATH / "src/golang.org/x/mod/sumdb").is_dir()
    need(present, "install Debian's golang-go and golang-golang-x-mod-dev")
    scratch = tmp_path_factory.mktemp("go")
    settings = {"GO111MODULE": "off", "GOPATH": str(GOPATH), "GOFLAGS": "", "GOPROXY": "off"}
    source, program = Path(__file__).with_name("outside_verifier.go"), scratch / "verifier"
    environment = {"GOCACHE": str(scratch / "cache"), **os.environ, **settings}
    subprocess.run(["go", "build", "-o", program, source], env=environment, check=True)

    def run(*arguments):
        result = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
        assert result.stdout.startswith(("accepted", "rejected")[result.returncode]), result
        return result.returncode == 0

    return run


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """A cosigned export of several tiles, a statement, and earlier checkpoints of many sizes."""
    home = tmp_path_factory.mktemp("published")
    with make_ledger(home / "L") as ledger, witnesses_in(home) as new_witness:
        [key] = rotate_log_keys(ledger)
        earlier = []
        for count in (1, 2, 124, 125, 127, 300):
            earlier += ledger.views()
            ledger.request_many(range(count), "age")
        ledger.request("0", "height")
        new_witness().watch(ledger)
        ledger.export(home / "E")
        write_statement(ledger, "0", home / "S")
        yield SimpleNamespace(home=home, key=key, earlier=earlier, view=ledger.views()[0])


def altered(file, at):
    """Yield while one bit of a file is flipped."""
    data = bytearray(original := file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)
    yield
    file.write_bytes(original)


def test_it_accepts_an_export_and_rejects_a_change_to_any_file(go, published):
    export, key = published.home / "E", published.key
    assert go("export", key, export)
    assert not go("export", SignerKey.generate(key.name).verifier, export)
    files = [file for file in export.rglob("*") if file.is_file()]
    assert {"checkpoint", "tile/0/000", "tile/entries/001"} < {
        str(f.relative_to(export)) for f in files
    }
    for file in files:
        for _ in altered(file, len(key.name) + 10):
            assert not go("export", key, export), file


def test_it_accepts_a_statements_proofs_and_rejects_altered_ones(go, published):
    proofs = list((published.home / "S").rglob("*.tlog-proof"))
    assert len(proofs) == 7
    for proof in proofs:
        entry = proof.with_suffix(".json")
        assert go("proof", published.key, entry, proof)
        for file, at in [(entry, 20), (proof, proof.read_bytes().index(b" ") + 1), (proof, 50)]:
            for _ in altered(file, at):
                assert not go("proof", published.key, entry, proof)


def test_it_accepts_consistency_proofs_and_rejects_altered_ones(go, published, tmp_path):
    old, request, view = tmp_path / "old", tmp_path / "request", published.view
    for earlier in published.earlier:
        old.write_bytes(earlier.note)
        proof = tuple(view.prove_consistency(earlier.size))
        for hashes in (proof, proof[:-1], (*proof, proof[0]), (bytes(32), *proof[1:])):
            request.write_bytes(AddCheckpoint(earlier.size, hashes, view.note).body())
            assert go("extends", published.key, old, request) == (hashes == proof)
