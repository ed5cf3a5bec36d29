"""What every form of the report says in the same words."""

from decimal import Decimal

from msgspec.structs import replace

from auditor.findings import Finding
from auditor.result import Audit, BudgetUse, PolicyRecord, Queries, QueryRecord
from auditor.usage import OTHER_RULES
from ledger.formats import policy as names
from ledger.util.text import counted, listed

OWN_KEY_ONLY = "Checked only against the log's own key."
FIGURES_IN_DOUBT = (
    "The log gives no guarantee until these are explained. The figures below are what it records, "
    "and may be false."
)
UNTRUSTED_CHECKPOINT = "The audit does not trust this checkpoint; see the findings."
EVIDENCE = {
    "Signed for": "A device signed for a sealed answer to this grant. The log does not show what "
    "the answer was.",
    "Only permitted": "The ledger granted and charged it, and no device signed for it. It went "
    "unanswered, or other software sent it, which the log cannot check.",
    "Only declared": "The asker said that it would release a value by another method, of this size "
    "and with this noise. That is not a count of yes-or-no answers, and nobody checked it.",
}
PUBLIC_BITS = (
    "Public bits are the rest of what a device sends with an answer, such as its pseudonym, the "
    "encryption and its signature. They are not meant to depend on any private value, so they are "
    "counted and never limited. They do show that a device took part. The count is the operator's."
)
TERMS = {
    "Bit": "One yes-or-no answer about a private value. Private bits count these.",
    "Noise": "The device sometimes answers by tossing a coin, so that it can deny any one answer.",
    "Fractional bit": "A noisy bit counts as the chance that it was kept rather than tossed.",
    "Epsilon": "A measure of how much a noisy answer can tell. Smaller is more private.",
    "Grant": "The ledger's permission for one device to disclose. It is charged even if unused.",
    "Receipt": "A device's signature on the sealed answer that it sent.",
    "Round": "One batch of questions. A query has one or more.",
    "Tier": "A group of devices with further limits, such as children's.",
    "Checkpoint": "The operator's signed fingerprint of the whole log at one moment.",
    "Witness": "Another party that signs a checkpoint only if it extends the last that it saw.",
}
_BARS = {
    names.REVOKED: "The device was revoked",
    names.UNLISTED_METRIC: "The policy does not list that value",
    names.PURPOSE_REQUIRED: "No purpose was stated",
    names.UNLISTED_PURPOSE: "The policy does not list that purpose",
    names.METRIC_OUTSIDE_PURPOSE: "That purpose may not ask about that value",
    names.MAX_EPSILON: "Too little noise for that value",
    OTHER_RULES: "Rules too many to list",
}
_OWNERS = {
    ("operator", "operator"): "",
    ("operator", "auditor"): ", also in the auditor's policy",
    ("auditor", "auditor"): ", in the auditor's policy",
}
NOT_A_QUERY = "Requests that were only metered or declared belong to no query, and are not listed."


def visible(text: str) -> str:
    """Spell out control and direction characters, with which a name could disguise its line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def amount(number: Decimal | None) -> str:
    """Write an amount exactly."""
    return "unbounded" if number is None else f"{number:,f}"


def verdict(audit: Audit) -> str:
    """Return the headline."""
    if not audit.ok:
        return f"Audit failed: {counted(audit.finding_count, 'finding')}"
    if audit.unverified:
        return f"Audit passed, with {counted(len(audit.unverified), 'round')} not yet verifiable"
    return "Audit passed"


def extent(audit: Audit) -> str:
    """Say how much was audited, and when."""
    shards = f" in {len(audit.shards)} shards" if len(audit.shards) > 1 else ""
    entries = counted(audit.entries, "entry", "entries")
    if (judged := sum(shard.replayed for shard in audit.shards)) < audit.entries:
        entries = f"only {judged:,} of {entries}"
    if unread := sum(shard.origin is None for shard in audit.shards):
        shards += f", {counted(unread, 'checkpoint')} missing or unreadable"
    return f"{entries}{shards}, audited at {audit.audited_at}"


def period(audit: Audit) -> str | None:
    """Say what the figures cover, if not the whole log."""
    bounds = [("from", audit.period_start), ("before", audit.period_end)]
    if span := " and ".join(f"{word} {time}" for word, time in bounds if time):
        earlier = " Use of a budget includes earlier spending that still counted."
        return (
            f"The figures cover entries {span}.{earlier if audit.period_start else ''} "
            "The checks are not limited to this period."
        )
    return None


def organisation(audit: Audit) -> str:
    """Say whose log this is."""
    if audit.organisation is None:
        return "not named by the auditor"
    return f"{audit.organisation} (as the auditor names it)"


def moment(time: str) -> str:
    """Write an ISO 8601 time for a lay reader."""
    return f"{time[:10]} {time[11:16]} UTC" if time.endswith("Z") else time


def coverage(audit: Audit) -> str:
    """Say what time the figures cover."""
    if audit.covers_from is None or audit.covers_to is None:
        return "none: no entry that was read is in the period"
    return f"{moment(audit.covers_from)} to {moment(audit.covers_to)}"


def revocations(audit: Audit) -> str:
    """Say how many devices were revoked, and what that meant."""
    did = audit.activity
    revoked = counted(did.revoked, "revocation")
    refused = counted(did.refusals_by_rule.get("revoked", 0), "request")
    parts = [f"The period has {revoked}, and {refused} refused for a revoked device."]
    if audit.ok:
        parts.append("The log has no grant to a device, or answer from one, after its revocation.")
    parts.append(
        "The log does not show who asked for a revocation, how long they waited, or what was erased."
    )
    return " ".join(parts)


def refusal_reason(audit: Audit, rule: str) -> str:
    """Put the rule that a refusal names in plain words."""
    if rule in _BARS:
        return _BARS[rule]
    if use := next((use for use in audit.budgets if use.rule == rule), None):
        return f"Over a limit: {use.description[0].lower()}{use.description[1:]}"
    tier = names.tier_of_rule(rule)
    if tier and rule == names.tier_rule(tier, names.TIER_METRICS):
        return f"The tier {tier} may not be asked about that value"
    if tier and rule == names.tier_rule(tier, names.MAX_EPSILON):
        return f"Too little noise for the tier {tier}"
    return "A rule that is not in the period's last policy"


def budgets(audit: Audit) -> list[tuple[BudgetUse, str]]:
    """Pair each limit with whose it is. One that both policies have is given once."""
    owners: dict[BudgetUse, list[str]] = {}
    for use in audit.budgets:
        owners.setdefault(replace(use, policy="operator"), []).append(use.policy)
    return [(use, _OWNERS[whose[0], whose[-1]]) for use, whose in owners.items()]


def direction(record: PolicyRecord) -> str:
    """Say how a policy compares with the one before."""
    if record.loosened:
        return "looser in part, tighter in part" if record.tightens else "looser"
    return "tighter" if record.tightens else "neither looser nor tighter"


def signers(record: PolicyRecord) -> str:
    """Name the keys that signed a policy, each with its id."""
    names = ["{} (key {})".format(*key.split("+")[:2]) for key in record.signed_by]
    return f"Signed by {listed(names) or 'no policy key'}; {record.signers_needed} needed."


def asker(query: QueryRecord) -> str:
    """Say who asked a query, by the operator's word."""
    if query.omitted:
        return "omitted by the operator"
    return query.asked_by or "not recorded"


def noise(query: QueryRecord) -> str:
    """Say how noisy a query's answers were."""
    return "none" if query.epsilon is None else f"epsilon {amount(query.epsilon)}"


def askers(queries: Queries) -> str:
    """Say what is known of who asked, and on whose word."""
    if (said := queries.askers) is None:
        return "The log does not record who asked, and the operator's list was not given."
    text = (
        "Who asked, and a query's name, are the operator's word: the log does not record them, and "
        f"the audit cannot check them. The operator's list omits {said.omitted:,} of these queries"
    )
    if said.not_in_log:
        text += f", and has {said.not_in_log:,} that this log does not show"
    return f"{text}."


def queries_shown(queries: Queries, shown: int) -> str:
    """Say how many queries there were, and which of them a list has."""
    text = f"The period has {counted(queries.total, 'query', 'queries')}."
    if shown >= queries.total:
        return text
    order = "the omitted" if queries.askers and queries.askers.omitted else "the newest"
    text += f" With {order} first, {shown:,} are listed here"
    if shown < len(queries.listed):
        text += f", and {len(queries.listed):,} in the JSON and CSV reports"
    if len(queries.listed) < queries.total:
        text += "; audit a shorter period for the rest"
    return f"{text}."


def measured(use: BudgetUse) -> str:
    """Say, after a budget's name, that its figures leave out earlier grants, if they do."""
    return f", measured since {use.measured_since}" if use.measured_since else ""


def place(audit: Audit, finding: Finding) -> str:
    """Say where a finding is."""
    parts = [f"shard {finding.shard}"] if len(audit.shards) > 1 else []
    parts += [] if finding.index is None else [f"entry {finding.index}"]
    return ", ".join(parts) or "the log"


def unlisted(audit: Audit) -> str | None:
    """Say how many findings are past their check's cap."""
    more = audit.finding_count - len(audit.findings)
    return f"Not listed: {counted(more, 'more finding')} of these same checks." if more else None
