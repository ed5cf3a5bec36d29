"""Checks a log against its promises, trusting nothing but a public key."""

from auditor.audit import audit_log
from auditor.checks.checkpoint import Trust
from auditor.findings import Check, Finding
from auditor.result import Audit

__all__ = ["Audit", "Check", "Finding", "Trust", "audit_log"]
