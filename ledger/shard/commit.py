"""One commit in the making: the entries, charges and time that one signature will cover."""

from collections.abc import Callable

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost
from ledger.budget.decisions import Decision, Grant, Refusal
from ledger.budget.meter import Breach, Meter
from ledger.errors import InputError
from ledger.formats import canonical
from ledger.formats.entries import Entry, GrantEntry, RefusalEntry, RoundEntry, format_entry
from ledger.formats.helper import HelperOffer
from ledger.formats.ids import random_id
from ledger.shard.accounts import Accounts, ClientRow
from ledger.shard.head import Head
from ledger.stores import Transaction
from ledger.stores.records import Records


class Commit:
    """Nothing made here may be shown to anyone until `Shard.commit` has returned."""

    def __init__(
        self,
        transaction: Transaction,
        head: Head,
        time: int,
        compiled_policy: Callable[[], CompiledPolicy],
        accounts: Accounts,
    ) -> None:
        self.transaction = transaction
        self.head = head
        self.time = time
        self.compiled_policy = compiled_policy
        self.accounts = accounts
        self.entries: list[bytes] = []

    def records(self, space: str) -> Records:
        """Return a space of records, whose changes land with this commit."""
        return Records(self.transaction, space)

    def append(self, entry: Entry) -> int:
        """Add an entry and return its index."""
        index = self.head.size + len(self.entries)
        self.entries.append(format_entry(entry))
        self.head.govern(self.transaction, index, entry)
        return index

    def open_round(
        self,
        cost: Cost,
        *,
        query: str | None = None,
        id_: str | None = None,
        key: bytes | None = None,
        deadline: int | None = None,
        offer: HelperOffer | None = None,
    ) -> int:
        """Log the cost of the decisions that follow, and return the round's index."""
        if cost.mechanism is not None and (query or key):
            raise InputError("devices do not answer for a declared mechanism; meter it by itself")
        index = self.append(
            RoundEntry(
                time=self.time,
                id=id_ or random_id(),
                query=query,
                policy=self.compiled_policy().digest,
                metrics=cost.metrics,
                purpose=cost.purpose,
                bits=cost.bits,
                keep=cost.noise.keep,
                epsilon=cost.noise.epsilon,
                public_bits=cost.public_bits,
                key=key,
                deadline=self.time if deadline is None else deadline,
                offer=offer,
                mechanism=cost.mechanism,
            )
        )
        self.accounts.note_round(index, cost)
        return index

    def decide(
        self, client: ClientRow, meter: Meter, round_: int, commitment: bytes | None = None
    ) -> Decision:
        """Check every budget, then charge them all or none. P2 rests on this method."""
        time = self.time
        if breach := self.accounts.check(client, meter, time):
            return self.refuse(client, meter.cost, round_, breach)
        index = self.head.size + len(self.entries)
        self.entries.append(
            canonical.encode(GrantEntry(time, client.pseudonym, round_, commitment))
        )
        self.accounts.charge(client, meter.charge, time, round_, index)
        return Grant(client.pseudonym, index, time, meter.cost)

    def refuse(self, client: ClientRow, cost: Cost, round_: int, breach: Breach) -> Refusal:
        """Log a refusal."""
        entry = RefusalEntry(self.time, client.pseudonym, round_, breach.rule, breach.frees)
        return Refusal.of(client.pseudonym, self.append(entry), self.time, cost, breach)
