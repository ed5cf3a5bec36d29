"""A helper's folder: its keys, the log that it answers to, and what it must never forget."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Self

import msgspec

from ledger.errors import InputError, StoreError
from ledger.formats.helper import HelperOffer
from ledger.formats.note import ED25519, SignerKey, VerifierKey
from ledger.keys.encryption import Passphrase
from ledger.keys.files import (
    make_key_pair,
    read_signer_keys,
    read_verifier_keys,
    write_verifier_keys,
)
from ledger.stores.records import Records, RecordStore
from ledger.stores.schema import LEDGER, Schema
from ledger.stores.sqlite import SqliteStore
from protocol.aggregation.helper_calls import Collected
from protocol.aggregation.round_keys import RoundKeys

_SCHEMA = Schema(
    name="helper",
    application_id=int.from_bytes(b"bitH"),
    version=1,
    tables={"records": LEDGER.tables["records"]},
    remedy="make a new helper, since an old copy could release a round twice",
)
_ROUNDS, _FOLLOWING = "rounds", "following"


class Round(msgspec.Struct):
    """A round that the helper made an offer for, until the log has settled it."""

    offer: HelperOffer
    asked: bytes  # The hash of the request.
    verify_key: bytes
    policy_serial: int
    has_ended: bool = False
    collected: Collected | None = None
    forgotten: tuple[str, ...] = ()
    collected_at: int = 0

    @property
    def is_released(self) -> bool:
        """Whether any sum of it has left the helper."""
        return bool(self.collected and self.collected.close.smallest_cell)

    def __repr__(self) -> str:
        return f"Round({self.offer.terms.round!r})"


class Verdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The one verdict on a report, and the hash of what was submitted for it."""

    submitted: bytes
    is_valid: bool


class Half(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The helper's share of each bit of a valid report."""

    labels: bytes
    outputs: tuple[int, ...]

    def __repr__(self) -> str:
        return "<Half>"


_encode = msgspec.msgpack.Encoder().encode
_ROUND, _VERDICT, _HALF = map(msgspec.msgpack.Decoder, (Round, Verdict, Half))


class Memory:
    """The helper's records, inside one transaction."""

    def __init__(self, records: Records) -> None:
        self._rounds = records.beside(_ROUNDS)
        self.following = records.beside(_FOLLOWING)

    def round(self, round_id: str) -> Round | None:
        """Return one round, if it is remembered."""
        data = self._rounds.get(round_id)
        return None if data is None else _ROUND.decode(data)

    def rounds(self) -> dict[str, Round]:
        """Return every remembered round, by id."""
        return {name: _ROUND.decode(data) for name, data in self._rounds.all().items()}

    def save(self, round_: Round) -> None:
        """Store a round. One that has ended loses its shares."""
        round_id = round_.offer.terms.round
        self._rounds.put({round_id: _encode(round_)})
        if round_.has_ended:
            self._halves(round_id).clear()

    def drop(self, round_id: str) -> None:
        """Forget a round altogether."""
        self._rounds.delete(round_id)
        self._verdicts(round_id).clear()
        self._halves(round_id).clear()

    def verdicts(self, round_id: str, clients: list[str]) -> dict[str, Verdict]:
        """Return the verdicts on those of these clients that have one."""
        found = self._verdicts(round_id).get_many(clients)
        return {client: _VERDICT.decode(data) for client, data in found.items()}

    def judged(self, round_id: str) -> list[str]:
        """Return every client that has a verdict."""
        return self._verdicts(round_id).names()

    def halves(self, round_id: str) -> dict[str, Half]:
        """Return the shares of a round's valid reports, by client."""
        found = self._halves(round_id).all()
        return {client: _HALF.decode(data) for client, data in found.items()}

    def add(self, round_id: str, verdicts: dict[str, Verdict], halves: dict[str, Half]) -> None:
        """Store new verdicts, and the shares of the reports that were valid."""
        self._verdicts(round_id).put({name: _encode(each) for name, each in verdicts.items()})
        self._halves(round_id).put({name: _encode(each) for name, each in halves.items()})

    def _verdicts(self, round_id: str) -> Records:
        return self._rounds.beside(f"verdicts/{round_id}")

    def _halves(self, round_id: str) -> Records:
        return self._rounds.beside(f"halves/{round_id}")


class HelperFolder:
    """Where everything is. It serves one ledger, whose keys it was given when it was made."""

    def __init__(self, path: str | Path, passphrase: str | None = None) -> None:
        self.path = Path(path).absolute()
        self.key_file = self.path / "helper.key"
        self.public_key_file = self.path / "helper.vkey"
        self.log_key_file = self.path / "log.vkey"
        self.audit_file = self.path / "audit.state"
        self.round_keys = RoundKeys(self.path / "rounds")
        self._passphrase = Passphrase(passphrase)
        self._store_file = self.path / "helper.db"

    @classmethod
    def create(
        cls,
        path: str | Path,
        log_keys: Sequence[VerifierKey],
        name: str = "helper",
        passphrase: Passphrase | None = None,
    ) -> Self:
        """Make a helper with a new key, never over an old one."""
        folder = cls(path)
        if any(key.algorithm != ED25519 for key in log_keys):
            raise InputError("expected the ledger's own key (its log.vkey), not a witness's")
        if folder.path.is_dir() and any(folder.path.iterdir()):
            raise InputError(
                f"{path} is not empty, and a helper replaces nothing; name a new folder"
            )
        folder.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        make_key_pair(folder.key_file, name, passphrase=passphrase)
        SqliteStore(folder._store_file, _SCHEMA, create=True).close()
        write_verifier_keys(folder.log_key_file, log_keys)
        return folder

    @cached_property
    def log_keys(self) -> list[VerifierKey]:
        """The keys from which the helper follows the log."""
        if not (self.log_key_file.is_file() and self.key_file.is_file()):
            raise InputError(
                f"{self.path} is not a helper; check the path, or make one with `bitmeter helper init`"
            )
        return read_verifier_keys(self.log_key_file)

    @cached_property
    def signer(self) -> SignerKey:
        """The helper's own key."""
        return read_signer_keys(self.key_file, self._passphrase)[0]

    @contextmanager
    def read(self) -> Iterator[Memory]:
        """Read one committed state, blocking nobody."""
        with self._guarded(), RecordStore(self._store).read("") as records:
            yield Memory(records)

    @contextmanager
    def write(self) -> Iterator[Memory]:
        """Leaving normally means that the writes are durable."""
        with self._guarded(), RecordStore(self._store).write("") as records:
            yield Memory(records)

    def scrub(self) -> None:
        """Wipe deleted shares from the disk."""
        self._store.scrub()

    @cached_property
    def _store(self) -> SqliteStore:
        store = SqliteStore(self._store_file, _SCHEMA)
        weakref.finalize(self, store.close)
        return store

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except msgspec.DecodeError:
            raise StoreError(f"{self._store_file} is damaged; {_SCHEMA.remedy}") from None
