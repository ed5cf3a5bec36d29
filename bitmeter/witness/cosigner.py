"""A witness's folder, and its one promise: for each log it cosigns a single, growing history.

Each log has one file. It is compared and replaced under a lock, and is on disk before any reply, so
neither a race nor a crash winds the witness back.
"""

import hashlib
import logging
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from http import HTTPStatus
from pathlib import Path
from typing import Self

import msgspec
from msgspec.structs import replace

from bitmeter.serving import Response
from ledger.errors import InputError, StoreError, VerificationError, argument
from ledger.formats import merkle
from ledger.formats import witness_protocol as wire
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import COSIGNATURE, ED25519, Note, SignerKey, VerifierKey
from ledger.keys.encryption import Passphrase
from ledger.keys.files import make_key_pair, read_signer_keys, read_verifier_keys
from ledger.util.files import locked, sync_path, write_durably

# For each log and each kind, since anyone can send a public checkpoint with a bad proof.
MAX_EVIDENCE = 100
FORK, UNPROVEN = "fork", "unproven"

_log = logging.getLogger("bitmeter.witness")


class Followed(msgspec.Struct, frozen=True, tag="followed1"):
    """A log's trusted keys, oldest first, and the last checkpoint cosigned for it."""

    origin: str
    keys: tuple[str, ...]
    retired: tuple[str, ...] = ()
    size: int = 0
    root: bytes = merkle.EMPTY_ROOT
    checkpoint: str = ""


class Evidence(msgspec.Struct, frozen=True, tag="evidence1"):
    """A signed checkpoint that was not cosigned, beside the one that the witness held.

    A "fork" is two roots for one size, which convicts the log's key. "unproven" is a larger tree
    with a proof that fails: a fork also looks so, but so does anyone's garbled request.
    """

    kind: str
    origin: str
    seconds: int
    held: str
    request: str


class Witness:
    """Any number of threads and processes may share one folder. `clock` gives Unix seconds."""

    def __init__(self, path: str | Path, clock: Callable[[], float] = time.time) -> None:
        self.path = Path(path).absolute()
        self.key_file = self.path / "witness.key"
        self.public_key_file = self.path / "witness.vkey"
        self._logs = self.path / "logs"
        self._evidence = self.path / "evidence"
        self._clock = clock
        if not self.public_key_file.is_file() or not self._logs.is_dir():
            raise InputError(
                f"{self.path} is not a witness: it lacks witness.vkey or logs/; check the path, "
                "or make one with `bitmeter witness init`"
            )

    @classmethod
    def create(cls, path: str | Path, name: str, passphrase: Passphrase | None = None) -> Self:
        """Make a witness with a new key, never over an old one."""
        folder = Path(path)
        if (folder / "ledger.json").exists():
            raise InputError(f"{folder} is a ledger; a witness is another party, in its own folder")
        (folder / "logs").mkdir(parents=True, exist_ok=True)
        with locked(folder):
            make_key_pair(folder / "witness.key", name, COSIGNATURE, passphrase)
        return cls(folder)

    @cached_property
    def key(self) -> VerifierKey:
        """The public key, which operators, auditors and devices need."""
        return read_verifier_keys(self.public_key_file)[0]

    @cached_property
    def signer(self) -> SignerKey:
        """The private key, read when first needed."""
        signer = read_signer_keys(self.key_file)[0]
        if signer.verifier != self.key or self.key.algorithm != COSIGNATURE:
            raise InputError(
                f"{self.key_file} is not the cosignature key in witness.vkey; restore it"
            )
        return signer

    def follow(self, keys: Sequence[VerifierKey], *, distrust_others: bool = False) -> None:
        """Trust each key for the log that it names. What was cosigned for that log still binds.

        A log's earlier keys are dropped once it has signed with a later one, or with
        `distrust_others` at once.
        """
        if any(key.algorithm != ED25519 for key in keys):
            raise InputError("that is a witness's key; give the ledger's log.vkey")
        with locked(self._logs):
            updated = []
            for origin in dict.fromkeys(key.name for key in keys):
                log = self._load(wire.origin_hash(origin)) or Followed(origin, ())
                given = [str(key) for key in keys if key.name == origin]
                if not distrust_others and set(given) & set(log.retired):
                    raise InputError(
                        f"{origin} has retired that key; give its present log.vkey, "
                        f"or pass {argument('distrust_others=True', '--replace')} "
                        "to trust the old key again"
                    )
                trusted = given if distrust_others else [*log.keys, *given]
                updated.append(_trusting(log, list(dict.fromkeys(trusted))))
            for log in updated:
                self._save(log)

    def logs(self) -> list[Followed]:
        """Return the logs that are followed."""
        found = filter(None, (self._load(file.stem) for file in self._logs.glob("*.json")))
        return sorted(found, key=lambda log: log.origin)

    def evidence(self, origin: str) -> list[Path]:
        """Return the files of evidence against a log. Each name starts with its kind."""
        return sorted((self._evidence / wire.origin_hash(origin)).glob("*.json"))

    def latest(self, origin_hash: str) -> bytes | None:
        """Return the last checkpoint cosigned for the log whose origin has this hash."""
        is_hash = len(origin_hash) == 64 and not origin_hash.strip("0123456789abcdef")
        log = self._load(origin_hash) if is_hash else None
        return log.checkpoint.encode() if log and log.checkpoint else None

    def add_checkpoint(self, body: bytes) -> Response:
        """Answer an `add-checkpoint` request."""
        try:
            request = wire.AddCheckpoint.parse(body)
            note = Note.parse(request.note)
            checkpoint = Checkpoint.parse(note.text)
        except VerificationError as error:
            return Response.saying(HTTPStatus.BAD_REQUEST, error)
        with locked(self._logs):
            if (log := self._load(wire.origin_hash(checkpoint.origin))) is None:
                return Response.saying(
                    HTTPStatus.NOT_FOUND, "this witness does not follow that log"
                )
            try:
                signers = list(note.verify(map(VerifierKey.parse, log.keys)))
            except VerificationError as error:
                return Response.saying(HTTPStatus.FORBIDDEN, error)
            signed = note.text + "\n" + "".join(wire.line_of(note, key) for key in signers)
            request = wire.AddCheckpoint(request.old_size, request.proof, signed.encode())
            if refusal := self._refusal(log, request, checkpoint):
                return refusal
            line = self.signer.signature_line(note.text, max(int(self._clock()), 1))
            log = _trusting(log, log.keys[log.keys.index(str(signers[-1])) :])
            self._save(
                replace(log, size=checkpoint.size, root=checkpoint.root, checkpoint=signed + line)
            )
        return Response(HTTPStatus.OK, line.encode())

    def _refusal(
        self, log: Followed, request: wire.AddCheckpoint, new: Checkpoint
    ) -> Response | None:
        if new.size == log.size > 0 and new.root != log.root:
            self._keep(FORK, log, request, new)  # Whatever `old` says.
        if request.old_size > new.size:
            return Response.saying(HTTPStatus.BAD_REQUEST, "the old size is above the new")
        if request.old_size != log.size:
            return Response(HTTPStatus.CONFLICT, f"{log.size}\n".encode(), wire.SIZE_TYPE)
        try:
            if log.size:
                merkle.check_consistency(log.size, log.root, new.size, new.root, request.proof)
            elif request.proof:
                raise VerificationError("there is no proof from the empty tree")
            elif new.size == 0 and new.root != merkle.EMPTY_ROOT:
                raise VerificationError("the empty tree has another root")
        except VerificationError as error:
            if new.size > log.size > 0:
                self._keep(UNPROVEN, log, request, new)
            return Response.saying(HTTPStatus.UNPROCESSABLE_ENTITY, error)
        return None

    def _keep(self, kind: str, log: Followed, request: wire.AddCheckpoint, new: Checkpoint) -> None:
        folder = self._evidence / wire.origin_hash(log.origin)
        name = hashlib.sha256(new.text().encode()).hexdigest()[:16]
        file = folder / f"{kind}-{new.size}-{name}.json"
        if file.exists() or len(list(folder.glob(f"{kind}-*"))) >= MAX_EVIDENCE:
            return
        folder.mkdir(parents=True, exist_ok=True)
        sync_path(self._evidence)
        sync_path(self.path)
        kept = Evidence(
            kind, log.origin, int(self._clock()), log.checkpoint, request.body().decode()
        )
        write_durably(file, msgspec.json.format(msgspec.json.encode(kept)) + b"\n")
        alarm = "FORK" if kind == FORK else "POSSIBLE FORK"
        _log.critical(
            "%s of %a: a signed checkpoint does not fit; kept in %s", alarm, log.origin, file
        )

    def _load(self, origin_hash: str) -> Followed | None:
        file = self._logs / f"{origin_hash}.json"
        try:
            return msgspec.json.decode(file.read_bytes(), type=Followed)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            # Starting again from size 0 would cosign any fork.
            raise StoreError(f"{file} is damaged or from a later version; restore it") from None

    def _save(self, log: Followed) -> None:
        file = self._logs / f"{wire.origin_hash(log.origin)}.json"
        write_durably(file, msgspec.json.format(msgspec.json.encode(log)) + b"\n")


def _trusting(log: Followed, keys: Sequence[str]) -> Followed:
    retired = tuple(key for key in (*log.retired, *log.keys) if key not in keys)
    return replace(log, keys=tuple(keys), retired=retired)
