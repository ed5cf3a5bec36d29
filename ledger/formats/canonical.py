"""RFC 8785 JSON for the subset bitmeter uses: ASCII keys, safe integers, no floats."""

from typing import Annotated, TypeVar

import msgspec

from ledger.errors import VerificationError

MAX_INTEGER = 2**53 - 1

Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_INTEGER)]
Positive = Annotated[int, msgspec.Meta(ge=1, le=MAX_INTEGER)]
Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Bytes64 = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]

T = TypeVar("T")

encode = msgspec.json.Encoder(order="sorted").encode


def decode(data: bytes, decoder: "msgspec.json.Decoder[T]") -> T:
    """Parse `data`, insisting that it is the one spelling `encode` would give."""
    try:
        value = decoder.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise VerificationError(f"outside the schema: {str(error)[:200]}") from None
    if encode(value) != data:
        raise VerificationError("not in canonical form (RFC 8785, each field spelt one way)")
    return value
