"""C2SP proof files (c2sp.org/tlog-proof): where an entry is, its proof, and the checkpoint."""

from dataclasses import dataclass

from ledger.errors import VerificationError
from ledger.formats.checkpoint import parse_decimal, parse_hash
from ledger.formats.signing import format_base64, parse_base64

SUFFIX = ".tlog-proof"
_HEADER = "c2sp.org/tlog-proof@v1"
_MAX_HASHES = 63


@dataclass(frozen=True)
class ProofFile:
    """A `.tlog-proof`. It does not hold the entry, and nothing vouches for `extra`."""

    index: int
    proof: tuple[bytes, ...]
    note: bytes
    extra: bytes | None = None

    @classmethod
    def parse(cls, data: bytes) -> "ProofFile":
        """Take a proof file apart, verifying nothing."""
        head, separator, note = data.partition(b"\n\n")
        header, *lines = head.decode("ascii", "replace").split("\n")
        if header != _HEADER or not separator:
            raise VerificationError(f"not a proof file: expected {_HEADER} and later a blank line")
        extra = None
        if lines and lines[0].startswith("extra "):
            extra = parse_base64(lines.pop(0).removeprefix("extra "))
        if not lines or not lines[0].startswith("index "):
            raise VerificationError("the proof file has no index line")
        if len(lines) > 1 + _MAX_HASHES:
            raise VerificationError(f"the proof has over {_MAX_HASHES} hashes")
        index = parse_decimal(lines[0].removeprefix("index "))
        return cls(index, tuple(map(parse_hash, lines[1:])), note, extra)

    def to_bytes(self) -> bytes:
        """Write the file."""
        extra = [] if self.extra is None else [f"extra {format_base64(self.extra)}"]
        lines = [_HEADER, *extra, f"index {self.index}", *map(format_base64, self.proof), ""]
        return "".join(f"{line}\n" for line in lines).encode() + self.note
