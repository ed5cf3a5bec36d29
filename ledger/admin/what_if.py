"""Replays a ledger's recorded requests as if a draft policy had been in force from the start."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice

import msgspec
from msgspec.structs import replace

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost
from ledger.budget.meter import History
from ledger.errors import InputError
from ledger.formats.entries import (
    CloseEntry,
    Entry,
    GrantEntry,
    ReceiptEntry,
    RefusalEntry,
    RoundEntry,
    TierEntry,
)
from ledger.formats.policy import REVOKED, Policy
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId, flat_list
from ledger.policies.problems import quote
from ledger.policies.sources import PolicySource, as_policy
from ledger.shard.policy_updates import require_no_downgrade
from ledger.shard.tiers import tier_names
from ledger.stores.checksummed_rows import damaged
from ledger.util.progress import Progress

_PROGRESS_EVERY = 8192


class Affected(msgspec.Struct, frozen=True):
    """How many requests for these metrics and this purpose a rule would have decided otherwise."""

    rule: str
    metrics: tuple[str, ...]
    purpose: str | None
    requests: int


class RefusedClient(msgspec.Struct, gc=False):
    """A client who would have lost `requests` grants, the first at `time` and by `rule`."""

    client: str
    requests: int
    time: int
    rule: str


class WhatIf(msgspec.Struct, frozen=True):
    """The draft's decisions beside the recorded ones.

    `granted` and `refused` are the draft's. `refusals` are its rules that overturn grants, and
    `grants` the recorded rules that it overturns. `rounds_too_small` counts rounds that were used,
    but whose remaining reports or recorded smallest cell are under the draft's minimums.
    """

    requests: int
    granted: int
    refused: int
    newly_refused: int
    newly_granted: int
    clients_newly_refused: int
    rounds_too_small: int
    refusals: list[Affected]
    grants: list[Affected]
    clients: list[RefusedClient]


def what_if(
    ledger: Ledger,
    draft: PolicySource,
    *,
    purpose: str | None = None,
    ids: Iterable[OutsideId] = (),
    tiers: Sequence[str] = (),
    limit: int | None = 20,
    progress: Progress | None = None,
) -> WhatIf:
    """Decide every logged request again under `draft`, with its logged noise. Writes nothing.

    Requests that named no purpose are given `purpose`. With `ids`, only those clients are
    replayed. At most `limit` of the clients who would be refused are listed; None lists all.
    Clients join and leave tiers as the log says, and are also in `tiers` from the start.
    """
    draft = as_policy(draft, "draft")
    require_no_downgrade(ledger.policy, draft)
    assumed = tier_names(tiers)
    if unlisted := [tier for tier in assumed if draft.tier(tier) is None]:
        raise InputError(f"the draft has no tier {quote(unlisted[0])}; name one that it lists")
    if purpose is not None and draft.purpose(purpose) is None:
        raise InputError(f"the draft has no purpose {quote(purpose)}; name one that it lists")
    ids = flat_list(ids, "ids")
    only = ledger.pseudonyms(ids) if ids else []
    if None in only:
        raise InputError(f"id {only.index(None) + 1} of those given is not a client; check it")
    replay, views, done = _Replay(draft, purpose, set(only), assumed), ledger.views(), 0
    total = sum(view.size for view in views)
    for view in views:
        replay.start_shard()
        for index, entry in view.entries():
            replay.take(index, entry)
            done += 1
            if progress and (done % _PROGRESS_EVERY == 0 or done == total):
                progress("replaying", done, total)
    return replay.result(limit)


class _Replay:
    def __init__(
        self, draft: Policy, purpose: str | None, only: set[str | None], assumed: tuple[str, ...]
    ) -> None:
        self._assumed_tiers = assumed
        self._compiled_policy, self._purpose, self._only = CompiledPolicy(draft), purpose, only
        self._granted = self._refused = 0
        self._refusals: Counter[tuple[str, tuple[str, ...], str | None]] = Counter()
        self._grants: Counter[tuple[str, tuple[str, ...], str | None]] = Counter()
        self._clients: dict[str, RefusedClient] = {}
        # By round id, since a round that gathers reports spans shards.
        self._lost_reports: Counter[str] = Counter()
        self._used: dict[str, CloseEntry] = {}

    def start_shard(self) -> None:
        """Forget the last shard's clients and rounds, which cannot appear again."""
        self._histories: defaultdict[str, History] = defaultdict(History)
        self._tiers: dict[str, tuple[str, ...]] = {}
        self._costs: dict[int, Cost] = {}
        self._shared_costs: dict[Cost, Cost] = {}
        self._open: dict[int, tuple[str, set[str]]] = {}

    def take(self, index: int, entry: Entry) -> None:
        if isinstance(entry, GrantEntry | RefusalEntry):
            if not self._only or entry.client in self._only:
                self._decide(entry)
        elif isinstance(entry, TierEntry):
            others = tuple(tier for tier in self._tiers.get(entry.client, ()) if tier != entry.tier)
            self._tiers[entry.client] = (*others, entry.tier) if entry.action == "join" else others
        elif isinstance(entry, RoundEntry):
            cost = Cost.of_round(entry)
            cost = replace(cost, purpose=cost.purpose or self._purpose)
            self._costs[index] = self._shared_costs.setdefault(cost, cost)
            if entry.key is not None:
                self._open[index] = entry.id, set()
        elif isinstance(entry, ReceiptEntry) and entry.round in self._open:
            round_id, refused = self._open[entry.round]
            self._lost_reports[round_id] += entry.client in refused
        elif isinstance(entry, CloseEntry) and entry.round in self._open:
            round_id, _ = self._open.pop(entry.round)
            if entry.used:
                self._used[round_id] = entry

    def _decide(self, entry: GrantEntry | RefusalEntry) -> None:
        if (cost := self._costs.get(entry.round)) is None:
            raise damaged(f"a decision points to entry {entry.round}, which is not a round")
        if isinstance(entry, RefusalEntry) and entry.rule == REVOKED:
            self._refused += 1
            return
        tiers = self._assumed_tiers + self._tiers.get(entry.client, ())
        meter = self._compiled_policy.meter(cost).for_members(tiers)
        breach = self._histories[entry.client].request(meter, entry.time)
        if breach is None:
            self._granted += 1
            if isinstance(entry, RefusalEntry):
                self._grants[entry.rule, cost.metrics, cost.purpose] += 1
            return
        self._refused += 1
        if isinstance(entry, GrantEntry):
            self._refusals[breach.rule, cost.metrics, cost.purpose] += 1
            first = RefusedClient(entry.client, 0, entry.time, breach.rule)
            self._clients.setdefault(entry.client, first).requests += 1
            if entry.round in self._open:
                self._open[entry.round][1].add(entry.client)

    def result(self, limit: int | None) -> WhatIf:
        draft = self._compiled_policy.policy
        return WhatIf(
            requests=self._granted + self._refused,
            granted=self._granted,
            refused=self._refused,
            newly_refused=self._refusals.total(),
            newly_granted=self._grants.total(),
            clients_newly_refused=len(self._clients),
            rounds_too_small=sum(
                close.reports - self._lost_reports[round_id] < draft.min_cohort
                or close.smallest_cell < draft.min_reports_per_cell
                for round_id, close in self._used.items()
            ),
            refusals=[Affected(*key, count) for key, count in self._refusals.most_common()],
            grants=[Affected(*key, count) for key, count in self._grants.most_common()],
            clients=list(islice(self._clients.values(), limit)),
        )
