"""A policy made ready for use: its digest, and a meter for each cost asked of it."""

from functools import lru_cache

from ledger.budget.cost import Cost
from ledger.budget.meter import Meter
from ledger.formats.policy import Policy


class CompiledPolicy:
    """Spares each decision the work that depends only on the policy and the cost."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.digest = policy.digest()
        self.meter = lru_cache(maxsize=1024)(self._meter)

    def _meter(self, cost: Cost) -> Meter:
        cost.validate()
        cost.require_format(self.policy)
        return Meter(self.policy, cost)
