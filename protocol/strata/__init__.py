"""The statistics of collections, where each round is a stratum. Pure: no ledger, no I/O."""

from protocol.strata.conclusion import Conclusion, SegmentEstimate, conclude
from protocol.strata.design import Design, Outlook, Stratum
from protocol.strata.needs import check_collectable, fewest_arrivals
from protocol.strata.planning import plan_round
from protocol.strata.seating import assign

__all__ = [
    "Conclusion",
    "Design",
    "Outlook",
    "SegmentEstimate",
    "Stratum",
    "assign",
    "check_collectable",
    "conclude",
    "fewest_arrivals",
    "plan_round",
]
