"""The queries in the log, set beside the operator's word on who asked each."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from heapq import nlargest

import msgspec

from auditor.checks.replay_state import Round, State
from auditor.result import AskersRecord, AskerUse, Queries, QueryRecord
from auditor.usage import MAX_ROWS, Period
from ledger.formats.askers import Asker, Askers, format_askers
from ledger.formats.entries import RoundEntry
from ledger.formats.signing import format_base64
from ledger.formats.units import MILLION, format_time, to_decimal

MAX_QUERIES_LISTED = 10_000


class _Query(msgspec.Struct, gc=False):
    id: str
    entries: list[RoundEntry] = []
    rounds: list[Round] = []  # Every shard's copies of the sealed ones.

    @property
    def opened(self) -> int:
        return min(entry.time for entry in self.entries)

    @property
    def answers(self) -> int:
        return sum(copy.receipts for copy in self.rounds)


def summarise_queries(states: Sequence[State], period: Period, askers: Askers | None) -> Queries:
    """List the queries of the period, also those that were only refused, newest first."""
    found: dict[str, _Query] = {}
    logged = set()
    for state in states:
        for copy in state.sealed_rounds.values():
            # A round that names no query cannot drop out of the list by that.
            logged.add(id_ := copy.entry.query or copy.entry.id)
            if period.covers(copy.entry.time):
                query = found.setdefault(id_, _Query(id_))
                query.entries.append(copy.entry)
                query.rounds.append(copy)
        for id_, entry in state.refusing_rounds.items():
            logged.add(id_)
            if period.covers(entry.time):
                found.setdefault(id_, _Query(id_)).entries.append(entry)
    said = {asker.query: asker for asker in askers.queries} if askers else {}

    def rank(query: _Query) -> tuple[bool, int, str]:
        return query.id not in said, query.opened, query.id  # The omitted come first.

    shown = nlargest(MAX_QUERIES_LISTED, found.values(), key=rank)
    return Queries(
        total=len(found),
        listed=[_record(query, said.get(query.id), askers is not None) for query in shown],
        askers=_compare(askers, said, found, logged) if askers else None,
    )


def _record(query: _Query, asker: Asker | None, is_compared: bool) -> QueryRecord:
    entries = query.entries
    least_noise = max(entries, key=lambda entry: entry.keep)
    epsilon = None if least_noise.keep == MILLION else least_noise.epsilon
    return QueryRecord(
        query=query.id,
        time=format_time(query.opened),
        metrics=sorted({name for entry in entries for name in entry.metrics}),
        purposes=sorted({entry.purpose for entry in entries if entry.purpose}),
        epsilon=None if epsilon is None else to_decimal(epsilon),
        rounds=len({copy.entry.id for copy in query.rounds}),
        rounds_used=len({copy.entry.id for copy in query.rounds if copy.close and copy.close.used}),
        answers=query.answers,
        signed_bits=sum(copy.receipts * copy.entry.bits for copy in query.rounds),
        asked_by=asker.asked_by if asker else None,
        name=asker.name if asker else None,
        omitted=is_compared and asker is None,
    )


def _compare(
    askers: Askers, said: dict[str, Asker], found: dict[str, _Query], logged: set[str]
) -> AskersRecord:
    queries: Counter[str] = Counter()
    answers: Counter[str] = Counter()
    for id_, query in found.items():
        if id_ in said and (who := said[id_].asked_by):
            queries[who] += 1
            answers[who] += query.answers
    omitted = len(found.keys() - said.keys())
    busiest = sorted(queries, key=lambda who: (-queries[who], who))[:MAX_ROWS]
    content = format_askers(askers.origin, askers.queries)
    return AskersRecord(
        digest=format_base64(hashlib.sha256(content).digest()),
        omitted=omitted,
        unnamed=len(found) - omitted - queries.total(),
        not_in_log=len(said.keys() - logged),
        askers=len(queries),
        by_asker=[AskerUse(who, queries[who], answers[who]) for who in busiest],
    )
