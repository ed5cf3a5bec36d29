"""The report as one HTML file, to read, print and file."""

from auditor.report import phrases
from auditor.report.assurance import assess
from auditor.report.signing import sign_page
from auditor.result import Audit
from auditor.summary.describe import duration
from ledger.formats.note import SignerKey


def format_html(audit: Audit, *, signer: SignerKey | None = None) -> str:
    """Return a page that needs no other file, and runs no script. A signer signs all of it."""
    from auditor.report.layout import templates  # Jinja is slow to import.

    page = (
        templates()
        .get_template("report.html")
        .render(
            audit=audit,
            assurance=assess(audit),
            phrases=phrases,
            step=duration(audit.activity.step_ms),
            signer=str(signer.verifier) if signer else None,
        )
    )
    page += "\n"
    return sign_page(audit, page, signer) if signer else page
