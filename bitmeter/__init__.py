"""Metered statistics from one private bit at a time."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from bitmeter.api.audit import audit
    from bitmeter.api.forget import forget
    from bitmeter.api.recovery import backup, repair, restore
    from bitmeter.api.run import run
    from bitmeter.tables import Reading
    from ledger.budget.cost import Cost
    from ledger.budget.decisions import Grant, Refusal, Request
    from ledger.errors import BitmeterError, InputError, StoreError, VerificationError
    from ledger.formats.policy import Policy
    from ledger.ledger import Ledger
    from ledger.policies.presets import load_preset
    from ledger.policies.reading import load_policy
    from protocol.coordinator.result import Result
    from protocol.query import Query
    from protocol.statement import verify_statement, write_statement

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
    "backup",
    "forget",
    "load_policy",
    "load_preset",
    "repair",
    "restore",
    "run",
    "verify_statement",
    "write_statement",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "ledger.ledger": ["Ledger"],
            "ledger.budget.cost": ["Cost"],
            "ledger.budget.decisions": ["Grant", "Refusal", "Request"],
            "ledger.errors": ["BitmeterError", "InputError", "StoreError", "VerificationError"],
            "ledger.formats.policy": ["Policy"],
            "ledger.policies.reading": ["load_policy"],
            "ledger.policies.presets": ["load_preset"],
            "protocol.query": ["Query"],
            "protocol.coordinator.result": ["Result"],
            "bitmeter.api.run": ["run"],
            "bitmeter.api.audit": ["audit"],
            "bitmeter.tables": ["Reading"],
            "bitmeter.api.forget": ["forget"],
            "bitmeter.api.recovery": ["backup", "repair", "restore"],
            "protocol.statement": ["verify_statement", "write_statement"],
        },
    )
