"""Erasing what a shard keeps beside the log about clients whose ids were forgotten."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgspec

from ledger.errors import StoreError
from ledger.shard.accounts import Accounts, decode_client
from ledger.shard.revoking import REVOKED_AT
from ledger.shard.scrubbing import owe_scrub
from ledger.shard.shard import Shard
from ledger.stores import Transaction, pool
from ledger.stores.records import Records
from ledger.stores.scan import scan

_UNLINKED = """
    SELECT enrolled_at, client, state FROM clients WHERE enrolled_at IN
    (SELECT enrolled_at FROM clients EXCEPT SELECT enrolled_at FROM links)
"""


class _Reply(msgspec.Struct):
    client: str | None


_REPLY = msgspec.msgpack.Decoder(_Reply)


@contextmanager
def writing_about(
    shard: Shard, space: str, pseudonyms: Iterable[str]
) -> Iterator[tuple[Records, list[str]]]:
    """Yield a space to write in, and those of these clients that are not revoked.

    Write only about those: any other may have been forgotten since the caller looked it up.
    """
    with shard.store.transaction() as transaction:
        rows = Accounts(transaction, {}).by_pseudonym(list(pseudonyms))
        live = sorted(name for name, row in rows.items() if not row.state.revoked)
        yield Records(transaction, space), live


def erase_forgotten(shard: Shard) -> None:
    """Delete the records of all forgotten clients, and wipe old copies of those and of their links.

    It goes by who has no link, so it also finishes an attempt that lost its pseudonym in a crash.
    If the wiping raises `StoreError`, the shard still owes it and retries by itself.
    """
    with shard.store.snapshot() as transaction:
        unlinked = [decode_client(*row) for row in transaction.query(_UNLINKED)]
        forgotten = {client.pseudonym for client in unlinked if client.state.revoked}
        found = list(_records_of(transaction, forgotten))
    with shard.records.write("") as records:
        for space, name in found:
            records.beside(space).delete(name)
        owe_scrub(records, forgetting=True)
    finish_scrub(shard)


def finish_scrub(shard: Shard) -> None:
    """Do any scrub that a shard owes, waiting for readers, or raise `StoreError` with the cause."""
    try:
        shard.scrubber.settle(wait=pool.LOCK_SECONDS)
    except StoreError as error:
        shard.scrubber.retry_later()
        raise StoreError(f"deleted rows are not yet wiped from {error}") from None


def _records_of(transaction: Transaction, pseudonyms: set[str]) -> Iterator[tuple[str, str]]:
    """Yield the space and name of each record that is named after, or replies to, one of these."""
    for rows in scan(transaction, "records"):
        for space, name, value in rows:
            # A reply's name is a hash of its pseudonym and a key, which may be made from the id.
            owner = _REPLY.decode(value).client if space.startswith("replies/") else name
            # A forgotten client's device still needs the proof of its revocation.
            if owner in pseudonyms and space != REVOKED_AT:
                yield space, name
