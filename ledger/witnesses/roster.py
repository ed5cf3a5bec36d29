"""Who a ledger's witnesses are, and how many must cosign.

The roster is kept beside each shard's log, where every process of the ledger finds it.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from ledger.errors import InputError, StoreError
from ledger.formats.note import COSIGNATURE, VerifierKey
from ledger.shard.shard import Shard
from ledger.stores import Transaction
from ledger.stores.records import Records
from ledger.witnesses.client import submission_prefix

# With the log's two signatures at a rotation, this makes the 16 that every verifier must take.
MAX_WITNESSES = 14

T = TypeVar("T")


class WitnessAddress(msgspec.Struct, frozen=True):
    """A witness's submission prefix, and its cosignature key in vkey text."""

    url: str
    key: str

    @property
    def name(self) -> str:
        """The name in its key."""
        return self.key.partition("+")[0]


class Roster(msgspec.Struct, frozen=True, tag="roster1"):
    """A ledger's witnesses. Unless a quorum was chosen, it is a majority of them."""

    witnesses: tuple[WitnessAddress, ...] = ()
    chosen_quorum: int | None = None

    @property
    def quorum(self) -> int:
        """How many must cosign before devices are charged."""
        if self.chosen_quorum is not None:
            return self.chosen_quorum
        return len(self.witnesses) // 2 + 1 if self.witnesses else 0

    @property
    def keys(self) -> tuple[str, ...]:
        """The witnesses' keys."""
        return tuple(witness.key for witness in self.witnesses)


def roster_of(shard: Shard) -> Roster:
    """Return a ledger's witnesses, as any of its shards knows them."""
    with shard.store.snapshot() as transaction:
        return read_record(transaction, "roster", Roster)


def add_witness(shards: Sequence[Shard], url: str, key: VerifierKey) -> Roster:
    """Register a witness, or give a registered one a new URL."""
    if key.algorithm != COSIGNATURE:
        raise InputError(f"{key.name} is not a witness's key; give the witness's own witness.vkey")
    new = WitnessAddress(submission_prefix(url), str(key))

    def add(roster: Roster) -> Roster:
        others = tuple(each for each in roster.witnesses if each.key != new.key)
        for other in others:
            # A cosignature does not cover its signer's name, so one key is one witness.
            if other.name == key.name or VerifierKey.parse(other.key).public == key.public:
                raise InputError(f"the witness {other.name} has that name or key; remove it first")
        if len(others) >= MAX_WITNESSES:
            raise InputError(f"a ledger has at most {MAX_WITNESSES} witnesses; remove one first")
        return replace(roster, witnesses=(*others, new))

    return _change(shards, add)


def remove_witness(shards: Sequence[Shard], name: str) -> Roster:
    """Stop submitting to the witness of this name."""

    def remove(roster: Roster) -> Roster:
        others = tuple(each for each in roster.witnesses if each.name != name)
        if others == roster.witnesses:
            raise InputError(f"no witness is named {name[:200]!r}; see `bitmeter witness list`")
        return replace(roster, witnesses=others)

    return _change(shards, remove)


def set_quorum(shards: Sequence[Shard], quorum: int | None) -> Roster:
    """Say how many witnesses must cosign. None is a majority, and with 0 none need to."""
    return _change(shards, lambda roster: replace(roster, chosen_quorum=quorum))


def _change(shards: Sequence[Shard], change: Callable[[Roster], Roster]) -> Roster:
    """Shard 0 commits last, so that after a crash the same change can be made again."""
    with shards[0].store.transaction() as home:
        roster = change(read_record(home, "roster", Roster))
        if not 0 <= roster.quorum <= len(roster.witnesses):
            raise InputError(
                f"a quorum of {roster.quorum} cannot be met by {len(roster.witnesses)} witnesses; "
                "add witnesses first, or lower it with `bitmeter witness quorum`"
            )
        for shard in shards[1:]:
            with shard.store.transaction() as transaction:
                write_record(transaction, "roster", roster)
        write_record(home, "roster", roster)
    return roster


def read_record(transaction: Transaction, name: str, kind: type[T]) -> T:
    """Return one of a shard's records about witnesses, or an empty one if there is none."""
    data = Records(transaction, "witnesses").get(name)
    try:
        return kind() if data is None else msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, TypeError):
        raise StoreError("the list of witnesses is damaged, or is from a later version") from None


def write_record(transaction: Transaction, name: str, record: msgspec.Struct) -> None:
    """Replace one of a shard's records about witnesses."""
    Records(transaction, "witnesses").put({name: msgspec.json.encode(record)})
