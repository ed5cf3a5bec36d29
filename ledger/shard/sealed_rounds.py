"""Rounds that gather sealed reports, in one shard. Each step may be repeated after a crash.

A batch is logged in the order of its pseudonyms, which are random. The order in which it was given
may follow the clients' values, as in a table sorted by age.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce

import msgspec

from ledger.budget.cost import Cost
from ledger.budget.decisions import Grant
from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.formats import signing
from ledger.formats.entries import (
    GRANT_LIFETIME,
    CloseEntry,
    GrantEntry,
    PolicyEntry,
    ReceiptEntry,
    RoundEntry,
    report_header,
)
from ledger.formats.helper import NO_RECEIPTS, CloseSignature, HelperOffer, with_receipt
from ledger.formats.policy import Policy
from ledger.formats.report import Receipt, Report
from ledger.formats.units import DAY
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.shard.log_view import parse_stored, read_entry
from ledger.shard.shard import Shard, Snapshot
from ledger.stores import Transaction
from ledger.stores.checksummed_rows import damaged
from ledger.stores.records import Records

_THREADED_FROM = 256
_FROZEN = "frozen"  # The ids of the open rounds whose receipts a helper may be signing.


class Granted(msgspec.Struct, frozen=True, gc=False):
    """A grant in an open round."""

    index: int
    entry: GrantEntry
    answered: bool = False


def screen(shard: Shard, query: str, cost: Cost, pseudonyms: Sequence[str]) -> dict[str, Breach]:
    """Log a refusal for each client who cannot afford `cost`, and return why. Charges nobody."""
    with shard.commit() as commit:
        meter = commit.compiled_policy().meter(cost)
        clients = _enrolled(commit.accounts.by_pseudonym(pseudonyms), pseudonyms)
        breaches = {}
        for pseudonym, client in clients.items():
            if breach := commit.accounts.check(client, meter, commit.time):
                breaches[pseudonym] = breach
        if breaches:
            round_ = commit.open_round(cost, query=query)
            for pseudonym, breach in breaches.items():
                commit.refuse(clients[pseudonym], cost, round_, breach)
    return breaches


def open_round(
    shard: Shard,
    id_: str,
    query: str,
    cost: Cost,
    key: bytes,
    deadline: int,
    policy: bytes,
    offer: HelperOffer | None = None,
) -> bool:
    """Open a round unless it has been. False if the policy in force lacks the digest `policy`."""
    with shard.commit() as commit:
        if commit.transaction.query("SELECT 1 FROM rounds WHERE id = ?", (id_,)):
            return True
        if commit.compiled_policy().digest != policy or deadline < commit.time:
            return False
        deadline = min(deadline, commit.time + DAY)  # It may have been set by a later clock.
        index = commit.open_round(
            cost, query=query, id_=id_, key=key, deadline=deadline, offer=offer
        )
        commit.transaction.insert("rounds", [(id_, index, None)])
    return True


class Granting:
    """An open round, inside the commit in which its grants are decided."""

    def __init__(
        self, commit: Commit, index: int, entry: RoundEntry, pseudonyms: Sequence[str]
    ) -> None:
        self.time = commit.time
        self.policy = commit.compiled_policy().policy
        self.records = commit.records
        self._commit, self._index = commit, index
        self._meter = commit.compiled_policy().meter(Cost.of_round(entry))
        self._clients = _enrolled(commit.accounts.by_pseudonym(pseudonyms), pseudonyms)

    def can_afford(self, pseudonym: str) -> bool:
        """Say whether a client's budgets have room for the round's cost."""
        return not self._commit.accounts.check(self._clients[pseudonym], self._meter, self.time)

    def decide(self, commitments: Mapping[str, bytes]) -> dict[str, Granted]:
        """Decide once for each of these clients, and return the grants, new or earlier."""
        commit, round_ = self._commit, self._index
        clients = {name: row for name, row in self._clients.items() if name in commitments}
        decided = _tickets(commit.transaction, round_, list(clients.values()))
        grants, tickets = {}, []
        for pseudonym, client in clients.items():
            if client.enrolled_at in decided:
                if (earlier := decided[client.enrolled_at]) and not client.state.revoked:
                    grants[pseudonym] = earlier
                continue
            index = None
            decision = commit.decide(client, self._meter, round_, commitments[pseudonym])
            if isinstance(decision, Grant):
                index = decision.index
                granted = GrantEntry(commit.time, pseudonym, round_, commitments[pseudonym])
                grants[pseudonym] = Granted(index, granted)
            tickets.append((round_, client.enrolled_at, index, None))
        commit.transaction.insert("tickets", tickets)
        return grants


@contextmanager
def granting(shard: Shard, id_: str, pseudonyms: Sequence[str]) -> Iterator[Granting | None]:
    """Begin a commit for these clients' grants. None if the round is closed or past its deadline."""
    with shard.commit() as commit:
        found = _find_open(commit.transaction, id_)
        if found is None or commit.time > found[1].deadline or _is_frozen(commit, found[1]):
            yield None
        else:
            yield Granting(commit, *found, pseudonyms)


def record(
    shard: Shard, id_: str, reports: Sequence[Report], payload_size: Callable[[RoundEntry], int]
) -> list[Receipt]:
    """Log a receipt for each report that has a live grant and its device's signature, once."""
    with shard.commit() as commit:
        transaction = commit.transaction
        if (found := _find_open(transaction, id_)) is None:
            return [Receipt.LATE] * len(reports)
        round_, entry = found
        is_frozen, size = _is_frozen(commit, entry), payload_size(entry)
        clients = commit.accounts.by_pseudonym(list({report.client for report in reports}))
        decided = _tickets(transaction, round_, list(clients.values()))
        hashes = [hashlib.sha256(report.sealed).digest() for report in reports]
        signed = _verify_all(
            [
                (
                    (report.client in clients and clients[report.client].state.key) or b"",
                    report_header(shard.origin, id_, report.client) + digest,
                    report.signature,
                )
                for report, digest in zip(reports, hashes, strict=True)
            ]
        )
        taken: dict[int, tuple[int, bytes]] = {}
        receipts = [Receipt.BAD_SIGNATURE] * len(reports)
        for place in sorted(range(len(reports)), key=lambda place: reports[place].client):
            if not signed[place]:
                continue
            report, digest = reports[place], hashes[place]
            client = clients[report.client]
            at, granted = client.enrolled_at, decided.get(client.enrolled_at)
            if len(report.sealed) != size:
                receipts[place] = Receipt.MALFORMED
            elif granted is None or client.state.revoked:
                receipts[place] = Receipt.NO_GRANT
            elif granted.answered or at in taken:
                first = taken[at][1] if at in taken else _payload(transaction, round_, at)
                receipts[place] = (
                    Receipt.REPEATED if first == report.sealed else Receipt.CONFLICTING
                )
            elif is_frozen or commit.time > min(
                entry.deadline, granted.entry.time + GRANT_LIFETIME
            ):
                receipts[place] = Receipt.LATE
            else:
                receipt = ReceiptEntry(commit.time, report.client, round_, digest, report.signature)
                taken[at] = commit.append(receipt), report.sealed
                receipts[place] = Receipt.ACCEPTED
        transaction.insert("payloads", list(taken.values()))
        received = [(round_, at, index) for at, (index, _) in taken.items()]
        transaction.upsert("tickets", ["round", "enrolled_at"], "received_at", received)
    return receipts


def progress(shard: Shard, id_: str) -> tuple[int, int, int]:
    """Count an open round's decisions, grants and receipts."""
    with shard.store.snapshot() as transaction:
        [(decisions, grants, receipts)] = transaction.query(
            "SELECT count(*), count(granted_at), count(received_at) FROM tickets "
            "WHERE round = (SELECT opened_at FROM rounds WHERE id = ?)",
            (id_,),
        )
    return decisions, grants, receipts


def unanswered_among(now: Snapshot, id_: str, pseudonyms: Sequence[str]) -> list[str]:
    """Return those of these clients who hold a grant in an open round, and have no receipt."""
    if (found := _find_open(now.transaction, id_)) is None:
        return []
    clients = list(now.accounts.by_pseudonym(pseudonyms).values())
    decided = _tickets(now.transaction, found[0], clients)
    grants = filter(None, decided.values())
    return [grant.entry.client for grant in grants if not grant.answered]


def latest_unanswered(shard: Shard, id_: str) -> int | None:
    """Return the time of an open round's latest grant that has no receipt, if there is one."""
    with shard.store.snapshot() as transaction:
        [(index,)] = transaction.query(
            "SELECT max(granted_at) FROM tickets WHERE received_at IS NULL "
            "AND round = (SELECT opened_at FROM rounds WHERE id = ?)",
            (id_,),
        )
        return None if index is None else read_entry(transaction, index).time


def payloads(shard: Shard, id_: str) -> list[tuple[str, bytes]]:
    """Return each receipted client of an open round, with its sealed payload."""
    with shard.store.snapshot() as transaction:
        return transaction.query(
            "SELECT client, sealed FROM tickets JOIN payloads USING (received_at) "
            "JOIN clients USING (enrolled_at) "
            "WHERE round = (SELECT opened_at FROM rounds WHERE id = ?)",
            (id_,),
        )


def freeze(shard: Shard, id_: str) -> None:
    """Make no more grants or receipts in a round that has a helper's offer."""
    with shard.store.transaction() as transaction:
        if _find_open(transaction, id_):
            Records(transaction, _FROZEN).put({id_: b"1"})


def reporters(shard: Shard, id_: str) -> list[str]:
    """Return each client that has a receipt in an open round."""
    with shard.store.snapshot() as transaction:
        rows = transaction.query(
            "SELECT client FROM tickets JOIN clients USING (enrolled_at) "
            "WHERE received_at IS NOT NULL AND round = (SELECT opened_at FROM rounds WHERE id = ?)",
            (id_,),
        )
    return [client for (client,) in rows]


def receipts(shard: Shard, id_: str) -> tuple[int, bytes]:
    """Count an open round's receipts, and hash them as a helper does for the close."""
    with shard.store.snapshot() as transaction:
        rows = transaction.query(
            "SELECT body FROM tickets JOIN entries ON idx = received_at "
            "WHERE round = (SELECT opened_at FROM rounds WHERE id = ?) ORDER BY idx",
            (id_,),
        )
    return len(rows), reduce(with_receipt, (body for (body,) in rows), NO_RECEIPTS)


def close_round(
    shard: Shard,
    id_: str,
    reports: int,
    shard_reports: int,
    cell_floor: Callable[[Sequence[Policy]], int],
    helper: CloseSignature | None = None,
) -> int:
    """End a round if it is open here, dropping its payloads, and return the floor that was logged.

    `cell_floor` is given the policies that came while the round was open. It returns a floor on
    the size of every cell that may be used, or 0 if the round may not be. It is asked under the
    lock, so that no policy can come between its answer and the entry.
    """
    with shard.commit() as commit:
        transaction = commit.transaction
        if (found := _find_open(transaction, id_)) is None:
            return _logged_floor(transaction, id_)
        round_ = found[0]
        floor = cell_floor(_policies_after(transaction, round_))
        entry = CloseEntry(commit.time, round_, floor > 0, reports, shard_reports, floor, helper)
        transaction.query(
            "UPDATE rounds SET closed_at = ? WHERE id = ?", (commit.append(entry), id_)
        )
        transaction.query(
            "DELETE FROM payloads WHERE received_at IN "
            "(SELECT received_at FROM tickets WHERE round = ?)",
            (round_,),
        )
        transaction.query("DELETE FROM tickets WHERE round = ?", (round_,))
        commit.records(_FROZEN).delete(id_)
    return floor


def latest_rounds(shard: Shard, count: int) -> list[tuple[RoundEntry, CloseEntry | None]]:
    """Return the newest rounds with their closes. Every shard has every round."""
    sql = "SELECT opened_at, closed_at FROM rounds ORDER BY opened_at DESC LIMIT ?"
    with shard.store.snapshot() as transaction:
        pairs = [
            (read_entry(transaction, opened), closed and read_entry(transaction, closed))
            for opened, closed in transaction.query(sql, (count,))
        ]
    return [
        (opened, closed if isinstance(closed, CloseEntry) else None)
        for opened, closed in pairs
        if isinstance(opened, RoundEntry)
    ]


def _enrolled(clients: dict[str, ClientRow], pseudonyms: Sequence[str]) -> dict[str, ClientRow]:
    """Return the clients in the order of their pseudonyms, insisting that all are there."""
    if len(clients) != len(set(pseudonyms)):
        raise damaged("a client of the query has no meter")
    return {pseudonym: clients[pseudonym] for pseudonym in sorted(clients)}


def _is_frozen(commit: Commit, entry: RoundEntry) -> bool:
    return entry.offer is not None and commit.records(_FROZEN).get(entry.id) is not None


def _logged_floor(transaction: Transaction, id_: str) -> int:
    for (index,) in transaction.query("SELECT closed_at FROM rounds WHERE id = ?", (id_,)):
        if isinstance(close := read_entry(transaction, index), CloseEntry):
            return close.smallest_cell
    return 0


def _policies_after(transaction: Transaction, index: int) -> list[Policy]:
    rows = transaction.query("SELECT idx FROM governance WHERE idx > ?", (index,))
    entries = [read_entry(transaction, at) for (at,) in rows]
    return [entry.policy for entry in entries if isinstance(entry, PolicyEntry)]


def _find_open(transaction: Transaction, id_: str) -> tuple[int, RoundEntry] | None:
    sql = "SELECT opened_at FROM rounds WHERE id = ? AND closed_at IS NULL"
    for (index,) in transaction.query(sql, (id_,)):
        entry = read_entry(transaction, index)
        if not isinstance(entry, RoundEntry) or entry.id != id_:
            raise damaged(f"entry {index} is not the round that the tables say it is")
        return index, entry
    return None


def _tickets(
    transaction: Transaction, round_: int, clients: Sequence[ClientRow]
) -> dict[int, Granted | None]:
    """Return the round's earlier decisions for these clients; None is a refusal."""
    rows = transaction.query_among(
        "SELECT enrolled_at, granted_at, received_at, body FROM tickets "
        "LEFT JOIN entries ON idx = granted_at WHERE round = ? AND enrolled_at",
        [client.enrolled_at for client in clients],
        (round_,),
    )
    return {
        at: Granted(index, entry, received is not None) if isinstance(entry, GrantEntry) else None
        for at, index, received, body in rows
        for entry in [body and parse_stored(body, index)]
    }


def _payload(transaction: Transaction, round_: int, enrolled_at: int) -> bytes | None:
    rows = transaction.query(
        "SELECT sealed FROM tickets JOIN payloads USING (received_at) "
        "WHERE round = ? AND enrolled_at = ?",
        (round_, enrolled_at),
    )
    return rows[0][0] if rows else None


def _verify_some(claims: Sequence[tuple[bytes, bytes, bytes]]) -> list[bool]:
    verdicts = []
    for claim in claims:
        try:
            signing.verify(*claim)
        except VerificationError:
            verdicts.append(False)
        else:
            verdicts.append(True)
    return verdicts


def _verify_all(claims: Sequence[tuple[bytes, bytes, bytes]]) -> list[bool]:
    if len(claims) < _THREADED_FROM:
        return _verify_some(claims)
    # Threads suffice: libsodium runs without the interpreter lock.
    threads = min(os.cpu_count() or 1, 4)
    share = -(-len(claims) // threads)
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(
            _verify_some, [claims[at : at + share] for at in range(0, len(claims), share)]
        )
        return [verdict for part in parts for verdict in part]
