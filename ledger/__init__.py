"""Policies, costs, the meter and the signed log. Knows no private type."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from ledger.admin.fleet_status import fleet_status
    from ledger.budget.cost import Cost
    from ledger.budget.decisions import Grant, Refusal, Request
    from ledger.errors import BitmeterError, InputError, StoreError, VerificationError
    from ledger.formats.policy import Policy
    from ledger.ledger import Ledger
    from ledger.policies.presets import load_preset
    from ledger.policies.reading import load_policy

__all__ = [
    "BitmeterError",
    "Cost",
    "Grant",
    "InputError",
    "Ledger",
    "Policy",
    "Refusal",
    "Request",
    "StoreError",
    "VerificationError",
    "fleet_status",
    "load_policy",
    "load_preset",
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
            "ledger.admin.fleet_status": ["fleet_status"],
        },
    )
