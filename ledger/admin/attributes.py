"""Setting and counting clients' attributes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ledger.errors import InputError
from ledger.formats.policy import Policy
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId, id_texts
from ledger.shard.attributes import (
    ATTRIBUTES,
    MAX_ATTRIBUTES,
    Changes,
    check_name,
    check_value,
    plain_changes,
    read_attributes,
    write_attributes,
)
from ledger.shard.shard import Shard

_BATCH = 8192


def set_attributes(
    ledger: Ledger, ids: Iterable[OutsideId], changes: Sequence[Changes]
) -> list[bool]:
    """Change some attributes of each client, and leave its others. New ids are enrolled.

    Says for each id whether it was done: one that was revoked or forgotten gets none.
    """
    texts, checked = id_texts(ids), check_changes(changes, ledger.policy)
    distinct = dict.fromkeys(texts)
    clients = dict(zip(distinct, ledger.enrol(distinct), strict=True))
    done = store_changes(ledger, [clients[text] for text in texts], checked)
    return [clients[text] in done for text in texts]


def check_changes(changes: Sequence[Changes], policy: Policy) -> list[dict[str, str | None]]:
    """Return changes as they are stored, or raise `InputError` before anything is written."""
    checked = list(map(plain_changes, changes))
    for name in {name for each in checked for name in each}:
        check_name(name, policy)
    for name, value in {pair for each in checked for pair in each.items()}:
        if value is not None:
            check_value(name, value)
    if any(len(each) > MAX_ATTRIBUTES for each in checked):
        raise InputError(f"a client has at most {MAX_ATTRIBUTES} attributes; give fewer")
    return checked


def store_changes(
    ledger: Ledger, clients: Sequence[str | None], changes: Sequence[Mapping[str, str | None]]
) -> set[str]:
    """Store checked changes by pseudonym, and return the clients that took them."""
    merged: dict[str, dict[str, str | None]] = {}
    for client, own in zip(clients, changes, strict=True):
        if client:
            merged.setdefault(client, {}).update(own)
    by_shard: dict[Shard, list[str]] = {}
    for client in sorted(merged):  # The store's rows must not keep the input's order.
        by_shard.setdefault(ledger.shard_of_client(client), []).append(client)
    done = set()
    for shard, own_clients in by_shard.items():
        for start in range(0, len(own_clients), _BATCH):
            with shard.commit() as commit:
                # Read under the lock, or `forget` could erase a client just before this wrote.
                rows = commit.accounts.by_pseudonym(own_clients[start : start + _BATCH])
                live = sorted(client for client, row in rows.items() if not row.state.revoked)
                write_attributes(commit.records(ATTRIBUTES), {name: merged[name] for name in live})
            done.update(live)
    return done


def count_attributes(ledger: Ledger) -> dict[str, Counter[str]]:
    """Count, for each attribute, the clients that have each value and are not revoked."""
    counts: dict[str, Counter[str]] = {}
    for shard in ledger.shards:
        with shard.snapshot() as now:
            after = -1
            while page := now.accounts.page(after):
                after = page[-1].enrolled_at
                live = [row.pseudonym for row in page if not row.state.revoked]
                for attributes in read_attributes(now.records(ATTRIBUTES), live).values():
                    for name, value in attributes.items():
                        counts.setdefault(name, Counter())[value] += 1
    return dict(sorted(counts.items()))
