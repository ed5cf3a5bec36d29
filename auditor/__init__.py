"""Checks a log against its promises, trusting nothing but a public key."""

from auditor.checks import Check, Finding
from auditor.result import Audit
from auditor.run import audit_log
from auditor.trust import Trust

__all__ = ["Audit", "Check", "Finding", "Trust", "audit_log"]
