"""The files of a device's folder, and erasing them."""

import os
from contextlib import closing, suppress
from pathlib import Path

from ledger.errors import BitmeterError, InputError
from ledger.util.files import locked, sync_path, write_durably
from protocol.device.store import DeviceStore

NAME = b"device"
STORE_FILE = "device.db"
CONFIG_FILE = "device.json"
SEED_FILE = "enrolling.key"

_ERASED_FILE = "erased.txt"
_ERASED_NOTE = (
    b"The bitmeter device in this folder was erased, with its meter. This file keeps another from\n"
    b"being enrolled here, since a new device would count what it gives from zero.\n"
)
# With the store's journals, and the drafts that a crash may have left.
_PRIVATE_FILES = (
    STORE_FILE,
    f"{STORE_FILE}-wal",
    f"{STORE_FILE}-journal",
    CONFIG_FILE,
    SEED_FILE,
    f".{CONFIG_FILE}.*.tmp",
    f".{SEED_FILE}.*.tmp",
)
_ZEROS = bytes(1 << 16)


def is_erased(folder: Path) -> bool:
    """Say whether erasing the device in this folder has begun, after which nothing can use it."""
    return (folder / _ERASED_FILE).exists()


def require_not_erased(folder: Path) -> None:
    """Refuse a folder whose device was erased."""
    if is_erased(folder):
        raise InputError(
            f"the device in {folder} was erased. A new one would not remember what this one gave, "
            "so enrol again only if the owner asks for it, and in a new folder"
        )


def erase_device(folder: Path) -> None:
    """Overwrite and remove a device's files, even damaged ones. Repeat it after a crash."""
    if not is_erased(folder) and not any(_private_files(folder)):
        raise InputError(f"{folder} holds no device; check the path")
    with locked(folder):
        if not is_erased(folder):
            write_durably(folder / _ERASED_FILE, _ERASED_NOTE, mode=0o600)
        # This waits for any process that is in the middle of an answer, and would write it later.
        with suppress(BitmeterError), closing(DeviceStore(folder / STORE_FILE)) as store:
            store.delete(NAME)
        for path in _private_files(folder):
            _overwrite(path)
            path.unlink(missing_ok=True)
        (folder / f"{STORE_FILE}-shm").unlink(missing_ok=True)  # An index, which holds no content.
        sync_path(folder)


def _private_files(folder: Path) -> list[Path]:
    return [path for pattern in _PRIVATE_FILES for path in folder.glob(pattern)]


def _overwrite(path: Path) -> None:
    with suppress(FileNotFoundError), path.open("r+b") as file:
        size = os.fstat(file.fileno()).st_size
        for start in range(0, size, len(_ZEROS)):
            file.write(_ZEROS[: size - start])
        file.flush()
        os.fsync(file.fileno())
