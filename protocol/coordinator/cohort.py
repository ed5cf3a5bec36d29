"""Queries to a cohort that is known at the start: it is shuffled, and dealt into rounds in turn."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ledger.formats.ids import ID_LENGTH
from ledger.formats.policy import Policy
from ledger.shard import sealed_rounds
from ledger.shard.policy_updates import catch_up
from protocol.aggregation.helper_calls import HelperError, HelperUnavailable
from protocol.aggregation.interface import Minimums
from protocol.aggregation.whole_cells import in_groups
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.rounds import Asked, Rounds, unanswered
from protocol.coordinator.state import QueryState, QueryStates, Status
from protocol.coordinator.terms import minimums_of
from protocol.estimators import Estimate, steps
from protocol.round_plan import Assignment, RoundPlan, deal

_OTHER_PLANS = "another version of bitmeter planned it, and this one would misread its answers"
_RAISED_MINIMUMS = "a new policy raised the minimums, so most further answers would go unused"
_MORE_NOISE = "the query was planned for less noise on its tallies than is now required"
_STALE_OFFER = "a new policy asks more than the helper's offer promises, so devices would decline"


@dataclass(frozen=True)
class _Dealt:
    """Who is in a round, and what each is asked."""

    round_id: str
    slots: dict[str, int]
    assignment: Assignment
    is_replayable: bool  # Whether this version's estimator would have planned the same.


class CohortQueries:
    """The steps of such a query. Only one of its rounds is open at a time."""

    def __init__(self, rounds: Rounds, queries: QueryStates) -> None:
        self._rounds = rounds
        self._queries = queries
        self._dealt: dict[str, _Dealt] = {}

    def begin(self, state: QueryState, eligible: list[str]) -> None:
        """Save a new query with its cohort."""
        # Shuffled after screening, so neither refusals nor the order of arrival skew a round.
        cohort = "".join(eligible[place] for place in _generator().permutation(len(eligible)))
        self._queries.save(state, {"cohort": cohort.encode()})

    def forget(self, query_id: str) -> None:
        """Let go of what this process remembers of an ended query."""
        self._dealt.pop(query_id, None)

    def members(self, state: QueryState) -> Mapping[str, int]:
        """Return the clients of the round that is taking reports, if one is."""
        dealt = self._taking_reports(state)
        return dealt.slots if dealt else {}

    def waiting(self, state: QueryState) -> list[str]:
        """Return the eligible clients whose round has not closed yet, in the order of their turns."""
        cohort = (self._queries.attachment(state.id, "cohort") or b"").decode()
        starts = range(state.dealt * ID_LENGTH, len(cohort), ID_LENGTH)
        return [cohort[start : start + ID_LENGTH] for start in starts]

    def grant(self, state: QueryState, clients: Iterable[str]) -> dict[str, Asked]:
        """Charge those of these clients who are in the open round, once."""
        if not (dealt := self._taking_reports(state)) or not (planned := state.round):
            return {}
        slots = {client: dealt.slots[client] for client in clients if client in dealt.slots}
        if slots:
            self._rounds.require_ready(state.terms, planned)
        openings = self._rounds.openings(state.terms, planned, dealt.assignment, slots)
        asked: dict[str, Asked] = {}
        for shard, own in self._rounds.by_shard(openings).items():
            commitments = {client: openings[client].commitment() for client in own}
            with sealed_rounds.granting(shard, dealt.round_id, own) as round_:
                # Judged under the lock: a bit that is charged for nothing cannot be had back.
                if round_ and not _obstacle(state, dealt.assignment.plan, round_.policy):
                    asked |= unanswered(round_.decide(commitments), openings)
        return asked

    def step(self, state: QueryState, close: str | None) -> bool:
        """Take the next step, and say whether one was due.

        A round ends at its deadline, when everyone has answered, or when `close` is its id.
        """
        round_ = state.round
        if round_ is None:
            with self._rounds.swept():
                self._plan_round(state)
            return True
        match round_.phase:
            case Phase.PLANNED:
                self._rounds.open(state, round_)
            case Phase.OPEN:
                if not (state.reason or round_.id == close or self._is_over(state, round_)):
                    return False
                self._count(state, round_)
            case _:
                tally = self._rounds.close(state, round_)
                if round_.opened:
                    state.tallies.append(tally)
                    state.dealt += round_.size
                    if round_.minimums.tally_epsilon != state.terms.minimums.tally_epsilon:
                        state.reason = state.reason or _MORE_NOISE
                state.round = None
        self._queries.save(state)
        return True

    def _plan_round(self, state: QueryState) -> None:
        ledger = self._rounds.ledger
        catch_up(ledger.shards)
        policy = ledger.policy
        step = None if state.reason else _next_step(state)
        if isinstance(step, Estimate):
            state.conclude(step)
        elif step is None or (obstacle := _obstacle(state, step, policy)):
            state.end(Status.CANCELLED, state.reason or obstacle)
        else:
            try:
                self._deal(state, step, policy)
                return
            except HelperError as error:
                if isinstance(error, HelperUnavailable) and self._rounds.is_patient(state):
                    raise
                state.end(Status.CANCELLED, str(error))
        self._queries.save(state)

    def _deal(self, state: QueryState, plan: RoundPlan, policy: Policy) -> None:
        if state.dealt + plan.size > state.eligible:
            raise RuntimeError("the estimator planned for more clients than are eligible")
        deadline = self._rounds.now() + state.round_time
        state.round = round_ = self._rounds.plan(state.terms, policy, plan.size, deadline)
        state.helper_away_since = None
        assignment = deal(plan, _generator())
        if round_.offer:
            room = state.terms.setting(state.eligible).cell_room
            assignment = in_groups(assignment, room, round_.minimums.cell)
        if not self._queries.save(state, {"deal": round_.id.encode() + assignment.to_bytes()}):
            self._rounds.discard(state.terms, round_)

    def _is_over(self, state: QueryState, round_: RoundState) -> bool:
        dealt = self._dealt_for(state)
        if dealt is None or not dealt.is_replayable or self._rounds.now() > round_.deadline:
            return True
        if _obstacle(state, dealt.assignment.plan, self._rounds.ledger.policy):
            return True
        progress = self._rounds.progress(round_)
        return progress.decisions == round_.size and progress.receipts == progress.grants

    def _count(self, state: QueryState, round_: RoundState) -> None:
        dealt = None if state.reason else self._dealt_for(state)
        loss = None
        if dealt and dealt.is_replayable:
            payloads = self._rounds.payloads(state.terms, round_)
            loss = self._rounds.count(state, round_, dealt.assignment, dealt.slots, payloads)
        else:
            self._rounds.abandon(state.terms, round_)
        if loss:
            state.reason = loss
        elif dealt and not dealt.is_replayable:
            state.reason = _OTHER_PLANS
        elif dealt and round_.granted < round_.size:
            # Those who were left out have had their turn, so the query cannot go on without them.
            policy = self._rounds.ledger.policy
            state.reason = _obstacle(state, dealt.assignment.plan, policy)

    def _taking_reports(self, state: QueryState) -> _Dealt | None:
        if state.round is None or state.round.phase is not Phase.OPEN or state.reason:
            return None
        dealt = self._dealt_for(state)
        return dealt if dealt and dealt.is_replayable else None

    def _dealt_for(self, state: QueryState) -> _Dealt | None:
        """Return the dealing of the state's round, or None if the query has moved on since."""
        if (round_ := state.round) is None:
            return None
        dealt = self._dealt.get(state.id)
        if dealt is None or dealt.round_id != round_.id:
            members = self.waiting(state)[: round_.size]
            dealing = self._queries.attachment(state.id, "deal")
            if not members or not dealing or not dealing.startswith(round_.id.encode()):
                return None
            slots = {client: slot for slot, client in enumerate(members)}
            assignment = Assignment.from_bytes(dealing[len(round_.id) :])
            dealt = _Dealt(round_.id, slots, assignment, _is_next(state, assignment.plan))
            self._dealt[state.id] = dealt
        return dealt


def _obstacle(state: QueryState, plan: RoundPlan, policy: Policy) -> str | None:
    """Say why a policy that came after the query began makes this round not worth its bits."""
    if reason := state.terms.outdated_by(policy):
        return reason
    least = minimums_of(policy, state.terms.minimums)
    if least == state.terms.minimums:
        return None
    if least.tally_epsilon != state.terms.minimums.tally_epsilon:
        return _MORE_NOISE
    if (round_ := state.round) and round_.offer:
        promised = Minimums.of(round_.offer.terms)
        if minimums_of(policy, promised) != promised:
            return _STALE_OFFER
    usable = sum(count for block in plan.blocks for count in block.counts if count >= least.cell)
    if plan.size < least.cohort or 2 * usable < plan.size * plan.bits:
        return _RAISED_MINIMUMS
    return None


def _next_step(state: QueryState) -> RoundPlan | Estimate:
    """Replay the tallies so far into the estimator, which is deterministic."""
    estimator = steps(state.terms.setting(state.eligible))
    try:
        plan = next(estimator)
        for tally in state.tallies:
            plan = estimator.send(tally)
    except StopIteration as end:
        estimate: Estimate = end.value
        return estimate
    return plan


def _is_next(state: QueryState, plan: RoundPlan) -> bool:
    """Say whether the estimator arrives at a stored plan, as one of another version may not."""
    try:
        return _next_step(state) == plan
    except (IndexError, ValueError):  # A tally has cells that this estimator did not plan.
        return False


def _generator() -> np.random.Generator:
    return np.random.default_rng(secrets.randbits(256))
