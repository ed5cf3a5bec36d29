"""Taking a simulated fleet's devices through grant, answer and receipt, until a query ends."""

import secrets
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from typing import NamedTuple, ParamSpec, TypeVar

from ledger.formats import canonical
from ledger.formats.entries import shard_of
from ledger.formats.report import Report
from ledger.util.progress import Progress
from ledger.witnesses.cosigning import WitnessError
from protocol.aggregation.helper_calls import HelperError
from protocol.audience import SegmentKey
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.state import Collection, QueryState, Status
from protocol.coordinator.tickets import Issuer, pin_witnesses, require_witnesses
from protocol.device.device import Device
from protocol.device.store import DeviceStore
from protocol.wire.ticket import Ticket

BATCH = 2048
_BATCHES_IN_FLIGHT = 4

P = ParamSpec("P")
T = TypeVar("T")
# A device, its ticket, and its values in the order of the query's metrics.
_Errand = tuple[Device, Ticket, tuple[object, ...]]
_Answered = list[tuple[Device, Report | None]]


class Member(NamedTuple):
    """One row of the table: its device's name in the store, its segment and its values."""

    name: bytes
    segment: SegmentKey
    values: tuple[object, ...]

    def __repr__(self) -> str:
        return "<Member>"


class InProcess(Executor):
    """Does the work at once, for a run with no worker processes."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Return the finished work."""
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class Asking:
    """One run's devices, by pseudonym. `executor` shares out their cryptography."""

    def __init__(
        self,
        coordinator: Coordinator,
        store: DeviceStore,
        members: Mapping[str, Member],
        executor: Executor,
        progress: Progress,
    ) -> None:
        self._coordinator = coordinator
        self._ledger = coordinator.ledger
        self._store = store
        self._members = members
        self._executor = executor
        self._progress = progress

    def to_the_end(self, query_id: str) -> QueryState:
        """Ask every device whose turn comes, and return the query's last state."""
        coordinator = self._coordinator
        state = coordinator.advance(query_id)
        if state.collection:
            return self._collect(state, state.collection)
        while state.round is not None:
            # By pseudonym, since the order of the table may follow the values.
            clients = sorted(coordinator.members(state).keys() & self._members.keys())
            self._ask(state, clients, state.dealt)
            state = coordinator.advance(query_id, close=state.round.id)
        return state

    def _collect(self, state: QueryState, collection: Collection) -> QueryState:
        """Have the devices arrive in a random order, a round's worth at a time."""
        coordinator, asked = self._coordinator, set(collection.segments)
        audience = coordinator.audience(state.terms.query, state.id)
        waiting = [
            client
            for client, member in self._members.items()
            if member.segment in asked and audience.samples(client)
        ]
        secrets.SystemRandom().shuffle(waiting)
        while waiting and state.status is Status.RUNNING and state.collection:
            round_ = state.collection.granting
            room = round_.size - coordinator.collector.granted_in(state, round_) if round_ else 1
            count = room if room > 0 else len(waiting)  # A full round runs on if it is the last.
            done = sum(coordinator.collector.arrived(state, state.collection))
            self._ask(state, waiting[:count], done)
            del waiting[:count]
            state = coordinator.advance(state.id, close=round_.id if round_ else None)
        return coordinator.end_period(state.id)

    def _ask(self, state: QueryState, clients: list[str], done: int) -> None:
        """Take some devices through grant, answer and receipt, a few batches at a time."""
        in_flight: deque[tuple[Future[_Answered], int]] = deque()

        def deliver() -> None:
            future, reached = in_flight.popleft()
            answered = future.result()
            # Saved first: a crash may waste a charge, but no report leaves unremembered.
            self._store.save({self._members[each.client].name: each for each, _ in answered})
            self._coordinator.submit([report for _, report in answered if report])
            self._progress("Asking devices", min(reached, state.eligible), state.eligible)

        for start in range(0, len(clients), BATCH):
            batch = clients[start : start + BATCH]
            try:
                errands = self._errands(state.id, batch)
            except (WitnessError, HelperError):
                while in_flight:  # These are already charged, so their answers should count.
                    deliver()
                raise
            # Simulated devices share the ledger's machine, and so their shard's idea of the time.
            # A clock that the ledger refuses stops the run here, or they would decline as too late.
            times = [shard.next_time() for shard in self._ledger.shards]
            policy = canonical.encode(self._ledger.policy)
            future = self._executor.submit(_answer_all, errands, policy, times)
            in_flight.append((future, done + start + len(batch)))
            if len(in_flight) == _BATCHES_IN_FLIGHT:
                deliver()
        while in_flight:
            deliver()

    def _errands(self, query_id: str, clients: list[str]) -> list[_Errand]:
        """Charge these clients, and pair each ticket with its device and values."""
        members = {client: self._members[client] for client in clients}
        loaded = self._store.load([member.name for member in members.values()])
        devices = {client: loaded[member.name] for client, member in members.items()}
        roster = require_witnesses(self._ledger.shards)
        for device in devices.values():
            device.trust = pin_witnesses(device.trust, roster)
        self._tell_of_tiers(devices)
        sizes = {client: device.trust.size for client, device in devices.items()}
        segments = {client: member.segment for client, member in members.items()}
        tickets = self._coordinator.tickets(query_id, sizes, segments)
        return [
            (devices[client], ticket, members[client].values) for client, ticket in tickets.items()
        ]

    def _tell_of_tiers(self, devices: Mapping[str, Device]) -> None:
        """Prove to each device which tiers it is in. A simulated owner consents to any leaving."""
        shards = self._ledger.shards
        for number, shard in enumerate(shards):
            with shard.snapshot() as now:
                if now.head.format == 1:
                    continue
                own = [client for client in devices if shard_of(client, len(shards)) == number]
                rows = now.accounts.by_pseudonym(own).values()
            if members := [row for row in rows if row.state.tier_entries]:
                issuer = Issuer(shard)
                for row in members:
                    device = devices[row.pseudonym]
                    device.observe(issuer.news(device.trust.size))
                    device.see_tiers(issuer.latest_tier_entries(row), device.trust)
                    device.consent_to_leaving()


def _answer_all(errands: list[_Errand], policy: bytes, times: list[int]) -> _Answered:
    answered: _Answered = []
    for device, ticket, values in errands:
        device.follow_policy(policy, owner_consents=True)
        value_of = dict(zip(ticket.opening.metrics, values, strict=True)).get
        outcome = device.answer(ticket, value_of, times[shard_of(device.client, len(times))])
        answered.append((device, outcome if isinstance(outcome, Report) else None))
    return answered
