"""A ledger's folder: its settings, and the keys that are kept out of the database."""

import hashlib
import stat
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import msgspec

from ledger.errors import InputError, StoreError
from ledger.formats.entries import LATEST_FORMAT
from ledger.formats.note import SignerKey
from ledger.keys.encryption import Passphrase, is_encrypted
from ledger.keys.files import read_secret, read_signer_keys
from ledger.util.files import read_text, write_durably

FOLDER_FORMAT = 1  # What a new folder says. It then follows the log's format.


class _Versioned(msgspec.Struct):
    format: int


class FolderSettings(_Versioned):
    """The content of `ledger.json`: a store for each origin, and a hash of the link key."""

    origins: list[str]
    stores: list[str]
    link_check: str
    id: str = ""
    backup: bool = False

    def __repr__(self) -> str:
        return f"FolderSettings(origins={self.origins!r})"  # A store's URL may hold a password.


def link_key_of(text: str) -> bytes:
    """Return the key that a link key file's text stands for."""
    return hashlib.sha256(text.strip().encode()).digest()


def link_check(link_key: bytes) -> str:
    """Return a fingerprint of the link key. Under another key every id would look new."""
    return hashlib.sha256(b"bitmeter/link-check/v1\n" + link_key).hexdigest()[:32]


def read_settings(path: Path) -> FolderSettings:
    """Read `ledger.json`, refusing one that a later version wrote."""
    text = read_text(path, "the ledger's settings")
    try:
        found = msgspec.json.decode(text, type=_Versioned).format
        if not FOLDER_FORMAT <= found <= LATEST_FORMAT:
            raise StoreError(
                f"{path} has format {found}, and this bitmeter reads format {LATEST_FORMAT}; "
                "upgrade bitmeter"
            )
        settings = msgspec.json.decode(text, type=FolderSettings)
    except (msgspec.DecodeError, RecursionError) as error:
        raise StoreError(f"{path} is damaged ({error}); restore it from a backup") from None
    if not 0 < len(settings.origins) == len(settings.stores):
        raise StoreError(f"{path} must list one store for each origin; restore it from a backup")
    return settings


class Folder:
    """Where everything is. Keys are read when first needed, so that reading a log needs none."""

    def __init__(self, path: str | Path, passphrase: str | None = None) -> None:
        self.path = Path(path).absolute()
        self.passphrase = Passphrase(passphrase)
        self.settings_file = self.path / "ledger.json"
        self.public_key_file = self.path / "log.vkey"
        self.keys = self.path / "keys"
        self.log_key_file = self.keys / "log.key"
        self.policy_key_file = self.keys / "policy.key"
        self.link_key_file = self.keys / "link.key"
        self.round_keys = self.keys / "rounds"
        self._signers: dict[str, SignerKey] = {}

    @cached_property
    def settings(self) -> FolderSettings:
        """The ledger's settings."""
        if not self.settings_file.is_file():
            raise InputError(
                f"{self.path} is not a ledger: it has no ledger.json; "
                "check the path, or make one with `bitmeter init`"
            )
        return read_settings(self.settings_file)

    def note_format(self, log_format: int) -> None:
        """Record the log's format, so that an older bitmeter says "upgrade" as it opens the folder.

        Only that message rests on it: each shard's head stops an older bitmeter by itself.
        """
        if self.settings.format >= log_format:
            return
        settings = msgspec.structs.replace(read_settings(self.settings_file), format=log_format)
        text = msgspec.json.format(msgspec.json.encode(settings)) + b"\n"
        with suppress(OSError):  # The folder may be mounted read-only.
            file = self.settings_file.resolve()
            write_durably(file, text, mode=stat.S_IMODE(file.stat().st_mode))
            self.settings = settings

    @cached_property
    def link_key(self) -> bytes:
        """The key under which outside ids are hashed."""
        key = link_key_of(read_secret(self.link_key_file, "the link key", self.passphrase))
        if link_check(key) != self.settings.link_check:
            raise StoreError(f"{self.link_key_file} is not this ledger's link key; restore it")
        return key

    @property
    def is_encrypted(self) -> bool:
        """Whether the private keys are kept under a passphrase."""
        return is_encrypted(read_text(self.log_key_file, "the key file"))

    def unlock(self) -> None:
        """Get any passphrase now, so that no prompt comes while a commit holds the store."""
        read_signer_keys(self.log_key_file, self.passphrase)

    def policy_signers(self) -> list[SignerKey]:
        """Return the policy keys kept here: none, if all are with co-signers."""
        file = self.policy_key_file
        return read_signer_keys(file, self.passphrase) if file.exists() else []

    def signer(self, vkey: str) -> SignerKey:
        """Return the private log key for `vkey`, reading the file again after a rotation."""
        if vkey not in self._signers:
            keys = read_signer_keys(self.log_key_file, self.passphrase)
            self._signers = {str(key.verifier): key for key in keys}
        if vkey not in self._signers:
            raise StoreError(f"{self.log_key_file} lacks the log key in force, {vkey}; restore it")
        return self._signers[vkey]
