"""What a device that is shut out asks of the service, and the proof that it wants of the answer."""

from ledger.errors import VerificationError
from ledger.formats.canonical import Bytes32, Count
from ledger.formats.entries import EnrolEntry, RevokeEntry
from ledger.formats.units import format_time
from protocol.wire.messages import ReplyBody, RequestBody, Update
from protocol.wire.ticket import Included, LogTrust, follow_log, proven_entry


class StandingWanted(RequestBody, frozen=True):
    """The device's key, which signs this request. `size` is as in a poll."""

    key: Bytes32
    size: Count


class Standing(ReplyBody, frozen=True):
    """The entry that shut a device out, if one did, under the update's checkpoint.

    It is the client's `revoke` entry, or the `enrol` entry that replaced the device's key.
    """

    update: Update
    entry: Included | None = None


class Enrolled(Update, frozen=True):
    """An update for a device that has enrolled. `took_over` is when it replaced another's key."""

    took_over: int | None = None


def proven_end(
    standing: Standing, trust: LogTrust, client: str, key: bytes
) -> RevokeEntry | EnrolEntry | None:
    """Return the entry that shut a device out, if any. Raise unless it is in the device's log."""
    if standing.entry is None:
        return None
    entry = proven_entry(standing.entry, follow_log(trust, standing.update.whole_news()))
    if isinstance(entry, RevokeEntry) and entry.client == client:
        return entry
    if isinstance(entry, EnrolEntry) and entry.client == client and entry.key not in (None, key):
        return entry
    raise VerificationError("the entry shown neither revokes this client nor replaces its key")


def replaced_in_words(time: int) -> str:
    """Tell a device's owner that it was replaced, without advising them to do the same back."""
    return (
        f"another device was enrolled for this client at {format_time(time)}, and has taken this "
        "one's place. Nothing needs mending: a client has one device at a time. To use both, ask "
        "the platform for a separate client for each; if you know of no other device, tell the "
        "platform"
    )


def took_over_in_words(time: int) -> str:
    """Tell a device's owner that enrolling it shut another out."""
    return (
        f"this device took another's place at {format_time(time)}, and that one can no longer "
        "answer. A client has one device at a time; to use both, ask the platform for a separate "
        "client for each"
    )
