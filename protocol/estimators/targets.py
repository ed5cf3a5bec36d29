"""What every method has in common: it takes a reading with a known range and finds its mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from protocol.estimators.intervals import Span
from protocol.wire.domain import Domain
from protocol.wire.questions import Reading, Value

if TYPE_CHECKING:
    from protocol.estimators.curve import Curve
    from protocol.estimators.sketch import Sketch


@dataclass(frozen=True)
class Target:
    """A reading that lies in low..high. Magnitudes are counted from `origin`."""

    reading: Reading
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
    """Where a reading is clipped, with upper bounds on the shares of clients beyond each end.

    At the end of a metric's range the bound is on those at it, since devices clip silently.
    """

    low: int
    high: int
    share_below: float = 1.0
    share_above: float = 1.0


@dataclass(frozen=True)
class Mean:
    """The mean of a reading clipped to a window."""

    span: Span
    window: Window
    known: bool = True  # False if no cell had enough reports.
    gaps: bool = False  # True if some had too few.
    curve: "Curve | None" = None
    sketch: "Sketch | None" = None  # Every answer, if all were to thresholds.

    @classmethod
    def unknown(cls, target: Target) -> "Mean":
        """Return what can be said with no answers."""
        span = Span((target.low + target.high) / 2, target.low, target.high)
        return cls(span, Window(target.low, target.high), known=False)
