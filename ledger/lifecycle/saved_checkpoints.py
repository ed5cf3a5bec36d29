"""Checkpoints kept outside a store, which alone can show that its log has lost its end."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ledger.errors import InputError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note
from ledger.util.files import read_text

CheckpointSource = str | Path | bytes


@dataclass(frozen=True)
class SavedCheckpoint:
    """A checkpoint, its note without witnesses' lines, and how a message refers to it."""

    checkpoint: Checkpoint
    note: bytes
    name: str

    @classmethod
    def parse(cls, data: bytes, name: str) -> "SavedCheckpoint":
        """Read a note, verifying nothing."""
        note = Note.parse(data)
        checkpoint = Checkpoint.parse(note.text)
        lines = data.decode()[len(note.text) + 1 : -1].split("\n")
        own = [f"{line}\n" for line in lines if line.split(" ")[1] == checkpoint.origin]
        return cls(checkpoint, "".join([note.text, "\n", *own]).encode(), name)


def read_saved_checkpoints(
    sources: Iterable[CheckpointSource], origins: Sequence[str]
) -> list[list[SavedCheckpoint]]:
    """Sort checkpoints by shard. Each source is a note, a file of one, or an export's folder."""
    by_origin: dict[str, list[SavedCheckpoint]] = {origin: [] for origin in origins}
    for source in [sources] if isinstance(sources, CheckpointSource) else sources:
        for name, data in _notes(source):
            try:
                saved = SavedCheckpoint.parse(data, name)
            except VerificationError as error:
                raise InputError(f"{name}: {error}; give an export or its checkpoint") from None
            if saved.checkpoint.origin not in by_origin:
                raise InputError(f"{name} is of another log, {saved.checkpoint.origin!r}")
            by_origin[saved.checkpoint.origin].append(saved)
    return list(by_origin.values())


def _notes(source: CheckpointSource) -> list[tuple[str, bytes]]:
    if isinstance(source, bytes):
        return [("the given checkpoint", source)]
    files = [path := Path(source)]
    if path.is_dir():
        files = sorted(path.glob("shard-*/checkpoint")) or [path / "checkpoint"]
    return [(str(f), read_saved_note(f)) for f in files]


def read_saved_note(path: str | Path) -> bytes:
    """Read a checkpoint that a person kept, less the padding that mail and terminals add."""
    lines = read_text(path, "the kept checkpoint").strip().split("\n")
    return "".join(line.rstrip(" \t") + "\n" for line in lines).encode()
