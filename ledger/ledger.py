"""The ledger: the one door to a folder's shards, by clients' outside ids."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ledger.budget.cost import Cost, Number
from ledger.budget.decisions import FORGOTTEN, ClientBudget, Decision, Refusal, Request
from ledger.budget.meter import rule_usage
from ledger.errors import InputError
from ledger.folder import Folder
from ledger.formats.entries import shard_of
from ledger.formats.note import SignerKey
from ledger.formats.policy import Policy
from ledger.outside_ids import OutsideId
from ledger.shard import links
from ledger.shard.accounts import ClientRow, ClientState
from ledger.shard.commit import Commit
from ledger.shard.links import NAMED_IDS
from ledger.shard.log_view import LogView
from ledger.shard.requests import decide_alike, decide_all
from ledger.shard.shard import Shard
from ledger.stores import open_store
from ledger.util.clock import Clock, system_clock
from ledger.util.progress import Progress

if TYPE_CHECKING:
    from ledger.lifecycle.saved_checkpoints import CheckpointSource
    from ledger.policies.diff import Change


_Clients = Sequence[ClientRow | None]


class Ledger:
    """Meters disclosures against a policy, and logs every decision before anyone hears of it.

    Any number of threads may share one, and any number of processes may open one folder.
    """

    def __init__(self, folder: Folder, clock: Clock, accept_clock: bool) -> None:
        settings = folder.settings
        self.folder = folder
        signer = _refuse_to_sign if settings.backup else folder.signer
        self.shards = [
            Shard(origin, open_store(store, folder.path), signer, clock, accept_clock)
            for origin, store in zip(settings.origins, settings.stores, strict=True)
        ]
        self._id_kind: bytes | None = None
        self._links_counted: set[int] = set()

    @classmethod
    def create(
        cls,
        path: str | Path,
        policy: Policy | str | Path,
        *,
        stores: Sequence[str] = (),
        origin: str | None = None,
        clock: Clock = system_clock,
        passphrase: str | None = None,
        encrypt_keys: bool = False,
    ) -> Self:
        """Make a ledger, never over an old one. Each of `stores` holds one shard.

        Its keys are encrypted under `passphrase`, or with `encrypt_keys` under one that is looked
        for in the environment and then asked for.
        """
        from ledger.lifecycle.create import create

        folder, encrypt_keys = Folder(path, passphrase), encrypt_keys or passphrase is not None
        create(folder, _policy_of(policy), stores, origin, clock, encrypt_keys)
        return cls(folder, clock, accept_clock=False)

    @classmethod
    def open(
        cls,
        path: str | Path,
        *,
        accept_clock: bool = False,
        clock: Clock = system_clock,
        passphrase: str | None = None,
    ) -> Self:
        """Open a ledger, never creating one. `accept_clock` allows one step of over 90 days."""
        return cls(Folder(path, passphrase), clock, accept_clock)

    def close(self) -> None:
        """Release the stores' connections."""
        for shard in self.shards:
            shard.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def policy(self) -> Policy:
        """The policy in force."""
        with self.shards[0].snapshot() as snapshot:
            return snapshot.compiled_policy.policy

    def now(self) -> int:
        """Return ledger time, in Unix milliseconds: the clock's, unless the log is ahead of it."""
        return self.shards[0].now()

    def apply_policy(
        self,
        policy: Policy | str | Path,
        *,
        allow_looser: bool = False,
        signing_keys: Sequence[SignerKey] = (),
    ) -> "list[Change]":
        """Put a policy in force over all past and future spending, and return what changed."""
        from ledger.shard.policy_updates import apply_policy

        self.folder.unlock()
        keys = signing_keys or self.folder.policy_signers()
        return apply_policy(self.shards, _policy_of(policy), keys, allow_looser)

    def request(
        self,
        id: OutsideId,
        metric: str | Sequence[str],
        *,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        purpose: str | None = None,
        public_bits: int = 0,
    ) -> Decision:
        """Ask to disclose `bits` bits of one client's metric. `epsilon` and `keep` are per bit."""
        return self.request_many(
            [id],
            metric,
            bits=bits,
            epsilon=epsilon,
            keep=keep,
            purpose=purpose,
            public_bits=public_bits,
        )[0]

    def request_many(
        self,
        ids: Iterable[OutsideId],
        metric: str | Sequence[str],
        *,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        purpose: str | None = None,
        public_bits: int = 0,
    ) -> list[Decision]:
        """Ask the same of many clients, in one commit a shard. New ids are enrolled."""
        if isinstance(ids, str):
            raise InputError("request_many takes a list of ids; for one id, call request")

        def decide(commit: Commit, _: Sequence[int], clients: _Clients) -> list[Decision]:
            cost = Cost.of(
                commit.compiled_policy().policy,
                metric,
                purpose=purpose,
                bits=bits,
                epsilon=epsilon,
                keep=keep,
                public_bits=public_bits,
            )
            return decide_alike(commit, cost, clients)

        return self._in_each_shard(list(ids), decide)

    def decide(self, requests: Sequence[Request]) -> list[Decision]:
        """Decide requests of any costs, in order, in one commit a shard. New ids are enrolled."""

        def decide(commit: Commit, places: Sequence[int], clients: _Clients) -> list[Decision]:
            return decide_all(commit, [requests[place] for place in places], clients)

        return self._in_each_shard([request.id for request in requests], decide)

    def preview(self, ids: Sequence[OutsideId], cost: Cost) -> list[Refusal | None]:
        """Say who would be refused this cost now, and why. Nothing is written."""
        if isinstance(ids, str):
            raise InputError("preview takes a list of ids; put a single id in a list")
        tags = self._tags(ids)
        refusals: list[Refusal | None] = [None] * len(tags)
        for number, places in self._by_shard(tags):
            with self.shards[number].snapshot() as now:
                meter = now.compiled_policy.meter(cost)
                clients = links.resolve(now.transaction, [tags[place] for place in places])
                for place in places:
                    client = clients.get(tags[place], ClientRow(-1, "", ClientState()))
                    if client is None:
                        refusals[place] = Refusal(None, None, now.time, cost, FORGOTTEN)
                    elif breach := now.accounts.check(client, meter, now.time):
                        pseudonym = client.pseudonym or None
                        refusals[place] = Refusal.of(pseudonym, None, now.time, cost, breach)
        return refusals

    def budget(self, id: OutsideId) -> ClientBudget:
        """Read one client's meters."""
        [tag] = self._tags([id])
        with self.shards[self.shard_of_id(id)].snapshot() as now:
            client = _known(links.resolve(now.transaction, [tag]), tag)
            budgets = rule_usage(now.compiled_policy.policy, now.accounts.history(client), now.time)
        state = client.state
        return ClientBudget(
            client.pseudonym, state.revoked, now.time, state.account().spent(), budgets
        )

    def pseudonyms(self, ids: Sequence[OutsideId]) -> list[str | None]:
        """Return the log's name for each id, or None if it is unknown or forgotten."""
        tags = self._tags(ids)
        found: dict[bytes, str] = {}
        for number, places in self._by_shard(tags):
            with self.shards[number].store.snapshot() as transaction:
                clients = links.resolve(transaction, [tags[place] for place in places])
            found |= {tag: client.pseudonym for tag, client in clients.items() if client}
        return [found.get(tag) for tag in tags]

    def enrol(
        self, keys: Mapping[str, bytes | None], *, id_kind: bytes = NAMED_IDS
    ) -> list[str | None]:
        """Enrol each id with its device's public key, keeping the budget of any that is known.

        A key of None leaves a known client's key alone. Returns the pseudonyms, with None for an
        id that was revoked or forgotten.
        """
        if any(key is not None and len(key) != 32 for key in keys.values()):
            raise InputError("a device's key is an Ed25519 public key of 32 bytes")
        tags, values = self._tags(list(keys)), list(keys.values())
        found: dict[bytes, str] = {}
        for number, places in self._by_shard(tags):
            self.check_id_kind(id_kind, claim=True)
            own = {tags[place]: values[place] for place in places}
            with self.shards[number].commit() as commit:
                for tag, client in self._find_or_enrol(commit, number, own).items():
                    if client and not client.state.revoked:
                        found[tag] = client.pseudonym
                        if key := own[tag]:
                            links.replace_key(commit, client, key)
        return [found.get(tag) for tag in tags]

    def revoke(self, id: OutsideId) -> str:
        """Refuse a client from now on, and return its pseudonym."""
        return self._revoke(id, unlink=False)

    def unlink(self, id: OutsideId) -> str:
        """Revoke a client and leave a tombstone for its link, and return its pseudonym.

        This is the first step of `bitmeter.forget`, which also wipes what stays on the disk.
        """
        return self._revoke(id, unlink=True)

    def is_forgotten(self, id: OutsideId) -> bool:
        """Say whether this id had a client, and only tombstones are left of its links."""
        [tag] = self._tags([id])
        with self.shards[self.shard_of_id(id)].store.snapshot() as transaction:
            return links.resolve(transaction, [tag]) == {tag: None}

    def check_id_kind(self, kind: bytes, *, claim: bool = False) -> None:
        """Raise unless this ledger's clients are, or may be, known by this kind of id."""
        if self._id_kind != kind:
            store = self.shards[0].store
            with store.transaction() if claim else store.snapshot() as transaction:
                links.check_id_kind(transaction, kind, claim=claim)
            if claim:
                self._id_kind = kind

    def shard_of_id(self, id: OutsideId) -> int:
        """Return the number of the shard that has, or would have, this id's client."""
        return links.shard_of_tag(self._tags([id])[0], len(self.shards))

    def shard_of_client(self, pseudonym: str) -> Shard:
        """Return the shard that a pseudonym belongs to."""
        return self.shards[shard_of(pseudonym, len(self.shards))]

    def views(self) -> list[LogView]:
        """Return each shard's log as of its latest checkpoint."""
        return [shard.view() for shard in self.shards]

    def export(self, out: str | Path, *, progress: Progress | None = None) -> int:
        """Write the log as tlog-tiles, with its witnesses' cosignatures, and count its entries.

        If a witness contradicts the log, `WitnessError` is raised once the export is written.
        """
        from ledger.witnesses.cosigning import export_witnessed

        return export_witnessed(self.shards, Path(out), progress)

    def verify_cache(self, checkpoints: "Sequence[CheckpointSource]" = ()) -> None:
        """Raise `DamagedLedgerError` unless the meter tables are what the log makes them.

        The log must also extend `checkpoints`: notes, files of them, or exports.
        """
        from ledger.lifecycle.repair import verify_cache
        from ledger.lifecycle.saved_checkpoints import read_saved_checkpoints

        saved = read_saved_checkpoints(checkpoints, self.folder.settings.origins)
        for shard, own in zip(self.shards, saved, strict=True):
            verify_cache(shard, own)

    def repair(
        self,
        checkpoints: "Sequence[CheckpointSource]" = (),
        *,
        trust_unsigned_entries: bool = False,
    ) -> None:
        """Rebuild the meter tables from the log, which is never edited.

        A lost checkpoint is taken from `checkpoints`, or with `trust_unsigned_entries` signed anew.
        """
        from ledger.lifecycle.repair import repair
        from ledger.lifecycle.saved_checkpoints import read_saved_checkpoints

        for number, saved in enumerate(
            read_saved_checkpoints(checkpoints, self.folder.settings.origins)
        ):
            repair(self.folder, number, saved, trust_unsigned_entries)

    def _tags(self, ids: Sequence[OutsideId]) -> list[bytes]:
        return links.tags_of(ids, self.folder.link_key)

    def _by_shard(self, tags: Sequence[bytes]) -> Iterator[tuple[int, Sequence[int]]]:
        count = len(self.shards)
        if count == 1 and tags:
            yield 0, range(len(tags))
            return
        places: dict[int, list[int]] = {}
        for place, tag in enumerate(tags):
            places.setdefault(links.shard_of_tag(tag, count), []).append(place)
        yield from sorted(places.items())

    def _in_each_shard(
        self,
        ids: Sequence[OutsideId],
        decide: Callable[[Commit, Sequence[int], _Clients], list[Decision]],
    ) -> list[Decision]:
        """Call `decide` in each shard's commit, with the places and clients of that shard's ids."""
        tags = self._tags(ids)
        decisions: dict[int, Decision] = {}
        groups = list(self._by_shard(tags))
        if self.shards[1:]:
            self._make_ready([number for number, _ in groups])
        for number, places in groups:
            self.check_id_kind(NAMED_IDS, claim=True)
            own_tags = [tags[place] for place in places]
            with self.shards[number].commit() as commit:
                clients = self._find_or_enrol(commit, number, dict.fromkeys(own_tags))
                made = decide(commit, places, [clients[tag] for tag in own_tags])
            if len(made) == len(ids):
                return made
            decisions.update(zip(places, made, strict=True))
        return [decisions[place] for place in range(len(ids))]

    def _make_ready(self, numbers: list[int]) -> None:
        """Before any is charged, see that these shards are up and have shard 0's policy."""
        serials = {}
        for number in dict.fromkeys([0, *numbers]):
            with self.shards[number].snapshot() as now:
                serials[number] = now.head.policy_serial
        if behind := [self.shards[n] for n, serial in serials.items() if serial < serials[0]]:
            from ledger.shard.policy_updates import catch_up

            catch_up([self.shards[0], *behind])

    def _find_or_enrol(
        self, commit: Commit, number: int, keys: dict[bytes, bytes | None]
    ) -> dict[bytes, ClientRow | None]:
        clients = links.resolve(commit.transaction, list(keys))
        if len(clients) < len(keys):
            if number not in self._links_counted:
                links.require_links_whole(commit.transaction)
                self._links_counted.add(number)
            new = {tag: key for tag, key in keys.items() if tag not in clients}
            clients |= links.enrol_new(commit, new, number, len(self.shards))
        return clients

    def _revoke(self, id_: OutsideId, unlink: bool) -> str:
        [tag] = self._tags([id_])
        shard = self.shards[self.shard_of_id(id_)]
        with shard.commit() as commit:
            client = _known(links.resolve(commit.transaction, [tag]), tag)
            links.revoke(commit, client)
            if unlink:
                links.unlink(commit, tag)
        return client.pseudonym


def _refuse_to_sign(vkey: str) -> SignerKey:
    raise InputError(
        "this folder is a backup, and writing to it would fork the log; "
        "make a ledger of it with `bitmeter restore`"
    )


def _known(clients: dict[bytes, ClientRow | None], tag: bytes) -> ClientRow:
    if tag not in clients:
        raise InputError(
            "this ledger has no client with that id; ids are text (007 is not 7), "
            "and with --row-ids they count from 1"
        )
    if (client := clients[tag]) is None:
        raise InputError("that id was forgotten, so nothing links it to a client any more")
    return client


def _policy_of(policy: Policy | str | Path) -> Policy:
    if isinstance(policy, Policy):
        return policy
    from ledger.policies.reading import load_policy

    return load_policy(policy)
