"""Policies, costs, the meter and the signed log. Knows no private type."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from ledger.admin.fleet_status import fleet_status as fleet_status
    from ledger.budget.cost import Cost as Cost
    from ledger.budget.decisions import Grant as Grant
    from ledger.budget.decisions import Refusal as Refusal
    from ledger.budget.decisions import Request as Request
    from ledger.errors import BitmeterError as BitmeterError
    from ledger.errors import InputError as InputError
    from ledger.errors import StoreError as StoreError
    from ledger.errors import VerificationError as VerificationError
    from ledger.formats.policy import Policy as Policy
    from ledger.ledger import Ledger as Ledger
    from ledger.policies.presets import load_preset as load_preset
    from ledger.policies.reading import load_policy as load_policy
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "ledger.admin.fleet_status": ["fleet_status"],
            "ledger.budget.cost": ["Cost"],
            "ledger.budget.decisions": ["Grant", "Refusal", "Request"],
            "ledger.errors": ["BitmeterError", "InputError", "StoreError", "VerificationError"],
            "ledger.formats.policy": ["Policy"],
            "ledger.ledger": ["Ledger"],
            "ledger.policies.presets": ["load_preset"],
            "ledger.policies.reading": ["load_policy"],
        },
    )
