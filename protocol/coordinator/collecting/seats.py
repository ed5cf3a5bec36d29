"""Who has been asked in a collection, and in which seat, kept in each client's own shard.

A seat is a place in the order of arrival, within one round and segment. With the round's secret
seed it gives the client's question. It is taken in the commit of its grant, so that nobody is asked
twice, and it goes when the collection ends.
"""

from collections import Counter
from collections.abc import Sequence

import msgspec

from ledger.stores.records import Records

PREFIX = "seats/"


class Seat(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """`time` is that of the grant. `segment` is the collection's number for it."""

    round: str
    segment: int
    position: int
    time: int


class Occupancy(msgspec.Struct, array_like=True):
    """How many seats one round has given out in each segment, and whether it may give more."""

    counts: list[int] = []
    is_frozen: bool = False
    latest: int = 0  # The time of the last grant.

    def take(self, segment: int) -> int:
        """Return a segment's next position."""
        self.counts += [0] * (segment + 1 - len(self.counts))
        self.counts[segment] += 1
        return self.counts[segment] - 1


_SEAT = msgspec.msgpack.Decoder(Seat)
_encode = msgspec.msgpack.Encoder().encode


def space(query_id: str) -> str:
    """Name the records that hold a collection's seats, by pseudonym."""
    return PREFIX + query_id


class Seats:
    """One collection's records in one shard, inside the caller's transaction."""

    def __init__(self, records: Records, query_id: str) -> None:
        self._seats = records.beside(space(query_id))
        self._rounds = records.beside(f"{space(query_id)}/rounds")
        self._refusals = records.beside(f"{space(query_id)}/refusals")

    def of(self, clients: Sequence[str]) -> dict[str, Seat]:
        """Return the seats of those clients that have one."""
        return {name: _SEAT.decode(row) for name, row in self._seats.get_many([*clients]).items()}

    def occupancy(self, round_id: str) -> Occupancy:
        """Return what a round has given out here."""
        row = self._rounds.get(round_id)
        return Occupancy() if row is None else msgspec.msgpack.decode(row, type=Occupancy)

    def save(self, round_id: str, occupancy: Occupancy, seats: dict[str, Seat]) -> None:
        """Store new seats. A client that was refused earlier no longer counts as refused."""
        occupancy.latest = max([occupancy.latest, *(seat.time for seat in seats.values())])
        self._rounds.put({round_id: _encode(occupancy)})
        self._seats.put({client: _encode(seat) for client, seat in seats.items()})
        for client in self.refused_among(list(seats)):
            self._refusals.delete(client)

    def refused_among(self, clients: Sequence[str]) -> set[str]:
        """Return those clients whose refusal has been counted."""
        return set(self._refusals.get_many([*clients]))

    def refuse(self, rules: dict[str, str]) -> None:
        """Count clients as refused, each by a rule."""
        self._refusals.put({client: rule.encode() for client, rule in rules.items()})

    def refusals(self) -> Counter[str]:
        """Count the refused clients by rule."""
        return Counter(rule.decode() for rule in self._refusals.all().values())

    def clear(self) -> None:
        """Forget it all."""
        for records in (self._seats, self._rounds, self._refusals):
            records.clear()
