"""The figures that the estimators are held to."""

from dataclasses import dataclass

from benchmarks.accuracy.measure import Case

LEAST_COVERAGE = 0.93
MOST_WIDTH = 3.0

NORMAL, AGE = "Normal(350, 50)", "Census age"


@dataclass(frozen=True)
class Row:
    """A case, and the most NRMSE in percent that each method may have on it."""

    case: Case
    ceilings: dict[str, float]

    @property
    def name(self) -> str:
        """Say what is measured."""
        case = self.case
        what = case.data if case.stat == "mean" else f"{case.stat.title()} of {case.data}"
        noise = "" if case.epsilon is None else f", epsilon {case.epsilon}"
        size = "" if case.clients == 10_000 else f", {case.clients:,} clients"
        return f"{what}, {case.bits} bits{noise}{size}"


ROWS = [
    Row(Case(NORMAL, 10), {"adaptive": 0.60, "auto": 0.30}),
    Row(Case(NORMAL, 32), {"adaptive": 0.85, "auto": 0.33}),
    Row(Case(AGE, 7), {"adaptive": 1.65, "auto": 0.95}),
    Row(Case(AGE, 32), {"adaptive": 1.9, "auto": 1.15}),
    Row(Case(AGE, 7, 2), {"auto": 2.35}),
    Row(Case(AGE, 16, 2), {"auto": 2.9}),
    Row(Case(NORMAL, 16, 2), {"auto": 0.95}),
    Row(
        Case("Normal(500, 100)", 10, clients=100_000, stat="variance"),
        {"adaptive": 1.6, "auto": 1.4},
    ),
]
