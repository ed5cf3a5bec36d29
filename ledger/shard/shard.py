"""One log with its meters. Every change goes through `commit`: one transaction, one signature."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost
from ledger.errors import DamagedLedgerError, InputError, StoreError, VerificationError, argument
from ledger.formats.checkpoint import Checkpoint, verify_checkpoint
from ledger.formats.entries import Entry, GenesisEntry, PolicyEntry
from ledger.formats.note import SignerKey, VerifierKey, sign_note
from ledger.formats.units import DAY, format_time
from ledger.shard.accounts import Accounts, ClientRow, require_current_rows
from ledger.shard.commit import Commit
from ledger.shard.head import Head, read_head
from ledger.shard.idempotency import drop_old_replies
from ledger.shard.log_view import LogView, read_entry
from ledger.shard.scrubbing import Scrubber
from ledger.stores import Store, Transaction
from ledger.stores.checksummed_rows import damaged
from ledger.stores.records import Records, RecordStore
from ledger.util.clock import Clock

MAX_CLOCK_STEP = 90 * DAY


@dataclass(frozen=True)
class Snapshot:
    """One committed state of a shard, and the ledger time at which it is read."""

    transaction: Transaction
    head: Head
    time: int
    compiled_policy: CompiledPolicy
    accounts: Accounts

    def records(self, space: str) -> Records:
        """Return a space of records, as of this state."""
        return Records(self.transaction, space)


class Shard:
    """Keeps nothing between transactions but what committed entries fix for good."""

    def __init__(
        self,
        origin: str,
        store: Store,
        signer: Callable[[str], SignerKey],
        clock: Clock,
        accept_clock: bool = False,
    ) -> None:
        self.origin = origin
        self.store = store
        self.records = RecordStore(store)
        self.scrubber = Scrubber(store)
        self._signer = signer
        self._clock = clock
        self._accept_clock = accept_clock
        # Named for whoever opens the ledger: a service meets the clock on other threads.
        self._clock_option = argument("accept_clock=True")
        self._compiled_policy: tuple[int, CompiledPolicy] | None = None
        self._costs: dict[int, Cost] = {}
        self._checked: tuple[bytes, list[bytes]] | None = None
        self._reached = 0

    def close(self) -> None:
        """Release the store's connections."""
        self.scrubber.close()
        self.store.close()

    def scrub(self) -> bool:
        """Wipe deleted records and payloads from the store's files, and say whether that is done.

        Call it after the deletion has committed, outside any transaction or snapshot. It raises no
        `StoreError`, and waits only a moment for readers. If it is held up, the scrub stays marked
        as owed in the store: this process retries in the background and as it closes, and any
        process that commits later takes it over. So that a crash before this call loses nothing,
        also call `scrubbing.owe_scrub(records)` in the transaction that deletes.
        """
        return self.scrubber.scrub()

    def begin(self, transaction: Transaction, genesis: GenesisEntry, policy: PolicyEntry) -> None:
        """Write the first two entries into an empty store."""
        commit = self._start(transaction, Head(log_key=genesis.log_key), genesis.time)
        commit.append(genesis)
        commit.append(policy)
        self._finish(commit, genesis.log_key)

    @contextmanager
    def commit(self) -> Iterator[Commit]:
        """Append, charge and sign, all or nothing. Results are durable once the block is left."""
        if not self._reached:
            self._check_rows()
        with self.store.transaction() as transaction:
            head, note = read_head(transaction)
            self._check_head(head, note)
            self.scrubber.look(transaction)
            # Read under the lock, or a slow writer could log a time before its predecessor's.
            commit = self._start(transaction, head, self._next_time(head))
            first_key = head.log_key
            yield commit
            self._finish(commit, first_key)
        self._reached = max(self._reached, head.size)
        if commit.entries:
            self._accept_clock = False  # Consent covers one step, not every later one.

    @contextmanager
    def snapshot(self) -> Iterator[Snapshot]:
        """Read meters and policy as of one commit."""
        with self.store.snapshot() as transaction:
            head, _ = read_head(transaction)
            compiled_policy = self._policy_at(transaction, head.policy_at)
            time = max(self._clock(), head.time)
            yield Snapshot(
                transaction, head, time, compiled_policy, Accounts(transaction, self._costs)
            )

    def now(self) -> int:
        """Return ledger time: the clock's, unless the log is ahead of it."""
        with self.snapshot() as snapshot:
            return snapshot.time

    def next_time(self) -> int:
        """Return the time that a commit would have now, raising if it would refuse the clock."""
        with self.store.snapshot() as transaction:
            return self._next_time(read_head(transaction)[0])

    def view(self) -> LogView:
        """Return the log as of its latest checkpoint, even if the cache is damaged."""
        with self.store.snapshot() as transaction:
            rows = transaction.query("SELECT checkpoint FROM head")
        if not rows or type(rows[0][0]) is not bytes:
            raise damaged("the checkpoint is missing")
        return LogView(self.store, rows[0][0])

    def governance(self) -> list[tuple[int, Entry]]:
        """Return the genesis and every policy and key entry, in order."""
        with self.store.snapshot() as transaction:
            rows = transaction.query("SELECT idx FROM governance ORDER BY idx")
            return [(index, read_entry(transaction, index)) for (index,) in rows]

    def clients(self) -> Iterator[tuple[Snapshot, ClientRow]]:
        """Yield every client, with the snapshot through which to read its history."""
        with self.snapshot() as snapshot:
            after = -1
            while page := snapshot.accounts.page(after):
                yield from ((snapshot, client) for client in page)
                after = page[-1].enrolled_at

    def _start(self, transaction: Transaction, head: Head, time: int) -> Commit:
        policy_at = head.policy_at
        return Commit(
            transaction,
            head,
            time,
            lambda: self._policy_at(transaction, policy_at),
            Accounts(transaction, self._costs),
        )

    def _finish(self, commit: Commit, first_key: str) -> None:
        if not commit.entries:
            return
        transaction, head = commit.transaction, commit.head
        head.row_sum += commit.accounts.save()
        transaction.insert("entries", list(enumerate(commit.entries, head.size)))
        head.grow(transaction, commit.entries)
        if commit.time // DAY != head.time // DAY:
            drop_old_replies(transaction, commit.time)
        head.time = commit.time
        # A commit that changes the log key is signed by the old key and the new.
        signers = [self._signer(key) for key in dict.fromkeys([first_key, head.log_key])]
        note = sign_note(Checkpoint(self.origin, head.size, head.root()).text(), signers)
        head.save(transaction, note)
        self._checked = note, head.frontier

    def _check_rows(self) -> None:
        """Catch meters put back from an older copy. It reads them all, so it is done once."""
        with self.store.snapshot() as transaction:
            head, _ = read_head(transaction)
            require_current_rows(transaction, head.row_sum)
        self._reached = head.size

    def _check_head(self, head: Head, note: bytes) -> None:
        """Build only on a tree that this log signed, or the next checkpoint would fork it."""
        if head.size < self._reached:
            raise DamagedLedgerError(
                f"the log {self.origin} had {self._reached:,} entries and now has {head.size:,}: "
                "its store has gone back to an older state; bring back the latest"
            )
        if self._checked == (note, head.frontier):
            return
        key = VerifierKey.parse(head.log_key)
        if key.name != self.origin:
            raise StoreError(
                f"the store holds the log {key.name}, not {self.origin}; check its path"
            )
        try:
            checkpoint = verify_checkpoint(note, key)
        except VerificationError as error:
            raise damaged(f"the checkpoint does not verify ({error})") from None
        if (checkpoint.size, checkpoint.root) != (head.size, head.root()):
            raise damaged("the head differs from the checkpoint")

    def _next_time(self, head: Head) -> int:
        now = self._clock()
        if now - head.time > MAX_CLOCK_STEP and not self._accept_clock:
            raise InputError(
                f"the clock says {format_time(now)}, over 90 days after the last entry "
                f"({format_time(head.time)}), and ledger time can never go back; "
                f"fix the clock, or pass {self._clock_option} if it is right"
            )
        return max(now, head.time)

    def _policy_at(self, transaction: Transaction, index: int) -> CompiledPolicy:
        known = self._compiled_policy
        if known is None or known[0] != index:
            entry = read_entry(transaction, index)
            if not isinstance(entry, PolicyEntry):
                raise damaged(f"entry {index} is not the policy that the head says it is")
            known = self._compiled_policy = index, CompiledPolicy(entry.policy)
        return known[1]
