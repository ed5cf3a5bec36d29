"""Reads what it can of entries that may break the format, so that they still take effect."""

from contextlib import suppress
from typing import Any, get_args

import msgspec

from ledger.formats.entries import Entry, PolicyEntry
from ledger.formats.policy import Policy

_KINDS = {kind.__struct_config__.tag: kind for kind in get_args(Entry)}
_UNREADABLE = (msgspec.MsgspecError, LookupError, TypeError, ValueError, RecursionError)


class _KindOnly(msgspec.Struct, gc=False):
    kind: str


_decode_kind = msgspec.json.Decoder(_KindOnly).decode


def read_loosely(data: bytes) -> Entry | None:
    """Return what a misspelt entry says once its surplus fields are dropped, if anything."""
    with suppress(*_UNREADABLE):
        fields = msgspec.json.decode(data, type=dict[str, Any])
        kind = _KINDS[fields["kind"]]
        known = {name: fields[name] for name in kind.__struct_fields__ if name in fields}
        entry: Entry = msgspec.convert(known, kind)
        return entry
    return None


def read_policy(data: bytes) -> Policy | None:
    """Return the policy of a policy entry. Of any other entry, only the kind is decoded."""
    try:
        kind = _KINDS[_decode_kind(data).kind]
    except _UNREADABLE:
        return None
    entry = read_loosely(data) if kind is PolicyEntry else None
    return entry.policy if isinstance(entry, PolicyEntry) else None
