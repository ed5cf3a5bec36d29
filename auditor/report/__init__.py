"""An `Audit` as a terminal page, a spreadsheet, JSON, and one self-contained HTML file."""

from auditor.report.html import format_html
from auditor.report.json import format_json
from auditor.report.signing import verify_report
from auditor.report.table import format_csv
from auditor.report.text import format_text

__all__ = ["format_csv", "format_html", "format_json", "format_text", "verify_report"]
