"""Checks that a table's people are not known to the ledger under other ids."""

from collections.abc import Sequence

from bitmeter.api.similar_ids import find_similar, remember_spellings
from ledger.errors import InputError, argument
from ledger.ledger import Ledger
from ledger.shard.links import ID_COLUMNS
from ledger.util.text import counted

_IDS_A_LOOKUP = 16_384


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
    has_clients = not ledger.directory.is_empty()
    unknown = _unknown(ledger, ids) if has_clients else list(ids)
    if has_clients and not new_ids:
        _refuse_similar(ledger, unknown)
    records = ledger.shards[0].records
    with records.read(ID_COLUMNS) as columns:
        familiar = list(columns.all())
    name = None if column is None else " ".join(column.casefold().split())
    is_new_column = name is not None and name not in familiar
    warnings = []
    if len(unknown) == len(ids) and not new_ids and not (is_new_column and new_id_column):
        if is_new_column and familiar:
            raise InputError(
                f"this ledger knows its clients by {' or '.join(map(repr, familiar))}, and by none "
                f"of the ids in {column!r}. A second identity would give the same people a fresh "
                f"budget; if these are other people, pass {argument('new_id_column=True')}"
            )
        if has_clients:
            warnings.append(
                "This ledger has clients, but knows none of this table's ids. If these are the "
                "same people under other ids, each gets a second budget. If they are other "
                f"people, {argument('new_ids=True')} leaves out this note."
            )
    if record:
        remember_spellings(ledger, unknown)
        if name is not None and is_new_column:
            with records.write(ID_COLUMNS) as columns:
                columns.put({name: b""})
    return warnings


def _unknown(ledger: Ledger, ids: Sequence[str]) -> list[str]:
    """Return the ids that have neither a link nor a tombstone."""
    unknown = []
    for start in range(0, len(ids), _IDS_A_LOOKUP):
        some = ids[start : start + _IDS_A_LOOKUP]
        tags = ledger.link_tags(some)
        linked = ledger.directory.linked(tags)
        unknown += [id_ for id_, tag in zip(some, tags, strict=True) if tag not in linked]
    return unknown


def _refuse_similar(ledger: Ledger, unknown: Sequence[str]) -> None:
    if similar := find_similar(ledger, unknown):
        raise InputError(
            f"this ledger knows at least {counted(len(similar), 'id')} of the table under another "
            f"spelling, such as {similar[0][:60]!r}: letter case, a +, leading zeros or the like "
            "differ. A second spelling would give the same people a fresh budget; spell the ids as "
            f"before or, if these are other people, pass {argument('new_ids=True')}"
        )
