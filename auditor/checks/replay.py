"""Replays one shard's entries in order and judges each (checks 6 to 19, 21, and 23 to 25).

Invariants:
- It touches no disk, network or clock, and is given only entries that the checkpoint commits to.
- An entry is judged by what came before it, so a replay can stop and resume at any index.
- A faulty entry still takes effect where it can: an overdraft is charged, and one fault does not
  become a thousand findings.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Any, NamedTuple

from auditor.budgets import (
    Account,
    Cost,
    Limits,
    describe,
    epsilon_covers,
    every_rule,
    longest_window,
    shared,
)
from auditor.checks import format_two, helper
from auditor.checks.device_signatures import Signatures
from auditor.checks.loose_entries import read_loosely
from auditor.checks.minimums import close_faults, shortfalls
from auditor.checks.promised import round_faults
from auditor.checks.replay_state import Round, State
from auditor.checks.signers import Governance
from auditor.findings import Check
from auditor.usage import MAX_ROWS, Gauge, measure_spread
from ledger.errors import VerificationError
from ledger.formats import entries as log
from ledger.formats.helper import with_receipt
from ledger.formats.policy import Policy
from ledger.formats.units import DAY, format_amount, format_time

LONG_STEP = 90 * DAY
MAX_ROUND_LENGTH = DAY
_REFUSED, _ANSWERED = -1, -2  # Marks in a round's decisions, in place of a grant's time.
OPENING_KINDS = (log.GenesisEntry, log.PolicyEntry)
_OPENING_LENGTH = len(OPENING_KINDS)


class CannotReplay(Exception):
    """Nothing after this entry can be judged. The reason is among the findings."""


class MustReadBack(Exception):
    """A policy's window reaches spends whose times were not kept."""

    def __init__(self, window: int) -> None:
        self.window = window


class _Terms(NamedTuple):
    cost: Cost
    operator: Limits
    auditor: Limits | None
    gauges: list[tuple[int, Gauge]]


class Replay:
    """Advances a `State`, one entry at a time."""

    def __init__(self, state: State, signatures: Signatures, against: Policy | None) -> None:
        self.state = state
        self._signatures = signatures
        self._against = against
        self._usage = state.usage
        self._terms: dict[tuple[Cost, tuple[str, ...]], _Terms] = {}
        self._last_round: Round | None = None  # Decisions come in runs, so its terms are at hand.
        self._last_tiers: tuple[str, ...] = ()
        self._last_compared: Round | None = None
        self._deadlines = [
            (opened.entry.deadline, opened.index) for opened in state.open_rounds.values()
        ]
        heapify(self._deadlines)
        self._in_period = self._usage.period.covers(state.clock)
        self._handlers: dict[type, Callable[[Any], None]] = {
            log.GenesisEntry: self._genesis,
            log.PolicyEntry: self._policy,
            log.KeyEntry: self._key,
            log.EnrolEntry: self._enrol,
            log.RevokeEntry: self._revoke,
            log.TierEntry: self._tier,
            log.RoundEntry: self._round,
            log.GrantEntry: self._grant,
            log.RefusalEntry: self._refusal,
            log.ReceiptEntry: self._receipt,
            log.CloseEntry: self._close,
        }
        if state.governance:
            self._load_governance(state.governance)
        if against:
            self._watch(against)

    def apply(self, data: bytes) -> None:
        """Judge the next entry."""
        state = self.state
        entry: log.Entry | None
        try:
            entry = log.parse_entry(data)
        except VerificationError as error:
            self._fail(Check.FORMAT, f"the entry is {error}")
            entry = read_loosely(data)
        if state.size < _OPENING_LENGTH and type(entry) is not OPENING_KINDS[state.size]:
            wanted = OPENING_KINDS[state.size].__struct_config__.tag
            raise self._halt(Check.GENESIS, f"this entry must be a {wanted}, and is not")
        if entry is not None:
            if entry.time != state.time:
                self._tick(entry.time)
            if type(entry) in format_two.EXTENDED_KINDS:
                self._require_format(entry)
            self._handlers[type(entry)](entry)
        state.size += 1

    def _fail(self, check: Check, message: str) -> None:
        self.state.findings.add(check, self.state.size, message)

    def _halt(self, check: Check, message: str) -> CannotReplay:
        self._fail(check, message)
        return CannotReplay()

    def _require_format(self, entry: log.Entry) -> None:
        if self._governance.upgraded_at is None and (addition := format_two.addition_in(entry)):
            self._fail(Check.FORMAT, f"{addition} needs format 2, and no policy has had version 2")

    def _count(self, what: str, number: int = 1) -> None:
        if self._in_period:
            self._usage.count(what, number)

    def _tick(self, time: int) -> None:
        state = self.state
        if time < state.time:
            step = f"{state.time - time:,} ms, from {format_time(state.time)}"
            self._fail(Check.TIME, f"time runs backwards by {step}")
        elif state.size and time - state.time > LONG_STEP and len(state.leaps) < MAX_ROWS:
            state.leaps.append((state.size, time - state.time))
        state.time = time
        if time <= state.clock:
            return
        state.clock, state.clock_index = time, state.size
        self._in_period = self._usage.period.covers(time)
        end = self._usage.period.end
        if end is not None and end <= time and self._usage.final is None:
            self._usage.final = measure_spread(state.accounts.values(), state.rolling)
        while self._deadlines and self._deadlines[0][0] < time:
            if lapsed := state.open_rounds.get(heappop(self._deadlines)[1]):
                lapsed.forget_clients()
                if lapsed.entry.key is None:
                    del state.open_rounds[lapsed.index]

    def _load_governance(self, governance: Governance) -> None:
        self._governance = governance
        self._origin = governance.origin
        if governance.policies:
            self._in_force = governance.policies[-1].policy
            self._in_force_from = governance.policies[-1].index
            self._digest = self._in_force.digest()
        self._terms.clear()
        self._last_round = self._last_compared = None

    def _genesis(self, entry: log.GenesisEntry) -> None:
        if self.state.size:
            self._fail(Check.GENESIS, "a log has only one genesis")
            return
        if entry.format != log.FORMAT_VERSION:
            raise self._halt(
                Check.FORMAT,
                f"the log has format {entry.format}, and this auditor reads only "
                f"{log.FORMAT_VERSION}; upgrade bitmeter",
            )
        try:
            self.state.governance = Governance.from_genesis(entry)
        except VerificationError as error:
            raise self._halt(Check.GENESIS, str(error)) from None
        self._load_governance(self.state.governance)

    def _policy(self, entry: log.PolicyEntry) -> None:
        state, window = self.state, longest_window(entry.policy)
        if window > state.horizon:
            if state.first_grant is not None and state.first_grant <= state.clock - state.horizon:
                raise MustReadBack(window)
            state.horizon = window
        self._governance.adopt(state.size, entry, state.findings)
        self._load_governance(self._governance)
        self._watch(entry.policy)

    def _watch(self, policy: Policy) -> None:
        state = self.state
        known = set(state.rolling)
        for gauge in dict.fromkeys(map(Gauge.of, every_rule(policy))):
            if (gauge.window or gauge.tier) and gauge not in known:
                state.rolling.append(gauge)
                state.rolling_since.append(None if state.first_grant is None else state.clock)

    def _key(self, entry: log.KeyEntry) -> None:
        try:
            self._governance.change_keys(self.state.size, entry)
        except VerificationError as error:
            self._fail(Check.KEYS, str(error))

    def _enrol(self, entry: log.EnrolEntry) -> None:
        account = self.state.accounts.get(entry.client)
        if account is None:
            self._admit(entry.client, entry.key)
        elif account.revoked:
            self._fail(Check.CLIENT, f"client {entry.client} enrols again after being revoked")
        else:
            account.key = entry.key

    def _admit(self, client: str, key: bytes | None) -> Account:
        genesis = self._governance.genesis
        if (home := log.shard_of(client, len(genesis.origins))) != genesis.shard:
            self._fail(Check.SHARDS, f"client {client} belongs in shard {home}, with its budget")
        self._count("enrolled")
        account = self.state.accounts[client] = Account(key)
        return account

    def _account(self, client: str) -> Account:
        if (account := self.state.accounts.get(client)) is None:
            self._fail(Check.CLIENT, f"client {client} was never enrolled")
            return self._admit(client, None)
        return account

    def _revoke(self, entry: log.RevokeEntry) -> None:
        self._account(entry.client).revoked = True
        self._count("revoked")

    def _tier(self, entry: log.TierEntry) -> None:
        account = self._account(entry.client)
        if account.revoked:
            self._fail(Check.CLIENT, f"client {entry.client} changes tier after being revoked")
        fault = format_two.membership_fault(entry, account, self._in_force)
        if fault and self._governance.upgraded_at is not None:  # Before then, check 6 has failed.
            self._fail(Check.TIER, f"client {entry.client} {fault}")
        tiers = set(account.tiers) - {entry.tier}
        if entry.action == "join":
            tiers.add(entry.tier)
        account.tiers = shared(tuple(sorted(tiers)))
        if self._in_period:
            self._usage.tier_change(account, entry.tier, entry.action == "join")

    def _round(self, entry: log.RoundEntry) -> None:
        state, policy = self.state, self._in_force
        if entry.policy != self._digest:
            self._fail(Check.ROUND, "the round names a policy other than the one in force")
        if list(entry.metrics) != sorted(set(entry.metrics)):
            self._fail(Check.ROUND, "the round's metrics are not sorted and distinct")
        length = entry.deadline - entry.time
        if entry.key and not 0 <= length <= MAX_ROUND_LENGTH:
            self._fail(Check.ROUND, "the round's deadline must be within a day of its opening")
        if not entry.key and length:
            self._fail(Check.ROUND, "the round's deadline must be its own time, as it has no key")
        if entry.mechanism is not None:
            for check, fault in format_two.mechanism_faults(entry):
                self._fail(check, fault)
        elif not epsilon_covers(entry.keep, entry.epsilon):
            charge, keep = format_amount(entry.epsilon), format_amount(entry.keep)
            self._fail(Check.COST, f"epsilon {charge} a bit understates the cost of keep {keep}")
        if self._governance.upgraded_at is not None:  # Before then, an offer fails check 6.
            for fault in helper.offer_faults(entry, policy, self._governance.genesis.origins[0]):
                self._fail(Check.OFFER, fault)
        opened = Round(state.size, entry, policy.min_cohort, policy.min_reports_per_cell)
        state.open_rounds[state.size] = opened
        state.note_query(entry)
        heappush(self._deadlines, (entry.deadline, state.size))
        if entry.key and state.sealed_rounds.setdefault(entry.id, opened) is not opened:
            # Devices sign the id, so their old reports would pass as receipts in this round.
            self._fail(Check.ROUND, f"the round reuses the id {entry.id}")

    def _terms_of(self, opened: Round, tiers: tuple[str, ...]) -> _Terms:
        if opened is self._last_round and tiers == self._last_tiers:
            return self._last_terms
        cost = Cost.of(opened.entry)
        if (terms := self._terms.get((cost, tiers))) is None:
            if len(self._terms) >= MAX_ROWS:
                self._terms.clear()
            promised = None
            if self._against:
                # A promise that lists no purposes says nothing about them.
                purpose = None if self._against.purposes is None else cost.purpose
                promised = Limits.of(self._against, cost._replace(purpose=purpose), tiers)
            scopes = cost.scopes()
            gauges = [
                (number, gauge)
                for number, gauge in enumerate(self.state.rolling)
                if gauge.scope in scopes and gauge.tier in (None, *tiers)
            ]
            terms = _Terms(cost, Limits.of(self._in_force, cost, tiers), promised, gauges)
            self._terms[cost, tiers] = terms
        self._last_round, self._last_tiers = opened, tiers
        self._last_terms: _Terms = terms
        return terms

    def _decide(self, entry: log.GrantEntry | log.RefusalEntry, mark: int) -> Round | None:
        opened = self.state.open_rounds.get(entry.round)
        if opened is None:
            self._fail(Check.ROUND, f"the decision is for entry {entry.round}, not an open round")
        elif entry.time > opened.entry.deadline:
            self._fail(Check.ROUND, f"the decision is after the deadline of round {entry.round}")
        elif entry.client in opened.decisions:
            fault = f"already had a decision in round {entry.round}"
            self._fail(Check.ROUND, f"client {entry.client} {fault}")
        else:
            opened.decisions[entry.client] = mark
        return opened

    def _grant(self, entry: log.GrantEntry) -> None:
        state, account = self.state, self._account(entry.client)
        if account.revoked:
            self._fail(Check.CLIENT, f"client {entry.client} is granted after being revoked")
        if (opened := self._decide(entry, state.time)) is None:
            return
        if (entry.commit is None) != (opened.entry.key is None):
            self._fail(Check.ROUND, "a grant has a commitment if, and only if, its round has a key")
        if entry.commit and self._in_force.helper and self._is_from_before_helper(opened):
            self._fail(Check.OFFER, "the grant is in a round from before the policy's helper")
        terms = self._terms_of(opened, account.tiers)
        self._judge(entry.client, account, terms.operator, Check.PERMISSION, Check.BUDGET)
        if terms.auditor:
            self._judge(entry.client, account, terms.auditor, Check.AGAINST, Check.AGAINST)
        if self._against and opened is not self._last_compared:
            self._last_compared = opened
            for fault in round_faults(
                opened, self._governance, self._against, state.shapes_compared
            ):
                self._fail(Check.AGAINST, fault)
        state.last_grants[self._in_force_from] = state.size, state.clock
        account.charge(terms.cost, state.clock, state.horizon)
        if account.tiers and entry.commit:
            opened.tiers[entry.client] = account.tiers
        if terms.cost.mechanism:
            state.declared_scopes |= terms.cost.scopes()
        if state.first_grant is None:
            state.first_grant = state.clock
        if self._in_period:
            self._usage.grant(account, terms.cost, state.clock, terms.gauges)
            self._usage.count("public_bits", opened.entry.public_bits)

    def _is_from_before_helper(self, opened: Round) -> bool:
        return self._governance.policy_at(opened.index).policy.helper is None

    def _judge(
        self, client: str, account: Account, limits: Limits, barred: Check, overdrawn: Check
    ) -> None:
        if limits.barred_by:
            self._fail(barred, f"the grant to client {client} breaks the rule {limits.barred_by}")
        for rule, amount in limits.broken(account, self.state.clock)[:1]:
            total = account.used(rule.scope, rule.window, rule.meter, self.state.clock) + amount
            self._fail(
                overdrawn,
                f"the grant takes client {client} to {describe(total)} on {rule.name}, "
                f"over the limit of {describe(rule.limit)}",
            )

    def _refusal(self, entry: log.RefusalEntry) -> None:
        account = self._account(entry.client)
        if self._in_period:
            self._usage.refusal(entry.rule)
        if (opened := self._decide(entry, _REFUSED)) is None:
            return
        due = self._terms_of(opened, account.tiers).operator.refusal(account, self.state.clock)
        if due != (entry.rule, entry.frees):
            right = f"the refusal due was by {_refusal_text(*due)}" if due else "no refusal was due"
            said = _refusal_text(entry.rule, entry.frees)
            self._fail(Check.REFUSAL, f"client {entry.client} is refused by {said}, but {right}")

    def _receipt(self, entry: log.ReceiptEntry) -> None:
        client, account = entry.client, self._account(entry.client)
        self._count("receipts")
        if account.revoked:
            self._fail(Check.CLIENT, f"client {client} is heard from after being revoked")
        opened = self.state.open_rounds.get(entry.round)
        if opened is None or opened.entry.key is None or entry.time > opened.entry.deadline:
            self._fail(Check.RECEIPT, f"entry {entry.round} is not a round that takes reports now")
            return
        granted = opened.decisions.get(client, _REFUSED)
        if granted < 0:
            fault = "had already reported" if granted == _ANSWERED else "had no grant"
            self._fail(Check.RECEIPT, f"client {client} {fault} in round {entry.round}")
            return
        if entry.time - granted > log.GRANT_LIFETIME:
            self._fail(Check.RECEIPT, f"client {client} reports after its grant had expired")
        opened.decisions[client] = _ANSWERED
        opened.receipts += 1
        if opened.entry.offer:
            opened.receipts_hash = with_receipt(opened.receipts_hash, log.format_entry(entry))
        if self._usage.period.covers(granted):  # An answer belongs to the period of its grant.
            self._usage.answers(Cost.of(opened.entry), opened.tiers.get(client, ()), 1)
        message = log.report_header(self._origin, opened.entry.id, client) + entry.sealed
        self._signatures.add((self.state.size, account.key or b"", message, entry.sig))

    def _close(self, entry: log.CloseEntry) -> None:
        opened = self.state.open_rounds.get(entry.round)
        if opened is None or opened.entry.key is None:
            self._fail(Check.ROUND, f"the close is for entry {entry.round}, not an open round")
            return
        del self.state.open_rounds[entry.round]
        opened.close, opened.close_index = entry, self.state.size
        opened.forget_clients()
        for fault in close_faults(entry, opened, self._governance):
            self._fail(Check.MINIMUM, f"round {entry.round} {fault}")
        if self._governance.upgraded_at is not None:
            for fault in helper.close_faults(entry, opened, self._governance):
                self._fail(Check.SIGNED_CLOSE, f"round {entry.round} {fault}")
        if entry.used and self._against:
            for fault in shortfalls(entry, self._against):
                self._fail(Check.AGAINST, f"round {entry.round} {fault}")


def _refusal_text(rule: str, frees: int | None) -> str:
    until = "for good" if frees is None else f"until {format_time(frees)} ({frees} ms)"
    return f"{rule} {until}"
