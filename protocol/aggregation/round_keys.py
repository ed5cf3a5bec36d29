"""Rounds' secret keys: in files, never in the database or its backups, and gone at the close."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ledger.util.files import locked, sync_path, write_durably
from protocol.wire.sealing import public_round_key


class RoundKeys:
    """A folder of keys by round id, which every process that serves the ledger must share."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @contextmanager
    def swept(self, in_use: Callable[[], Collection[str]]) -> Iterator[int]:
        """Destroy and count the keys that a crash left with no round, and hold off other sweeps.

        A key must be made, and its round saved, inside this block, or it would pass for one.
        """
        if not self._folder.is_dir():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            sync_path(self._folder.parent)
        with locked(self._folder):
            files = {path.name for path in self._folder.iterdir() if path.is_file()}
            orphans = files and files - set(in_use())
            for name in orphans:
                self.destroy(name)
            yield len(orphans)

    def create(self, round_id: str) -> bytes:
        """Make a round's key durable, and return its public half."""
        secret = os.urandom(32)
        write_durably(self._folder / round_id, secret, mode=0o600)
        return public_round_key(secret)

    def read(self, round_id: str) -> bytes | None:
        """Return a round's secret, or None once it is destroyed."""
        try:
            secret = (self._folder / round_id).read_bytes()
        except FileNotFoundError:
            return None
        return secret if len(secret) == 32 and any(secret) else None

    def destroy(self, round_id: str) -> None:
        """Overwrite and remove a round's key, if it is still there."""
        path = self._folder / round_id
        with suppress(FileNotFoundError):
            with path.open("r+b") as file:
                file.write(bytes(32))
                file.flush()
                os.fsync(file.fileno())
            path.unlink()
            sync_path(self._folder)


def commitment_salt(secret: bytes, client: str) -> bytes:
    """Derive a salt from a round's key, so that a repeated ticket is the same ticket."""
    return hashlib.blake2s(client.encode(), key=secret, person=b"bm-salt1").digest()
