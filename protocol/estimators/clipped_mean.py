"""What every method of finding a mean returns."""

from dataclasses import dataclass

from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target, Window


@dataclass(frozen=True)
class Mean:
    """The mean of an expression clipped to a window."""

    span: Span
    window: Window
    known: bool = True  # False if no cell had enough reports.
    gaps: bool = False  # True if some had too few.
    curve: Curve | None = None
    sketch: Sketch | None = None  # Every answer, if all were to thresholds.

    @classmethod
    def unknown(cls, target: Target) -> "Mean":
        """Return what can be said with no answers."""
        span = Span((target.low + target.high) / 2, target.low, target.high)
        return cls(span, Window(target.low, target.high), known=False)
