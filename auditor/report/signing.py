"""The auditor's signature on a report: a signed note over its content, verdict and checkpoints.

The note travels inside the report, and covers everything else in the file.
"""

import hashlib
import html
import json
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Literal

import msgspec

from auditor.report.assurance import assess
from auditor.report.phrases import visible
from auditor.result import Audit
from ledger.errors import InputError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import ED25519, Note, SignerKey, VerifierKey, sign_note
from ledger.formats.signing import format_base64

Form = Literal["html", "json"]

_LABEL = "bitmeter/audit-report/v1"
_OPENING, _CLOSING = '<pre id="signature">', "</pre>"
_UNSIGNED = "the report has no signature; ask its auditor for a signed one"
_CHANGED = "the report was changed after it was signed"
_LARGEST_EXPONENT = (
    100  # No report has such a number, and 1e999999999 in full would fill the memory.
)


class BoundCheckpoint(msgspec.Struct, frozen=True):
    """One shard's log, as far as a signed report speaks of it."""

    origin: str
    entries: int
    root: str


class SignedReport(msgspec.Struct, frozen=True):
    """What an auditor signed. `assurance` is `corroborated`, `limited` or `failed`."""

    signer: str
    organisation: str | None
    assurance: str
    audited_at: str
    checkpoints: list[BoundCheckpoint]


def require_own_key(signer: SignerKey, operators_keys: Iterable[str] = ()) -> None:
    """Refuse a key that cannot stand for an auditor."""
    fix = "make one of your own with `bitmeter keys new`"
    if signer.verifier.algorithm != ED25519:
        raise InputError(f"a witness's key cannot sign a report; {fix}")
    if any(VerifierKey.parse(key).public == signer.verifier.public for key in operators_keys):
        raise InputError(f"the key that is to sign the report is one of the log's own; {fix}")


def sign_report(audit: Audit, form: Form, content: bytes, signer: SignerKey) -> str:
    """Return the note for a report with this content."""
    operators_keys = {key for policy in audit.policies for key in policy.signed_by}
    require_own_key(signer, operators_keys | {shard.key for shard in audit.shards if shard.key})
    lines = [_LABEL, _content_line(form, content)]
    lines += [f"assurance {assess(audit).level}", f"audited {audit.audited_at}"]
    if audit.organisation is not None:
        lines.append(f"organisation {visible(audit.organisation)}")
    for shard in audit.shards:
        if shard.origin is not None:
            lines.append(f"checkpoint {shard.entries} {shard.root} {visible(shard.origin)}")
    return sign_note("".join(f"{line}\n" for line in lines), [signer]).decode()


def _content_line(form: Form, content: bytes) -> str:
    return f"{form} {format_base64(hashlib.sha256(content).digest())}"


def sign_page(audit: Audit, page: str, signer: SignerKey) -> str:
    """Fill a page's empty signature block."""
    note = sign_report(audit, "html", page.encode(), signer)
    return page.replace(_OPENING, _OPENING + html.escape(note))


def verify_report(
    report: str, keys: Iterable[VerifierKey], checkpoints: Sequence[Checkpoint] = ()
) -> SignedReport:
    """Return what one of `keys` signed in an HTML or JSON report, or raise VerificationError.

    Each of `checkpoints` must be one that the report is bound to.
    """
    form: Form = "json" if report.lstrip().startswith("{") else "html"
    content, signed = json_content(report) if form == "json" else _page_content(report)
    if not isinstance(signed, str) or not signed:
        raise VerificationError(_UNSIGNED)
    note = Note.parse(signed.encode(errors="replace"))
    if len(note.signatures) != 1:  # A further line would be text that nobody signed.
        raise VerificationError(_CHANGED)
    if not (signers := note.signed_by(key for key in keys if key.algorithm == ED25519)):
        name = note.signatures[0][0]
        raise VerificationError(f"the report is not signed by your key, but in the name of {name}")
    lines = note.text.split("\n")[:-1]
    if lines[:2] != [_LABEL, _content_line(form, content)]:
        raise VerificationError(_CHANGED)
    verified = _statement(next(iter(signers)), lines[2:])
    for checkpoint in checkpoints:
        origin, root = visible(checkpoint.origin), format_base64(checkpoint.root)
        if BoundCheckpoint(origin, checkpoint.size, root) not in verified.checkpoints:
            raise VerificationError(
                f"the report is not about your checkpoint of {origin}, at {checkpoint.size:,} entries"
            )
    return verified


def _statement(signer: VerifierKey, lines: list[str]) -> SignedReport:
    pairs = [line.partition(" ")[::2] for line in lines]
    fields = dict(pairs)
    try:
        bound = [value.split(" ", 2) for name, value in pairs if name == "checkpoint"]
        checkpoints = [BoundCheckpoint(origin, int(size), root) for size, root, origin in bound]
        return SignedReport(
            str(signer),
            fields.get("organisation"),
            fields["assurance"],
            fields["audited"],
            checkpoints,
        )
    except (KeyError, ValueError):
        raise VerificationError("what the auditor signed is not a report's statement") from None


def _page_content(page: str) -> tuple[bytes, str]:
    before, _, rest = page.partition(_OPENING)
    escaped, closing, after = rest.partition(_CLOSING)
    note = html.unescape(escaped)
    if html.escape(note) != escaped:
        raise VerificationError(_CHANGED)
    return (before + _OPENING + closing + after).encode(errors="replace"), note


def json_content(report: str) -> tuple[bytes, object]:
    """Return what a JSON report says, however it is laid out, and apart from that its signature."""
    try:
        fields = json.loads(report, parse_float=Decimal, object_pairs_hook=_without_repeats)
        signature = fields.pop("signature", None)
        return _one_spelling(fields).encode(), signature
    except (ValueError, ArithmeticError, RecursionError):
        raise VerificationError("the report is not sound JSON; was it cut short?") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(fields := dict(pairs)) < len(pairs):  # Readers differ on which of the two counts.
        raise VerificationError(_CHANGED)
    return fields


def _one_spelling(value: object) -> str:
    if isinstance(value, dict):
        members = (f"{json.dumps(key)}:{_one_spelling(value[key])}" for key in sorted(value))
        return "{" + ",".join(members) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_one_spelling, value)) + "]"
    if isinstance(value, Decimal):
        if abs(value.adjusted()) > _LARGEST_EXPONENT:
            raise VerificationError(_CHANGED)
        digits = f"{value:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return json.dumps(value)
