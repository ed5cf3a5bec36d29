"""The forms in which a Python caller may give a policy."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ledger.errors import InputError
from ledger.formats.policy import Policy

PolicySource = Policy | Mapping[str, Any] | str | Path


def as_policy(source: PolicySource, name: str = "policy") -> Policy:
    """Return the policy that the argument `name` gave: as such, as a dict, or as a file."""
    if isinstance(source, Policy):
        return source
    # Imported here, since a device that is given no file needs no YAML.
    from ledger.policies.reading import load_policy, policy_from_mapping

    if isinstance(source, Mapping):
        return policy_from_mapping(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"`{name}` is a Policy, a dict or a path, not {type(source).__name__}")
    return load_policy(source)
