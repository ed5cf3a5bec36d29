"""What check 21 asks of the operator's policies, beyond the limits on each grant."""

from collections.abc import Iterator

from auditor.checks.format_two import aggregation_shortfalls
from auditor.checks.replay_state import Round, State
from auditor.checks.shapes import excesses
from auditor.checks.signers import Governance
from ledger.formats.policy import Policy

_AGGREGATION = ""  # Among the metrics compared, and no metric's name.


def round_faults(
    opened: Round, governance: Governance, against: Policy, compared: set[tuple[int, str]]
) -> Iterator[str]:
    """Hold a granted round to the auditor's policy, leaving out what was `compared` before."""
    # A round's questions were made under the policy that it opened with, whatever came since.
    first = governance.policy_at(opened.index)
    for adopted in (first, governance.policies[-1]):
        for name in opened.entry.metrics:
            if (adopted.index, name) in compared:
                continue
            used, promised = adopted.policy.metric(name), against.metric(name)
            if used is None or promised is None:
                continue  # The grant has a finding for the unlisted metric.
            compared.add((adopted.index, name))
            if faults := "; ".join(excesses(used, promised)):
                subject = f"the grant is for {name}, which tells more in policy {adopted.serial}"
                yield f"{subject} than in the auditor's: {faults}"
    if opened.entry.key is not None and (first.index, _AGGREGATION) not in compared:
        compared.add((first.index, _AGGREGATION))
        if faults := "; ".join(aggregation_shortfalls(first.policy, against)):
            subject = f"answers are gathered under policy {first.serial}"
            yield f"{subject}, which protects them less than the auditor's: {faults}"


def missing_tiers(state: State, against: Policy) -> Iterator[tuple[int, str]]:
    """Yield an entry and a fault for each promised tier that the operator still does without.

    Nobody can join a tier that is not listed, so its limits alone would hold of nobody.
    """
    if state.governance is None or not state.last_grants:
        return
    last = state.governance.policies[-1]
    for tier in against.tier_names():
        if last.policy.tier(tier) is None:
            fault = f"lacks the auditor's tier {tier}, so nobody can be put in it"
            yield last.index, f"policy {last.serial}, the last in this log, {fault}"
