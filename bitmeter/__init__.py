"""Metered statistics from one private bit at a time."""

from typing import TYPE_CHECKING

from ledger.lazy import lazy_exports

if TYPE_CHECKING:
    from bitmeter.auditing import audit
    from bitmeter.forgetting import forget
    from bitmeter.running import run
    from bitmeter.tables import Reading
    from bitmeter.upkeep import backup, repair, restore
    from ledger.cost import Cost
    from ledger.decisions import Grant, Refusal, Request
    from ledger.errors import BitmeterError, InputError, StoreError, VerificationError
    from ledger.formats.policy import Policy
    from ledger.ledger import Ledger
    from ledger.policies.presets import load_preset
    from ledger.policies.reading import load_policy
    from protocol.query import Query
    from protocol.result import Result
    from protocol.statement_files import verify_statement, write_statement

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
            "ledger.cost": ["Cost"],
            "ledger.decisions": ["Grant", "Refusal", "Request"],
            "ledger.errors": ["BitmeterError", "InputError", "StoreError", "VerificationError"],
            "ledger.formats.policy": ["Policy"],
            "ledger.policies.reading": ["load_policy"],
            "ledger.policies.presets": ["load_preset"],
            "protocol.query": ["Query"],
            "protocol.result": ["Result"],
            "bitmeter.running": ["run"],
            "bitmeter.auditing": ["audit"],
            "bitmeter.tables": ["Reading"],
            "bitmeter.forgetting": ["forget"],
            "bitmeter.upkeep": ["backup", "repair", "restore"],
            "protocol.statement_files": ["verify_statement", "write_statement"],
        },
    )
