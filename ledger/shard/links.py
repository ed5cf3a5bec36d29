"""The link from an outside id to a pseudonym, kept beside the log as a keyed hash of the id.

Forgetting an id leaves its hash pointing nowhere: a tombstone, so the id gets no fresh budget.
"""

import hashlib
import os
from collections.abc import Iterable, Sequence

from ledger.errors import DamagedLedgerError, InputError, argument
from ledger.formats.entries import EnrolEntry, RevokeEntry, shard_of
from ledger.formats.ids import ID_LENGTH, random_id
from ledger.outside_ids import OutsideId, given_and_plain
from ledger.shard.accounts import ClientRow, decode_client
from ledger.shard.commit import Commit
from ledger.shard.former_keys import FormerKey, note_replaced
from ledger.stores import Transaction
from ledger.stores.checksummed_rows import damaged
from ledger.stores.records import Records

NAMED_IDS = b"named"
ID_COLUMNS = "ledger/id-columns"  # The records that name the id columns of tables run so far.
_PLAIN_SPELLINGS = "plain-spellings"


def tags_of(ids: Iterable[OutsideId], link_key: bytes) -> list[bytes]:
    """Return the tags that new links would have. `Ledger.link_tags` also finds older ones."""
    [_, plain] = given_and_plain(ids)
    return hash_spellings(plain, link_key)


def hash_spellings(spellings: Iterable[str], link_key: bytes) -> list[bytes]:
    """Hash ids exactly as they are spelt."""
    keyed = hashlib.blake2s(key=link_key, digest_size=16, person=b"bm-link1")
    tags = []
    for spelling in spellings:
        digest = keyed.copy()
        digest.update(spelling.encode("utf-8", "surrogatepass"))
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


def linked(transaction: Transaction, tags: Sequence[bytes]) -> set[bytes]:
    """Return the tags that have a link or a tombstone."""
    return {tag for (tag,) in transaction.query_among("SELECT tag FROM links WHERE tag", tags)}


def has_any(transaction: Transaction) -> bool:
    """Say whether a shard has a link or a tombstone."""
    return bool(transaction.query("SELECT 1 FROM links LIMIT 1"))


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
    digits = os.urandom(len(keys) * ID_LENGTH // 2).hex()  # One system call for the whole batch.
    for start, (tag, key) in zip(range(0, len(digits), ID_LENGTH), keys.items(), strict=True):
        pseudonym = digits[start : start + ID_LENGTH]
        while shards > 1 and shard_of(pseudonym, shards) != shard:
            pseudonym = random_id()
        index = commit.append(EnrolEntry(commit.time, pseudonym, key))
        clients[tag] = commit.accounts.add(index, pseudonym, key)
    commit.transaction.insert("links", sorted((tag, c.enrolled_at) for tag, c in clients.items()))
    return clients


def replace_key(commit: Commit, client: ClientRow, key: bytes) -> None:
    """Enrol a known client again, under another device's key. Its budget stays as it is."""
    if client.state.key != key:
        index = commit.append(EnrolEntry(commit.time, client.pseudonym, key))
        if client.state.key:
            former = FormerKey(client.state.key, index, commit.time)
            note_replaced(commit.records(""), client.pseudonym, former)
        client.state.key = key
        commit.accounts.touch(client)


def revoke(commit: Commit, client: ClientRow) -> int | None:
    """End a client's part for good. Returns the entry's index, or None if it had ended before."""
    if client.state.revoked:
        return None
    client.state.revoked = True
    commit.accounts.touch(client)
    return commit.append(RevokeEntry(commit.time, client.pseudonym))


def unlink(commit: Commit, tag: bytes) -> None:
    """Leave a tombstone where an id's link was."""
    commit.transaction.query("UPDATE links SET enrolled_at = NULL WHERE tag = ?", (tag,))


def are_all_plain(transaction: Transaction) -> bool | None:
    """Say whether every link of the ledger is under a plain spelling, if this shard knows.

    Shard 0 knows, unless there is no link yet.
    """
    found = Records(transaction, "ledger").get_many(["id-kind", _PLAIN_SPELLINGS])
    if not found:
        return None
    return _PLAIN_SPELLINGS in found or found["id-kind"] != NAMED_IDS


def note_all_plain(transaction: Transaction) -> None:
    """Record that no link of the ledger was made by 0.1.0."""
    Records(transaction, "ledger").put({_PLAIN_SPELLINGS: b"1"})


def check_id_kind(transaction: Transaction, kind: bytes, *, claim: bool) -> None:
    """Keep a ledger to one kind of id. With `claim`, the first kind asked for becomes that kind."""
    records = Records(transaction, "ledger")
    known = records.get("id-kind")
    if known is None and has_any(transaction):
        raise DamagedLedgerError(
            "the record of how this ledger knows its clients is missing, and the log cannot "
            "rebuild it; restore a backup"
        )
    if known is None and claim:
        # This comes before the first link of any shard, so none of them was made by 0.1.0.
        records.put({"id-kind": kind})
        note_all_plain(transaction)
    if known in (None, kind):
        return
    if known == NAMED_IDS:
        cause = f"knows its clients by id, not by row number; use {argument('id_column', '--id')}"
    elif kind == NAMED_IDS:
        row_ids = argument("row_ids=True")
        cause = f"knows its clients by row number, not by id; use {row_ids} with the same table"
    else:
        cause = "knows its clients by the row numbers of another table; use that table"
    raise InputError(
        f"this ledger {cause}. A second identity would give the same people a fresh budget"
    )
