"""Secret files under a passphrase: Argon2id, then XChaCha20-Poly1305, both from libsodium."""

import os
import sys
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta
from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import Aead

from ledger.errors import InputError
from ledger.formats import canonical
from ledger.util.files import read_text

PASSPHRASE_VARIABLE = "BITMETER_PASSPHRASE"
NEW_PASSPHRASE_VARIABLE = "BITMETER_NEW_PASSPHRASE"
MIN_PASSPHRASE_LENGTH = 8

_FORMAT = 1


class WrongPassphraseError(InputError):
    """An encrypted file did not open: the passphrase is wrong, or the file was changed."""


class _Derivation(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Bounded, so that a file cannot make its reader spend minutes or all of its memory."""

    name: Literal["argon2id"]
    salt: Annotated[bytes, Meta(min_length=16, max_length=16)]
    passes: Annotated[int, Meta(ge=1, le=10)]
    memory_mib: Annotated[int, Meta(ge=8, le=1024)]


class _Versioned(msgspec.Struct):
    encrypted_keys: int


class _Encrypted(_Versioned, forbid_unknown_fields=True):
    kdf: _Derivation
    sealed: Annotated[bytes, Meta(min_length=Aead.NONCE_SIZE + Aead.MACBYTES)]


class Passphrase:
    """A passphrase: the one given, or else found when first needed.

    It is looked for in the environment's `variable`, in the file named by `variable` with `_FILE`
    added, and last at a prompt if there is a terminal.
    """

    def __init__(self, text: str | None = None, variable: str = PASSPHRASE_VARIABLE) -> None:
        self._text = text
        self._variable = variable
        # The files of one folder share a salt, so that opening them all costs one derivation.
        self._derivation: _Derivation | None = None

    def choose(self, what: str) -> "Passphrase":
        """Settle a new passphrase now, before anything is written. A prompt asks twice."""
        text = self._found()
        if text is None:
            text = self._prompt(f"New passphrase for {what}")
            if text != self._prompt("The same again"):
                raise InputError("the two passphrases differ; nothing was changed")
        if len(text) < MIN_PASSPHRASE_LENGTH:
            raise InputError(f"a passphrase needs at least {MIN_PASSPHRASE_LENGTH} characters")
        self._text = text
        return self

    def encrypt(self, text: str) -> str:
        """Return the content of an encrypted file."""
        if self._text is None:
            raise RuntimeError("choose a passphrase, or open a file with it, before encrypting")
        kdf = self._derivation = self._derivation or _Derivation("argon2id", os.urandom(16), 3, 64)
        sealed = Aead(_derive(self._text, kdf)).encrypt(text.encode(), _context(kdf))
        return msgspec.json.encode(_Encrypted(_FORMAT, kdf, bytes(sealed))).decode() + "\n"

    def decrypt(self, path: str | Path, content: str) -> str:
        """Return the text inside an encrypted file's content."""
        file = _parse(path, content)
        text = self._found()
        # Co-signers at one terminal each have their own passphrase.
        may_prompt = self._text is None and _has_terminal()
        if text is None or (plain := _open(file, text)) is None:
            if text is None or may_prompt:
                text = self._prompt(f"Passphrase for {path}")
            if (plain := _open(file, text)) is None:
                raise WrongPassphraseError(
                    f"{path}: the passphrase is wrong, or the file is damaged; "
                    f"check {self._variable}"
                )
        self._text, self._derivation = text, file.kdf
        return plain

    def _found(self) -> str | None:
        if self._text is not None:
            return self._text
        text, file = os.environ.get(self._variable), os.environ.get(f"{self._variable}_FILE")
        if text and file:
            raise InputError(f"set {self._variable} or {self._variable}_FILE, not both")
        return read_text(file, "the passphrase file").rstrip("\n") if file else text or None

    def _prompt(self, question: str) -> str:
        from getpass import getpass

        if not _has_terminal():
            raise InputError(
                f"{question}: there is no terminal to ask at; set {self._variable}, "
                f"or name a file that holds it in {self._variable}_FILE"
            )
        try:
            return getpass(f"{question}: ")
        except EOFError:
            raise InputError("no passphrase was given") from None


def is_encrypted(content: str) -> bool:
    """Say whether a secret file's content is encrypted."""
    return content.lstrip().startswith("{") and '"encrypted_keys"' in content


def _has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def _parse(path: str | Path, content: str) -> _Encrypted:
    try:
        if (found := msgspec.json.decode(content, type=_Versioned).encrypted_keys) != _FORMAT:
            raise InputError(
                f"{path} is encrypted in format {found}, and this bitmeter reads format {_FORMAT}; "
                "upgrade bitmeter"
            )
        return msgspec.json.decode(content, type=_Encrypted)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a backup") from None


def _open(file: _Encrypted, passphrase: str) -> str | None:
    key = _derive(passphrase, file.kdf)
    try:
        return Aead(key).decrypt(file.sealed, _context(file.kdf)).decode()
    except (CryptoError, UnicodeDecodeError):
        return None


def _context(kdf: _Derivation) -> bytes:
    return b"bitmeter/encrypted-keys/v1\n" + canonical.encode(kdf)


@lru_cache(maxsize=8)
def _derive(passphrase: str, kdf: _Derivation) -> bytes:
    # Normalised, because keyboards differ in how they spell one accented letter.
    spelt = unicodedata.normalize("NFC", passphrase).encode(errors="surrogatepass")
    try:
        return argon2id.kdf(Aead.KEY_SIZE, spelt, kdf.salt, kdf.passes, kdf.memory_mib << 20)
    except CryptoError:
        raise InputError(f"deriving the key needs {kdf.memory_mib} MiB of free memory") from None
