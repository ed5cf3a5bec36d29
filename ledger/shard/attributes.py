"""What the platform already knows of a client, such as its country. It never comes from a device.

Attributes are kept beside the log under the client's pseudonym, and `forget` erases them.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from numbers import Integral

import msgspec

from ledger.errors import InputError, StoreError
from ledger.formats.policy import Policy
from ledger.stores.records import Records

ATTRIBUTES = "attributes"
MAX_ATTRIBUTES = 16  # Of one client.
MAX_TEXT_LENGTH = 100  # Of a name or a value.

Attributes = Mapping[str, str]
PrivateNames = Policy | Sequence[str]  # A policy's metrics, or just their names.
# From an attribute's name to its new value. None or a blank removes it.
Changes = Mapping[str, str | int | None]

_DECODER = msgspec.json.Decoder(dict[str, str])


def read_attributes(records: Records, pseudonyms: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the attributes of those clients that have any."""
    try:
        return {name: _DECODER.decode(row) for name, row in records.get_many([*pseudonyms]).items()}
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a client's attributes are damaged; set them again") from None


def write_attributes(records: Records, changes: Mapping[str, Mapping[str, str | None]]) -> None:
    """Change some attributes of each client. None removes one."""
    known, rows = read_attributes(records, list(changes)), {}
    for client, own in changes.items():
        merged = {**known.get(client, {}), **own}
        attributes = {name: value for name, value in merged.items() if value is not None}
        if len(attributes) > MAX_ATTRIBUTES:
            raise InputError(
                f"a client has at most {MAX_ATTRIBUTES} attributes; remove some by setting them blank"
            )
        if attributes != known.get(client, {}):
            rows[client] = msgspec.json.encode(attributes)
    records.put(rows)


def one_for_each(changes: Changes | Sequence[Changes], count: int) -> list[Changes]:
    """Take the changes for `count` clients: one mapping for them all, or a list of mappings."""
    each = [changes] * count if isinstance(changes, Mapping) else list(changes)
    if len(each) != count:
        raise InputError("give one mapping of attributes for all the ids, or one for each")
    return each


def plain_changes(changes: Changes) -> dict[str, str | None]:
    """Return one client's changes as text."""
    if not isinstance(changes, Mapping) or not all(isinstance(name, str) for name in changes):
        raise InputError('attributes are a mapping of names to values, like {"country": "DE"}')
    plain = {}
    for name, value in changes.items():
        # A float could not tell version 3.1 from 3.10.
        if isinstance(value, bool) or not isinstance(value, str | Integral | None):
            raise InputError(
                f"a value of {name[:100]!r} is text or a whole number; give it as text"
            )
        plain[plain_text(name)] = plain_text("" if value is None else str(value)) or None
    return plain


def plain_text(text: str) -> str:
    """Return a name or a value in the one spelling under which it is stored and compared."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def check_name(name: str, policy: PrivateNames) -> None:
    """Refuse a name that no attribute may have."""
    if not _is_plain(name) or "=" in name:
        raise InputError(
            f"an attribute's name has 1 to {MAX_TEXT_LENGTH} printable characters, "
            "without = and without a space at either end"
        )
    private = [each.name for each in policy.metrics] if isinstance(policy, Policy) else policy
    if _letters(name) in set(map(_letters, private)):
        raise InputError(
            f"{name} is one of the policy's metrics, so it is private and cannot choose or divide "
            "clients; use something that the platform already knows, such as a country"
        )


def check_value(name: str, value: str) -> None:
    """Refuse a value that no attribute may have."""
    if not _is_plain(value):
        raise InputError(
            f"a value of {name} has 1 to {MAX_TEXT_LENGTH} printable characters, "
            "without a space at either end"
        )


def _is_plain(text: str) -> bool:
    return 0 < len(text) <= MAX_TEXT_LENGTH and text.isprintable() and text == text.strip()


def _letters(name: str) -> str:
    """Tables match `Cold Start MS` to the metric cold_start_ms, so this must too."""
    return "".join(filter(str.isalnum, name.casefold())) or name
