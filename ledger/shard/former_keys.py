"""The keys that later devices replaced, kept so that an earlier device can be told what happened."""

import msgspec

from ledger.stores.records import Records

MOST_KEPT = 4
_SPACE = "ledger/former-keys"


class FormerKey(msgspec.Struct, frozen=True, array_like=True):
    """`index` and `time` are those of the `enrol` entry that replaced it."""

    key: bytes
    index: int
    time: int


def former_keys(records: Records, pseudonym: str) -> list[FormerKey]:
    """Return a client's latest replaced keys, newest first."""
    stored = records.beside(_SPACE).get(pseudonym)
    return msgspec.msgpack.decode(stored, type=list[FormerKey]) if stored else []


def note_replaced(records: Records, pseudonym: str, former: FormerKey) -> None:
    """Remember a key, in the commit that replaces it."""
    earlier = [each for each in former_keys(records, pseudonym) if each.key != former.key]
    kept = [former, *earlier][:MOST_KEPT]
    records.beside(_SPACE).put({pseudonym: msgspec.msgpack.encode(kept)})
