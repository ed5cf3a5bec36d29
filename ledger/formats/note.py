"""C2SP signed notes and their keys (c2sp.org/signed-note, c2sp.org/tlog-cosignature)."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from ledger.errors import VerificationError
from ledger.formats import signing
from ledger.formats.signing import format_base64, parse_base64

ED25519 = 0x01
COSIGNATURE = 0x04
MAX_SIGNATURES = 100
MAX_NOTE_BYTES = 1 << 20

_DASH = "\u2014 "
_PRIVATE = "PRIVATE+KEY+"
_NAME = re.compile(r"[^\s+\x00-\x1f\ud800-\udfff]+")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")


def is_key_name(name: str) -> bool:
    """Say whether `name` can name a key, and so an origin."""
    return _NAME.fullmatch(name) is not None


def _split_key(text: str) -> tuple[str, str, int, bytes]:
    parts = text.split("+", 2)
    if len(parts) != 3 or not is_key_name(parts[0]):
        raise VerificationError("not a key: expected name+id+base64")
    data = parse_base64(parts[2])
    if len(data) != 33 or data[0] not in (ED25519, COSIGNATURE):
        raise VerificationError("not an Ed25519 note key or cosignature key")
    return parts[0], parts[1], data[0], data[1:]


@dataclass(frozen=True)
class VerifierKey:
    """A named public key. `str()` gives its vkey text."""

    name: str
    public: bytes
    algorithm: int = ED25519

    @classmethod
    def parse(cls, text: str) -> "VerifierKey":
        """Read a vkey, recomputing its id."""
        if text.startswith(_PRIVATE):
            raise VerificationError("this is a private key; use the public one (the .vkey file)")
        name, key_id, algorithm, public = _split_key(text)
        key = cls(name, public, algorithm)
        if key.id.hex() != key_id:
            raise VerificationError("the key's id does not match its name and bytes")
        return key

    @cached_property
    def id(self) -> bytes:
        """The four-byte hint that signature lines carry."""
        named = self.name.encode() + b"\n" + bytes([self.algorithm]) + self.public
        return hashlib.sha256(named).digest()[:4]

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{format_base64(bytes([self.algorithm]) + self.public)}"


@dataclass(frozen=True)
class SignerKey:
    """A named private key."""

    verifier: VerifierKey
    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls, name: str, algorithm: int = ED25519) -> "SignerKey":
        """Make a key from the operating system's generator."""
        secret = signing.new_secret()
        return cls(VerifierKey(name, signing.public_key(secret), algorithm), secret)

    @classmethod
    def parse(cls, text: str) -> "SignerKey":
        """Read the private key text that Go's note package uses."""
        if not text.startswith(_PRIVATE):
            raise VerificationError(f"not a private key: expected it to start with {_PRIVATE}")
        name, key_id, algorithm, seed = _split_key(text.removeprefix(_PRIVATE))
        secret = signing.new_secret(seed)
        verifier = VerifierKey(name, signing.public_key(secret), algorithm)
        if verifier.id.hex() != key_id:
            raise VerificationError("the key's id does not match its name and bytes")
        return cls(verifier, secret)

    def private_text(self) -> str:
        """Write the text that `parse` reads."""
        key = self.verifier
        seed = format_base64(bytes([key.algorithm]) + self.secret[:32])
        return f"{_PRIVATE}{key.name}+{key.id.hex()}+{seed}"

    def signature_line(self, text: str, seconds: int = 0) -> str:
        """Sign a note's text. A cosignature key also vouches for the time `seconds`."""
        key = self.verifier
        stamp = seconds.to_bytes(8) if key.algorithm == COSIGNATURE else b""
        signature = signing.sign(self.secret, _signed_bytes(key, text, seconds))
        return f"{_DASH}{key.name} {format_base64(key.id + stamp + signature)}\n"


def _signed_bytes(key: VerifierKey, text: str, seconds: int) -> bytes:
    prefix = f"cosignature/v1\ntime {seconds}\n" if key.algorithm == COSIGNATURE else ""
    return (prefix + text).encode()


@dataclass(frozen=True)
class Note:
    """A note taken apart. Nothing in it is trusted until `verify` says so."""

    text: str
    signatures: tuple[tuple[str, bytes], ...]

    @classmethod
    def parse(cls, data: bytes) -> "Note":
        """Split a note into its text and its (name, field) signature lines."""
        if len(data) > MAX_NOTE_BYTES:
            raise VerificationError(f"the note is over {MAX_NOTE_BYTES} bytes")
        try:
            note = data.decode()
        except UnicodeDecodeError:
            raise VerificationError("the note is not UTF-8") from None
        if _CONTROL.search(note):
            raise VerificationError("the note has a control character; were its line ends changed?")
        text, separator, block = note.rpartition("\n\n")
        if not separator or not block.endswith("\n"):
            raise VerificationError("the note lacks a blank line followed by signature lines")
        lines = block[:-1].split("\n")
        if len(lines) > MAX_SIGNATURES:
            raise VerificationError(f"the note has over {MAX_SIGNATURES} signatures")
        return cls(text + "\n", tuple(_parse_signature_line(line) for line in lines))

    def signed_by(self, keys: Iterable[VerifierKey]) -> dict[VerifierKey, int]:
        """Map each of `keys` that signed to its cosignature's time (0 for a plain signature).

        A bad signature in a trusted key's name sinks the whole note.
        """
        signers: dict[VerifierKey, int] = {}
        for key in keys:
            for name, data in self.signatures:
                if name != key.name or data[:4] != key.id:
                    continue
                start = 12 if key.algorithm == COSIGNATURE else 4
                seconds = int.from_bytes(data[4:start])
                try:
                    signing.verify(key.public, _signed_bytes(key, self.text, seconds), data[start:])
                except VerificationError:
                    raise VerificationError(f"the signature of {name} does not verify") from None
                signers[key] = seconds
        return signers

    def verify(self, keys: Iterable[VerifierKey]) -> dict[VerifierKey, int]:
        """Like `signed_by`, but at least one of `keys` must have signed."""
        if signers := self.signed_by(keys):
            return signers
        raise VerificationError("no trusted key signed the note")


def _parse_signature_line(line: str) -> tuple[str, bytes]:
    name, _, encoded = line.removeprefix(_DASH).partition(" ")
    if not line.startswith(_DASH) or not is_key_name(name):
        raise VerificationError("the note has a malformed signature line")
    data = parse_base64(encoded)
    if len(data) < 5:
        raise VerificationError("the note has a signature that is too short")
    return name, data


def sign_note(text: str, keys: Iterable[SignerKey]) -> bytes:
    """Return `text`, which ends in a newline, as a note signed by each of `keys`."""
    return (text + "\n" + "".join(key.signature_line(text) for key in keys)).encode()
