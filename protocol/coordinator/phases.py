"""One round's state, and the one table of the steps that it may take."""

from enum import Enum, auto

import msgspec

from ledger.formats.helper import HelperOffer
from protocol.aggregation.interface import Minimums, Outcome


class Phase(Enum):
    """Where a round stands."""

    PLANNED = auto()  # It has a key and questions, and may be in some shards' logs.
    OPEN = auto()  # It is in every shard's log, and takes reports.
    DRAINING = auto()  # A collection's round that was cut: it takes reports, and grants no more.
    COUNTED = auto()  # Its outcome is fixed, and it may be closed in some shards' logs.
    CLOSED = auto()  # Its key and payloads are gone, and its counts are the query's.


TRANSITIONS = {
    # A round that the policy or the clock overtook is counted as empty, without ever opening.
    Phase.PLANNED: {Phase.OPEN, Phase.COUNTED},
    Phase.OPEN: {Phase.DRAINING, Phase.COUNTED},
    Phase.DRAINING: {Phase.COUNTED},
    Phase.COUNTED: {Phase.CLOSED},
    Phase.CLOSED: set(),
}


class RoundState(msgspec.Struct):
    """One round. Its phase is stored as `opened`, `is_cut` and `outcome`; once closed, it is gone."""

    id: str
    size: int
    key: bytes
    policy: bytes
    deadline: int
    minimums: Minimums
    opened: bool = False
    granted: int = 0
    received: int = 0
    outcome: Outcome | None = None
    # In a collection, where `size` is the number of grants at which the round may be cut:
    is_cut: bool = False
    planned: int = 0  # When.
    segments: int = 0  # How many its design has questions for.
    least_next: int = 0
    awaited: bool = False
    # Under a helper:
    offer: HelperOffer | None = None

    @property
    def phase(self) -> Phase:
        """Where the round stands."""
        if self.outcome is not None:
            return Phase.COUNTED
        if self.is_cut:
            return Phase.DRAINING
        return Phase.OPEN if self.opened else Phase.PLANNED

    def open(self) -> None:
        """Note that every shard has logged the round."""
        self.require_step(Phase.OPEN)
        self.opened = True

    def cut(self) -> None:
        """Grant no more."""
        self.require_step(Phase.DRAINING)
        self.is_cut = True

    def count(self, outcome: Outcome, granted: int = 0, received: int = 0) -> None:
        """Fix what the round gave."""
        self.require_step(Phase.COUNTED)
        self.outcome, self.granted, self.received = outcome, granted, received

    def require_step(self, phase: Phase) -> None:
        """Raise unless the round may go to this phase next."""
        if phase not in TRANSITIONS[self.phase]:
            raise RuntimeError(f"a round cannot go from {self.phase.name} to {phase.name}")
