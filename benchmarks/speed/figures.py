"""A measured figure with its target, and the timing that all of them use."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """One row of the report. `met` is None where there is no target."""

    work: str
    measured: str
    yardstick: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None

    def row(self) -> str:
        """Write the figure as a row of a Markdown table."""
        verdict = {None: "", True: "met", False: "**missed**"}[self.met]
        cells = self.work, self.measured, self.yardstick, self.ratio, self.target, verdict
        return f"| {' | '.join(cells)} |"


HEADER = "| Work | Measured | Yardstick | Ratio | Target | |\n|---|---|---|---|---|---|"


def at_least(work: str, measured: str, yardstick: str, ratio: float, least: float) -> Figure:
    """Return a figure whose ratio must reach `least`."""
    return Figure(
        work, measured, yardstick, f"{ratio:.2f}", f"at least {least:.3g}", ratio >= least
    )


def at_most(work: str, measured: str, yardstick: str, ratio: float, most: float) -> Figure:
    """Return a figure whose ratio must not pass `most`."""
    return Figure(work, measured, yardstick, f"{ratio:.2f}", f"at most {most:g}", ratio <= most)


def seconds(work: Callable[..., object], *arguments: object) -> float:
    """Return the wall time of one call."""
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start
