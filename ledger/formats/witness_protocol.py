"""The messages of the C2SP witness protocol (c2sp.org/tlog-witness)."""

import hashlib
from dataclasses import dataclass

from ledger.errors import VerificationError
from ledger.formats.checkpoint import parse_decimal, parse_hash
from ledger.formats.note import Note, VerifierKey
from ledger.formats.signing import format_base64

ADD_CHECKPOINT = "/add-checkpoint"
SIZE_TYPE = "text/x.tlog.size"
MAX_PROOF_HASHES = 63
# Room for the 16 signatures that a verifier must cope with, even post-quantum ones.
MAX_MESSAGE_BYTES = 128 << 10


@dataclass(frozen=True)
class AddCheckpoint:
    """A signed checkpoint, with the proof that it extends the tree of `old_size`."""

    old_size: int
    proof: tuple[bytes, ...]
    note: bytes

    @classmethod
    def parse(cls, body: bytes) -> "AddCheckpoint":
        """Read a request's body. The note is not looked into."""
        head, separator, note = body.partition(b"\n\n")
        first, *hashes = head.decode("ascii", "replace").split("\n")
        if not separator or not first.startswith("old "):
            raise VerificationError(
                "expected `old SIZE`, proof lines, a blank line and a checkpoint"
            )
        if len(hashes) > MAX_PROOF_HASHES:
            raise VerificationError(f"the proof has over {MAX_PROOF_HASHES} hashes")
        return cls(parse_decimal(first.removeprefix("old ")), tuple(map(parse_hash, hashes)), note)

    def body(self) -> bytes:
        """Write the request's body."""
        lines = [f"old {self.old_size}", *map(format_base64, self.proof), ""]
        return "".join(f"{line}\n" for line in lines).encode() + self.note


def parse_size(body: bytes) -> int | None:
    """Read the body of a 409: the size that the witness last cosigned, or None if it is not one."""
    try:
        return parse_decimal(body.decode("ascii", "replace").strip())
    except VerificationError:
        return None


def origin_hash(origin: str) -> str:
    """Return the name of a log under a witness's monitoring prefix."""
    return hashlib.sha256(origin.encode()).hexdigest()


def line_of(note: Note, key: VerifierKey) -> str:
    """Return `key`'s signature line in a note, verified."""
    note.verify([key])
    field = next(data for name, data in note.signatures if (name, data[:4]) == (key.name, key.id))
    return f"\u2014 {key.name} {format_base64(field)}\n"
