"""The operator's list of who asked each query, for an auditor."""

from collections.abc import Iterator
from pathlib import Path

from ledger.errors import InputError
from ledger.formats.askers import Asker, format_askers
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note
from ledger.ledger import Ledger
from ledger.util.files import write_durably
from protocol.coordinator.state import ENDED, QueryState, QueryStates, readable

_READ_AT_ONCE = 256
_OPENING = format_askers("any", []).partition(b",")[0]


def export_askers(ledger: Ledger, path: str | Path) -> int:
    """Write each query's id, name and asker to a file, and return how many there are.

    It holds no result, filter or attribute. A query whose record is damaged is left out.
    """
    path = Path(path)
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(_OPENING)) not in (b"", _OPENING):
                raise InputError(f"{path} is not an earlier list of who asked; name another file")
    found = {
        state.id: Asker(state.id, state.attribution.asked_by, state.attribution.name)
        for state in _states(ledger)
    }
    signed = ledger.shards[0].view().read("checkpoint") or b""
    origin = Checkpoint.parse(Note.parse(signed).text).origin
    write_durably(path, format_askers(origin, [found[id_] for id_ in sorted(found)]))
    return len(found)


def _states(ledger: Ledger) -> Iterator[QueryState]:
    home = ledger.shards[0]
    queries = QueryStates(home)
    yield from queries.running()  # First, so that one that ends meanwhile is not missed.
    with home.records.read(ENDED) as records:
        ids = records.names()
    for start in range(0, len(ids), _READ_AT_ONCE):
        for id_, stored in queries.ended_records(ids[start : start + _READ_AT_ONCE]).items():
            if state := readable(stored, id_):
                yield state
