"""An `Audit` as a terminal page, a spreadsheet, and one self-contained HTML file."""

from auditor.report.html import format_html
from auditor.report.table import format_csv
from auditor.report.text import format_text

__all__ = ["format_csv", "format_html", "format_text"]
