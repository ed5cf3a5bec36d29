"""The test policy in version 2, with the tiers minors and eu."""

from ledger.policies.reading import parse_policy
from tests.support.ledgers import policy_text

PLENTY = "{window: lifetime, private_bits: 64}"
WEEKLY = "tiers.minors.per_client.7d.private_bits"
TIERS = """
tiers:
  minors: {metrics: [age], per_client: [{window: 7d, private_bits: 1}]}
  eu: {max_epsilon: 1}
"""


def tiered(per_value=PLENTY, *, tiers=TIERS, **options):
    return parse_policy(
        policy_text(per_value, **options).replace("version: 1", "version: 2") + tiers
    )
