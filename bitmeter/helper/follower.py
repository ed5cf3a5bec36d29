"""Follows every shard with the auditor's replay, and keeps the receipts of the open rounds.

The replay stays in memory and is saved now and then. The checkpoints are saved at once, before the
helper acts on them, so no restart lets the operator go back to an earlier log.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, suppress
from typing import NoReturn

import msgspec

from auditor.checks.checkpoint import CLOCK_SKEW, Trust, check_checkpoint, check_extends
from auditor.checks.device_signatures import Signatures
from auditor.checks.replay import CannotReplay, MustReadBack, Replay
from auditor.checks.replay_state import RULES_REVISION, State, format_state, parse_state
from auditor.checks.signers import Adoption
from auditor.checks.tree import Tree, fetch
from auditor.cross_shard import check_agreement
from auditor.findings import Findings
from auditor.shard import ShardAudit
from auditor.usage import Period, Usage
from bitmeter.helper.folder import HelperFolder
from ledger.errors import InputError, StoreError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import ReceiptEntry, parse_entry
from ledger.formats.note import Note, VerifierKey
from ledger.formats.tiles import TileSource
from ledger.util.clock import Clock
from ledger.util.files import write_durably
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable

OpenLog = Callable[[], AbstractContextManager[Sequence[TileSource]]]

_STOPPED, _CALLER = "stopped", "caller"
_RECEIPT = b'"kind":"receipt"'
# Saving takes time for each client, so it waits for this many new entries a client.
_ENTRIES_A_CLIENT_TO_SAVE = 2
_LEAST_ENTRIES_TO_SAVE = 1024


class _Saved(msgspec.Struct):
    state: bytes
    receipts: dict[int, dict[str, bytes]]


class Followed:
    """One shard, as far as it has been verified.

    `receipts` has the hash of each client's payload, by the index of an open round.
    """

    def __init__(self, state: State, receipts: dict[int, dict[str, bytes]]) -> None:
        self.state = state
        self.receipts = receipts
        self.note = b""

    @classmethod
    def blank(cls, shard: int, horizon: int = 0) -> "Followed":
        """Start before the first entry."""
        usage = Usage(Period(None, None))
        return cls(State(Findings(shard), usage, None, horizon, rules_revision=RULES_REVISION), {})


class Follower:
    """The caller holds the folder's lock. `executor` verifies devices' signatures."""

    def __init__(
        self, folder: HelperFolder, open_log: OpenLog, clock: Clock, executor: Executor | None
    ) -> None:
        self.shards: list[Followed] = []
        self._folder = folder
        self._open_log = open_log
        self._clock = clock
        self._executor = executor
        self._trust = Trust(folder.log_keys)
        self._saved_entries = 0

    @property
    def entries(self) -> int:
        """How many entries have been verified."""
        return sum(shard.state.size for shard in self.shards)

    def caller_key(self) -> VerifierKey:
        """Return shard 0's log key in force, as last seen. A key that was retired never calls again."""
        with self._folder.read() as memory:
            seen = memory.following.get(_CALLER)
        return VerifierKey.parse(seen.decode()) if seen else self._folder.log_keys[0]

    def policies(self) -> list[Adoption]:
        """Return every policy so far. A new one reaches the shards in turn."""
        known = (shard.state.governance for shard in self.shards)
        return max((governance.policies for governance in known if governance), key=len)

    def require_running(self) -> None:
        """Raise if the helper has ever found the log at fault."""
        with self._folder.read() as memory:
            if reason := memory.following.get(_STOPPED):
                raise HelperRefused(reason.decode())

    def catch_up(self) -> None:
        """Verify the log to its end. What the operator did not sign is trouble, not a finding."""
        self.require_running()
        try:
            with self._open_log() as sources:
                self._follow(sources)
        except (InputError, StoreError, VerificationError, OSError) as error:
            raise HelperUnavailable(f"the helper cannot follow the log: {error}") from None

    def _follow(self, sources: Sequence[TileSource]) -> None:
        notes = [fetch(source, "checkpoint") or b"" for source in sources]
        with self._folder.read() as memory:
            kept = memory.following.all()
        latest = {str(number): note for number, note in enumerate(notes)}
        if latest.items() <= kept.items() and notes == [shard.note for shard in self.shards]:
            return
        # A replay that fails half way has taken in entries that nobody vouches for.
        shards, self.shards = self.shards or self._load(), []
        shards += [Followed.blank(number) for number in range(len(shards), len(sources))]
        audits = []
        for number, (source, note) in enumerate(zip(sources, notes, strict=True)):
            earlier = kept.get(str(number))
            shards[number] = self._advance(shards[number], source, note, earlier)
            audits.append(
                ShardAudit(Findings(number), note, _parse(note), state=shards[number].state)
            )
        governance = shards[0].state.governance
        if governance is None or not len(sources) == len(shards) == len(governance.genesis.origins):
            raise VerificationError("a shard is missing")
        check_agreement(audits, self._trust)
        for audited in audits:
            self._stop_on(audited.findings)
        with self._folder.write() as memory:
            memory.following.put(latest | {_CALLER: str(governance.chain()[-1]).encode()})
        self.shards = shards
        self._save_if_due()

    def _advance(
        self, shard: Followed, source: TileSource, signed: bytes, kept: bytes | None
    ) -> Followed:
        number, checkpoint = shard.state.findings.shard, _parse(signed)
        if signed == shard.note == kept:
            return shard
        reading, history, signatures = Findings(number), Findings(number), Findings(number)
        tree = Tree(source, checkpoint, reading)
        if kept and checkpoint.size < (size := _parse(kept).size):
            raise VerificationError(
                f"it is cut, or an old copy: the helper has seen {size:,} entries"
            )
        if kept and tree.root_at(_parse(kept).size) != _parse(kept).root:
            check_extends(checkpoint, tree, _parse(kept), "the helper's last checkpoint", history)
        if shard.state.size and tree.root_at(shard.state.size) != shard.state.root:
            shard = Followed.blank(number)  # A fork is replayed too, to learn who signed it.
        verifier = Signatures(signatures, shard.state.size, self._executor)
        while window := self._replay(shard, tree, verifier):
            shard = Followed.blank(number, window)
        verifier.finish()
        state = shard.state
        is_whole = state.size == checkpoint.size
        check_checkpoint(Note.parse(signed), self._trust, state, is_whole, reading)
        for finding in reading.kept:
            raise VerificationError(finding.message)
        for findings in (history, state.findings, signatures):
            self._stop_on(findings)
        if not state.governance or not state.governance.policies:
            raise VerificationError("it ends before its first policy")
        if state.clock > self._clock() + CLOCK_SKEW:
            raise VerificationError("its time is ahead of the helper's clock")
        state.root, shard.note = checkpoint.root, signed
        for index in shard.receipts.keys() - state.open_rounds.keys():
            del shard.receipts[index]
        return shard

    def _replay(self, shard: Followed, tree: Tree, signatures: Signatures) -> int:
        """Read to the end and return 0, or return a policy's window that needs reading back."""
        state = shard.state
        replay = Replay(state, signatures, None)
        for first, entries in tree.bundles(state.size):
            if first != state.size:
                break
            try:
                for entry in entries:
                    replay.apply(entry)
                    if _RECEIPT in entry:
                        _keep_receipt(shard, entry)
            except CannotReplay:
                break
            except MustReadBack as need:
                return need.window
        return 0

    def _stop_on(self, findings: Findings) -> None:
        for finding in findings.kept:
            place = "" if finding.index is None else f", entry {finding.index}"
            self._stop(f"check {finding.check:d}, shard {finding.shard}{place}: {finding.message}")

    def _stop(self, finding: str) -> NoReturn:
        reason = f"the helper has stopped for good, since the log fails its audit ({finding})"
        with self._folder.write() as memory:
            memory.following.put({_STOPPED: reason.encode()})
        raise HelperRefused(reason)

    def _load(self) -> list[Followed]:
        """Return the saved replay. It only saves time, so one that will not do is done again."""
        with suppress(OSError, InputError, msgspec.DecodeError):
            saved = msgspec.msgpack.decode(self._folder.audit_file.read_bytes(), type=list[_Saved])
            shards = [Followed(parse_state(each.state)[0], each.receipts) for each in saved]
            if all(shard.state.rules_revision == RULES_REVISION for shard in shards):
                self._saved_entries = sum(shard.state.size for shard in shards)
                return shards
        self._saved_entries = 0
        return []

    def _save_if_due(self) -> None:
        clients = sum(len(shard.state.accounts) for shard in self.shards)
        due = max(_LEAST_ENTRIES_TO_SAVE, _ENTRIES_A_CLIENT_TO_SAVE * clients)
        if self.entries - self._saved_entries >= due:
            saved = [
                _Saved(format_state(shard.state, Findings(number)), shard.receipts)
                for number, shard in enumerate(self.shards)
            ]
            write_durably(self._folder.audit_file, msgspec.msgpack.encode(saved), mode=0o600)
            self._saved_entries = self.entries


def _parse(note: bytes) -> Checkpoint:
    return Checkpoint.parse(Note.parse(note).text)


def _keep_receipt(shard: Followed, data: bytes) -> None:
    try:
        entry = parse_entry(data)
    except VerificationError:
        return  # The replay has a finding for it.
    if not isinstance(entry, ReceiptEntry):
        return
    opened = shard.state.open_rounds.get(entry.round)
    if opened and opened.entry.offer:
        shard.receipts.setdefault(entry.round, {})[entry.client] = entry.sealed
