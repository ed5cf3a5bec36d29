"""Checksummed rows of the cache, so that damage stops the ledger instead of freeing a budget."""

from typing import TypeVar
from zlib import crc32

import msgspec

from ledger.errors import DamagedLedgerError

T = TypeVar("T")

_encode = msgspec.msgpack.Encoder().encode


def damaged(what: str) -> DamagedLedgerError:
    """Return the error for a cache that contradicts itself or the log."""
    return DamagedLedgerError(
        f"the ledger's tables are damaged: {what}; run `bitmeter repair` to rebuild them from the log"
    )


def pack(value: object, place: int) -> bytes:
    """Encode a row. `place` enters the checksum, so a row copied to another place fails it."""
    body = _encode(value)
    return body + crc32(body, place & 0xFFFFFFFF).to_bytes(4)


def unpack(data: bytes, place: int, decoder: "msgspec.msgpack.Decoder[T]") -> T:
    """Decode a row that `pack` made for this place."""
    try:
        body = data[:-4]
        if crc32(body, place & 0xFFFFFFFF).to_bytes(4) == data[-4:]:
            return decoder.decode(body)
    except (TypeError, msgspec.DecodeError):
        pass
    raise damaged("a row fails its checksum")
