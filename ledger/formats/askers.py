"""Who asked each query: what an operator hands to an auditor beside the log, on its own word."""

from collections import Counter
from typing import Literal

import msgspec

from ledger.errors import InputError
from ledger.formats.ids import RandomId
from ledger.formats.policy import Name

MAX_ASKERS_BYTES = 256 << 20
_FIX = "ask the operator for the file that `bitmeter askers` writes"


class Asker(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """A query's id in the log, who asked it, and what they called it. None was not recorded."""

    query: RandomId
    asked_by: Name | None
    name: Name | None


class Askers(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The whole file. `origin` is that of shard 0."""

    format: Literal["bitmeter/askers/v1"]
    origin: Name
    queries: list[Asker]


def format_askers(origin: str, queries: list[Asker]) -> bytes:
    """Return the file's content."""
    content = msgspec.json.encode(Askers("bitmeter/askers/v1", origin, queries))
    return msgspec.json.format(content, indent=1) + b"\n"


def parse_askers(text: str, place: str) -> Askers:
    """Read the file, which `place` names in errors."""
    try:
        askers = msgspec.json.decode(text, type=Askers)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{place}: not a list of who asked ({error!s:.200}); {_FIX}") from None
    for query, times in Counter(asker.query for asker in askers.queries).items():
        if times > 1:
            raise InputError(f"{place}: the query {query} is listed twice; {_FIX}")
    return askers
