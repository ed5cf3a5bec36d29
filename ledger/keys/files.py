"""Key files: one key a line, in the text forms of signed notes. Private ones may be encrypted."""

import glob
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from ledger.errors import InputError, VerificationError
from ledger.formats.note import ED25519, SignerKey, VerifierKey, is_key_name
from ledger.formats.policy import MAX_NAME_LENGTH
from ledger.keys.encryption import Passphrase, is_encrypted
from ledger.util.files import read_text, write_durably

K = TypeVar("K")
Keys = str | Path | VerifierKey | Sequence[str | Path | VerifierKey]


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
    text = read_text(path, "the key file")
    if is_encrypted(text):
        raise InputError(f"{path}: this is a private key; use the public one (the .vkey file)")
    return _parse_lines(path, text, VerifierKey.parse)


def read_keys(given: Keys) -> list[VerifierKey]:
    """Return public keys, given as such or as files of them."""
    keys: list[VerifierKey] = []
    for item in [given] if isinstance(given, str | Path | VerifierKey) else given:
        keys += [item] if isinstance(item, VerifierKey) else read_verifier_keys(item)
    return keys


def write_verifier_keys(path: Path, keys: Iterable[VerifierKey]) -> None:
    """Write a file of public keys."""
    write_durably(path, "".join(f"{key}\n" for key in keys).encode())


def read_secret(path: str | Path, what: str, passphrase: Passphrase | None = None) -> str:
    """Read a secret file, decrypting it if it is encrypted."""
    content = read_text(path, what)
    return (passphrase or Passphrase()).decrypt(path, content) if is_encrypted(content) else content


def write_secret(path: Path, text: str, passphrase: Passphrase | None = None) -> None:
    """Write a file that only its owner can read, encrypted if there is a passphrase."""
    write_durably(path, (passphrase.encrypt(text) if passphrase else text).encode(), mode=0o600)
    # A writer that was killed leaves its draft, and with it keys that were meant to be gone.
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):
        draft.unlink(missing_ok=True)


def read_signer_keys(path: str | Path, passphrase: Passphrase | None = None) -> list[SignerKey]:
    """Read a file of private keys, which may be encrypted."""
    return _parse_lines(path, read_secret(path, "the key file", passphrase), SignerKey.parse)


def write_signer_keys(
    path: Path, keys: Iterable[SignerKey], passphrase: Passphrase | None = None
) -> None:
    """Write a file of private keys, encrypted if there is a passphrase."""
    write_secret(path, "".join(f"{key.private_text()}\n" for key in keys), passphrase)


def make_key_pair(
    path: Path, name: str, algorithm: int = ED25519, passphrase: Passphrase | None = None
) -> VerifierKey:
    """Write a new private key to `path` and its public key to a `.vkey` beside it."""
    if not is_key_name(name) or not name.isprintable() or len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"a key's name has 1 to {MAX_NAME_LENGTH} characters and no space or +, "
            "such as example.org/alice"
        )
    if not path.name or path == (public := path.with_suffix(".vkey")):
        raise InputError(f"{path} cannot be a private key's file; give a name that ends in .key")
    for taken in filter(os.path.lexists, (path, public)):
        raise InputError(f"{taken} exists, and a key is never overwritten; name another file")
    key = SignerKey.generate(name, algorithm)
    write_signer_keys(path, [key], passphrase and passphrase.choose(str(path)))
    write_verifier_keys(public, [key.verifier])
    return key.verifier
