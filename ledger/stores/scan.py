"""Reading a whole table of a ledger in bounded pieces."""

from collections.abc import Iterator

from ledger.stores import Row, Transaction
from ledger.stores.schema import LEDGER


def scan(transaction: Transaction, name: str) -> Iterator[list[Row]]:
    """Yield a table's rows a page at a time, in the order of its key."""
    table = LEDGER.tables[name]
    columns, order = list(table.columns), ", ".join(table.key)
    select = f"SELECT {', '.join(columns)} FROM {name}"
    limit = 256 if table.large_rows else 16_384
    where, last = "", list[object]()
    while rows := transaction.query(f"{select} {where} ORDER BY {order} LIMIT {limit}", last):
        yield rows
        where = f"WHERE ({order}) > ({', '.join('?' * len(table.key))})"
        last = [rows[-1][columns.index(column)] for column in table.key]
