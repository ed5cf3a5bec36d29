"""Enrolment tokens. They are kept by pseudonym, so `forget` leaves nothing of an outside id."""

import hashlib
import hmac
from collections.abc import Iterable, Sequence

from bitmeter.remote.credentials import client_of_token, new_enrolment_token
from bitmeter.remote.invitations import EnrolmentTokens
from bitmeter.remote.messages import ENROLMENT_LIFETIME
from ledger.admin.attributes import check_changes, store_changes
from ledger.admin.erasure import writing_about
from ledger.errors import InputError
from ledger.formats.units import DAY, SECOND
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId, id_texts
from ledger.shard import links
from ledger.shard.attributes import Changes, one_for_each
from ledger.shard.shard import Shard, Snapshot
from ledger.util.shuffling import random_order_by_owner
from protocol.wire.messages import Enrolment

# A value is the expiry (8 bytes, so that values sort by it), the token's SHA-256, and, once the
# token is used, the key that it enrolled.
_SPACE = "service/enrolments/1"
_UNUSED_BYTES = 40


def enrolment_tokens(
    ledger: Ledger,
    ids: Iterable[OutsideId],
    lifetime: int = ENROLMENT_LIFETIME,
    *,
    attributes: Changes | Sequence[Changes] | None = None,
    tiers: str | Iterable[str] = (),
) -> EnrolmentTokens:
    """Issue each id a token that enrols one device within `lifetime` milliseconds.

    It voids the id's earlier tokens, and a known id keeps its budget. None is a revoked id.
    `attributes` are set for every id or, if they are a list, for each in turn. Every id joins `tiers`.
    The list's `has_device` says whose token would lock an earlier device out.
    """
    tokens = issue_tokens(ledger, ids, lifetime, attributes, tiers)
    tokens.warn_of_replacements()
    return tokens


def issue_tokens(
    ledger: Ledger,
    ids: Iterable[OutsideId],
    lifetime: int,
    attributes: Changes | Sequence[Changes] | None,
    tiers: str | Iterable[str],
) -> EnrolmentTokens:
    """Do the work of `enrolment_tokens`, for a caller that gives the warning itself."""
    if not SECOND <= lifetime <= 365 * DAY:
        raise InputError("an enrolment token lasts from one second to 365 days")
    texts = id_texts(ids)
    changes = check_changes(one_for_each(attributes or {}, len(texts)), ledger.policy)
    distinct = dict.fromkeys(texts)
    clients = dict(zip(distinct, ledger.enrol(distinct, tiers=tiers), strict=True))
    if any(changes):
        store_changes(ledger, [clients[text] for text in texts], changes)
    by_shard: dict[Shard, list[str]] = {}
    for client in filter(None, clients.values()):
        by_shard.setdefault(ledger.shard_of_client(client), []).append(client)
    tokens: dict[str | None, str] = {}
    with_device: set[str] = set()
    for shard, own in by_shard.items():
        with shard.snapshot() as now:
            expiry = (now.time + lifetime).to_bytes(8)
            rows = now.accounts.by_pseudonym(own)
        # `live` is sorted, so the store's rows do not keep the input's order either.
        with writing_about(shard, _SPACE, own) as (records, live):
            tokens.update((client, new_enrolment_token(client)) for client in live)
            records.put({client: expiry + _hash(tokens[client]) for client in live})
        with_device.update(client for client in live if rows[client].state.key)
    return EnrolmentTokens(
        (tokens.get(clients[text]) for text in texts),
        (clients[text] in with_device for text in texts),
    )


def redeem(shard: Shard, enrolments: Sequence[Enrolment]) -> list[bool]:
    """Give each token's client its device's key, in one commit. Say which tokens were good."""
    names = [client_of_token(enrolment.token) or "" for enrolment in enrolments]
    verdicts, used = [False] * len(names), {}
    with shard.commit() as commit:
        records = commit.records(_SPACE)
        stored, clients = records.get_many(names), commit.accounts.by_pseudonym(names)
        for place in random_order_by_owner(names):
            name, enrolment = names[place], enrolments[place]
            value, client, key = stored.get(name, b""), clients.get(name), enrolment.key
            if (
                client is None
                or client.state.revoked
                or not hmac.compare_digest(value[8:_UNUSED_BYTES], _hash(enrolment.token))
            ):
                continue
            if len(value) > _UNUSED_BYTES:  # A retry, which changes nothing.
                verdicts[place] = value[_UNUSED_BYTES:] == key == client.state.key
            elif commit.time < int.from_bytes(value[:8]):
                verdicts[place] = True
                links.replace_key(commit, client, key)
                stored[name] = used[name] = value + key
        records.put(used)
    return verdicts


def invited(now: Snapshot, clients: Sequence[str]) -> list[str]:
    """Return those of these clients whose token can still enrol a device."""
    tokens = now.records(_SPACE).get_many(list(clients))
    return [client for client, value in tokens.items() if now.time < int.from_bytes(value[:8])]


def drop_expired(shard: Shard) -> None:
    """Forget tokens that expired over a day ago."""
    before = (shard.now() - DAY).to_bytes(8)
    with shard.records.write(_SPACE) as records:
        records.delete_below(before)


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
