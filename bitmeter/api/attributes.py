"""Setting clients' attributes from a table, and reading a table's columns as attributes."""

from collections.abc import Mapping, Sequence

from bitmeter.api.id_checks import check_ids
from bitmeter.tables import Reading, Table, read_table
from bitmeter.tables.model import one_or_many
from bitmeter.tables.objects import index_of_ids
from bitmeter.tables.spelling import fold_name, quoted
from ledger.admin import attributes
from ledger.errors import InputError, argument
from ledger.formats.policy import Policy
from ledger.ledger import Ledger
from ledger.shard.attributes import PrivateNames, check_name, plain_text
from ledger.shard.links import NAMED_IDS
from ledger.util.text import listed
from protocol.audience import Audience, SegmentKey, attributes_read, conditions
from protocol.query import Query

_VALUES_LISTED = 10


def set_attributes(
    ledger: Ledger,
    data: object,
    *,
    id_column: str | None = None,
    columns: Sequence[str] = (),
    reading: Reading | None = None,
    new_ids: bool = False,
) -> int:
    """Set what the platform knows of its clients, and return how many clients that was.

    `data` is a table with `id_column`, or a mapping like `{"alice": {"country": "DE"}}`. `columns`
    default to all the others. A blank or None removes an attribute, and one that is not given stays.
    New ids are enrolled; those that were revoked or forgotten are left out.
    """
    if isinstance(data, Mapping) and all(isinstance(each, Mapping) for each in data.values()):
        return sum(attributes.set_attributes(ledger, list(data), list(data.values())))
    if (id_column := id_column or index_of_ids(data)) is None:
        raise InputError(f"name the column of ids with {argument('id_column', '--id')}")
    reading = reading or Reading()
    names = list(map(str, one_or_many(columns)))
    names = names or _other_columns(data, id_column, reading, ledger.policy)
    for name in names:
        check_column(name, ledger.policy)
    table = read_table(data, id_column=id_column, labels=names, reading=reading)
    ids = table.ids or []
    rows = [{name: table.labels[name][row] for name in names} for row in range(len(ids))]
    attributes.check_changes(rows, ledger.policy)
    ledger.check_id_kind(NAMED_IDS)
    check_ids(ledger, ids, id_column, new_id_column=False, new_ids=new_ids, record=True)
    return sum(attributes.set_attributes(ledger, ids, rows))


def check_column(name: str, policy: PrivateNames) -> None:
    """Refuse a column that cannot be an attribute. A number could stand for a private column."""
    check_name(plain_text(name), policy)
    if name.strip().isdigit():
        raise InputError(f"column {name} needs a name to be an attribute; give the table a header")


def segments_of_rows(query: Query, table: Table) -> dict[int, SegmentKey]:
    """Return the segment of each row that a query's filter lets through."""
    audience, names = Audience(query), attributes_read(query)
    if not names:
        return dict.fromkeys(range(len(table)), ())
    columns = [[text and plain_text(text) for text in table.labels[name]] for name in names]
    for name, wanted in conditions(query).items():
        present = set(filter(None, columns[names.index(name)]))
        if absent := sorted(wanted - present):
            shown = listed(list(map(quoted, sorted(present)[:_VALUES_LISTED]))) or "none"
            raise InputError(
                f"no row has {name} {quoted(absent[0])}; check {argument('where')} against the "
                f"column's values, such as {shown}"
            )
    segments = {}
    for row, values in enumerate(zip(*columns, strict=True)):
        known = {name: value for name, value in zip(names, values, strict=True) if value}
        if (key := audience.segment_of(known)) is not None:
            segments[row] = key
    return segments


def _other_columns(data: object, id_column: str, reading: Reading, policy: Policy) -> list[str]:
    names = read_table(data, id_column=id_column, reading=reading).names
    others = [
        name.strip() for name in names if name.strip() and fold_name(name) != fold_name(id_column)
    ]
    if not others:
        raise InputError("the table has only ids; add a column for each attribute")
    for name in others:
        try:
            check_column(name, policy)
        except InputError as error:
            choose = argument("columns", "--column")
            raise InputError(f"{error}. Name the columns to take with {choose}") from None
    return others
