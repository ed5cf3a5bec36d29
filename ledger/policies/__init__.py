"""Policies as code. Names load on first use, so that a device can diff without loading YAML."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from ledger.admin.policy_history import policy_history
    from ledger.admin.what_if import what_if
    from ledger.policies.check import check_policy
    from ledger.policies.diff import diff_policies
    from ledger.policies.explain import explain_policy
    from ledger.policies.reading import PolicyError, parse_policy
    from ledger.policies.scenarios import run_policy_tests
    from ledger.policies.schema import policy_schema
    from ledger.policies.writing import format_policy

__all__ = [
    "PolicyError",
    "check_policy",
    "diff_policies",
    "explain_policy",
    "format_policy",
    "parse_policy",
    "policy_history",
    "policy_schema",
    "run_policy_tests",
    "what_if",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "ledger.policies.reading": ["PolicyError", "parse_policy"],
            "ledger.policies.check": ["check_policy"],
            "ledger.policies.explain": ["explain_policy"],
            "ledger.policies.scenarios": ["run_policy_tests"],
            "ledger.policies.diff": ["diff_policies"],
            "ledger.policies.schema": ["policy_schema"],
            "ledger.admin.what_if": ["what_if"],
            "ledger.policies.writing": ["format_policy"],
            "ledger.admin.policy_history": ["policy_history"],
        },
    )
