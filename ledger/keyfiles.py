"""Key files: one key a line, in the text forms of signed notes."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from ledger.errors import InputError, VerificationError
from ledger.files import read_text, write_durably
from ledger.formats.note import SignerKey, VerifierKey

K = TypeVar("K")


def _parse_lines(path: str | Path, text: str, parse: Callable[[str], K]) -> list[K]:
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                keys.append(parse(line.strip()))
            except VerificationError as error:
                raise InputError(f"{path}:{number}: {error}") from None
    if not keys:
        raise InputError(f"{path}: the file holds no key")
    return keys


def read_verifier_keys(path: str | Path) -> list[VerifierKey]:
    """Read a file of public keys, such as `log.vkey`."""
    return _parse_lines(path, read_text(path, "the key file"), VerifierKey.parse)


def write_verifier_keys(path: Path, keys: Iterable[VerifierKey]) -> None:
    """Write a file of public keys."""
    write_durably(path, "".join(f"{key}\n" for key in keys).encode())


def read_signer_keys(path: str | Path) -> list[SignerKey]:
    """Read a file of private keys."""
    return _parse_lines(path, read_text(path, "the key file"), SignerKey.parse)


def write_signer_keys(path: Path, keys: Iterable[SignerKey]) -> None:
    """Write a file of private keys that only its owner can read."""
    write_durably(path, "".join(f"{key.private_text()}\n" for key in keys).encode(), mode=0o600)
