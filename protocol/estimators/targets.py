"""What every method has in common: it takes an expression with a known range and finds its mean."""

from dataclasses import dataclass

from protocol.wire.domain import Domain
from protocol.wire.questions import Expression, Value


@dataclass(frozen=True)
class Target:
    """A reading that lies in low..high. Magnitudes are counted from `origin`."""

    expression: Expression
    low: int
    high: int
    origin: int
    coordinates: int = 0  # If set, the coordinates of a vector are pooled.

    @classmethod
    def of(cls, domain: Domain, metric: int = 0, coordinate: int = 0) -> "Target":
        """Return the target that is a metric's own value."""
        return cls(Value(metric, coordinate), 0, domain.steps, domain.origin)

    @property
    def depth(self) -> int:
        """How many binary digits the range takes."""
        return (self.high - self.low).bit_length()


@dataclass(frozen=True)
class Window:
    """Where an expression is clipped, with upper bounds on the shares of clients beyond each end.

    At the end of a metric's range the bound is on those at it, since devices clip silently.
    A share that is `found` is an estimate, from clients who were asked about thresholds beyond that
    end. It is 0 unless their answers show that someone is there.
    """

    low: int
    high: int
    share_below: float = 1.0
    share_above: float = 1.0
    found_below: float = 0.0
    found_above: float = 0.0
