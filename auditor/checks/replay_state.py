"""All that a replay remembers, and the file in which it waits for the next audit."""

import gzip
import io
import zlib
from itertools import islice

import msgspec

from auditor.budgets import Account, shared, shared_rows
from auditor.checks.signers import Governance
from auditor.findings import Findings
from auditor.usage import Gauge, Usage
from ledger.errors import InputError
from ledger.formats.entries import CloseEntry, RoundEntry
from ledger.formats.helper import NO_RECEIPTS

_LABEL = b"bitmeter/audit-state/v"
_HEADER = _LABEL + b"1\n"
_CLIENTS_A_LINE = 4096
# Raised when a check grows stricter or the report needs more, so that old entries are read again.
RULES_REVISION = 4
_START_AFRESH = "move it aside to audit from the first entry"


class Round(msgspec.Struct, gc=False):
    """A round, with the minimums of the policy that it opened under."""

    index: int
    entry: RoundEntry
    min_cohort: int
    min_reports_per_cell: int
    receipts: int = 0
    # By client: the time of its grant, or a mark below 0. Emptied at the deadline or close.
    decisions: dict[str, int] = {}
    close: CloseEntry | None = None
    close_index: int | None = None
    tiers: dict[str, tuple[str, ...]] = {}  # By client, at its grant. Emptied with the decisions.
    receipts_hash: bytes = NO_RECEIPTS  # Kept only under a helper's offer.

    def forget_clients(self) -> None:
        """Let go of what only a round that still takes entries needs."""
        self.decisions, self.tiers = {}, {}


class State(msgspec.Struct):
    """One shard, replayed up to `size` entries."""

    findings: Findings
    usage: Usage
    against: bytes | None  # The digest of the auditor's own policy.
    horizon: int  # How far back the times of spends are kept.
    size: int = 0
    root: bytes = b""
    time: int = 0  # Of the last entry.
    clock: int = 0  # The highest time so far, by which budgets are judged.
    clock_index: int = 0
    first_grant: int | None = None
    leaps: list[tuple[int, int]] = []  # The index and length of each long step in time.
    governance: Governance | None = msgspec.field(default=None, name="authority")  # As saved.
    open_rounds: dict[int, Round] = {}
    sealed_rounds: dict[str, Round] = {}  # By id, for good: no id may serve twice.
    rolling: list[Gauge] = []
    rolling_since: list[int | None] = []  # None if a gauge is older than every grant.
    accounts: dict[str, Account] = {}
    rules_revision: int = 0  # 0.1.0 saved none of the fields from here on.
    # By the index of a policy's entry: the index and time of the last grant made under it.
    last_grants: dict[int, tuple[int, int]] = {}
    # The metrics held to the auditor's own, each with the index of its policy's entry.
    shapes_compared: set[tuple[int, str]] = set()
    declared_scopes: set[str] = set()  # Those that a declared release has ever counted against.
    # By query: the first metered-only round that names it, which is where its refusals are.
    refusing_rounds: dict[str, RoundEntry] = {}

    def note_query(self, entry: RoundEntry) -> None:
        """Remember a query that may never open a sealed round."""
        if entry.key is None and entry.query is not None:
            self.refusing_rounds.setdefault(entry.query, entry)


def format_state(state: State, signatures: Findings) -> bytes:
    """Pack one shard's state as gzipped JSON lines, a few thousand clients to a line."""
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=1, mtime=0) as file:
        head = msgspec.structs.replace(state, accounts={})
        file.write(msgspec.json.encode((head, signatures)) + b"\n")
        accounts = iter(state.accounts.items())
        while some := dict(islice(accounts, _CLIENTS_A_LINE)):
            file.write(msgspec.json.encode(some) + b"\n")
    return packed.getvalue()


def parse_state(data: bytes) -> tuple[State, Findings]:
    """Unpack one shard's state, and its findings on device signatures."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            state, signatures = msgspec.json.decode(file.readline(), type=tuple[State, Findings])
            for line in file:
                some = msgspec.json.decode(line, type=dict[str, Account])
                for account in some.values():
                    _share(account)
                state.accounts.update(some)
    except (OSError, EOFError, zlib.error, msgspec.DecodeError):
        raise InputError(f"the saved audit state is damaged; {_START_AFRESH}") from None
    for index, open_round in state.open_rounds.items():
        sealed = state.sealed_rounds.get(open_round.entry.id)
        if sealed and sealed.index == index:
            state.open_rounds[index] = sealed  # One object again, as it was before saving.
    return state, signatures


def _share(account: Account) -> None:
    account.totals = shared_rows(account.totals)
    account.peaks = shared_rows(account.peaks)
    account.tiers = shared(account.tiers)
    if account.recent:
        account.recent = [shared((time, shared_rows(totals))) for time, totals in account.recent]


def join_states(shards: list[bytes]) -> bytes:
    """Return the state file for these shards."""
    return _HEADER + msgspec.msgpack.encode(shards)


def split_states(data: bytes) -> list[bytes]:
    """Return each shard's packed state from a state file."""
    if not data.startswith(_LABEL):
        raise InputError("this is not a saved audit state; name a new file, or one an audit wrote")
    if not data.startswith(_HEADER):
        raise InputError(f"another version of bitmeter saved this audit state; {_START_AFRESH}")
    try:
        return msgspec.msgpack.decode(memoryview(data)[len(_HEADER) :], type=list[bytes])
    except msgspec.DecodeError:
        raise InputError(f"the saved audit state is damaged; {_START_AFRESH}") from None
