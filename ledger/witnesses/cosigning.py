"""Gathering cosignatures from a ledger's witnesses.

No transaction is open while a witness is asked, so the meter never waits for one. The
latest replies are kept beside each shard's log, where every process of the ledger finds them.
"""

import logging
import secrets
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakKeyDictionary

import msgspec
from msgspec.structs import replace

from ledger.errors import StoreError, VerificationError
from ledger.formats.note import VerifierKey
from ledger.shard.export import export
from ledger.shard.log_view import LogView
from ledger.shard.shard import Shard
from ledger.util.progress import Progress
from ledger.witnesses.client import Reply, Verdict, ask
from ledger.witnesses.roster import Roster, WitnessAddress, read_record, roster_of, write_record

TIMEOUT_SECONDS = 3.0
REST_SECONDS = 10.0
# When another process's later checkpoint gets in first, try again after a random, growing pause.
_MOST_ATTEMPTS = 8
_FIRST_PAUSE_MS = 5

_log = logging.getLogger("bitmeter.witnesses")


class WitnessError(VerificationError):
    """A witness contradicts the log, or too few cosign for devices to accept their grants."""


class _Gathered(msgspec.Struct, frozen=True, tag="gathered1"):
    """The largest checkpoint submitted so far, and each key's last reply to it."""

    note: bytes = b""
    size: int = 0
    replies: dict[str, Reply] = {}

    def last_reply(self, witness: WitnessAddress) -> Reply:
        return self.replies.get(witness.key, Reply(Verdict.UNREACHABLE, 0))

    def line_for(self, witness: WitnessAddress, view: LogView) -> str:
        """Return the witness's cosignature of this very checkpoint, or nothing."""
        return self.last_reply(witness).line if self.note == view.note else ""


class WitnessStatus(msgspec.Struct, frozen=True):
    """What one witness last said of one shard, and the size that it is known to have cosigned."""

    origin: str
    witness: str
    verdict: Verdict
    size: int
    detail: str

    def __str__(self) -> str:
        if self.verdict is Verdict.FORK:
            return (
                f"FORK: the witness {self.witness} contradicts {self.origin}: {self.detail}. "
                "Was the ledger restored from a backup, or copied? Stop writing to it"
            )
        if self.verdict is Verdict.COSIGNED:
            return f"{self.witness} cosigned {self.origin} at {self.size:,} entries"
        return f"{self.witness} did not cosign {self.origin}: {self.detail}"


@dataclass(frozen=True)
class Witnessed:
    """A shard's log under a checkpoint that carries what cosignatures could be had."""

    view: LogView
    roster: Roster
    statuses: tuple[WitnessStatus, ...] = ()

    @property
    def cosigned(self) -> int:
        """How many witnesses said yes when last asked."""
        return sum(status.verdict is Verdict.COSIGNED for status in self.statuses)

    @property
    def forked(self) -> bool:
        """Whether any witness contradicts this log."""
        return any(status.verdict is Verdict.FORK for status in self.statuses)

    def require_quorum(self) -> None:
        """Raise `WitnessError` unless enough witnesses cosigned."""
        if self.cosigned < self.roster.quorum:
            faults = [f"\n  {each}" for each in self.statuses if each.verdict != Verdict.COSIGNED]
            raise WitnessError(
                f"{self.cosigned} witnesses cosigned and the quorum is {self.roster.quorum}, "
                f"so no further device was charged:{''.join(faults)}"
            )


@dataclass
class _Local:
    """One process's part: its threads take turns, and leave a silent witness alone for a while."""

    turn: threading.Lock = field(default_factory=threading.Lock)
    resting_until: dict[str, float] = field(default_factory=dict)
    asked_at: float = 0.0


_locals: "WeakKeyDictionary[Shard, _Local]" = WeakKeyDictionary()


def cosign(shard: Shard, *, afresh: bool = False) -> Witnessed:
    """Return a shard under its latest checkpoint, or a later one, with cosignatures.

    A witness is asked until it has cosigned that checkpoint; with `afresh`, even if it has. Nothing
    that a witness does or fails to do raises: see the statuses, and `Witnessed.require_quorum`.
    Trouble is logged when it starts, not once a ticket.
    """
    result, before = _cosign(shard, afresh)
    verdicts = {status.witness: status.verdict for status in before}
    _log_trouble(each for each in result.statuses if each.verdict != verdicts.get(each.witness))
    return result


def submit(shards: Sequence[Shard]) -> list[Witnessed]:
    """Put every shard's latest checkpoint to every witness now. Nothing is logged."""
    return [_cosign(shard, afresh=True)[0] for shard in shards]


def export_witnessed(shards: Sequence[Shard], out: Path, progress: Progress | None) -> int:
    """Export under cosigned checkpoints. A forked log is evidence too, so it is written first."""
    witnessed = submit(shards)
    export([each.view for each in witnessed], out, progress)
    statuses = [status for each in witnessed for status in each.statuses]
    _log_trouble(status for status in statuses if status.verdict is not Verdict.FORK)
    if forks := [str(status) for status in statuses if status.verdict is Verdict.FORK]:
        raise WitnessError("\n".join([*forks, f"The export was still written to {out}."]))
    return sum(each.view.size for each in witnessed)


def _log_trouble(statuses: Iterable[WitnessStatus]) -> None:
    """Log each failure to cosign: a fork as critical, and the rest as warnings."""
    for status in statuses:
        if status.verdict is not Verdict.COSIGNED:
            is_fork = status.verdict is Verdict.FORK
            _log.log(logging.CRITICAL if is_fork else logging.WARNING, "%s", status)


def last_statuses(shard: Shard) -> list[WitnessStatus]:
    """Return what each witness last said, asking none."""
    return _statuses(shard, roster_of(shard), _gathered(shard))


def _cosign(shard: Shard, afresh: bool) -> tuple[Witnessed, Sequence[WitnessStatus]]:
    """Return the outcome, and what the witnesses had said before."""
    view, roster = shard.view(), roster_of(shard)
    if not roster.witnesses:
        return Witnessed(view, roster), ()
    local = _locals.setdefault(shard, _Local())
    called_at = time.monotonic()
    with local.turn:
        if afresh and local.asked_at > called_at:
            afresh = False  # Another thread asked while this one waited for its turn.
        elif afresh:
            local.asked_at = time.monotonic()
        for attempt in range(_MOST_ATTEMPTS):
            known = _gathered(shard)
            # Another thread or process may have done the work meanwhile.
            must_ask = afresh and attempt == 0
            if not must_ask and _covers(known, view, shard) and _is_whole(known, roster):
                return _witnessed(shard, roster, known), ()
            gathered = _gather(shard, roster, known, local, afresh)
            if all(reply.verdict is not Verdict.OVERTAKEN for reply in gathered.replies.values()):
                break
            time.sleep((_FIRST_PAUSE_MS + secrets.randbelow(_FIRST_PAUSE_MS * 2**attempt)) / 1000)
        _keep(shard, gathered)
    return _witnessed(shard, roster, gathered), _statuses(shard, roster, known)


def _gather(
    shard: Shard, roster: Roster, known: _Gathered, local: _Local, afresh: bool
) -> _Gathered:
    """Put the latest checkpoint to each witness that is not resting and has yet to cosign it."""
    view, now = shard.view(), time.monotonic()
    replies: dict[WitnessAddress, Reply] = {}
    to_ask = []
    for witness in roster.witnesses:
        if not afresh and (line := known.line_for(witness, view)):
            replies[witness] = Reply(Verdict.COSIGNED, view.size, line=line)
        elif now >= local.resting_until.get(witness.url, 0):
            to_ask.append(witness)
    replies |= _ask_side_by_side(to_ask, view, known)
    for witness in to_ask:
        if witness not in replies:
            local.resting_until[witness.url] = time.monotonic() + REST_SECONDS
    settled = {
        witness.key: _settle(
            replies.get(witness), known.last_reply(witness), known.line_for(witness, view), shard
        )
        for witness in roster.witnesses
    }
    return _Gathered(view.note, view.size, settled)


def _ask_side_by_side(
    witnesses: Sequence[WitnessAddress], view: LogView, known: _Gathered
) -> dict[WitnessAddress, Reply]:
    """Return the replies that arrive within one timeout."""
    replies: dict[WitnessAddress, Reply] = {}

    def ask_one(witness: WitnessAddress) -> None:
        key, size = VerifierKey.parse(witness.key), known.last_reply(witness).size
        try:
            with suppress(TimeoutError):
                replies[witness] = ask(witness.url, key, view, size, TIMEOUT_SECONDS)
        except StoreError as error:
            replies[witness] = Reply(Verdict.UNREACHABLE, size, f"no proof for it ({error})")

    deadline = time.monotonic() + TIMEOUT_SECONDS
    threads = [threading.Thread(target=ask_one, args=(each,), daemon=True) for each in witnesses]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    return dict(replies)  # A copy, which a late thread cannot change.


def _settle(reply: Reply | None, last: Reply, held_line: str, shard: Shard) -> Reply:
    """Return what to record of a witness, given its reply, if any, and what it said before."""
    if reply is None:
        reply = Reply(Verdict.UNREACHABLE, last.size, f"no answer in {TIMEOUT_SECONDS:g} s")
    # Read after the reply: any checkpoint that this log submitted was committed before it.
    if reply.verdict is Verdict.OVERTAKEN and reply.size > (size := shard.view().size):
        detail = f"it cosigned {reply.size:,} entries, and this log has only {size:,}"
        return Reply(Verdict.FORK, reply.size, detail)
    if reply.verdict in (Verdict.COSIGNED, Verdict.FORK):
        return reply
    # Only a cosignature takes back an alarm. Release 0.1.0 may have stored a false one at size 0.
    if last.verdict is Verdict.FORK and last.size > 0:
        return last
    if reply.verdict is Verdict.UNREACHABLE:
        return replace(reply, line=held_line)  # Silence does not take back a cosignature.
    return reply


def _covers(gathered: _Gathered, view: LogView, shard: Shard) -> bool:
    """Say whether what was gathered is for this checkpoint, or for a later one of the log."""
    return gathered.note == view.note or view.size < gathered.size <= shard.view().size


def _is_whole(gathered: _Gathered, roster: Roster) -> bool:
    replies = [gathered.replies.get(key) for key in roster.keys]
    return all(reply and reply.verdict is Verdict.COSIGNED for reply in replies)


def _witnessed(shard: Shard, roster: Roster, gathered: _Gathered) -> Witnessed:
    lines = "".join(gathered.replies[key].line for key in roster.keys)
    view = LogView(shard.store, gathered.note + lines.encode())
    return Witnessed(view, roster, tuple(_statuses(shard, roster, gathered)))


def _statuses(shard: Shard, roster: Roster, gathered: _Gathered) -> list[WitnessStatus]:
    return [
        WitnessStatus(shard.origin, witness.name, reply.verdict, reply.size, reply.detail)
        for witness in roster.witnesses
        if (reply := gathered.replies.get(witness.key))
    ]


def _gathered(shard: Shard) -> _Gathered:
    with suppress(StoreError), shard.store.snapshot() as transaction:
        return read_record(transaction, "gathered", _Gathered)
    return _Gathered()


def _keep(shard: Shard, gathered: _Gathered) -> None:
    # Only a cache: a ledger that cannot be written to can still be exported.
    if gathered != (kept := _gathered(shard)) and gathered.size >= kept.size:
        with suppress(StoreError), shard.store.transaction() as transaction:
            write_record(transaction, "gathered", gathered)
