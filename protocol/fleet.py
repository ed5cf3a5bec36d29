"""A simulated fleet: one real device for each row, with its own key and meter, kept between runs."""

import secrets
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from ledger.budget.decisions import FORGOTTEN
from ledger.errors import InputError, StoreError, VerificationError, argument
from ledger.formats import canonical, signing
from ledger.formats.entries import shard_of
from ledger.formats.ids import random_id
from ledger.formats.units import DAY
from ledger.ledger import Ledger
from ledger.shard.links import NAMED_IDS
from ledger.util.files import locked, write_durably
from ledger.util.progress import Progress
from ledger.witnesses.roster import Roster
from protocol.aggregation.helper_calls import HelperUnavailable
from protocol.aggregation.helper_link import OpenLocal
from protocol.audience import Audience, SegmentKey
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import Result, result_of
from protocol.coordinator.state import ASKED_BY_RUN, Attribution, QueryState, Status
from protocol.coordinator.terms import Terms, refusal_reason
from protocol.coordinator.tickets import Issuer, pin_witnesses, require_witnesses
from protocol.device.device import Device
from protocol.device.store import DeviceStore
from protocol.fleet_asking import BATCH, Asking, InProcess, Member
from protocol.query import Query
from protocol.wire.ticket import LogTrust, follow_log


class _Started(msgspec.Struct):
    """The file that names the fleet's latest query, written before the query starts."""

    format: int
    query: str


class Fleet:
    """The devices of a ledger's folder. Runs take turns; `executor` shares out the cryptography."""

    def __init__(
        self,
        ledger: Ledger,
        executor: Executor | None = None,
        progress: Progress | None = None,
        open_local: OpenLocal | None = None,
    ) -> None:
        self.ledger = ledger
        self.folder = ledger.folder.path / "fleet"
        self._executor = executor or InProcess()
        self._progress = progress or (lambda *_: None)
        self._coordinator = Coordinator(ledger, executor, open_local=open_local)

    def run(
        self,
        query: Query,
        ids: Sequence[str],
        columns: Sequence[Sequence[object]],
        *,
        segments: Sequence[SegmentKey] | None = None,
        id_kind: bytes = NAMED_IDS,
        resume: bool = False,
        name: str | None = None,
    ) -> Result:
        """Put a query to the devices with these ids, whose values are a column for each metric.

        The caller has applied the query's filter, and with a breakdown gives each row's segment.
        An interrupted query is carried on with `resume`, and otherwise closed first.
        """
        terms = Terms.of(query, self.ledger.policy)
        if not terms.is_listed:
            return self.preview(query, ids, id_kind=id_kind)
        if len(columns) != len(query.metrics) or any(len(each) != len(ids) for each in columns):
            raise InputError("give one column for each metric, with one value for each id")
        keys = segments or [()] * len(ids)
        if query.by:  # Bad input comes before any enrolment.
            self._coordinator.divide(self._unsaved(terms), Counter(keys))
        names = self._names(ids)
        self.ledger.check_id_kind(id_kind)
        with self.devices() as store:
            state = self._interrupted()
            if resume:
                _require_resumable(state, query)
            clients = self._check_in(store, ids, names, id_kind)
            # 0.1.0 may have made two clients of one person, and what either spent counts.
            spent_elsewhere = self.ledger.joint_refusals(ids, terms.cost)
            members = {
                client: Member(names[row], keys[row], tuple(each[row] for each in columns))
                for row, client in enumerate(clients)
                if client and row not in spent_elsewhere
            }
            notes: tuple[str, ...] = ()
            if state is None or not resume:
                if state is not None:
                    self._coordinator.cancel(state.id, "the run was interrupted")
                    notes = ("An interrupted query was closed first; its charges stand.",)
                state = self._start(query, members, name)
            asking = Asking(self._coordinator, store, members, self._executor, self._progress)
            try:
                state = asking.to_the_end(state.id)
            except HelperUnavailable as error:
                advice = f"once it is back, carry on with {argument('resume=True')}"
                raise HelperUnavailable(f"{error}; {advice}") from None
        others = Counter(each.rule for row, each in spent_elsewhere.items() if clients[row])
        state.refusals = dict(others + Counter(state.refusals))
        result = result_of(state, forgotten=clients.count(None))
        return msgspec.structs.replace(result, notes=result.notes + notes)

    def preview(
        self,
        query: Query,
        ids: Sequence[str],
        *,
        segments: Sequence[SegmentKey] | None = None,
        id_kind: bytes = NAMED_IDS,
    ) -> Result:
        """Say what `run` would cost and whom it would refuse. Nothing is written.

        A sample is drawn anew by each run, so its counts here are only typical.
        """
        terms = Terms.of(query, self.ledger.policy)
        self.ledger.check_id_kind(id_kind)
        audience = Audience(query, random_id())
        rows = [row for row in range(len(ids)) if audience.samples(str(row))]
        refusals: Counter[str] = Counter()
        eligible: Counter[SegmentKey] = Counter()
        for start in range(0, len(rows), BATCH):
            batch = rows[start : start + BATCH]
            found = self.ledger.preview([ids[row] for row in batch], terms.cost)
            for row, refusal in zip(batch, found, strict=True):
                eligible[segments[row] if segments else ()] += refusal is None
                refusals.update([] if refusal is None else [refusal.rule])
        forgotten = refusals.pop(FORGOTTEN, 0)
        state = self._unsaved(terms)
        state.eligible, state.refusals = eligible.total(), dict(refusals)
        if query.by:
            self._coordinator.divide(state, eligible)
        elif reason := refusal_reason(terms, state.eligible):
            state.end(Status.REFUSED, reason)
        if state.status is Status.REFUSED:
            return result_of(state, forgotten)
        state.granted = state.eligible
        return msgspec.structs.replace(result_of(state, forgotten), status="planned", period=None)

    def device(self, id: str) -> Device | None:
        """Return a copy of one simulated device, if the fleet has it."""
        if not self._file.exists():
            return None
        with closing(DeviceStore(self._file)) as store:
            return next(iter(store.load(self._names([id])).values()), None)

    def discard(self, id: str) -> None:
        """Wipe one simulated device, which would otherwise still tie its id to its pseudonym."""
        self.discard_linked(self.ledger.all_link_tags(id))

    def discard_linked(self, tags: Sequence[bytes]) -> None:
        """Wipe the simulated devices behind these links, with one scrub."""
        if tags and self._file.exists():
            with self.devices() as store:
                store.delete(*tags)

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
        names = self.ledger.link_tags(ids)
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
                f"{marker} is damaged; delete it, since only {argument('resume=True')} needs it"
            ) from None
        return next((s for s in self._coordinator.queries.running() if s.id == latest), None)

    def _unsaved(self, terms: Terms) -> QueryState:
        return QueryState("", terms, self.ledger.now(), DAY, 0, {})

    def _start(self, query: Query, members: Mapping[str, Member], name: str | None) -> QueryState:
        query_id = random_id()
        write_durably(self.folder / "query.json", msgspec.json.encode(_Started(1, query_id)))
        sampled = filter(self._coordinator.audience(query, query_id).samples, members)
        segments = {client: members[client].segment for client in sampled}
        return self._coordinator.start(
            query,
            segments,
            segments=segments,
            query_id=query_id,
            attribution=Attribution(name, ASKED_BY_RUN),
            progress=self._progress,
        )

    def _check_in(
        self, store: DeviceStore, ids: Sequence[str], names: list[bytes], id_kind: bytes
    ) -> list[str | None]:
        """Have known devices check the log, then enrol the rest. None is a forgotten id."""
        roster = require_witnesses(self.ledger.shards)
        issuers = [Issuer(shard) for shard in self.ledger.shards]
        clients: list[str | None] = []
        for start in range(0, len(names), BATCH):
            known = store.load(names[start : start + BATCH])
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
                known[n].client if n in known else None for n in names[start : start + BATCH]
            ]
        new = [row for row, client in enumerate(clients) if client is None]
        # The table may be sorted by a value, and the log must not show its order.
        secrets.SystemRandom().shuffle(new)
        for start in range(0, len(new), BATCH):
            rows = new[start : start + BATCH]
            devices = self._enrol([ids[row] for row in rows], id_kind, roster)
            store.save({names[row]: d for row, d in zip(rows, devices, strict=True) if d})
            for row, enrolled in zip(rows, devices, strict=True):
                clients[row] = enrolled.client if enrolled else None
            self._progress("Enrolling", start + len(rows), len(new))
        return clients

    def _enrol(self, ids: list[str], id_kind: bytes, roster: Roster) -> list[Device | None]:
        signing_keys = [signing.new_secret() for _ in ids]
        keys = dict(zip(ids, map(signing.public_key, signing_keys), strict=True))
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
            for secret, client in zip(signing_keys, clients, strict=True)
        ]


def _require_resumable(state: QueryState | None, query: Query) -> None:
    if state is None:
        raise InputError(
            "no query was interrupted, so there is none to resume; "
            f"run without {argument('resume=True')}"
        )
    if state.terms.query != query:
        earlier = state.terms.query
        raise InputError(
            f"the interrupted query asks for the {earlier.stat} of {' and '.join(earlier.metrics)} "
            "with other options; repeat them to resume it, "
            f"or run without {argument('resume=True')} to close it"
        )
