"""What the auditor brings from outside, and the checks that rest on it (1, 4, 5 and part of 8)."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from auditor.checks.loose_entries import read_loosely
from auditor.checks.replay_state import State
from auditor.checks.signers import Governance
from auditor.checks.tree import Tree
from auditor.findings import Check, Findings
from ledger.errors import InputError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import COSIGNATURE, ED25519, Note, VerifierKey
from ledger.formats.units import MINUTE, SECOND, format_time

CLOCK_SKEW = 5 * MINUTE


@dataclass(frozen=True)
class Trust:
    """What the auditor knows without asking the operator.

    `keys` has a log key for each shard; None takes the log's own word for them. `since` holds
    checkpoints kept from earlier. `quorum` of the `witnesses` must cosign; None means all.
    """

    keys: Sequence[VerifierKey] | None
    since: Sequence[Note] = ()
    witnesses: Sequence[VerifierKey] = ()
    quorum: int | None = None

    def __post_init__(self) -> None:
        if self.keys is not None and {key.algorithm for key in self.keys} != {ED25519}:
            raise InputError("expected the log's own key (its log.vkey), not a witness's or none")
        for witness in self.witnesses:
            if witness.algorithm != COSIGNATURE:
                raise InputError(f"{witness.name} is a log's key; a witness has a cosignature key")
        if self.quorum is not None and not 1 <= self.quorum <= self.witness_count:
            raise InputError(
                f"a quorum of {self.quorum} cannot be met by {self.witness_count} different "
                "witnesses; name the witnesses, and ask for at least 1 and at most all of them"
            )

    @property
    def witness_count(self) -> int:
        """How many witnesses there are. A cosignature omits its name, so one key is one witness."""
        return len({witness.public for witness in self.witnesses})


def _signers(note: Note, keys: Sequence[VerifierKey]) -> dict[VerifierKey, int]:
    signers: dict[VerifierKey, int] = {}
    for key in keys:
        with suppress(VerificationError):
            signers |= note.signed_by([key])
    return signers


def check_checkpoint(
    note: Note, trust: Trust, state: State | None, whole: bool, findings: Findings
) -> VerifierKey | None:
    """Check 1. Return the key that the checkpoint rests on, if it is one that the auditor trusts.

    `whole` says that the replay reached the end, so that the key in force there is known.
    """
    origin = Checkpoint.parse(note.text).origin
    given = [key for key in trust.keys or () if key.name == origin]
    governance = state.governance if state else None
    chain = governance.chain() if governance else []
    try:
        if trust.keys is not None and not given:
            raise VerificationError(f"the auditor has no key for the log {origin!r}")
        if governance and governance.origin != origin:
            raise VerificationError(f"it is for {origin!r}, and the log is {governance.origin!r}")
        if not (whole and state and governance):
            # Keys follow only forwards from one that is trusted.
            first = min((chain.index(key) for key in given if key in chain), default=len(chain))
            candidates = chain if trust.keys is None else [*given, *chain[first:]]
            return next(iter(note.verify(candidates))) if candidates else None
        for key in given:
            if key not in chain:
                raise VerificationError(f"the auditor's key {key} was never this log's key")
        signers = note.signed_by(chain)
        if chain[-1] not in signers:
            raise VerificationError(f"it is not signed by the log key in force, {chain[-1]}")
        _require_retired(governance, signers, state.time)
    except VerificationError as error:
        findings.add(Check.CHECKPOINT, None, f"the checkpoint cannot be trusted: {error}")
        return None
    return chain[-1]


def _require_retired(governance: Governance, signers: dict[VerifierKey, int], time: int) -> None:
    for key, successor in zip(governance.chain(), governance.log_keys[1:], strict=False):
        if key in signers and successor.time < time:
            raise VerificationError(f"the key retired at entry {successor.index} is still signing")


def check_extends(
    checkpoint: Checkpoint, tree: Tree | None, old: Checkpoint, what: str, findings: Findings
) -> bool:
    """Check 4. Say whether the log only appended to the one that `old` describes."""
    if old.size > checkpoint.size:
        fault = f"has {checkpoint.size:,} entries, and {what} had {old.size:,}"
        fault = f"the log was cut or rolled back, or this is an older copy: it {fault}"
        findings.add(Check.HISTORY, checkpoint.size, fault)
        return False
    try:
        if tree is None:
            raise VerificationError("the tiles are unusable")
        if tree.root_at(old.size) == old.root:
            return True
        fault = f"history was rewritten: the first {old.size:,} entries differ from those of {what}"
    except VerificationError as error:
        fault = f"the log cannot be compared with {what}: {error}"
    findings.add(Check.HISTORY, None, fault)
    return False


def check_kept(
    checkpoint: Checkpoint, tree: Tree | None, trust: Trust, state: State | None, findings: Findings
) -> list[int]:
    """Check 4, on the auditor's kept checkpoints. Return the sizes of those that hold."""
    keys = [*(trust.keys or ()), *(state.governance.chain() if state and state.governance else ())]
    keys = [key for key in keys if key.name == checkpoint.origin]
    sizes = []
    for note in trust.since:
        kept = Checkpoint.parse(note.text)
        if kept.origin != checkpoint.origin:
            continue
        extends = check_extends(checkpoint, tree, kept, "the kept checkpoint", findings)
        if not _signers(note, keys):
            fault = f"no key of this log signed the kept checkpoint of {kept.size:,} entries"
            findings.add(Check.HISTORY, None, fault)
        elif extends and tree and kept.size:
            sizes.append(kept.size)
            for witness, seconds in _signers(note, trust.witnesses).items():
                check_not_ahead(tree, kept.size - 1, seconds * SECOND, witness.name, findings)
    return sizes


def check_witnesses(note: Note, trust: Trust, now: int, findings: Findings) -> dict[str, int]:
    """Check 5. Return when each of the auditor's witnesses cosigned, in milliseconds."""
    cosigned: dict[bytes, tuple[str, int]] = {}
    for witness in dict.fromkeys(trust.witnesses):
        try:
            for seconds in note.signed_by([witness]).values():
                if seconds * SECOND > now + CLOCK_SKEW:
                    when = format_time(seconds * SECOND)
                    raise VerificationError(f"{witness.name} cosigned in the future, at {when}")
                cosigned[witness.public] = witness.name, seconds * SECOND
        except VerificationError as error:
            findings.add(Check.WITNESSES, None, str(error))
    if len(cosigned) < (quorum := trust.quorum or trust.witness_count):
        fault = f"{len(cosigned)} of the auditor's witnesses cosigned, and the quorum is {quorum}"
        findings.add(Check.WITNESSES, None, fault)
    return dict(cosigned.values())


def check_not_ahead(tree: Tree, index: int, seen: int, by: str, findings: Findings) -> None:
    """Check 8. The entries up to `index` existed at the time `seen`, so none is dated later."""

    def time_of(index: int) -> int:
        with suppress(VerificationError):  # The tree has recorded the damage.
            if entry := read_loosely(tree.entry(index)):
                return entry.time
        return 0

    if time_of(index) > seen + CLOCK_SKEW:
        first = bisect_left(range(index), True, key=lambda at: time_of(at) > seen + CLOCK_SKEW)
        dated = f"the entry is dated {format_time(time_of(first))}"
        findings.add(Check.TIME, first, f"{dated}, but {by} saw it at {format_time(seen)}")
