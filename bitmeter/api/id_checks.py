"""Checks that a table's people are not known to the ledger under other ids."""

from collections.abc import Sequence

from ledger.errors import InputError
from ledger.ledger import Ledger

_ID_SAMPLE = 2000
_ID_COLUMNS = "ledger/id-columns"


def check_ids(
    ledger: Ledger,
    ids: Sequence[str],
    column: str | None,
    *,
    new_id_column: bool,
    new_ids: bool,
    record: bool,
) -> list[str]:
    """Refuse ids that would renew known people's budgets, and return warnings about the rest."""
    if column is not None:
        _check_id_column(ledger, column, ids, accept=new_id_column or new_ids, record=record)
    return []


def _check_id_column(
    ledger: Ledger, column: str, ids: Sequence[str], *, accept: bool, record: bool
) -> None:
    """Catch the same people coming back under another column, which would renew their budgets."""
    name, stored = " ".join(column.casefold().split()), ledger.shards[0].records
    with stored.read(_ID_COLUMNS) as columns:
        known = columns.all()
    if name in known:
        return
    sample = ids[:: max(1, len(ids) // _ID_SAMPLE)]
    if known and not accept and not any(ledger.pseudonyms(sample)):
        raise InputError(
            f"this ledger knows its clients by {' or '.join(map(repr, known))}, and by none of the "
            f"ids in {column!r}. A second identity would give the same people a fresh budget; "
            "if these are other people, pass --new-id-column"
        )
    if record:
        with stored.write(_ID_COLUMNS) as columns:
            columns.put({name: b""})
