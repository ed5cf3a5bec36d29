"""Check 20: no shard is missing, and the shards tell one story.

Shards are written one after another and read at different moments, so one may lack what another
has. That alone is never a finding. A claim that depends on what is lacking is a finding once the
lagging shard's own time has passed the round's deadline, and until then it is listed as unverified.
A shard may lack a policy for any time, but may go on granting without it only for a while.
"""

from collections.abc import Iterator, Sequence

import msgspec

from auditor.checks.checkpoint import CLOCK_SKEW, Trust
from auditor.checks.minimums import before_release, binding, raised_minimum
from auditor.checks.policy_lag import MAX_POLICY_LAG, stale_grants
from auditor.checks.replay_state import Round, State
from auditor.checks.signers import Governance
from auditor.findings import Check
from auditor.shard import ShardAudit
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import CloseEntry, RoundEntry
from ledger.formats.units import HOUR


def check_agreement(audits: Sequence[ShardAudit], trust: Trust) -> list[str]:
    """Add to each shard's findings. Return what cannot be verified yet."""
    governances = {
        shard: audited.governance for shard, audited in enumerate(audits) if audited.governance
    }
    _check_named(audits, trust, governances)
    for shard, governance in governances.items():
        first = next(iter(governances))
        for index, fault in _disagreements(shard, governance, first, governances):
            audits[shard].findings.add(Check.SHARDS, index, fault)
    for stale in stale_grants([audited.state for audited in audits]):
        if stale.is_too_late:
            fault = (
                f"the shard {stale.describe()}: either it lagged by more than the "
                f"{MAX_POLICY_LAG // HOUR} hours allowed, or one of their clocks was wrong"
            )
            audits[stale.shard].findings.add(Check.SHARDS, stale.entry, fault)
    states = [audited.state for audited in audits if audited.whole and audited.state]
    if len(audits) == 1 or len(states) < len(audits):
        return []
    ids = dict.fromkeys(round_id for state in states for round_id in state.sealed_rounds)
    doubts = (_check_round(round_id, states, audits) for round_id in ids)
    return [doubt for doubt in doubts if doubt]


def _check_named(
    audits: Sequence[ShardAudit], trust: Trust, governances: dict[int, Governance]
) -> None:
    """Every log that the auditor has a key or checkpoint for must be one of these shards."""
    known = {audited.checkpoint.origin for audited in audits if audited.checkpoint}
    known.update(*(governance.genesis.origins for governance in governances.values()))
    if not known:
        return
    findings = audits[0].findings
    keyed = {key.name for key in trust.keys or ()}
    if keyed & known:  # Otherwise this is simply the wrong key, which check 1 has said.
        for origin in sorted(keyed - known):
            findings.add(
                Check.SHARDS, None, f"the auditor has a key for {origin!r}, not found here"
            )
    for origin in sorted({Checkpoint.parse(note.text).origin for note in trust.since} - known):
        findings.add(Check.HISTORY, None, f"a kept checkpoint is of another log, {origin!r}")


def _disagreements(
    shard: int, ours: Governance, first: int, governances: dict[int, Governance]
) -> Iterator[tuple[int, str]]:
    if ours.genesis.shard != shard:
        yield 0, f"the log in the place of shard {shard} is shard {ours.genesis.shard}"
    if ours.genesis.origins != governances[first].genesis.origins:
        yield 0, f"the genesis lists other shards than that of shard {first}"
    # Each is compared with the longest chain, since the first shard may be the one that lags.
    most, theirs = max(governances.items(), key=lambda pair: len(pair[1].policy_keys))
    for mine, other in zip(ours.policy_keys, theirs.policy_keys, strict=False):
        if (mine.keys, mine.threshold) != (other.keys, other.threshold):
            yield mine.index, f"the policy keys differ from those of shard {most}"
    most, theirs = max(governances.items(), key=lambda pair: len(pair[1].policies))
    for adopted, twin in zip(ours.policies, theirs.policies, strict=False):
        if adopted.policy != twin.policy:
            yield adopted.index, f"policy {adopted.serial} differs from that of shard {most}"
    for other_shard, theirs in governances.items():
        if ours.log_keys[-1].publics() & theirs.policy_keys[-1].publics():
            yield ours.log_keys[-1].index, f"the log key is a policy key of shard {other_shard}"
            break


def _terms(entry: RoundEntry) -> RoundEntry:
    return msgspec.structs.replace(entry, time=0, deadline=0)


def _ending(close: CloseEntry) -> tuple[bool, int, int]:
    return close.used, close.reports, close.smallest_cell


def _check_round(round_id: str, states: list[State], audits: Sequence[ShardAudit]) -> str | None:
    copies: dict[int, Round] = {
        shard: state.sealed_rounds[round_id]
        for shard, state in enumerate(states)
        if round_id in state.sealed_rounds
    }
    first, model = next(iter(copies.items()))
    for shard, copy in copies.items():
        if _terms(copy.entry) != _terms(model.entry):
            fault = f"round {round_id} has other terms or another policy than in shard {first}"
            audits[shard].findings.add(Check.SHARDS, copy.index, fault)
    closes = {shard: copy.close for shard, copy in copies.items() if copy.close}
    if not closes:
        return None
    first, claim = next(iter(closes.items()))
    for shard, close in closes.items():
        if _ending(close) != _ending(claim):
            fault = f"round {round_id} ends otherwise than in shard {first}"
            audits[shard].findings.add(Check.SHARDS, copies[shard].close_index, fault)

    counted = sum(close.shard_reports for close in closes.values())
    lagging = [shard for shard in range(len(states)) if shard not in closes]
    possible = counted + sum(copies[shard].receipts for shard in lagging if shard in copies)
    latest = max(copy.entry.deadline for copy in copies.values())
    settled = all(
        states[shard].clock > (latest if shard in copies else latest + CLOCK_SKEW)
        for shard in lagging
    )
    if counted > claim.reports or (settled and possible < claim.reports):
        held = f"at least {counted:,}" if counted > claim.reports else f"at most {possible:,}"
        fault = f"round {round_id} claims {claim.reports:,} reports, and its shards hold {held}"
        audits[first].findings.add(Check.SHARDS, copies[first].close_index, fault)
    elif counted < claim.reports:
        return (
            f"Round {round_id} (entry {copies[first].close_index} of shard {first}) is recorded as "
            f"{'used' if claim.used else 'unused'} with {claim.reports:,} reports, but closes "
            f"account for {counted:,} and receipts for at most {possible:,}: no close yet in shard "
            f"{', '.join(map(str, lagging))}."
        )
    elif claim.used and 0 in lagging:
        return _check_without_shard_0(first, copies, claim, audits)
    return None


def _check_without_shard_0(
    shard: int, copies: dict[int, Round], claim: CloseEntry, audits: Sequence[ShardAudit]
) -> str | None:
    """Only shard 0's close answers to raised minimums, so a round cannot escape by lacking it."""
    copy, home = copies[shard], audits[0].governance
    # Shard 0's close can only come after every policy that shard 0 shows now.
    governances = [audited.governance for audited in audits if audited.governance]
    at_home = home.policies_after(copies[0].index) if home and 0 in copies else []
    at_home = before_release(claim, at_home)
    close_format = governances[shard].format_at(copy.close_index or 0)
    if fault := raised_minimum(claim, binding(at_home, close_format)):
        fault = f"round {copy.entry.id}, which shard 0 has not closed, {fault}"
        audits[shard].findings.add(Check.MINIMUM, copy.close_index, fault)
        return None
    if raised_minimum(claim, at_home):
        return None  # It is among the excused rounds.
    opened_under = governances[shard].policy_at(copy.index).serial
    later = [
        adopted
        for each in governances
        for adopted in each.policies
        if adopted.serial > opened_under
    ]
    if raised_minimum(claim, before_release(claim, later)):
        return (
            f"Round {copy.entry.id} (entry {copy.close_index} of shard {shard}) is recorded as used "
            "below the minimums of a later policy. Shard 0 decides which came first, and has no "
            "close for it yet."
        )
    return None
