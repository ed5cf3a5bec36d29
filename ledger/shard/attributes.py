"""What the platform already knows of a client, such as its country. It never comes from a device.

Attributes are kept beside the log under the client's pseudonym, and `forget` erases them.
"""

from collections.abc import Mapping, Sequence

import msgspec

from ledger.errors import InputError, StoreError
from ledger.formats.policy import Policy
from ledger.stores.records import Records

ATTRIBUTES = "attributes"
MAX_ATTRIBUTES = 16  # Of one client.
MAX_TEXT_LENGTH = 100  # Of a name or a value.

Attributes = Mapping[str, str]

_DECODER = msgspec.json.Decoder(dict[str, str])


def read_attributes(records: Records, pseudonyms: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the attributes of those clients that have any."""
    try:
        return {name: _DECODER.decode(row) for name, row in records.get_many([*pseudonyms]).items()}
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a client's attributes are damaged; set them again") from None


def check_name(name: str, policy: Policy) -> None:
    """Refuse a name that no attribute may have."""
    if not _is_plain(name) or "=" in name:
        raise InputError(
            f"an attribute's name has 1 to {MAX_TEXT_LENGTH} printable characters, "
            "without = and without a space at either end"
        )
    if _letters(name) in {_letters(metric.name) for metric in policy.metrics}:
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
