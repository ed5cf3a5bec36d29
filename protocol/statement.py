"""A client's statement as a folder: its entries, a `.tlog-proof` for each, and the plain words.

The words are derived from the proven entries alone, so checking a statement also checks them.
"""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import msgspec

from ledger.budget.cost import Cost
from ledger.errors import InputError, VerificationError
from ledger.formats import entries as kinds
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import (
    GRANT_LIFETIME,
    LATEST_FORMAT,
    Entry,
    GrantEntry,
    RoundEntry,
    parse_entry,
)
from ledger.formats.note import COSIGNATURE, MAX_NOTE_BYTES, Note
from ledger.formats.proof_file import SUFFIX, ProofFile
from ledger.formats.units import format_time
from ledger.keys.files import Keys, read_keys
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId
from ledger.shard.log_view import LogView
from ledger.util.files import read_text
from ledger.util.text import counted
from protocol.coordinator.tickets import Issuer, list_grants_by
from protocol.wire.describe import describe_cost
from protocol.wire.ticket import (
    GrantList,
    Included,
    LogTrust,
    NewsWithKeyProofs,
    follow_any,
    proven_entry,
)

WORDS_FILE = "statement.txt"
_TITLE = "bitmeter statement, format"
_PROOFS = "proofs"
_PROOF_PATH = re.compile(rf"{_PROOFS}/[0-9]{{1,19}}(\.json|{re.escape(SUFFIX)})")
_SCAN_ROWS = 4096
_LIMITS = """\
Each line above rests on entries of the signed log, kept with their proofs in proofs/. Check them
with `bitmeter verify-statement FOLDER --key VKEY_FILE`, using a key that you got elsewhere.

The proofs show that these disclosures are in the log. They cannot show that the list is complete,
or that the pseudonym is yours. For that, compare your device's own history with the log, or have an
auditor read the whole log. The log never holds an answer, nor the exact question.
"""


class Disclosure(msgspec.Struct, frozen=True):
    """One grant. `receipt` is where the log records the device's answer, if the statement has it."""

    index: int
    time: int
    cost: Cost
    receipt: int | None
    words: str


class TierEvent(msgspec.Struct, frozen=True):
    """The client joined a tier, or left it."""

    index: int
    time: int
    tier: str
    joined: bool

    def text(self) -> str:
        """Write this event's line of `statement.txt`."""
        verb = "Joined" if self.joined else "Left"
        return f"{format_time(self.time)}  {verb} the tier {self.tier}. (entry {self.index})"


class Statement(msgspec.Struct, frozen=True):
    """What a set of proven entries says of one client, under a checkpoint of `size` entries."""

    client: str
    origin: str
    size: int
    enrolled: int
    disclosures: tuple[Disclosure, ...]
    tiers: tuple[TierEvent, ...] = ()
    format: int = 1  # That of its latest entries, so that an older bitmeter says "upgrade".

    def text(self) -> str:
        """Write `statement.txt`. Its wording is part of the format."""
        disclosures = counted(len(self.disclosures), "disclosure")
        bits = counted(sum(each.cost.bits for each in self.disclosures), "private bit")
        lines = [
            f"{_TITLE} {self.format}",
            "",
            f"Client {self.client}, enrolled {format_time(self.enrolled)}",
            f"Log {self.origin}, as of its first {self.size:,} entries",
            "",
            f"{disclosures}, of {bits}.",
            *(f"{format_time(d.time)}  {d.words} (entry {d.index})" for d in self.disclosures),
        ]
        if self.tiers:
            lines += ["", *(event.text() for event in self.tiers)]
        return "\n".join([*map(_on_one_line, lines), "", _LIMITS])


def write_statement(ledger: Ledger, id: OutsideId, out: str | Path) -> Statement:
    """Write one client's statement into a new folder. It names the pseudonym, never the id."""
    statement, files = statement_files(ledger, id)
    save_statement(files, out)
    return statement


def statement_files(ledger: Ledger, id: OutsideId) -> tuple[Statement, dict[str, str]]:
    """Return one client's statement, and the text of each of its files by path."""
    client = ledger.budget(id).client
    issuer = Issuer(ledger.shard_of_client(client))
    listing = list_grants_by(issuer, client)
    items = {item.index: item for item in _evidence(issuer, listing)}
    entries = {index: parse_entry(item.entry) for index, item in items.items()}
    statement = _statement(issuer.view.checkpoint, entries)
    files = {}
    for index, item in items.items():
        proof = ProofFile(index, item.proof, listing.news.checkpoint)
        files[f"{_PROOFS}/{index}.json"] = item.entry.decode()
        files[f"{_PROOFS}/{index}{SUFFIX}"] = proof.to_bytes().decode()
    return statement, files | {WORDS_FILE: statement.text()}


def save_statement(files: Mapping[str, str], out: str | Path) -> None:
    """Write a statement's files into a new folder. Their names may come from a service."""
    out, proofs = Path(out), {name: text for name, text in files.items() if name != WORDS_FILE}
    if WORDS_FILE not in files or not all(map(_PROOF_PATH.fullmatch, proofs)):
        raise VerificationError("the files given are not those of a statement")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists, and statements are never mixed; name a new folder")
    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        (out / _PROOFS).mkdir()
        for name in [*proofs, WORDS_FILE]:
            (out / name).write_bytes(files[name].encode())
    except OSError:
        shutil.rmtree(out / _PROOFS, ignore_errors=True)
        raise


def verify_statement(
    folder: str | Path,
    keys: Keys,
    *,
    witnesses: Keys = (),
    quorum: int | None = None,
) -> Statement:
    """Check a statement offline, and return what it proves. By default all witnesses must cosign."""
    keys, witnesses = read_keys(keys), read_keys(witnesses)
    folder, count = Path(folder), len({witness.public for witness in witnesses})
    if not (folder / WORDS_FILE).is_file():
        raise InputError(f"{folder} has no {WORDS_FILE}; name a folder that `statement` wrote")
    if any(witness.algorithm != COSIGNATURE for witness in witnesses):
        raise InputError("a log's key is given as a witness's; give the witness's own witness.vkey")
    if quorum is not None and not 1 <= quorum <= count:
        raise InputError(f"a quorum of {quorum} cannot be met by {count} witnesses; name them")
    words = read_text(folder / WORDS_FILE, "the statement", 1 << 28)
    title = re.match(rf"{_TITLE} ([0-9]{{1,9}})", words)
    if title and not 1 <= int(title[1]) <= LATEST_FORMAT:
        raise InputError(f"{folder} is a {title[0]}; upgrade bitmeter to check it")
    note, items = _read_proofs(folder / _PROOFS)
    checkpoint = Checkpoint.parse(Note.parse(note).text)
    handovers = tuple(item for item in items if _is_handover(parse_entry(item.entry)))
    news = NewsWithKeyProofs(note, (), tuple(item.entry for item in handovers), handovers)
    pins = [
        LogTrust(str(key), witnesses=tuple(map(str, witnesses)), quorum=quorum or count)
        for key in keys
        if key.name == checkpoint.origin
    ]
    if not pins:
        raise VerificationError(f"the statement is from {checkpoint.origin}, and the key is not")
    try:
        trust = follow_any(pins, news)
    except VerificationError as error:
        raise VerificationError(
            f"the statement's checkpoint does not hold: {error}. It needs the log key of its "
            "day, or an earlier one"
        ) from None
    statement = _statement(checkpoint, {item.index: proven_entry(item, trust) for item in items})
    if words.strip() != statement.text().strip():
        raise VerificationError(f"{WORDS_FILE} does not say what the proven entries say")
    return statement


def _evidence(issuer: Issuer, listing: GrantList) -> Iterator[Included]:
    """Yield the client's own entries, and those shared ones that give them their meaning."""
    yield from filter(None, [listing.enrolment])
    yield from issuer.tier_entries(listing.client)
    digests = set()
    for listed in listing.grants:
        yield from (listed.grant, listed.round)
        grant, round_ = parse_entry(listed.grant.entry), parse_entry(listed.round.entry)
        if isinstance(grant, GrantEntry) and isinstance(round_, RoundEntry):
            digests.add(round_.policy)
            until = min(round_.deadline, grant.time + GRANT_LIFETIME)
            if round_.key and (at := _find_receipt(issuer.view, listed.grant.index, grant, until)):
                yield issuer.included(at)
    for index, entry in issuer.shard.governance():
        is_used = isinstance(entry, kinds.PolicyEntry) and entry.policy.digest() in digests
        if index < issuer.view.size and (is_used or _is_handover(entry)):
            yield issuer.included(index)


def _find_receipt(view: LogView, after: int, grant: GrantEntry, until: int) -> int | None:
    """No table keeps receipts, but one can only lie in the few minutes after its grant."""
    pseudonym = grant.client.encode()
    for start in range(after + 1, view.size, _SCAN_ROWS):
        rows = view.raw_entries(start, start + _SCAN_ROWS)
        for index, data in enumerate(rows, start):
            entry = parse_entry(data) if pseudonym in data else None
            if isinstance(entry, kinds.ReceiptEntry) and entry.round == grant.round:
                return index
        if parse_entry(rows[-1]).time > until:
            break
    return None


def _is_handover(entry: Entry) -> bool:
    return isinstance(entry, kinds.KeyEntry) and entry.role == "log"


def _statement(checkpoint: Checkpoint, entries: Mapping[int, Entry]) -> Statement:
    ordered = [entries[index] for index in sorted(entries)]
    enrolments = [entry for entry in ordered if isinstance(entry, kinds.EnrolEntry)]
    if not enrolments or len({getattr(e, "client", enrolments[0].client) for e in ordered}) > 1:
        raise VerificationError("the entries are not those of one enrolled client")
    receipts = {e.round: at for at, e in entries.items() if isinstance(e, kinds.ReceiptEntry)}
    policies = {e.policy.digest(): e.policy for e in ordered if isinstance(e, kinds.PolicyEntry)}
    disclosures = []
    for index in sorted(entries):
        if isinstance(grant := entries[index], GrantEntry):
            round_ = entries.get(grant.round)
            if not isinstance(round_, RoundEntry) or round_.policy not in policies:
                raise VerificationError(f"the grant at {index} lacks its round or its policy")
            metrics = filter(None, map(policies[round_.policy].metric, round_.metrics))
            skipped = [metric.name for metric in metrics if metric.skip_missing]
            cost, receipt = Cost.of_round(round_), receipts.get(grant.round)
            words = _words(round_, receipt is not None, skipped)
            disclosures.append(Disclosure(index, grant.time, cost, receipt, words))
    tiers = tuple(
        TierEvent(index, entry.time, entry.tier, entry.action == "join")
        for index, entry in sorted(entries.items())
        if isinstance(entry, kinds.TierEntry)
    )
    format_ = 2 if tiers else max((policy.version for policy in policies.values()), default=1)
    first = enrolments[0]
    return Statement(
        first.client,
        checkpoint.origin,
        checkpoint.size,
        first.time,
        (*disclosures,),
        tiers,
        format_,
    )


def _words(round_: RoundEntry, answered: bool, skipped: Iterable[str]) -> str:
    if round_.mechanism is not None:
        outcome = "Charged; the release went outside bitmeter, which cannot check that declaration."
    elif round_.key is None:
        outcome = "Charged; any answer went outside bitmeter."
    else:
        outcome = "The device answered." if answered else "Charged; no answer is shown."
    absences = "".join(f" Having no value of {name} is public." for name in skipped)
    return f"{describe_cost(Cost.of_round(round_))}. {outcome}{absences}"


def _on_one_line(text: str) -> str:
    """A name in a policy must not be able to forge a line of the statement."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", "?", text)


def _read_proofs(folder: Path) -> tuple[bytes, list[Included]]:
    notes, items = set(), {}
    for file in folder.glob(f"[0-9]*{SUFFIX}"):
        try:
            proof = ProofFile.parse(_read(file))
            if file.stem != str(proof.index):
                raise VerificationError(f"it is the proof of entry {proof.index}")
            entry = _read(file.with_suffix(".json"))
            parse_entry(entry)
        except VerificationError as error:
            raise VerificationError(f"{file}: {error}") from None
        notes.add(proof.note)
        items[proof.index] = Included(proof.index, entry, proof.proof)
    if len(notes) != 1:
        raise VerificationError(f"{folder} must hold proofs under one checkpoint, not {len(notes)}")
    return notes.pop(), [items[index] for index in sorted(items)]


def _read(file: Path) -> bytes:
    if not file.is_file() or file.stat().st_size > MAX_NOTE_BYTES:
        raise VerificationError(f"{file.name} is missing, or is not a small plain file")
    return file.read_bytes()
