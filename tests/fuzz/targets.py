"""One target for each parser. Given the specimens, it returns valid inputs and a check of any input.

A check may raise one of bitmeter's own errors, to refuse its input. Anything else is a fault.
"""

import copy
import gzip
import secrets

import msgspec
from msgspec.structs import replace

from auditor import Trust, audit_log
from auditor.report import format_csv, format_html, format_text
from bitmeter.tables import Field, read_table
from ledger.budget.cost import Cost, Noise
from ledger.errors import BitmeterError, InputError, VerificationError
from ledger.formats import canonical, merkle, tiles, units
from ledger.formats.checkpoint import Checkpoint, verify_checkpoint
from ledger.formats.entries import format_entry, parse_entry
from ledger.formats.note import Note, SignerKey, VerifierKey, sign_note
from ledger.formats.proof_file import ProofFile
from ledger.formats.report import Receipt, Report
from ledger.formats.signing import format_base64
from ledger.formats.witness_protocol import AddCheckpoint, parse_size
from ledger.keys import encryption as key_encryption
from ledger.keys.files import read_signer_keys
from ledger.policies.presets import load_preset, preset_names
from ledger.policies.reading import parse_policy
from ledger.policies.writing import format_policy
from protocol.wire import questions as q
from protocol.wire.domain import Domain
from protocol.wire.messages import PollReply, encode
from protocol.wire.ticket import Included, LogNews, LogTrust, Ticket
from tests.support.forgery import publish

TARGETS = {}


def target(function):
    TARGETS[function.__name__] = function
    return function


def accepts(check, data):
    """Say whether the input was accepted. A fault raises."""
    try:
        check(data)
    except BitmeterError as refusal:
        assert str(refusal), "a refusal must say why"
        return False
    return True


def _text(data):
    """Decode as Python does a command's arguments, so that any bytes are some text."""
    return data.decode(errors="surrogateescape")


def _from_json(data, kind):
    """Decode a body as the service and its clients do."""
    try:
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise InputError("not a message") from None


@target
def notes(real):
    text, keys = real.view.checkpoint.text(), [real.log_key.verifier, real.witness.verifier]

    def check(data):
        note = Note.parse(data)
        lines = [f"\u2014 {name} {format_base64(field)}\n" for name, field in note.signatures]
        assert f"{note.text}\n{''.join(lines)}".encode() == data
        assert not note.signed_by(keys) or note.text == text
        assert verify_checkpoint(data, keys[0]) == real.view.checkpoint

    return [real.view.note, real.view.note + real.witness.signature_line(text, 7).encode()], check


@target
def keys(real):
    def check(data):
        if (text := _text(data)).startswith("PRIVATE"):
            assert SignerKey.parse(text).private_text() == text
        else:
            assert str(VerifierKey.parse(text)) == text

    both = real.log_key, real.witness
    return [
        text.encode() for key in both for text in (key.private_text(), str(key.verifier))
    ], check


@target
def checkpoints(real):
    def check(data):
        assert _text(data).startswith(Checkpoint.parse(_text(data)).text())

    text = real.view.checkpoint.text().encode()
    return [text, text + b"an extension\n"], check


@target
def tile_paths(real):
    def check(data):
        assert tiles.Tile.parse(_text(data)).path == _text(data)
        real.view.read(_text(data))

    sizes = real.view.size, 10**12 + 1
    last = [tile for n in sizes for level in (None, 0) for tile in tiles.tiles_at(level, n, n >> 8)]
    return [tile.path.encode() for tile in [*last, tiles.Tile(2, 1000)]], check


@target
def tile_contents(real):
    """The first byte says which of the log's files the rest replaces."""
    size = len(real.entries)
    files = publish(real.entries, [real.log_key])
    paths = [tiles.Tile(level, 0, size).path for level in (None, 0)]

    def check(data):
        path, body = paths[sum(data[:1]) % 2], data[1:]
        damaged = type(files)(files | {path: body})
        assert _audit(real, damaged).ok == (body == files[path])
        if path == paths[0]:
            assert tiles.format_bundle(tiles.parse_bundle(body, size)) == body
        else:
            assert b"".join(tiles.parse_hashes(body, size)) == body

    return [bytes([number]) + real.view.read(path) for number, path in enumerate(paths)], check


@target
def entries(real):
    def check(data):
        assert format_entry(parse_entry(data)) == data

    return real.entries, check


def _audit(real, files):
    try:
        return audit_log([files], Trust([real.log_key.verifier]), now=real.now)
    except BitmeterError as error:
        raise AssertionError("bad evidence must give findings, not an error") from error


@target
def replay(real):
    """Each line is an entry that the operator signs."""

    def check(data):
        lines = [line[: tiles.MAX_ENTRY_BYTES] for line in data.split(b"\n")]
        audit = _audit(real, publish(lines, [real.log_key]))
        (format_text(audit, full=True) + format_csv(audit)).encode()
        if len(data) % 16 == 0:  # The page takes longer than all the rest.
            format_html(audit).encode()
        if not audit.ok:
            raise VerificationError(audit.findings[0].message)
        assert all(accepts(parse_entry, line) for line in lines)

    return [b"\n".join(real.entries)], check


@target
def reports(real):
    def check(data):
        report = _from_json(data, Report)
        [receipt] = real.coordinator.submit([report])
        assert (receipt in (Receipt.ACCEPTED, Receipt.REPEATED)) == (report in real.reports)
        if report not in real.reports:
            raise VerificationError(receipt)

    return list(map(encode, real.reports)), check


def _answer(real, device, ticket):
    """Have a device answer. It must be charged if, and only if, a report comes out."""
    before, outcome = device.account.spent(), None
    try:
        outcome = device.answer(ticket, lambda _: 34, real.now)
    finally:
        assert (device.account.spent() != before) == isinstance(outcome, Report)
    if not isinstance(outcome, Report):
        raise VerificationError(outcome.rule)


@target
def tickets(real):
    """A reply to a poll, from someone who lacks the log's key."""

    def check(data):
        if (ticket := _from_json(data, PollReply).ticket) is None:
            raise InputError("no ticket")
        _answer(real, copy.deepcopy(real.device), ticket)
        assert replace(ticket, news=real.ticket.news) == real.ticket

    return [encode(PollReply(0, ticket=real.ticket))], check


@target
def signed_tickets(real):
    """A round, a grant, a question and any key changes, a line each, that the operator signs."""
    honest = real.ticket
    commitment = format_base64(honest.opening.commitment()).encode()

    def check(data):
        round_, grant, question, *changes = [*data.split(b"\n"), b"", b""]
        opening = replace(honest.opening, question=question)
        grant = grant.replace(commitment, format_base64(opening.commitment()).encode())
        leaves = [merkle.leaf_hash(round_), merkle.leaf_hash(grant)]
        text = Checkpoint(real.device.trust.origin, 2, merkle.root_of(leaves)).text()
        news = LogNews(sign_note(text, [real.log_key]), (), tuple(filter(None, changes)))
        proven = Included(0, round_, (leaves[1],)), Included(1, grant, (leaves[0],))
        device = copy.deepcopy(real.device)
        device.trust = LogTrust(parse_entry(real.entries[0]).log_key)
        _answer(real, device, Ticket(news, *proven, opening))
        assert device.account.spent().epsilon <= 9  # The limit of the policy that it pinned.

    grant = format_entry(replace(parse_entry(honest.grant.entry), round=0))
    [change] = [entry for entry in real.entries if b'"kind":"key"' in entry]
    return [b"\n".join([honest.round.entry, grant, honest.opening.question, change])], check


@target
def questions(real):
    domains = [
        Domain.between("number", -5, 10**9, "0.01"),
        Domain.among("label", "abc"),
        Domain.between("vector", 0, 7, length=3),
    ]
    above = q.Above(q.Product((q.Factor(0, 0, 900, 500, 2), q.Factor(0, 1, 9, 5, 1)), 3), 34)
    asked = [
        q.Question((above, q.Bit(q.Log(), 0, 127, 3), q.Differ(above, q.Above(q.Value(2, 1), 3)))),
        q.Question((q.Equals(q.Value(1), 2), q.Parity(q.Value(1), 3), above), (2, 1, 1), 2),
    ]

    def check(data):
        question = q.parse_question(data)
        assert q.format_question(question) == data
        bits = question.draws or len(question.probes)
        q.check_question(question, domains, bits)
        # An error from here on would depend on the value, and so give it away.
        for value in (None, -5, "b", 10**9, (7, 7, 7)):
            points = [domain.encode(value) for domain in domains]
            assert 0 <= q.true_answer(question, domains, points, secrets.randbelow)[0] < 1 << bits

    return [real.ticket.opening.question, *map(q.format_question, asked)], check


@target
def windows(real):
    def check(data):
        window = units.parse_window(_text(data))
        assert units.parse_window(units.format_window(window)) == window

    return [
        units.format_window(n).encode() for n in (None, 90_000, units.DAY, units.MAX_WINDOW)
    ], check


@target
def amounts(real):
    """`epsilon=AMOUNT` or `keep=AMOUNT`."""

    def check(data):
        name, _, amount = _text(data).rpartition("=")
        noise = Noise.of(keep=amount) if name == "keep" else Noise.of(epsilon=amount)
        assert accepts(Cost.validate, Cost(("age",), noise=noise))
        assert Noise.of(keep=units.format_amount(noise.keep)).keep == noise.keep

    written = [units.format_amount(amount) for amount in (3, 500_000, 999_999)]
    return [f"{name}={text}".encode() for name in ("epsilon", "keep") for text in written], check


@target
def proof_files(real):
    def check(data):
        file = ProofFile.parse(data)
        assert file.to_bytes() == data
        signed, leaf = real.view.checkpoint, merkle.leaf_hash(real.entries[3])
        merkle.check_inclusion(leaf, file.index, signed.size, file.proof, signed.root)
        assert (file.index, file.proof) == (3, proof)

    proof = tuple(real.view.prove_inclusion(3))
    return [ProofFile(3, proof, real.view.note, extra).to_bytes() for extra in (None, b"x")], check


@target
def witness_messages(real):
    old_root = merkle.root_of(list(map(merkle.leaf_hash, real.entries[:3])))

    def check(data):
        if data[:1].isdigit():
            size = parse_size(data)
            assert size is None or str(size) == data.decode().strip()
            return
        request, new = AddCheckpoint.parse(data), real.view.checkpoint
        assert request.body() == data
        merkle.check_consistency(request.old_size, old_root, new.size, new.root, request.proof)
        assert request.proof == proof

    proof = tuple(real.view.prove_consistency(3))
    return [AddCheckpoint(3, proof, real.view.note).body(), b"20\n"], check


@target
def key_files(real):
    path, passphrase = real.folder / "fuzzed.key", key_encryption.Passphrase("correct horse")
    # The cheapest derivation that a file may ask for; dearer ones would use up the time.
    cheap = passphrase._derivation = key_encryption._Derivation("argon2id", bytes(16), 1, 8)
    plain = f"{real.log_key.private_text()}\n"

    def check(data):
        path.write_bytes(data)
        if key_encryption.is_encrypted(text := data.decode(errors="replace")):
            kdf = key_encryption._parse(path, text).kdf
            if kdf.passes * kdf.memory_mib > 4 * cheap.memory_mib:
                raise InputError("too dear to try")
        assert set(read_signer_keys(path, passphrase)) == {real.log_key}

    return [passphrase.encrypt(plain).encode(), plain.encode("utf-16")], check


@target
def policies(real):
    def check(data):
        policy = parse_policy(_text(data))
        assert canonical.encode(parse_policy(format_policy(policy))) == canonical.encode(policy)
        assert all(accepts(Domain.of, metric) for metric in policy.metrics)

    return [format_policy(load_preset(name)).encode() for name in preset_names()], check


@target
def tables(real):
    path = real.folder / "fuzzed"
    fields = [Field("age"), Field("colour", ("red", "blue"))]

    def check(data):
        path.write_bytes(data)
        table = read_table(path, fields, id_column="id")
        assert [len(set(table.ids)), *map(len, table.columns)] == [len(table)] * 3

    commas = 'id,age,colour\na,34,red\n"b",7.5,blue\nc,,red\n'
    lines = b'{"id": "a", "age": 34, "colour": "red"}\n{"id": "b", "age": null, "colour": "blue"}\n'
    local = commas.replace(",", ";").replace(".", ",").encode("utf-16")
    return [commas.encode(), local, lines, gzip.compress(commas.encode(), mtime=0)], check
