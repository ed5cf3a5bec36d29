"""A ledger's witnesses: who they are, and gathering their cosignatures.

No transaction is open while a witness is asked, so the meter never waits for one. The list and the
latest replies are kept beside each shard's log, where every process of the ledger finds them.
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar
from weakref import WeakKeyDictionary

import msgspec
from msgspec.structs import replace

from ledger.errors import InputError, StoreError, VerificationError
from ledger.formats.note import COSIGNATURE, VerifierKey
from ledger.shard.export import export
from ledger.shard.log_view import LogView
from ledger.shard.shard import Shard
from ledger.stores import Transaction
from ledger.stores.records import Records
from ledger.util.progress import Progress
from ledger.witnesses.client import Reply, Verdict, ask, submission_prefix

# With the log's two signatures at a rotation, this makes the 16 that every verifier must take.
MAX_WITNESSES = 14
TIMEOUT_SECONDS = 3.0
REST_SECONDS = 10.0
_MOST_ATTEMPTS = 8

T = TypeVar("T")

_log = logging.getLogger("bitmeter.witnesses")


class WitnessError(VerificationError):
    """A witness contradicts the log, or too few cosign for devices to accept their grants."""


class WitnessAddress(msgspec.Struct, frozen=True):
    """A witness's submission prefix, and its cosignature key in vkey text."""

    url: str
    key: str

    @property
    def name(self) -> str:
        """The name in its key."""
        return self.key.partition("+")[0]


class Roster(msgspec.Struct, frozen=True, tag="roster1"):
    """A ledger's witnesses. Unless a quorum was chosen, it is a majority of them."""

    witnesses: tuple[WitnessAddress, ...] = ()
    chosen_quorum: int | None = None

    @property
    def quorum(self) -> int:
        """How many must cosign before devices are charged."""
        majority = min(len(self.witnesses) // 2 + 1, len(self.witnesses))
        return majority if self.chosen_quorum is None else self.chosen_quorum

    @property
    def keys(self) -> tuple[str, ...]:
        """The witnesses' keys."""
        return tuple(witness.key for witness in self.witnesses)


class _Gathered(msgspec.Struct, frozen=True, tag="gathered1"):
    """The largest checkpoint submitted so far, and each key's last reply to it."""

    note: bytes = b""
    size: int = 0
    replies: dict[str, Reply] = {}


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


def roster_of(shard: Shard) -> Roster:
    """Return a ledger's witnesses, as any of its shards knows them."""
    with shard.store.snapshot() as transaction:
        return _read(transaction, "roster", Roster)


def add_witness(shards: Sequence[Shard], url: str, key: VerifierKey) -> Roster:
    """Register a witness, or give a registered one a new URL."""
    if key.algorithm != COSIGNATURE:
        raise InputError(f"{key.name} is not a witness's key; give the witness's own witness.vkey")
    new = WitnessAddress(submission_prefix(url), str(key))

    def add(roster: Roster) -> Roster:
        others = tuple(each for each in roster.witnesses if each.key != new.key)
        for other in others:
            # A cosignature does not cover its signer's name, so one key is one witness.
            if other.name == key.name or VerifierKey.parse(other.key).public == key.public:
                raise InputError(f"the witness {other.name} has that name or key; remove it first")
        if len(others) >= MAX_WITNESSES:
            raise InputError(f"a ledger has at most {MAX_WITNESSES} witnesses; remove one first")
        return replace(roster, witnesses=(*others, new))

    return _change(shards, add)


def remove_witness(shards: Sequence[Shard], name: str) -> Roster:
    """Stop submitting to the witness of this name."""

    def remove(roster: Roster) -> Roster:
        others = tuple(each for each in roster.witnesses if each.name != name)
        if others == roster.witnesses:
            raise InputError(f"no witness is named {name[:200]!r}; see `bitmeter witness list`")
        return replace(roster, witnesses=others)

    return _change(shards, remove)


def set_quorum(shards: Sequence[Shard], quorum: int | None) -> Roster:
    """Say how many witnesses must cosign. None is a majority, and with 0 none need to."""
    return _change(shards, lambda roster: replace(roster, chosen_quorum=quorum))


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
            is_recent = known.note == view.note or view.size < known.size <= shard.view().size
            if (attempt or not afresh) and is_recent and _is_whole(known, roster):
                return _witnessed(shard, roster, known), ()
            gathered = _gather(shard, roster, known, local, afresh)
            if all(reply.verdict is not Verdict.OVERTAKEN for reply in gathered.replies.values()):
                break
            time.sleep((5 + secrets.randbelow(5 << attempt)) / 1000)
        _keep(shard, gathered)
    return _witnessed(shard, roster, gathered), _statuses(shard, roster, known)


def _gather(
    shard: Shard, roster: Roster, known: _Gathered, local: _Local, afresh: bool
) -> _Gathered:
    """Put the latest checkpoint to the witnesses side by side, waiting one timeout at most."""
    view = shard.view()
    earlier = {key: known.replies.get(key, Reply(Verdict.UNREACHABLE, 0)) for key in roster.keys}
    lines = {key: reply.line for key, reply in earlier.items() if known.note == view.note}
    answers: dict[str, Reply] = {}

    def put(witness: WitnessAddress) -> None:
        key, size = VerifierKey.parse(witness.key), earlier[witness.key].size
        try:
            with suppress(TimeoutError):
                answers[witness.key] = ask(witness.url, key, view, size, TIMEOUT_SECONDS)
        except StoreError as error:
            answers[witness.key] = Reply(Verdict.UNREACHABLE, size, f"no proof for it ({error})")

    started, threads = time.monotonic(), {}
    for witness in roster.witnesses:
        if not afresh and lines.get(witness.key):
            answers[witness.key] = Reply(Verdict.COSIGNED, view.size, line=lines[witness.key])
        elif started >= local.resting_until.get(witness.url, 0):
            threads[witness] = threading.Thread(target=put, args=(witness,), daemon=True)
            threads[witness].start()
    for thread in threads.values():
        thread.join(max(started + TIMEOUT_SECONDS - time.monotonic(), 0))
    arrived, replies = dict(answers), {}
    for witness in roster.witnesses:
        last = earlier[witness.key]
        reply = arrived.get(witness.key)
        if reply is None:
            reply = Reply(Verdict.UNREACHABLE, last.size, f"no answer in {TIMEOUT_SECONDS:g} s")
            if witness in threads:
                local.resting_until[witness.url] = time.monotonic() + REST_SECONDS
        # Read after the reply: any checkpoint that this log submitted was committed before it.
        if reply.verdict is Verdict.OVERTAKEN and reply.size > (size := shard.view().size):
            detail = f"it cosigned {reply.size:,} entries, and this log has only {size:,}"
            reply = Reply(Verdict.FORK, reply.size, detail)
        if reply.verdict is Verdict.UNREACHABLE:
            # Silence takes back neither an alarm nor a cosignature.
            is_alarm = last.verdict is Verdict.FORK
            reply = last if is_alarm else replace(reply, line=lines.get(witness.key, ""))
        replies[witness.key] = reply
    return _Gathered(view.note, view.size, replies)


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
        return _read(transaction, "gathered", _Gathered)
    return _Gathered()


def _keep(shard: Shard, gathered: _Gathered) -> None:
    # Only a cache: a ledger that cannot be written to can still be exported.
    if gathered != (kept := _gathered(shard)) and gathered.size >= kept.size:
        with suppress(StoreError), shard.store.transaction() as transaction:
            Records(transaction, "witnesses").put({"gathered": msgspec.json.encode(gathered)})


def _change(shards: Sequence[Shard], change: Callable[[Roster], Roster]) -> Roster:
    """Shard 0 commits last, so that after a crash the same change can be made again."""
    with shards[0].store.transaction() as home:
        roster = change(_read(home, "roster", Roster))
        if not 0 <= roster.quorum <= len(roster.witnesses):
            raise InputError(
                f"a quorum of {roster.quorum} cannot be met by {len(roster.witnesses)} witnesses; "
                "add witnesses first, or lower it with `bitmeter witness quorum`"
            )
        record = {"roster": msgspec.json.encode(roster)}
        for shard in shards[1:]:
            with shard.store.transaction() as transaction:
                Records(transaction, "witnesses").put(record)
        Records(home, "witnesses").put(record)
    return roster


def _read(transaction: Transaction, name: str, kind: type[T]) -> T:
    data = Records(transaction, "witnesses").get(name)
    try:
        return kind() if data is None else msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, TypeError):
        raise StoreError("the list of witnesses is damaged, or is from a later version") from None
