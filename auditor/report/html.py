"""The report as one HTML file, to read, print and file."""

from auditor.report import phrases
from auditor.result import Audit
from auditor.summary.describe import duration


def format_html(audit: Audit) -> str:
    """Return a page that needs no other file, and runs no script."""
    from auditor.report.layout import templates  # Jinja is slow to import.

    page = templates().get_template("report.html")
    return page.render(audit=audit, phrases=phrases, step=duration(audit.activity.step_ms))
