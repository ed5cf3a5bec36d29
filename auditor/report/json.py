"""The report as one JSON object."""

import json

import msgspec

from auditor.report.assurance import assess
from auditor.report.signing import json_content, sign_report
from auditor.result import Audit
from ledger.formats.note import SignerKey

_ENCODER = msgspec.json.Encoder(decimal_format="number")


def format_json(audit: Audit, *, signer: SignerKey | None = None) -> str:
    """Return the audit's fields with its `assurance` and, given a signer, a `signature`."""
    report = msgspec.structs.asdict(audit) | {"assurance": assess(audit)}
    if signer is not None:
        content, _ = json_content(_ENCODER.encode(report).decode())
        report["signature"] = sign_report(audit, "json", content, signer)
    text = msgspec.json.format(_ENCODER.encode(report)).decode()
    if text.isascii():
        return text.replace("\x7f", "\\u007f")
    # Escaped, no name can be obeyed by a terminal or spoilt by its encoding.
    return "".join(char if char < "\x7f" else json.dumps(char)[1:-1] for char in text)
