"""A device's report, and the ledger's word on it."""

from enum import StrEnum

import msgspec


class Report(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """All that leaves a device: a public header, a sealed payload and a signature."""

    round: str
    client: str
    sealed: bytes
    signature: bytes

    def __repr__(self) -> str:
        return f"Report(round={self.round!r}, client={self.client!r})"


class Receipt(StrEnum):
    """What became of a report."""

    ACCEPTED = "accepted"
    REPEATED = "repeated"
    CONFLICTING = "conflicting"
    NO_GRANT = "no_grant"
    LATE = "late"
    BAD_SIGNATURE = "bad_signature"
    MALFORMED = "malformed"
