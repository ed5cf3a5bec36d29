"""A simulated fleet: one real device for each row, with its own key and meter, kept between runs."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import closing, contextmanager
from pathlib import Path
from typing import ParamSpec, TypeVar

import msgspec

from ledger.budget.decisions import FORGOTTEN
from ledger.errors import InputError, StoreError, VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import shard_of
from ledger.formats.ids import random_id
from ledger.formats.report import Report
from ledger.formats.units import DAY
from ledger.ledger import Ledger
from ledger.shard import links
from ledger.shard.links import NAMED_IDS
from ledger.util.files import locked, write_durably
from ledger.util.progress import Progress
from ledger.witnesses.cosigning import Roster, WitnessError
from protocol.coordinator.coordinator import Coordinator, refusal_reason
from protocol.coordinator.result import Result, result_of
from protocol.coordinator.state import QueryState, Status
from protocol.coordinator.terms import Terms
from protocol.coordinator.tickets import Issuer, pin_witnesses, require_witnesses
from protocol.device.device import Device
from protocol.device.store import DeviceStore
from protocol.query import Query
from protocol.wire.ticket import LogTrust, Ticket, follow_log

_BATCH = 2048
_BATCHES_IN_FLIGHT = 4

P = ParamSpec("P")
T = TypeVar("T")

# A device, its ticket, and its values in the order of the query's metrics.
_Errand = tuple[Device, Ticket, tuple[object, ...]]
_Answered = list[tuple[Device, Report | None]]


class _Inline(Executor):
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class _Started(msgspec.Struct):
    """The file that names the fleet's latest query, written before the query starts."""

    format: int
    query: str


class Fleet:
    """The devices of a ledger's folder. Runs take turns; `executor` shares out the cryptography."""

    def __init__(
        self, ledger: Ledger, executor: Executor | None = None, progress: Progress | None = None
    ) -> None:
        self.ledger = ledger
        self.folder = ledger.folder.path / "fleet"
        self._executor = executor or _Inline()
        self._progress = progress or (lambda *_: None)
        self._coordinator = Coordinator(ledger, executor)

    def run(
        self,
        query: Query,
        ids: Sequence[str],
        columns: Sequence[Sequence[object]],
        *,
        id_kind: bytes = NAMED_IDS,
        resume: bool = False,
    ) -> Result:
        """Put a query to the devices with these ids, whose values are a column for each metric.

        An interrupted query is carried on with `resume`, and otherwise closed first.
        """
        terms = Terms.of(query, self.ledger.policy)
        if not terms.is_listed:
            return self.preview(query, ids, id_kind=id_kind)
        if len(columns) != len(query.metrics) or any(len(each) != len(ids) for each in columns):
            raise InputError("give one column for each metric, with one value for each id")
        names = self._names(ids)
        self.ledger.check_id_kind(id_kind)
        with self.devices() as store:
            state = self._interrupted()
            if resume:
                _require_resumable(state, query)
            clients = self._check_in(store, ids, names, id_kind)
            notes: tuple[str, ...] = ()
            if state is None or not resume:
                if state is not None:
                    self._coordinator.cancel(state.id, "the run was interrupted")
                    notes = ("An interrupted query was closed first; its charges stand.",)
                state = self._start(query, list(filter(None, clients)))
            while (state := self._coordinator.advance(state.id)).round is not None:
                members = self._coordinator.members(state)
                rows = [row for row, client in enumerate(clients) if client in members]
                self._ask(store, state, rows, names, columns)
                self._coordinator.advance(state.id, close=state.round.id)
        result = result_of(state, forgotten=clients.count(None))
        return msgspec.structs.replace(result, notes=result.notes + notes)

    def preview(self, query: Query, ids: Sequence[str], *, id_kind: bytes = NAMED_IDS) -> Result:
        """Say what `run` would cost and whom it would refuse. Nothing is written."""
        terms = Terms.of(query, self.ledger.policy)
        self.ledger.check_id_kind(id_kind)
        refusals: Counter[str] = Counter()
        for start in range(0, len(ids), _BATCH):
            found = self.ledger.preview(ids[start : start + _BATCH], terms.cost)
            refusals.update(refusal.rule for refusal in found if refusal is not None)
        eligible = len(ids) - refusals.total()
        forgotten = refusals.pop(FORGOTTEN, 0)
        state = QueryState("", terms, self.ledger.now(), DAY, eligible, dict(refusals))
        if reason := refusal_reason(terms, eligible):
            state.status, state.reason = Status.REFUSED, reason
            return result_of(state, forgotten)
        state.granted = eligible
        return msgspec.structs.replace(result_of(state, forgotten), status="planned")

    def device(self, id: str) -> Device | None:
        """Return a copy of one simulated device, if the fleet has it."""
        if not self._file.exists():
            return None
        with closing(DeviceStore(self._file)) as store:
            return next(iter(store.load(self._names([id])).values()), None)

    def discard(self, id: str) -> None:
        """Wipe one simulated device, which would otherwise still tie its id to its pseudonym."""
        if self._file.exists():
            with self.devices() as store:
                store.delete(self._names([id])[0])

    @contextmanager
    def devices(self) -> Iterator[DeviceStore]:
        """Hold the fleet's devices, waiting for any other run to finish."""
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with locked(self.folder), closing(DeviceStore(self._file, create=True)) as store:
            yield store

    @property
    def _file(self) -> Path:
        return self.folder / "devices.db"

    def _names(self, ids: Sequence[str]) -> list[bytes]:
        names = links.tags_of(ids, self.ledger.folder.link_key)
        if len(set(names)) != len(names):
            raise InputError("an id is given twice, and one device can answer only once")
        return names

    def _interrupted(self) -> QueryState | None:
        marker = self.folder / "query.json"
        if not marker.exists():
            return None
        try:
            latest = msgspec.json.decode(marker.read_bytes(), type=_Started).query
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise StoreError(
                f"{marker} is damaged; delete it, since only --resume needs it"
            ) from None
        return next((s for s in self._coordinator.queries.running() if s.id == latest), None)

    def _start(self, query: Query, clients: list[str]) -> QueryState:
        query_id = random_id()
        write_durably(self.folder / "query.json", msgspec.json.encode(_Started(1, query_id)))
        return self._coordinator.start(query, clients, query_id=query_id, progress=self._progress)

    def _check_in(
        self, store: DeviceStore, ids: Sequence[str], names: list[bytes], id_kind: bytes
    ) -> list[str | None]:
        """Have known devices check the log, then enrol the rest. None is a forgotten id."""
        roster = require_witnesses(self.ledger.shards)
        issuers = [Issuer(shard) for shard in self.ledger.shards]
        clients: list[str | None] = []
        for start in range(0, len(names), _BATCH):
            known = store.load(names[start : start + _BATCH])
            for device in known.values():
                issuer = issuers[shard_of(device.client, len(issuers))]
                device.trust = pin_witnesses(device.trust, roster)
                try:
                    device.observe(issuer.news(device.trust.size))
                except VerificationError as error:
                    raise VerificationError(
                        f"a simulated device rejects this ledger, so nobody was charged: {error}"
                    ) from None
            clients += [
                known[n].client if n in known else None for n in names[start : start + _BATCH]
            ]
        new = [row for row, client in enumerate(clients) if client is None]
        for start in range(0, len(new), _BATCH):
            rows = new[start : start + _BATCH]
            devices = self._enrol([ids[row] for row in rows], id_kind, roster)
            store.save({names[row]: d for row, d in zip(rows, devices, strict=True) if d})
            for row, enrolled in zip(rows, devices, strict=True):
                clients[row] = enrolled.client if enrolled else None
            self._progress("Enrolling", start + len(rows), len(new))
        return clients

    def _enrol(self, ids: list[str], id_kind: bytes, roster: Roster) -> list[Device | None]:
        secrets = [signing.new_secret() for _ in ids]
        keys = dict(zip(ids, map(signing.public_key, secrets), strict=True))
        clients = self.ledger.enrol(keys, id_kind=id_kind)
        policy = canonical.encode(self.ledger.policy)
        trusts = []
        for shard in self.ledger.shards:
            with shard.snapshot() as snapshot:
                pinned = LogTrust(snapshot.head.log_key, snapshot.head.log_key_serial)
            trusts.append(pin_witnesses(follow_log(pinned, Issuer(shard).news(0)), roster))
        return [
            Device(secret, client, trusts[shard_of(client, len(trusts))], policy)
            if client
            else None
            for secret, client in zip(secrets, clients, strict=True)
        ]

    def _ask(
        self,
        store: DeviceStore,
        state: QueryState,
        rows: list[int],
        names: list[bytes],
        columns: Sequence[Sequence[object]],
    ) -> None:
        """Take one round's devices through grant, answer and receipt, a few batches at a time."""
        in_flight: deque[tuple[list[bytes], Future[_Answered], int]] = deque()

        def deliver() -> None:
            asked, future, done = in_flight.popleft()
            answered = future.result()
            # Saved first: a crash may waste a charge, but no report leaves unremembered.
            store.save({name: device for name, (device, _) in zip(asked, answered, strict=True)})
            self._coordinator.submit([report for _, report in answered if report])
            self._progress("Asking devices", state.dealt + done, state.eligible)

        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            loaded = store.load([names[row] for row in batch])
            devices = {row: loaded[names[row]] for row in batch}
            sizes = {device.client: device.trust.size for device in devices.values()}
            try:
                roster = require_witnesses(self.ledger.shards)
            except WitnessError:
                while in_flight:  # These are already charged, so their answers should count.
                    deliver()
                raise
            for device in devices.values():
                device.trust = pin_witnesses(device.trust, roster)
            tickets = self._coordinator.tickets(state.id, sizes)
            asked = [row for row in batch if devices[row].client in tickets]
            errands = [
                (devices[row], tickets[devices[row].client], tuple(each[row] for each in columns))
                for row in asked
            ]
            # Simulated devices share the ledger's machine, and so their shard's idea of the time.
            times = [shard.now() for shard in self.ledger.shards]
            policy = canonical.encode(self.ledger.policy)
            future = self._executor.submit(_answer_all, errands, policy, times)
            in_flight.append(([names[row] for row in asked], future, start + len(batch)))
            if len(in_flight) == _BATCHES_IN_FLIGHT:
                deliver()
        while in_flight:
            deliver()


def _answer_all(errands: list[_Errand], policy: bytes, times: list[int]) -> _Answered:
    answered: _Answered = []
    for device, ticket, values in errands:
        device.follow_policy(policy, owner_consents=True)
        value_of = dict(zip(ticket.opening.metrics, values, strict=True)).get
        outcome = device.answer(ticket, value_of, times[shard_of(device.client, len(times))])
        answered.append((device, outcome if isinstance(outcome, Report) else None))
    return answered


def _require_resumable(state: QueryState | None, query: Query) -> None:
    if state is None:
        raise InputError(
            "no query was interrupted, so there is none to resume; run without --resume"
        )
    if state.terms.query != query:
        earlier = state.terms.query
        raise InputError(
            f"the interrupted query asks for the {earlier.stat} of {' and '.join(earlier.metrics)} "
            "with other options; repeat them to resume it, or run without --resume to close it"
        )
