"""What a server hands a device, and the checks by which the device trusts none of it."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from ledger.errors import VerificationError
from ledger.formats import canonical, merkle, signing
from ledger.formats.checkpoint import Checkpoint, verify_checkpoint
from ledger.formats.entries import Entry, GrantEntry, KeyEntry, RoundEntry, key_message, parse_entry
from ledger.formats.note import Note, VerifierKey
from ledger.formats.policy import Metric


class _Message(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    pass


class LogNews(_Message, frozen=True):
    """A checkpoint, the proof that it extends the device's last, and the log's key changes."""

    checkpoint: bytes
    consistency: tuple[bytes, ...] = ()
    key_entries: tuple[bytes, ...] = ()


class Included(_Message, frozen=True):
    """An entry, with the proof that it is under a checkpoint."""

    index: int
    entry: bytes
    proof: tuple[bytes, ...]


class NewsWithKeyProofs(LogNews, frozen=True):
    """News with the proofs that its key changes are under its checkpoint.

    Released devices refuse a new field in `LogNews`, so replies carry the proofs beside it.
    """

    key_proofs: tuple[Included, ...] = ()


def attach_key_proofs(news: LogNews, key_proofs: tuple[Included, ...]) -> LogNews:
    """Join news and the proofs that came beside it."""
    if not key_proofs:
        return news
    return NewsWithKeyProofs(news.checkpoint, news.consistency, news.key_entries, key_proofs)


def detach_key_proofs(news: LogNews) -> tuple[LogNews, tuple[Included, ...]]:
    """Return news as it goes on the wire, and the proofs that go beside it."""
    if not isinstance(news, NewsWithKeyProofs):
        return news, ()
    return LogNews(news.checkpoint, news.consistency, news.key_entries), news.key_proofs


class UnprovenKeyChangeError(VerificationError):
    """A change of log key came without the proof that it is in the witnessed log."""


class Opening(_Message, frozen=True):
    """What a grant commits to: the question, and the metrics and ranges it was planned for."""

    salt: bytes
    metrics: tuple[str, ...]
    shapes: bytes
    question: bytes

    def commitment(self) -> bytes:
        """Return the hash that the grant carries."""
        return hashlib.sha256(b"bitmeter/opening/v1\n" + canonical.encode(self)).digest()


class Ticket(_Message, frozen=True):
    """One grant, with all that a device needs to check and answer it."""

    news: LogNews
    round: Included
    grant: Included
    opening: Opening


class ListedGrant(_Message, frozen=True):
    """A grant, and the round that says what it cost."""

    grant: Included
    round: Included


class GrantList(_Message, frozen=True):
    """What a ledger says are all of one pseudonym's grants, oldest first, under one checkpoint."""

    client: str
    news: LogNews
    enrolment: Included | None
    grants: tuple[ListedGrant, ...]


class LogTrust(msgspec.Struct, frozen=True, array_like=True):
    """What a device believes of its log: the key, the last checkpoint, the witnesses it wants."""

    key: str
    key_serial: int = 0
    size: int = 0
    root: bytes = b""
    witnesses: tuple[str, ...] = ()
    quorum: int = 0

    @property
    def origin(self) -> str:
        """The log's name."""
        return self.key.partition("+")[0]


def shapes_digest(metrics: Sequence[Metric]) -> bytes:
    """Hash what decides how values are encoded, which device and server must agree on."""
    shapes = [(m.name, m.min, m.max, m.resolution, m.categories, m.length) for m in metrics]
    return hashlib.sha256(canonical.encode(shapes)).digest()


# The checks are pure, so devices in one process may share their results.
@lru_cache(maxsize=1024)
def follow_log(trust: LogTrust, news: LogNews) -> LogTrust:
    """Return the trust moved on to a checkpoint that is signed, witnessed and only appends."""
    key_changes = []
    for data in news.key_entries:
        if (next_trust := _follow_key(trust, data)) != trust:
            key_changes.append(data)
            trust = next_trust
    checkpoint = _signed_checkpoint(news.checkpoint, trust.key, trust.witnesses, trust.quorum)
    if trust.quorum:
        # A cosignature covers the tree, not the key that signed it. Without witnesses a proof
        # would add nothing, since whoever holds the key can sign any tree.
        _require_logged(key_changes, detach_key_proofs(news)[1], checkpoint)
    if trust.size:
        proof = news.consistency if checkpoint.size != trust.size else ()
        try:
            merkle.check_consistency(
                trust.size, trust.root, checkpoint.size, checkpoint.root, proof
            )
        except VerificationError as error:
            raise VerificationError(
                f"the log was cut, forked or restored from a backup since this device saw it: {error}"
            ) from None
    return replace(trust, size=checkpoint.size, root=checkpoint.root)


def follow_any(pins: Sequence[LogTrust], news: LogNews) -> LogTrust:
    """Follow the news from the first of `pins` that it holds for, or raise the last one's fault."""
    for trust in pins[:-1]:
        with suppress(VerificationError):
            return follow_log(trust, news)
    return follow_log(pins[-1], news)


@lru_cache(maxsize=64)
def _signed_checkpoint(
    note: bytes, key: str, witnesses: tuple[str, ...], quorum: int
) -> Checkpoint:
    checkpoint = verify_checkpoint(note, VerifierKey.parse(key))
    cosigners = {k.public for k in Note.parse(note).signed_by(map(VerifierKey.parse, witnesses))}
    if len(cosigners) < quorum:
        raise VerificationError(
            f"{len(cosigners)} known witnesses cosigned the checkpoint, and {quorum} must"
        )
    return checkpoint


def _require_logged(
    key_changes: Sequence[bytes], proofs: Sequence[Included], checkpoint: Checkpoint
) -> None:
    by_entry = {item.entry: item for item in proofs}
    for data in key_changes:
        if data not in by_entry:
            raise UnprovenKeyChangeError(
                "a change of log key comes with no proof that it is in the witnessed log; "
                "it is forged, or the service needs an upgrade"
            )
        try:
            _included(by_entry[data], checkpoint.size, checkpoint.root)
        except VerificationError as error:
            raise VerificationError(
                f"a change of log key is not in the witnessed log: {error}"
            ) from None


def _follow_key(trust: LogTrust, data: bytes) -> LogTrust:
    """Take the next log key if the one that the device holds handed over to it."""
    entry = parse_entry(data)
    if not isinstance(entry, KeyEntry) or entry.role != "log" or len(entry.keys) != 1:
        raise VerificationError("a key change is not an entry that changes the log key")
    held = VerifierKey.parse(trust.key)
    signatures = [each.sig for each in entry.signatures if each.key == held.public]
    if entry.serial <= trust.key_serial or not signatures:
        return trust  # A change from before the key that the device holds.
    message = key_message(held.name, entry.role, entry.serial, entry.keys, entry.threshold)
    signing.verify(held.public, message, signatures[0])
    if VerifierKey.parse(entry.keys[0]).name != held.name:
        raise VerificationError("a key change names another log")
    return replace(trust, key=entry.keys[0], key_serial=entry.serial)


def verify_grant(ticket: Ticket, trust: LogTrust, client: str) -> tuple[RoundEntry, GrantEntry]:
    """Return a ticket's round and grant, if the trusted checkpoint has them for this client."""
    round_ = _included_round(ticket.round, trust.size, trust.root)
    grant = _included(ticket.grant, trust.size, trust.root)
    if not isinstance(round_, RoundEntry) or not isinstance(grant, GrantEntry):
        raise VerificationError("the ticket does not hold a round and a grant")
    if grant.client != client:
        raise VerificationError("the grant is for another client")
    if grant.round != ticket.round.index:
        raise VerificationError("the grant belongs to another round")
    if grant.commit != ticket.opening.commitment():
        raise VerificationError("the question is not the one that the grant commits to")
    if tuple(sorted(set(ticket.opening.metrics))) != round_.metrics:
        raise VerificationError("the question is about other metrics than were charged")
    return round_, grant


def _included(item: Included, size: int, root: bytes) -> Entry:
    merkle.check_inclusion(merkle.leaf_hash(item.entry), item.index, size, item.proof, root)
    return parse_entry(item.entry)


_included_round = lru_cache(maxsize=64)(_included)


def proven_entry(item: Included, trust: LogTrust) -> Entry:
    """Return an entry if its proof leads to the trusted checkpoint."""
    return _included(item, trust.size, trust.root)
