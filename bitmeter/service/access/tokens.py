"""Bearer tokens, stored only as hashes. Every shard has a copy, so any one can vouch for a caller."""

import hashlib
import secrets
from collections.abc import Sequence
from enum import StrEnum

import msgspec
from msgspec.structs import replace

from ledger.errors import InputError, StoreError, argument
from ledger.formats.policy import MAX_NAME_LENGTH
from ledger.ledger import Ledger
from ledger.stores.records import Records

TOKENS = "service/tokens"
# 0.1.0 reads no token at all if one has a role that it does not know, so later roles are kept apart.
_LATER_TOKENS = "service/later-tokens"


class Role(StrEnum):
    """What a token is for. No role includes another."""

    ANALYST = "analyst"
    METER = "meter"
    AUDITOR = "auditor"
    VIEWER = "viewer"
    ENROLLER = "enroller"
    PRIVACY = "privacy"


_FIRST_ROLES = (Role.ANALYST, Role.METER, Role.AUDITOR, Role.VIEWER, Role.ENROLLER)


class _OfAnyRole(msgspec.Struct):
    role: str


class Token(msgspec.Struct, frozen=True, tag="token1", tag_field="format"):
    """All that is known of a token. `id` is the start of its hash, and no secret."""

    id: str
    name: str
    role: Role
    purposes: tuple[str, ...]
    created: int
    expires: int | None
    revoked: bool = False

    def allows(self, purpose: str | None) -> bool:
        """Say whether this token may ask for a purpose. With none listed it may name none."""
        return purpose in self.purposes if self.purposes else purpose is None


def hash_of(secret: str) -> str:
    """Return the name under which a token is stored. Tokens are random, so a fast hash will do."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(records: Records) -> dict[str, Token]:
    """Return one shard's tokens by hash. One of a role from a later version opens nothing."""
    stored = records.all() | records.beside(_LATER_TOKENS).all()
    try:
        return {
            name: msgspec.json.decode(data, type=Token)
            for name, data in stored.items()
            if msgspec.json.decode(data, type=_OfAnyRole).role in list(Role)
        }
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a stored token is damaged, or is from a later version") from None


class Tokens:
    """A ledger's tokens. A running service follows each change within a second."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def create(
        self, role: str, name: str, *, purposes: Sequence[str] = (), lifetime: int | None = None
    ) -> tuple[str, Token]:
        """Return a new secret, which cannot be shown again. `lifetime` is in milliseconds.

        Tokens of one name share their idempotency keys, so give a successor the same name.
        """
        if role not in list(Role):
            raise InputError(f"a token's role is one of {', '.join(Role)}")
        if not 0 < len(name.strip()) <= MAX_NAME_LENGTH or not name.isprintable():
            raise InputError(f"a token's name has 1 to {MAX_NAME_LENGTH} printable characters")
        named = tuple(sorted({purposes} if isinstance(purposes, str) else set(purposes)))
        self._check_purposes(Role(role), named)
        secret, now = f"bmt1_{secrets.token_hex(32)}", self._ledger.now()
        digest, expires = hash_of(secret), None if lifetime is None else now + lifetime
        token = Token(digest[:12], name.strip(), Role(role), named, now, expires)
        self._put({digest: token})
        return secret, token

    def all(self) -> list[Token]:
        """Return every token, revoked or not, oldest first."""
        return sorted(self._read().values(), key=lambda token: token.created)

    def revoke(self, id_or_name: str) -> list[Token]:
        """Revoke the token with this id, or all that have this name."""
        chosen = {
            digest: replace(token, revoked=True)
            for digest, token in self._read().items()
            if id_or_name in (token.id, token.name)
        }
        if not chosen:
            raise InputError("no token has that id or name; `bitmeter token list` shows them")
        self._put(chosen)
        return list(chosen.values())

    def _check_purposes(self, role: Role, purposes: tuple[str, ...]) -> None:
        listed = [purpose.name for purpose in self._ledger.policy.purposes or ()]
        option = argument("purposes", "--purpose")
        if role not in (Role.ANALYST, Role.METER):
            if purposes:
                raise InputError(f"only analyst and meter tokens have purposes; drop {option}")
        elif purposes and not listed:
            raise InputError(f"the policy has no purposes; drop {option}")
        elif listed and not (purposes and set(purposes) <= set(listed)):
            raise InputError(f"give {option} for each one allowed, among {', '.join(listed)}")

    def _read(self) -> dict[str, Token]:
        faults = []
        for shard in self._ledger.shards:
            try:
                with shard.records.read(TOKENS) as records:
                    return read_tokens(records)
            except StoreError as error:
                faults.append(error)
        raise faults[0]

    def _put(self, tokens: dict[str, Token]) -> None:
        """Write to every shard that answers, so that one that is down holds up no revocation."""
        faults = []
        for shard in self._ledger.shards:
            try:
                with shard.records.write(TOKENS) as records:
                    for digest, token in tokens.items():
                        space = TOKENS if token.role in _FIRST_ROLES else _LATER_TOKENS
                        records.beside(space).put({digest: msgspec.json.encode(token)})
            except StoreError as error:
                faults.append(error)
        if faults:
            raise StoreError(f"not every shard has this change, so make it again: {faults[0]}")
