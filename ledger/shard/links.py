"""The link from an outside id to a pseudonym, kept beside the log as a keyed hash of the id.

Forgetting an id leaves its hash pointing nowhere: a tombstone, so the id gets no fresh budget.
"""

import hashlib
from collections.abc import Iterable, Sequence

from ledger.errors import DamagedLedgerError, InputError
from ledger.formats.entries import EnrolEntry, RevokeEntry, shard_of
from ledger.formats.ids import random_id
from ledger.outside_ids import MAX_ID_LENGTH, OutsideId, id_text
from ledger.shard.accounts import ClientRow, decode_client
from ledger.shard.commit import Commit
from ledger.stores import Transaction
from ledger.stores.checksummed_rows import damaged
from ledger.stores.records import Records

NAMED_IDS = b"named"


def tags_of(ids: Iterable[OutsideId], link_key: bytes) -> list[bytes]:
    """Hash outside ids. The number 7 is the id "7"; "007" is another."""
    keyed = hashlib.blake2s(key=link_key, digest_size=16, person=b"bm-link1")
    tags = []
    for id_ in ids:
        text = id_ if type(id_) is str and id_.isascii() else id_text(id_)
        if not 0 < len(text := text.strip()) <= MAX_ID_LENGTH:
            raise InputError(f"a client's id must have 1 to {MAX_ID_LENGTH} characters")
        digest = keyed.copy()
        digest.update(text.encode(errors="surrogatepass"))
        tags.append(digest.digest())
    return tags


def shard_of_tag(tag: bytes, shards: int) -> int:
    """Return the shard that keeps an id's link, and so its client."""
    return int.from_bytes(tag[:4]) % shards


def resolve(transaction: Transaction, tags: Sequence[bytes]) -> dict[bytes, ClientRow | None]:
    """Return the client behind each known tag, or None for a forgotten one."""
    rows = transaction.query_among(
        "SELECT tag, links.enrolled_at, client, state FROM links "
        "LEFT JOIN clients ON clients.enrolled_at = links.enrolled_at WHERE tag",
        tags,
    )
    clients: dict[bytes, ClientRow | None] = {}
    for tag, enrolled_at, pseudonym, state in rows:
        if enrolled_at is not None and pseudonym is None:
            raise damaged("a client's meter is missing")
        clients[tag] = None if enrolled_at is None else decode_client(enrolled_at, pseudonym, state)
    return clients


def require_links_whole(transaction: Transaction) -> None:
    """Refuse to go on if links were lost, since their ids would pass for new clients."""
    [(links, clients)] = transaction.query(
        "SELECT (SELECT count(*) FROM links), (SELECT count(*) FROM clients)"
    )
    if links < clients:
        raise DamagedLedgerError(
            "links from ids to clients are missing, and the log cannot rebuild them; restore a backup"
        )


def enrol_new(
    commit: Commit, keys: dict[bytes, bytes | None], shard: int, shards: int
) -> dict[bytes, ClientRow]:
    """Give each new tag a random pseudonym in this shard, with its device's key if it has one."""
    clients = {}
    for tag, key in keys.items():
        while shard_of(pseudonym := random_id(), shards) != shard:
            pass
        index = commit.append(EnrolEntry(commit.time, pseudonym, key))
        clients[tag] = commit.accounts.add(index, pseudonym, key)
    commit.transaction.insert("links", sorted((tag, c.enrolled_at) for tag, c in clients.items()))
    return clients


def replace_key(commit: Commit, client: ClientRow, key: bytes) -> None:
    """Enrol a known client again, under another device's key. Its budget stays as it is."""
    if client.state.key != key:
        commit.append(EnrolEntry(commit.time, client.pseudonym, key))
        client.state.key = key
        commit.accounts.touch(client)


def revoke(commit: Commit, client: ClientRow) -> None:
    """End a client's part for good."""
    if not client.state.revoked:
        commit.append(RevokeEntry(commit.time, client.pseudonym))
        client.state.revoked = True
        commit.accounts.touch(client)


def unlink(commit: Commit, tag: bytes) -> None:
    """Leave a tombstone where an id's link was."""
    commit.transaction.query("UPDATE links SET enrolled_at = NULL WHERE tag = ?", (tag,))


def check_id_kind(transaction: Transaction, kind: bytes, *, claim: bool) -> None:
    """Keep a ledger to one kind of id. With `claim`, the first kind asked for becomes that kind."""
    records = Records(transaction, "ledger")
    known = records.get("id-kind")
    if known is None and transaction.query("SELECT 1 FROM links LIMIT 1"):
        raise DamagedLedgerError(
            "the record of how this ledger knows its clients is missing, and the log cannot "
            "rebuild it; restore a backup"
        )
    if known is None and claim:
        records.put({"id-kind": kind})
    if known in (None, kind):
        return
    if known == NAMED_IDS:
        cause = "knows its clients by id, not by row number; use --id"
    elif kind == NAMED_IDS:
        cause = "knows its clients by row number, not by id; use --row-ids with the same table"
    else:
        cause = "knows its clients by the row numbers of another table; use that table"
    raise InputError(
        f"this ledger {cause}. A second identity would give the same people a fresh budget"
    )
