"""What a ledger does for clients that it is given by outside id, one shard after another.

Every batch is shuffled before it is logged, or the log would publish the order of the input.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import cast

from ledger.budget.cost import Cost
from ledger.budget.decisions import FORGOTTEN, ClientBudget, Decision, Refusal
from ledger.budget.meter import Spend, rule_usage
from ledger.errors import InputError, argument
from ledger.formats.entries import PolicyEntry
from ledger.outside_ids import OutsideId
from ledger.shard import links, tiers
from ledger.shard.accounts import ClientRow, ClientState
from ledger.shard.directory import Directory, Located
from ledger.shard.duplicates import account_of, joint_breach, joint_history
from ledger.shard.requests import Rounds
from ledger.shard.revoking import revoke_all
from ledger.shard.shard import Shard
from ledger.util.shuffling import random_order, random_order_by_owner

# Decides one shard's part of a batch, given the places in the batch and the client at each.
Decide = Callable[[Rounds, Sequence[int], Sequence[ClientRow | None]], list[Decision]]


class Clients:
    """The work behind the `Ledger` methods of the same names."""

    def __init__(self, shards: Sequence[Shard], directory: Directory) -> None:
        self._shards = shards
        self._directory = directory

    def decide(self, ids: Iterable[OutsideId], decide: Decide) -> list[Decision]:
        """Call `decide` in each shard's commit, and return its decisions in the order of `ids`."""
        directory = self._directory
        located = directory.locate(ids)
        tags, spent_elsewhere = located.tags, directory.other_clients(located)
        groups = list(directory.by_shard(tags, random_order_by_owner(tags)))
        if self._shards[1:]:
            self._make_ready([number for number, _ in groups])
        decisions: list[Decision | None] = [None] * len(tags)
        for number, places in groups:
            directory.check_id_kind(links.NAMED_IDS, claim=True)
            own_tags = [tags[place] for place in places]
            with self._shards[number].commit() as commit:
                clients = directory.find_or_enrol(commit, number, dict.fromkeys(own_tags))
                others = {
                    client.pseudonym: spends
                    for tag, spends in spent_elsewhere.items()
                    if (client := clients.get(tag))
                }
                made = decide(Rounds(commit, others), places, [clients[tag] for tag in own_tags])
            for place, decision in zip(places, made, strict=True):
                decisions[place] = decision
        return cast(list[Decision], decisions)

    def preview(self, ids: Iterable[OutsideId], cost: Cost) -> list[Refusal | None]:
        """Say who would be refused this cost now."""
        located = self._directory.locate(ids)
        tags = located.tags
        refusals: list[Refusal | None] = [None] * len(tags)
        for number, places in self._directory.by_shard(tags):
            with self._shards[number].snapshot() as now:
                meter = now.compiled_policy.meter(cost)
                clients = links.resolve(now.transaction, [tags[place] for place in places])
                for place in places:
                    client = clients.get(tags[place], ClientRow(-1, "", ClientState()))
                    if client is None:
                        refusals[place] = Refusal(None, None, now.time, cost, FORGOTTEN)
                    elif breach := now.accounts.check(client, meter, now.time):
                        pseudonym = client.pseudonym or None
                        refusals[place] = Refusal.of(pseudonym, None, now.time, cost, breach)
        for place, refusal in self.joint_refusals(located, cost).items():
            refusals[place] = refusal
        return refusals

    def joint_refusals(self, located: Located, cost: Cost) -> dict[int, Refusal]:
        """Return, by place, the refusals that only a person's other clients' spending causes."""
        spent_elsewhere = self._directory.other_clients(located)
        tags, refusals = list(spent_elsewhere), {}
        for number, places in self._directory.by_shard(tags):
            with self._shards[number].snapshot() as now:
                meter, time = now.compiled_policy.meter(cost), now.time
                clients = links.resolve(now.transaction, [tags[place] for place in places])
                for tag, client in clients.items():
                    others = spent_elsewhere[tag]
                    if client and (
                        breach := joint_breach(now.accounts, client, others, meter, time)
                    ):
                        refusals[tag] = Refusal.of(client.pseudonym, None, time, cost, breach)
        return {place: refusals[tag] for place, tag in enumerate(located.tags) if tag in refusals}

    def budget(self, id_: OutsideId) -> ClientBudget:
        """Read one person's meters."""
        located = self._directory.locate([id_])
        [tag] = located.tags
        others = self._directory.other_clients(located).get(tag)
        with self._shards[self._directory.number_of(tag)].snapshot() as now:
            clients = links.resolve(now.transaction, [tag])
            if (client := clients.get(tag)) is None:
                raise NoClientError(is_forgotten=tag in clients)
            history: Iterable[Spend] = now.accounts.history(client)
            account, own_tiers = client.state.account(), client.state.tiers
            if others:
                history = joint_history(history, others.spends)
                account, own_tiers = account_of(history), others.joint_tiers(client)
            budgets = rule_usage(now.compiled_policy.policy, history, now.time, own_tiers)
        revoked = client.state.revoked
        return ClientBudget(
            client.pseudonym, revoked, now.time, account.spent(), budgets, own_tiers
        )

    def enrol(
        self,
        ids: Iterable[OutsideId],
        keys: Sequence[bytes | None],
        id_kind: bytes,
        joining: Sequence[str] = (),
    ) -> list[str | None]:
        """Enrol each id with its key, and return the pseudonyms of those in good standing.

        Each joins the tiers `joining` in the same commit, so nothing can be granted in between.
        """
        directory = self._directory
        located = directory.locate(ids)
        tags = located.tags
        if joining:
            self._make_ready_to_join(tags, joining)
        key_of: dict[bytes, bytes] = {}
        for tag, key in zip(tags, keys, strict=True):
            if key is not None and key_of.setdefault(tag, key) != key:
                raise InputError("two spellings of one id are given different keys; keep one")
        found: dict[bytes, str] = {}
        for number, places in directory.by_shard(tags, random_order(len(tags))):
            directory.check_id_kind(id_kind, claim=True)
            own = {tags[place]: key_of.get(tags[place]) for place in places}
            with self._shards[number].commit() as commit:
                clients = directory.find_or_enrol(commit, number, own)
                for tag, key in own.items():
                    if (client := clients[tag]) and not client.state.revoked:
                        found[tag] = client.pseudonym
                        if key:
                            links.replace_key(commit, client, key)
                        for tier in joining:
                            tiers.change(commit, client, tier, "join")
        for tier in joining:
            self._change_duplicates(located, tier, "join")
        return [found.get(tag) for tag in tags]

    def change_tier(
        self, ids: Iterable[OutsideId], tier: str, action: tiers.Action
    ) -> tiers.TierChange:
        """Have every client of these ids join or leave a tier. Joining enrols new ids."""
        directory = self._directory
        located = directory.locate(ids)
        tags = list(dict.fromkeys(located.tags))
        known = directory.clients(tags)
        if action == "join":
            self._make_ready_to_join(tags, [tier])
            if len(known) < len(tags):
                directory.check_id_kind(links.NAMED_IDS, claim=True)
        elif not any(client and tier in client.state.tiers for client in known.values()):
            self._require_known_tier(tier)
        changed = self._change_duplicates(located, tier, action)
        barred = set()
        for number, places in directory.by_shard(tags, random_order(len(tags))):
            own = [tags[place] for place in places]
            with self._shards[number].commit() as commit:
                if action == "join":
                    clients = directory.find_or_enrol(commit, number, dict.fromkeys(own))
                else:
                    clients = links.resolve(commit.transaction, own)
                for tag in filter(clients.__contains__, own):
                    if (client := clients[tag]) is None or client.state.revoked:
                        barred.add(tag)
                    elif tiers.change(commit, client, tier, action):
                        changed.add(tag)
        changed -= barred
        unknown = len(tags) - len(known)
        return tiers.TierChange(
            tier=tier,
            changed=len(changed),
            unchanged=len(tags) - len(changed) - len(barred),
            revoked=len(barred),
            unknown=unknown,
        )

    def _change_duplicates(self, located: Located, tier: str, action: tiers.Action) -> set[bytes]:
        """Change the further clients that 0.1.0 made, and return the tags of the people changed."""
        person_of = {other: tag for tag, others in located.duplicates.items() for other in others}
        others, changed = list(person_of), set()
        for number, places in self._directory.by_shard(others, random_order(len(others))):
            self._make_ready([number])
            own = [others[place] for place in places]
            with self._shards[number].commit() as commit:
                clients = links.resolve(commit.transaction, own)
                for tag in own:
                    if (client := clients.get(tag)) and tiers.change(commit, client, tier, action):
                        changed.add(person_of[tag])
        return changed

    def _make_ready_to_join(self, tags: Sequence[bytes], joining: Sequence[str]) -> None:
        with self._shards[0].snapshot() as now:
            tiers.require_listed(now.compiled_policy.policy, joining)
        if self._shards[1:]:
            self._make_ready([number for number, _ in self._directory.by_shard(tags)])

    def _require_known_tier(self, tier: str) -> None:
        """Catch a misspelt tier. One that only an earlier policy listed may still have members."""
        entries = [entry for _, entry in self._shards[0].governance()]
        policies = [entry.policy for entry in entries if isinstance(entry, PolicyEntry)]
        if not any(policy.tier(tier) for policy in policies):
            tiers.require_listed(policies[-1], [tier])

    def revoke(self, id_: OutsideId, *, unlink: bool) -> str:
        """Revoke every client that an id has, and return the first one's pseudonym."""
        [revocation] = revoke_all(self._shards, self._directory, [id_], unlink=unlink)
        if revocation.pseudonym is None:
            raise NoClientError(is_forgotten=bool(revocation.tags))
        return revocation.pseudonym

    def _make_ready(self, numbers: list[int]) -> None:
        """Before any is charged, see that these shards are up and have shard 0's policy."""
        serials = {}
        for number in dict.fromkeys([0, *numbers]):
            with self._shards[number].snapshot() as now:
                serials[number] = now.head.policy_serial
        if behind := [self._shards[n] for n, serial in serials.items() if serial < serials[0]]:
            from ledger.shard.policy_updates import catch_up

            catch_up([self._shards[0], *behind])


class NoClientError(InputError):
    """An id is unknown, or was forgotten."""

    def __init__(self, is_forgotten: bool) -> None:
        self.is_forgotten = is_forgotten
        if is_forgotten:
            super().__init__("that id was forgotten, so nothing links it to a client any more")
        else:
            super().__init__(
                "this ledger has no client with that id; ids are text (007 is not 7), "
                f"and with {argument('row_ids=True')} they count from 1"
            )

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return type(self), (self.is_forgotten,)
