"""The queries that the service has taken on, kept in shard 0 until they end."""

from contextlib import suppress

import msgspec

from bitmeter.service.problems import ProblemError
from ledger.formats.units import SECOND
from ledger.stores.records import RecordStore
from protocol.coordinator.state import Attribution, DamagedQueryError
from protocol.coordinator.terms import Terms
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT

START_LEASE = 10 * SECOND
_ORDERS = "service/orders"


class Order(msgspec.Struct, tag="order1"):
    """A query that the service has taken on. It goes when the query has ended."""

    id: str
    terms: Terms
    submitted: int
    deadline: int
    needed: int
    starts_when_filled: bool
    round_time: int
    starting_until: int = 0  # Spares the log a second screening by another process.
    attribution: Attribution = Attribution()
    # A collection gathers nobody. Its period runs from `submitted` to `deadline`.
    collects: bool = False
    previous: str | None = None  # The same query's last period.


class Orders:
    """Any number of processes may share them."""

    def __init__(self, records: RecordStore) -> None:
        self._records = records

    def get(self, query_id: str) -> Order | None:
        """Return one order, if it is there."""
        with self._records.read(_ORDERS) as records:
            data = records.get(query_id)
        return None if data is None else _decode(data)

    def ids(self) -> list[str]:
        """Return the ids of the queries in flight."""
        with self._records.read(_ORDERS) as records:
            return records.names()

    def all(self) -> list[Order]:
        """Return the queries in flight, oldest first, but for any that is damaged."""
        with self._records.read(_ORDERS) as records:
            stored = records.all()
        orders = []
        for data in stored.values():
            with suppress(DamagedQueryError):
                orders.append(_decode(data))
        return sorted(orders, key=lambda order: order.submitted)

    def place(self, order: Order) -> None:
        """Take on a query, unless its id is already there."""
        with self._records.write(_ORDERS) as records:
            placed = records.names()
            if order.id in placed:
                return
            if len(placed) >= MAX_QUERIES_IN_FLIGHT:
                raise ProblemError(
                    429, f"{MAX_QUERIES_IN_FLIGHT} queries are in flight; wait, or cancel one"
                )
            records.put({order.id: msgspec.msgpack.encode(order)})

    def claim(self, query_id: str, now: int) -> bool:
        """Become the process that starts a query, unless another has lately."""
        with self._records.write(_ORDERS) as records:
            data = records.get(query_id)
            if data is None or now < (order := _decode(data)).starting_until:
                return False
            order.starting_until = now + START_LEASE
            records.put({query_id: msgspec.msgpack.encode(order)})
        return True

    def remove(self, query_id: str) -> None:
        """Forget an order."""
        with self._records.write(_ORDERS) as records:
            records.delete(query_id)


def _decode(data: bytes) -> Order:
    try:
        return msgspec.msgpack.decode(data, type=Order)
    except (msgspec.DecodeError, TypeError, ValueError):
        raise DamagedQueryError("a stored query is damaged, or is from a later version") from None
