"""One device's request, and its reply in the making."""

import secrets
from dataclasses import dataclass, field

from protocol.audience import SegmentKey
from protocol.wire.messages import NO_POLICY, Offer, Poll, PollReply, Update, VisitGrant, VisitReply
from protocol.wire.ticket import Included, Ticket

# Devices are told to come back this share of the interval early at most, so that they drift apart.
_EARLY_SHARE = 0.25
# Those that await one moment are spread over this share of the time from then to the period's end.
_SPREAD_SHARE = 0.25


@dataclass
class Caller:
    """Times are milliseconds. A poll takes one ticket, and a visit all that are due."""

    client: str
    poll: Poll
    is_visit: bool
    pause: int
    visit_interval: int
    format: int
    is_outdated: bool = False  # It cannot follow the policy in force.
    offers: dict[str, Offer] = field(default_factory=dict)
    # The queries that would grant to it now, each with the client's segment.
    due: dict[str, SegmentKey] = field(default_factory=dict)
    unanswered: set[str] = field(default_factory=set)  # Collections that have charged it already.
    update: Update | None = None
    tickets: dict[str, Ticket] = field(default_factory=dict)
    policy: Included | None = None  # Under its tickets' checkpoint, if it may lack that policy.
    come_back: int = field(init=False)

    def __post_init__(self) -> None:
        self.come_back = self.visit_interval - _up_to(self.visit_interval * _EARLY_SHARE)

    def turn_away(self) -> None:
        """Treat an outdated device as one that accepts nothing, which withdraws its check-ins."""
        self.is_outdated, self.is_visit = True, False
        self.poll = Poll(self.poll.size, NO_POLICY)

    def recall(self, wait: int, until_end: int) -> None:
        """Have the device back after `wait`, and well before a period that ends in `until_end`."""
        spread = min((until_end - wait) * _SPREAD_SHARE, self.visit_interval)
        self.come_back = min(self.come_back, max(wait, self.pause) + _up_to(spread))

    def poll_reply(self) -> PollReply:
        """Return the reply to a poll."""
        query, ticket = next(iter(self.tickets.items()), (None, None))
        return PollReply(self.pause, tuple(self.offers.values()), self.update, query, ticket)

    def visit_reply(self) -> VisitReply:
        """Return the reply to a visit."""
        update, grants = self.update, []
        for query, ticket in self.tickets.items():
            update = update or Update(ticket.news, self.policy)
            grants.append(VisitGrant(query, ticket.round, ticket.grant, ticket.opening))
        offers = tuple(self.offers.values())
        return VisitReply(self.pause, self.come_back, offers, update, tuple(grants))


def _up_to(milliseconds: float) -> int:
    return secrets.randbelow(max(round(milliseconds), 0) + 1)
