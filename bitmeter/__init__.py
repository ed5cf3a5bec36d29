"""Metered statistics from one private bit at a time."""

from typing import TYPE_CHECKING

from bitmeter.shadowing import guarded, refuse_shadowing

refuse_shadowing("ledger")

if TYPE_CHECKING:
    from bitmeter.api.askers import export_askers as export_askers
    from bitmeter.api.attributes import set_attributes as set_attributes
    from bitmeter.api.audit import audit as audit
    from bitmeter.api.audit import verify_report as verify_report
    from bitmeter.api.recovery import backup as backup
    from bitmeter.api.recovery import repair as repair
    from bitmeter.api.recovery import restore as restore
    from bitmeter.api.run import run as run
    from bitmeter.api.simulate import plan as plan
    from bitmeter.api.simulate import simulate as simulate
    from bitmeter.api.tiers import add_table_to_tier as add_table_to_tier
    from bitmeter.api.tiers import remove_table_from_tier as remove_table_from_tier
    from bitmeter.tables import Reading as Reading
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
    from protocol.coordinator.result import Result as Result
    from protocol.forgetting import forget as forget
    from protocol.forgetting import forget_many as forget_many
    from protocol.query import Query as Query
    from protocol.statement import verify_statement as verify_statement
    from protocol.statement import write_statement as write_statement
else:
    from ledger.util.lazy import lazy_exports

    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "bitmeter.api.attributes": ["set_attributes"],
            "bitmeter.api.audit": ["audit", "verify_report"],
            "bitmeter.api.askers": ["export_askers"],
            "bitmeter.api.recovery": ["backup", "repair", "restore"],
            "bitmeter.api.run": ["run"],
            "bitmeter.api.tiers": ["add_table_to_tier", "remove_table_from_tier"],
            "bitmeter.api.simulate": ["plan", "simulate"],
            "bitmeter.tables": ["Reading"],
            "ledger.budget.cost": ["Cost"],
            "ledger.budget.decisions": ["Grant", "Refusal", "Request"],
            "ledger.errors": ["BitmeterError", "InputError", "StoreError", "VerificationError"],
            "ledger.formats.policy": ["Policy"],
            "ledger.ledger": ["Ledger"],
            "ledger.policies.presets": ["load_preset"],
            "ledger.policies.reading": ["load_policy"],
            "protocol.coordinator.result": ["Result"],
            "protocol.forgetting": ["forget", "forget_many"],
            "protocol.query": ["Query"],
            "protocol.statement": ["verify_statement", "write_statement"],
        },
    )
    _NEED_PROTOCOL = [
        "Query",
        "Reading",
        "Result",
        "run",
        "plan",
        "simulate",
        "forget",
        "backup",
        "repair",
        "restore",
    ]
    _NEED_PROTOCOL += ["forget_many", "set_attributes", "verify_statement", "write_statement"]
    _NEED_PROTOCOL += ["add_table_to_tier", "remove_table_from_tier", "export_askers"]
    __getattr__ = guarded(
        __getattr__,
        dict.fromkeys(_NEED_PROTOCOL, "protocol")
        | {"audit": "auditor", "verify_report": "auditor"},
    )
