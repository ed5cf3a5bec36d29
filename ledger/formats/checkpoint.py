"""C2SP checkpoints (c2sp.org/tlog-checkpoint): a signed origin, tree size and root."""

import re
from dataclasses import dataclass

from ledger.errors import VerificationError
from ledger.formats.note import Note, VerifierKey
from ledger.formats.signing import format_base64, parse_base64

_DECIMAL = re.compile(r"0|[1-9][0-9]{0,18}")


def parse_decimal(text: str) -> int:
    """Read a size or index: ASCII digits with no sign and no leading zero, below 2^63."""
    if not _DECIMAL.fullmatch(text) or int(text) >= 2**63:
        raise VerificationError(f"{text[:30]!r} is not a plain decimal number below 2^63")
    return int(text)


def parse_hash(text: str) -> bytes:
    """Read a base64 SHA-256 hash."""
    if len(data := parse_base64(text)) != 32:
        raise VerificationError(f"expected a hash of 32 bytes, found {len(data)}")
    return data


@dataclass(frozen=True)
class Checkpoint:
    """What a log says of itself at one moment."""

    origin: str
    size: int
    root: bytes

    @classmethod
    def parse(cls, text: str) -> "Checkpoint":
        """Read the text of a checkpoint note. Extension lines are allowed and ignored."""
        lines = text.split("\n")
        if len(lines) < 4 or lines.pop() or not all(lines):
            raise VerificationError("not a checkpoint: expected lines of origin, size and root")
        return cls(lines[0], parse_decimal(lines[1]), parse_hash(lines[2]))

    def text(self) -> str:
        """Write the text that the log signs."""
        return f"{self.origin}\n{self.size}\n{format_base64(self.root)}\n"


def verify_checkpoint(data: bytes, key: VerifierKey) -> Checkpoint:
    """Return the checkpoint in `data` if `key` signed it for its own origin."""
    note = Note.parse(data)
    note.verify([key])
    checkpoint = Checkpoint.parse(note.text)
    if checkpoint.origin != key.name:
        raise VerificationError(f"the checkpoint is for {checkpoint.origin!r}, not {key.name!r}")
    return checkpoint
