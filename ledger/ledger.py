"""The ledger: the one door to a folder's shards, by clients' outside ids."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ledger.budget.cost import Cost, Number, metric_names, plain_name
from ledger.budget.decisions import ClientBudget, Decision, Refusal, Request
from ledger.errors import InputError
from ledger.folder import Folder
from ledger.formats.entries import shard_of
from ledger.formats.note import SignerKey
from ledger.formats.policy import Policy
from ledger.outside_ids import OutsideId, flat_list
from ledger.policies.sources import PolicySource, as_policy
from ledger.shard import links
from ledger.shard.accounts import ClientRow
from ledger.shard.clients import Clients
from ledger.shard.directory import Directory
from ledger.shard.links import NAMED_IDS
from ledger.shard.log_view import LogView
from ledger.shard.requests import Rounds, decide_alike, decide_all
from ledger.shard.revoking import Outcome, revoke_all
from ledger.shard.shard import Shard
from ledger.shard.tiers import TierChange, members, tier_names
from ledger.stores import open_store
from ledger.util.clock import Clock, system_clock
from ledger.util.progress import Progress

if TYPE_CHECKING:
    from ledger.lifecycle.saved_checkpoints import CheckpointSource
    from ledger.policies.diff import Change


_Rows = Sequence[ClientRow | None]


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
        self.directory = Directory(folder, self.shards)
        self._clients = Clients(self.shards, self.directory)

    @classmethod
    def create(
        cls,
        path: str | Path,
        policy: PolicySource,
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
        stores = list(map(os.fspath, flat_list(stores, "stores")))
        policy = as_policy(policy)
        create(folder, policy, stores, origin, clock, encrypt_keys)
        folder.note_format(policy.version)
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
        policy: PolicySource,
        *,
        allow_looser: bool = False,
        signing_keys: Sequence[SignerKey] = (),
    ) -> "list[Change]":
        """Put a policy in force over all past and future spending, and return what changed."""
        from ledger.shard.policy_updates import apply_policy

        self.folder.unlock()
        keys = signing_keys or self.folder.policy_signers()
        policy = as_policy(policy)
        changes = apply_policy(self.shards, policy, keys, allow_looser)
        self.folder.note_format(policy.version)
        return changes

    def request(
        self,
        id: OutsideId,
        metric: str | Iterable[str],
        *,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        purpose: str | None = None,
        public_bits: int = 0,
        mechanism: str | None = None,
    ) -> Decision:
        """Ask to disclose `bits` bits of one client's metric. `epsilon` and `keep` are per bit.

        To release them by another `mechanism` than randomised response, name it, and give one
        `epsilon` for the whole.
        """
        return self.request_many(
            [id],
            metric,
            bits=bits,
            epsilon=epsilon,
            keep=keep,
            purpose=purpose,
            public_bits=public_bits,
            mechanism=mechanism,
        )[0]

    def request_many(
        self,
        ids: Iterable[OutsideId],
        metric: str | Iterable[str],
        *,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        purpose: str | None = None,
        public_bits: int = 0,
        mechanism: str | None = None,
    ) -> list[Decision]:
        """Ask the same of many clients, in one commit a shard. New ids are enrolled."""
        metrics = metric_names(metric)

        def decide(rounds: Rounds, _: Sequence[int], clients: _Rows) -> list[Decision]:
            cost = Cost.of(
                rounds.commit.compiled_policy().policy,
                metrics,
                purpose=purpose,
                bits=bits,
                epsilon=epsilon,
                keep=keep,
                public_bits=public_bits,
                mechanism=mechanism,
            )
            return decide_alike(rounds, cost, clients)

        return self._clients.decide(ids, decide)

    def decide(self, requests: Iterable[Request]) -> list[Decision]:
        """Decide requests of any costs, in one commit a shard. New ids are enrolled.

        Each client's own requests are decided in the order given.
        """
        asked: list[Request] = flat_list(requests, "requests")
        if not all(isinstance(each, Request) and isinstance(each.cost, Cost) for each in asked):
            raise InputError("each of `requests` must be a Request(id, Cost.of(...))")
        if self.shards[1:] and (declared := [each for each in asked if each.cost.mechanism]):
            declared[0].cost.require_format(self.policy)  # Before an earlier shard is charged.

        def decide(rounds: Rounds, places: Sequence[int], clients: _Rows) -> list[Decision]:
            return decide_all(rounds, [asked[place] for place in places], clients)

        return self._clients.decide([request.id for request in asked], decide)

    def preview(self, ids: Iterable[OutsideId], cost: Cost) -> list[Refusal | None]:
        """Say who would be refused this cost now, and why. Nothing is written."""
        if not isinstance(cost, Cost):
            raise InputError("`cost` must be a Cost, such as Cost.of(ledger.policy, metric)")
        return self._clients.preview(ids, cost)

    def joint_refusals(self, ids: Iterable[OutsideId], cost: Cost) -> dict[int, Refusal]:
        """Say, by place in `ids`, who has room as one client but not as all that 0.1.0 made of them.

        A round knows only pseudonyms, so whoever starts one from ids must leave these out.
        """
        return self._clients.joint_refusals(self.directory.locate(ids), cost)

    def budget(self, id: OutsideId) -> ClientBudget:
        """Read one client's meters."""
        return self._clients.budget(id)

    def pseudonyms(self, ids: Iterable[OutsideId]) -> list[str | None]:
        """Return the log's name for each id, or None if it is unknown or forgotten."""
        tags = self.link_tags(ids)
        clients = self.directory.clients(tags)
        return [client.pseudonym if client else None for client in map(clients.get, tags)]

    def link_tags(self, ids: Iterable[OutsideId]) -> list[bytes]:
        """Return the tag under which each id is linked, or would be, however it is spelt."""
        return self.directory.locate(ids).tags

    def all_link_tags(self, id: OutsideId) -> list[bytes]:
        """Return `link_tags` of one id, then the tag of each further client that 0.1.0 gave it."""
        return self.directory.all_tags(id)

    def enrol(
        self,
        keys: Mapping[str, bytes | None],
        *,
        id_kind: bytes = NAMED_IDS,
        tiers: str | Iterable[str] = (),
    ) -> list[str | None]:
        """Enrol each id with its device's public key, keeping the budget of any that is known.

        A key of None leaves a known client's key alone. Returns the pseudonyms, with None for an
        id that was revoked or forgotten. Each client joins `tiers`, and stays in any that it is in.
        """
        if any(key is not None and len(key) != 32 for key in keys.values()):
            raise InputError("a device's key is an Ed25519 public key of 32 bytes")
        return self._clients.enrol(list(keys), list(keys.values()), id_kind, tier_names(tiers))

    def add_to_tier(self, tier: str, ids: Iterable[OutsideId]) -> TierChange:
        """Put clients in a tier of the policy in force, from now on. New ids are enrolled."""
        return self._clients.change_tier(ids, plain_name(tier, "a tier"), "join")

    def remove_from_tier(self, tier: str, ids: Iterable[OutsideId]) -> TierChange:
        """Take clients out of a tier. A device keeps its limits until its owner consents."""
        return self._clients.change_tier(ids, plain_name(tier, "a tier"), "leave")

    def tier_members(self) -> dict[str, list[str]]:
        """Return the pseudonyms in each tier that the policy lists or that still has members."""
        found: dict[str, list[str]] = {name: [] for name in self.policy.tier_names()}
        for tier, pseudonym in members(self.shards):
            found.setdefault(tier, []).append(pseudonym)
        return {tier: sorted(pseudonyms) for tier, pseudonyms in sorted(found.items())}

    def revoke(self, id: OutsideId) -> str:
        """Refuse a client from now on, and return its pseudonym."""
        return self._clients.revoke(id, unlink=False)

    def revoke_many(self, ids: Iterable[OutsideId]) -> list[Outcome]:
        """Refuse these clients from now on, and say what became of each id. None need be known."""
        return [each.outcome for each in revoke_all(self.shards, self.directory, ids, unlink=False)]

    def unlink(self, id: OutsideId) -> str:
        """Revoke a client and leave a tombstone for its link, and return its pseudonym.

        This is the first step of `bitmeter.forget`, which also wipes what stays on the disk.
        """
        return self._clients.revoke(id, unlink=True)

    def is_forgotten(self, id: OutsideId) -> bool:
        """Say whether this id had a client, and only tombstones are left of its links."""
        clients = self.directory.clients(self.all_link_tags(id))
        return bool(clients) and not any(clients.values())

    def check_id_kind(self, kind: bytes, *, claim: bool = False) -> None:
        """Raise unless this ledger's clients are, or may be, known by this kind of id."""
        self.directory.check_id_kind(kind, claim=claim)

    def shard_of_id(self, id: OutsideId) -> int:
        """Return the number of the shard that a new client with this id gets. This reads no store.

        A client that 0.1.0 linked under another spelling may be elsewhere: see `link_tags`.
        """
        [tag] = links.tags_of([id], self.folder.link_key)
        return self.directory.number_of(tag)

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


def _refuse_to_sign(vkey: str) -> SignerKey:
    raise InputError(
        "this folder is a backup, and writing to it would fork the log; "
        "make a ledger of it with `bitmeter restore`"
    )
