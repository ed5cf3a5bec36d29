"""How near the devices came to each limit."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Literal

from auditor.budgets import UNBOUNDED, every_rule
from auditor.result import BudgetUse
from auditor.shard import ShardAudit
from auditor.summary import describe
from auditor.usage import Gauge
from ledger.formats.policy import Policy, metric_scope
from ledger.formats.units import MILLION, format_time, to_decimal


class Readings:
    """Every gauge, over the devices of all shards."""

    def __init__(self, audits: Sequence[ShardAudit]) -> None:
        self.devices: defaultdict[Gauge, Counter[int]] = defaultdict(Counter)
        self.since: dict[Gauge, int] = {}
        states = [audited.state for audited in audits if audited.state]
        for audited in audits:
            for gauge, devices in audited.spread.gauges if audited.spread else ():
                self.devices[gauge].update(devices)
        self._unsigned = set().union(*(audited.unsigned_scopes for audited in audits))
        self._declared = set().union(*(state.declared_scopes for state in states))
        rolling = {gauge for state in states for gauge in state.rolling}
        for state in (state for state in states if state.first_grant is not None):
            started = dict(zip(state.rolling, state.rolling_since, strict=True))
            for gauge in rolling:
                # A shard that lags a policy behind has measured none of its grants on that gauge.
                if (time := started.get(gauge, state.clock + 1)) is not None:
                    self.since[gauge] = max(time, self.since.get(gauge, 0))

    def evidence(self, scope: str) -> describe.Evidence:
        """Return the weakest evidence behind any grant that has counted in a scope."""
        if scope in self._declared:
            return "declared"
        return "permitted" if scope in self._unsigned else "signed"

    def most_bits(self, metric: str) -> int:
        """Return the most bits of a metric that any device has been granted."""
        return self.worst(Gauge(metric_scope(metric), None, "private_bits")) // MILLION

    def most_epsilon(self, metric: str) -> int:
        """Return the most epsilon, in millionths, that any device has been charged on a metric."""
        return self.worst(Gauge(metric_scope(metric), None, "epsilon"))

    def worst(self, gauge: Gauge) -> int:
        """Return any device's highest reading."""
        return max(self.devices.get(gauge, ()), default=0)

    def median(self, gauge: Gauge) -> int:
        """Return the median reading of the devices that have one."""
        devices = self.devices.get(gauge, Counter())
        values, half = sorted(devices), devices.total() / 2
        below = accumulate(devices[value] for value in values)
        return next((value for value, count in zip(values, below, strict=True) if count >= half), 0)

    def uses(
        self, policy: Policy | None, whose: Literal["operator", "auditor"]
    ) -> Iterator[BudgetUse]:
        """Yield each of a policy's limits, with its use."""
        for rule in every_rule(policy):
            gauge = Gauge.of(rule)
            yield BudgetUse(
                rule=rule.name,
                description=describe.describe_gauge(gauge),
                policy=whose,
                meter=rule.meter,
                limit=to_decimal(rule.limit),
                worst=_decimal(self.worst(gauge)),
                typical=_decimal(self.median(gauge)),
                devices=self.devices.get(gauge, Counter()).total(),
                measured_since=format_time(self.since[gauge]) if gauge in self.since else None,
            )


def _decimal(millionths: int) -> Decimal | None:
    return None if millionths >= UNBOUNDED else to_decimal(millionths)
