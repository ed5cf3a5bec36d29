"""Revoking many ids at once, and finding a revocation in the log again to prove it."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

from ledger.errors import StoreError
from ledger.formats.entries import RevokeEntry
from ledger.outside_ids import OutsideId
from ledger.shard import links
from ledger.shard.directory import Directory
from ledger.shard.log_view import parse_stored
from ledger.shard.shard import Shard
from ledger.util.shuffling import random_order

# Where in the log each pseudonym's `revoke` entry is. It tells nothing that the log does not.
REVOKED_AT = "ledger/revoked-at"
_SEARCHED = "searched"  # Up to this index, the log's revocations are all in that space.
_SCAN_ROWS = 8192
_MOST_SEARCHED_AT_ONCE = 128 * _SCAN_ROWS


class Outcome(StrEnum):
    """What became of an id that was to be revoked or forgotten."""

    REVOKED = "revoked"
    ALREADY_REVOKED = "already_revoked"
    FORGOTTEN = "forgotten"
    ALREADY_FORGOTTEN = "already_forgotten"
    UNKNOWN = "unknown"


class Revocation(NamedTuple):
    """`tags` are those of the id's links or tombstones. `pseudonym` is its first client's."""

    outcome: Outcome
    pseudonym: str | None
    tags: list[bytes]


def revoke_all(
    shards: Sequence[Shard], directory: Directory, ids: Iterable[OutsideId], *, unlink: bool
) -> list[Revocation]:
    """Revoke every client of these ids, in one shuffled commit a shard."""
    located = directory.locate(ids)
    # 0.1.0 may have given an id a client for each spelling, in any shards.
    people = [[tag, *located.duplicates.get(tag, ())] for tag in located.tags]
    tags = list(dict.fromkeys(tag for own in people for tag in own))
    pseudonyms: dict[bytes, str | None] = {}  # None is a tombstone.
    newly_revoked = set()
    for number, places in directory.by_shard(tags, random_order(len(tags))):
        shuffled = [tags[place] for place in places]
        with shards[number].commit() as commit:
            clients = links.resolve(commit.transaction, shuffled)
            indexes = {}
            for tag in filter(clients.__contains__, shuffled):
                if (client := clients[tag]) is None:
                    pseudonyms[tag] = None
                    continue
                pseudonyms[tag] = client.pseudonym
                if (index := links.revoke(commit, client)) is not None:
                    indexes[client.pseudonym] = index.to_bytes(8)
                    newly_revoked.add(tag)
                if unlink:
                    links.unlink(commit, tag)
            commit.records(REVOKED_AT).put(indexes)
    revocations = []
    for own in people:
        linked = [tag for tag in own if tag in pseudonyms]
        pseudonym = next(filter(None, map(pseudonyms.get, linked)), None)
        if pseudonym is None:
            outcome = Outcome.ALREADY_FORGOTTEN if linked else Outcome.UNKNOWN
        elif unlink:
            outcome = Outcome.FORGOTTEN
        else:
            outcome = Outcome.ALREADY_REVOKED if newly_revoked.isdisjoint(own) else Outcome.REVOKED
        revocations.append(Revocation(outcome, pseudonym, linked))
    return revocations


def revocation_index(shard: Shard, pseudonym: str) -> int:
    """Return the index of a revoked client's `revoke` entry.

    0.1.0 noted none, so the log is searched for those: each part once, however many ask.
    """
    with shard.records.read(REVOKED_AT) as records:
        known = records.get_many([pseudonym, _SEARCHED])
    if pseudonym not in known:
        known = _search_on(shard, int.from_bytes(known.get(_SEARCHED, b"")))
    if pseudonym not in known:
        raise StoreError("the search of the log for a revocation is not finished; ask again")
    return int.from_bytes(known[pseudonym])


def _search_on(shard: Shard, start: int) -> dict[str, bytes]:
    view = shard.view()
    end = min(view.size, start + _MOST_SEARCHED_AT_ONCE)
    found = {_SEARCHED: end.to_bytes(8)}
    for first in range(start, end, _SCAN_ROWS):
        for index, data in enumerate(view.raw_entries(first, first + _SCAN_ROWS), first):
            if b'"revoke"' in data and isinstance(entry := parse_stored(data, index), RevokeEntry):
                found[entry.client] = index.to_bytes(8)
    with shard.records.write(REVOKED_AT) as records:
        records.put(found)
    return found
