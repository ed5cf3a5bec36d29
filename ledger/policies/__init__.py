"""Policies as code. Names load on first use, so that a device can diff without loading YAML."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from ledger.admin.policy_history import policy_history as policy_history
    from ledger.admin.what_if import what_if as what_if
    from ledger.policies.check import check_policy as check_policy
    from ledger.policies.diff import diff_policies as diff_policies
    from ledger.policies.explain import explain_policy as explain_policy
    from ledger.policies.reading import PolicyError as PolicyError
    from ledger.policies.reading import parse_policy as parse_policy
    from ledger.policies.scenarios import run_policy_tests as run_policy_tests
    from ledger.policies.schema import policy_schema as policy_schema
    from ledger.policies.writing import format_policy as format_policy
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "ledger.admin.policy_history": ["policy_history"],
            "ledger.admin.what_if": ["what_if"],
            "ledger.policies.check": ["check_policy"],
            "ledger.policies.diff": ["diff_policies"],
            "ledger.policies.explain": ["explain_policy"],
            "ledger.policies.reading": ["PolicyError", "parse_policy"],
            "ledger.policies.scenarios": ["run_policy_tests"],
            "ledger.policies.schema": ["policy_schema"],
            "ledger.policies.writing": ["format_policy"],
        },
    )
