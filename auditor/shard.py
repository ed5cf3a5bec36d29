"""Audits one shard. What goes in and comes out can be pickled, so it can run on any worker."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

from auditor.budgets import longest_window
from auditor.checks.checkpoint import (
    Trust,
    check_checkpoint,
    check_extends,
    check_kept,
    check_not_ahead,
    check_witnesses,
)
from auditor.checks.device_signatures import Signatures
from auditor.checks.loose_entries import read_policy
from auditor.checks.old_state import take_up, whole_log_usage
from auditor.checks.promised import missing_tiers
from auditor.checks.replay import OPENING_KINDS, CannotReplay, MustReadBack, Replay
from auditor.checks.replay_state import RULES_REVISION, State, format_state, parse_state
from auditor.checks.signers import Governance
from auditor.checks.tree import Tree
from auditor.findings import Check, Findings
from auditor.usage import Period, Spread, Usage, measure_spread
from ledger.errors import InputError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note, VerifierKey
from ledger.formats.policy import Policy
from ledger.formats.tiles import TileSource


@dataclass(frozen=True)
class AuditOptions:
    """What is asked of every shard's audit."""

    trust: Trust
    against: Policy | None
    period: Period
    now: int
    save: bool


@dataclass
class ShardAudit:
    """One shard's audit. `state` has lost its clients, which `spread` sums up."""

    findings: Findings
    note: bytes = b""
    checkpoint: Checkpoint | None = None
    key: VerifierKey | None = None
    cosigned: dict[str, int] = field(default_factory=dict)
    extends: list[int] = field(default_factory=list)
    state: State | None = None
    spread: Spread | None = None
    resumed_at: int = 0
    saved: bytes | None = None
    unsigned_scopes: set[str] = field(default_factory=set)  # Some grant has no receipt, ever.

    @property
    def governance(self) -> Governance | None:
        """The shard's keys and policies, if its genesis could be read."""
        return self.state.governance if self.state else None

    @property
    def whole(self) -> bool:
        """Whether every entry was replayed."""
        if self.state is None or self.checkpoint is None:
            return False
        return self.state.size == self.checkpoint.size and self.state.size >= len(OPENING_KINDS)


def audit_shard(
    source: TileSource,
    shard: int,
    signed: bytes,
    options: AuditOptions,
    saved: bytes | None,
    executor: Executor | None = None,
    progress: Callable[[int], None] | None = None,
) -> ShardAudit:
    """Audit the log that the checkpoint `signed` commits to, from `saved` on if that holds."""
    findings = Findings(shard)
    try:
        note = Note.parse(signed)
        checkpoint = Checkpoint.parse(note.text)
    except VerificationError as error:
        findings.add(Check.CHECKPOINT, None, f"the checkpoint is damaged: {error}")
        return ShardAudit(findings)
    audited = ShardAudit(findings, signed, checkpoint)
    try:
        tree = Tree(source, checkpoint, findings)
    except VerificationError as error:
        findings.add(Check.TILES, None, f"no entry can be verified: {error}")
        tree = None

    state, signatures = None, Signatures(Findings(shard), 0, executor)
    if saved and (resumed := _resume(saved, checkpoint, tree, options.trust, findings)):
        state, signature_findings = resumed
        signatures = Signatures(signature_findings, state.size, executor)
        audited.extends.append(state.size)
        del resumed, saved  # Each is large, and would stay until the end.
    if tree:
        if not (state and _can_go_on(state, options, tree)):
            state = _blank(shard, options, 0)
        audited.resumed_at = state.size
        while window := _replay(tree, Replay(state, signatures, options.against), progress):
            window = max(window, _longest_window_after(tree, state.size))
            state, audited.resumed_at = _blank(shard, options, window), 0
        signatures.finish()
        _conclude(audited, state, signatures.findings, options)
        if checkpoint.size < len(OPENING_KINDS):
            findings.add(Check.GENESIS, checkpoint.size, "the log ends before its first policy")

    trust = options.trust
    audited.key = check_checkpoint(note, trust, audited.state, audited.whole, findings)
    audited.extends += check_kept(checkpoint, tree, trust, audited.state, findings)
    audited.cosigned = check_witnesses(note, trust, options.now, findings)
    if tree and state and state.size:
        for who, time in [("the auditor", options.now), *audited.cosigned.items()]:
            if state.clock > time:
                check_not_ahead(tree, state.clock_index, time, who, findings)
    return audited


def _resume(
    saved: bytes,
    checkpoint: Checkpoint,
    tree: Tree | None,
    trust: Trust,
    findings: Findings,
) -> tuple[State, Findings] | None:
    state, signatures = parse_state(saved)
    origin = state.governance.origin if state.governance else ""
    if origin != checkpoint.origin:
        fault = f"the saved audit state is of the log {origin!r}, not {checkpoint.origin!r}"
        if trust.keys is not None and origin not in {key.name for key in trust.keys}:
            raise InputError(f"{fault}; keep one state file for each ledger")
        findings.add(Check.HISTORY, None, f"{fault}, which has taken its place")
        return None
    last = Checkpoint(origin, state.size, state.root)
    if check_extends(checkpoint, tree, last, "the last audit", findings):
        return state, signatures
    return None


def _blank(shard: int, options: AuditOptions, horizon: int) -> State:
    against = options.against.digest() if options.against else None
    horizon = max(horizon, longest_window(options.against))
    return State(
        Findings(shard), Usage(options.period), against, horizon, rules_revision=RULES_REVISION
    )


def _can_go_on(state: State, options: AuditOptions, tree: Tree) -> bool:
    """Fit a saved state to today's question, if that needs no entry to be judged again."""
    if state.against != (options.against.digest() if options.against else None):
        return False
    if state.rules_revision == 0:
        take_up(state, options.period, tree)
    if state.rules_revision != RULES_REVISION:
        return False
    old, new = state.usage.period, options.period
    if old == new:
        return True
    if new.start is not None and new.start > state.clock:
        state.usage = Usage(new)
        for account in state.accounts.values():
            account.peaks, account.bits = (), 0
        return True
    neither_has_ended = all(end is None or end > state.clock for end in (old.end, new.end))
    if old.start == new.start and neither_has_ended:
        state.usage.period = new
        return True
    return False


def _replay(tree: Tree, replay: Replay, progress: Callable[[int], None] | None) -> int:
    """Read to the end and return 0, or stop at a window that needs reading back and return it."""
    state = replay.state
    for first, entries in tree.bundles(state.size):
        # Past a gap nothing can be judged fairly, but the rest is still checked against the root.
        if first == state.size:
            try:
                for entry in entries:
                    replay.apply(entry)
            except CannotReplay:
                pass  # The entry was not counted, so it leaves a gap.
            except MustReadBack as need:
                return need.window
        if progress:
            progress(first + len(entries))
    return 0


def _longest_window_after(tree: Tree, start: int) -> int:
    """Look ahead, so that however many policies lengthen a window, the log is read back once."""
    longest = 0
    for _, entries in tree.bundles(start):
        for data in entries:
            longest = max(longest, longest_window(read_policy(data)))
    return longest


def _conclude(
    audited: ShardAudit, state: State, signatures: Findings, options: AuditOptions
) -> None:
    audited.state = state
    if options.save and audited.whole and audited.checkpoint:
        state.root = audited.checkpoint.root
        audited.saved = format_state(state, signatures)
    audited.spread = state.usage.final or measure_spread(state.accounts.values(), state.rolling)
    uses = whole_log_usage(state).uses.items()
    audited.unsigned_scopes = {scope for scope, use in uses if use.signed.bits < use.granted.bits}
    state.accounts = {}
    for opened in state.open_rounds.values():
        opened.forget_clients()
    audited.findings.absorb(state.findings)
    audited.findings.absorb(signatures)
    if options.against:
        for index, fault in missing_tiers(state, options.against):
            audited.findings.add(Check.AGAINST, index, fault)
