"""Publishing a ledger as tlog-tiles folders, which hold the log and nothing beside it."""

from collections.abc import Sequence
from pathlib import Path

from ledger.errors import InputError, VerificationError
from ledger.formats import merkle, tiles
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note
from ledger.shard.log_view import LogView
from ledger.util.files import locked, sync_path, write_durably
from ledger.util.progress import Progress

_SECRETS = ("*.key", "keys/*.key", "device*.db")


def export(views: Sequence[LogView], out: Path, progress: Progress | None = None) -> None:
    """Write each shard's log under `out`, or bring an earlier export of it up to date."""
    if (out / "ledger.json").exists():
        raise InputError(f"{out} is a ledger, and holds private keys; export to another folder")
    if secret := next((file for name in _SECRETS for file in out.glob(name)), None):
        raise InputError(f"{secret} is secret, and an export is public; export to another folder")
    out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        folders = [out / tiles.shard_prefix(n, len(views)) for n in range(len(views))]
        for view, folder in zip(views, folders, strict=True):
            _require_own_past(view, folder / "checkpoint")
        for view, folder in zip(views, folders, strict=True):
            _write_tiles(view, folder, progress)
        # Checkpoints go last, so that a reader never meets one whose tiles are missing.
        for view, folder in zip(views, folders, strict=True):
            write_durably(folder / "checkpoint", view.note)


def _require_own_past(view: LogView, path: Path) -> None:
    if not path.exists():
        return
    try:
        old = Checkpoint.parse(Note.parse(path.read_bytes()).text)
        proof = view.prove_consistency(old.size)
        merkle.check_consistency(old.size, old.root, view.size, view.checkpoint.root, proof)
    except VerificationError as error:
        raise InputError(
            f"{path} is not an earlier checkpoint of this log ({error}); export to a new folder"
        ) from None


def _write_tiles(view: LogView, folder: Path, progress: Progress | None) -> None:
    levels = [None, *tiles.hash_levels(view.size)]
    wanted = [tile for level in levels for tile in tiles.tiles_at(level, view.size)]
    written = []
    for done, tile in enumerate(wanted, 1):
        path, data = folder / tile.path, view.read(tile.path) or b""
        if not path.is_file() or path.read_bytes() != data:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            written.append(path)
        if progress:
            progress("Exporting", done, len(wanted))
    parents = {
        parent for path in written for parent in path.parents if parent.is_relative_to(folder)
    }
    for path in (*written, *parents):
        sync_path(path)
