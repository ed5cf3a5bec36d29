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


# Means whose weight lies with a few clients, under noise, each with its ceiling if it has one.
# `interval` must hold the unclipped mean this often in those that do.
LEAST_UNCLIPPED_COVERAGE = 0.85
TAIL_ROWS: list[tuple[Case, float | None]] = [
    (Case("3% pay Lognormal(2.3, 1), in cents", top=20_000, epsilon=2, clients=100_000), 45),
    (Case("10% pay Lognormal(2.3, 1), in cents", top=20_000, epsilon=2), 30),
    (Case("Normal(100, 10), but 5% Normal(5000, 200)", top=10_000, epsilon=2), 20),
    (Case("Lognormal(5, 1.2)", top=60_000, epsilon=2), 7.5),
    (Case("Lognormal(5, 1.2)", top=60_000, epsilon=1), 15),
    (Case("Normal(50, 20), but 8% Normal(-3000, 500)", top=10_000, epsilon=2, signed=True), None),
    (Case("Normal(20, 5), but 10% Exponential(800)", top=20_000, epsilon=1, clients=40_000), None),
]

# Under tally noise, each with its ceiling.
TALLY_ROWS = [(Case(AGE, 7, tally_epsilon=1), 0.85), (Case(AGE, 32, tally_epsilon=1), 2.0)]
MOST_HELPER_LOSS = 1.1  # The error with a helper, over that of one server.
