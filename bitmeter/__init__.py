"""Metered statistics from one private bit at a time."""

from typing import TYPE_CHECKING

from ledger.lazy import lazy_exports

if TYPE_CHECKING:
    from bitmeter.auditing import audit
    from bitmeter.running import run
    from bitmeter.tables import Reading
    from ledger.cost import Cost
    from ledger.decisions import Grant, Refusal, Request
    from ledger.errors import BitmeterError, InputError, StoreError, VerificationError
    from ledger.formats.policy import Policy
    from ledger.ledger import Ledger
    from ledger.policies.reading import load_policy
    from protocol.query import Query
    from protocol.result import Result

__all__ = [
    "BitmeterError",
    "Cost",
    "Grant",
    "InputError",
    "Ledger",
    "Policy",
    "Query",
    "Reading",
    "Refusal",
    "Request",
    "Result",
    "StoreError",
    "VerificationError",
    "audit",
    "load_policy",
    "run",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "ledger.ledger": ["Ledger"],
            "ledger.cost": ["Cost"],
            "ledger.decisions": ["Grant", "Refusal", "Request"],
            "ledger.errors": ["BitmeterError", "InputError", "StoreError", "VerificationError"],
            "ledger.formats.policy": ["Policy"],
            "ledger.policies.reading": ["load_policy"],
            "protocol.query": ["Query"],
            "protocol.result": ["Result"],
            "bitmeter.running": ["run"],
            "bitmeter.auditing": ["audit"],
            "bitmeter.tables": ["Reading"],
        },
    )
