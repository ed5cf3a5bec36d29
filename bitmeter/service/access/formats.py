"""Devices that are too old for the policy in force: told to upgrade, and expected by no query."""

from collections.abc import Mapping

from starlette.datastructures import Headers

from bitmeter.service.problems import ProblemError
from ledger.admin.erasure import writing_about
from ledger.shard.shard import Shard, Snapshot
from protocol.coordinator.collecting.census import OUTDATED
from protocol.wire.messages import FORMAT_HEADER

_MAX_DIGITS = 4


def stated_format(headers: Headers) -> int:
    """Return the latest format that a device says it follows."""
    text = headers.get(FORMAT_HEADER, "").strip()
    is_number = text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS
    return max(int(text), 1) if is_number else 1


def upgrade_required() -> ProblemError:
    """Return the refusal for an outdated device. Released ones show its text, and raise no alarm."""
    return ProblemError(
        426,
        "the ledger's policy is in a later format than this device can follow, so it is asked "
        "nothing; upgrade bitmeter on the device, which keeps its key and meter",
        {"Upgrade": "bitmeter/2"},
    )


def changed_standings(now: Snapshot, is_outdated: Mapping[str, bool]) -> dict[str, bool]:
    """Return those of these clients that are newly found outdated, or newly upgraded."""
    if now.head.format == 1:
        return {}
    known = now.records(OUTDATED).get_many(list(is_outdated))
    return {client: old for client, old in is_outdated.items() if old != (client in known)}


def record_standings(shard: Shard, changed: Mapping[str, bool]) -> None:
    """Store what `changed_standings` found."""
    if not changed:
        return
    with writing_about(shard, OUTDATED, changed) as (records, live):
        for client in live:
            if changed[client]:
                records.put({client: b""})
            else:
                records.delete(client)
