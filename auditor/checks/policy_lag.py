"""Grants that one shard made under a policy that another had replaced (part of check 20)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from auditor.checks.replay import MAX_ROUND_LENGTH
from auditor.checks.replay_state import State
from ledger.formats.units import HOUR, format_time

# A round that opened before a change of policy may grant until its deadline, even if a crash kept
# the change from its shard. The hour is for the shards' clocks.
MAX_POLICY_LAG = MAX_ROUND_LENGTH + HOUR


class StaleGrant(NamedTuple):
    """A shard's last grant under a policy that another shard had replaced by then."""

    shard: int
    entry: int
    serial: int
    leader: int  # The shard that replaced the policy first.
    replaced: int
    granted: int

    @property
    def is_too_late(self) -> bool:
        """Whether no crash could account for it."""
        return self.granted - self.replaced > MAX_POLICY_LAG

    def describe(self) -> str:
        """Say what happened, with the shard as the subject."""
        return (
            f"granted under policy {self.serial} until {format_time(self.granted)}, though shard "
            f"{self.leader} had replaced that policy at {format_time(self.replaced)}"
        )


def stale_grants(states: Sequence[State | None]) -> Iterator[StaleGrant]:
    """Yield, for each shard and policy, the last grant if another shard had moved on before it."""
    readable = [
        (shard, state.governance, state.last_grants)
        for shard, state in enumerate(states)
        if state and state.governance
    ]
    first_adopted: dict[int, tuple[int, int]] = {}  # By serial: the time, and the shard.
    for shard, governance, _ in readable:
        for adopted in governance.policies:
            here = adopted.time, shard
            first_adopted[adopted.serial] = min(here, first_adopted.get(adopted.serial, here))
    for shard, governance, last_grants in readable:
        for policy_index, (index, granted) in last_grants.items():
            serial = governance.policy_at(policy_index).serial
            replaced, leader = first_adopted.get(serial + 1, (granted, shard))
            if leader != shard and granted > replaced:
                yield StaleGrant(shard, index, serial, leader, replaced, granted)
