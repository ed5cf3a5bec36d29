"""The tables of docs/measurements/accuracy.md. Each function returns a header and rows."""

from collections.abc import Callable
from dataclasses import replace

from benchmarks.accuracy.headline import (
    AGE,
    LEAST_COVERAGE,
    LEAST_UNCLIPPED_COVERAGE,
    MOST_WIDTH,
    NORMAL,
    ROWS,
    TAIL_ROWS,
    Row,
)
from benchmarks.accuracy.measure import Case, Found

Measure = Callable[..., Found]
Table = list[list[str]]

MISSED = "MISSED"


def rounded(percent: float) -> str:
    """Write a percentage to a few digits."""
    if percent >= 100_000:
        return f"{percent:.0e}".replace("e+0", "e").replace("e+", "e")
    return f"{percent:,.0f}" if percent >= 10 else f"{percent:.2f}"


def headline(measure: Measure) -> Table:
    """Each row's error beside its ceiling, with the coverage and width of its intervals."""
    table = [["Case", "Method", "NRMSE %", "Ceiling", "Coverage", "Half-width / RMSE"]]
    for row in ROWS:
        for method in "auto", "adaptive":
            found, ceiling = measure(row.case, method=method), row.ceilings.get(method)
            cells = [row.name if method == "auto" else "", f"`{method}`", rounded(found.nrmse)]
            cells += [str(ceiling or ""), f"{found.coverage:.1%}", f"{found.width:.1f}"]
            honest = found.coverage >= LEAST_COVERAGE and found.width <= MOST_WIDTH
            if ceiling and not (honest and found.nrmse <= ceiling):
                cells[-1] += f" {MISSED}"
            table.append(cells)
    return table


def tails(measure: Measure) -> Table:
    """Means whose weight lies with a few clients, judged against the unclipped mean."""
    header = ["Data", "Range", "Clients", "Epsilon", "NRMSE %", "Ceiling"]
    table = [[*header, "`interval` holds", "`interval_unclipped` holds"]]
    for case, ceiling in TAIL_ROWS:
        found = measure(case)
        bottom = f"-{case.top:,}" if case.signed else "0"
        cells = [case.data, f"{bottom} to {case.top:,}", f"{case.clients:,}", str(case.epsilon)]
        cells += [rounded(found.nrmse), str(ceiling or "")]
        cells += [f"{found.coverage_unclipped:.0%}", f"{found.coverage_whole_range:.0%}"]
        honest = found.coverage_unclipped >= LEAST_UNCLIPPED_COVERAGE
        if ceiling and not (honest and found.nrmse <= ceiling):
            cells[-1] += f" {MISSED}"
        table.append(cells)
    return table


_HARD = {
    "Constant 77, 32 bits": Case("Normal(77, 0)", 32),
    "Normal(512, 20), 10 bits": Case("Normal(512, 20)", 10),
    "Census age, 32 bits, 30% dropouts": Case(AGE, 32, dropouts=0.3),
    "Bank balance, 17 bits and a sign": Case("Bank balance", 17, signed=True),
    **{
        Row(case, {}).name: case
        for case in (
            Case("Census capital gains", 17),
            Case("Census capital gains", 32),
            Case("Census hourly wage", 14),
            Case("RAND medical costs", 16),
            Case("RAND medical costs", 16, 2),
            Case(AGE, 7, clients=200),
            Case(AGE, 32, clients=1000),
            Case(AGE, 7, 0.5),
            Case(NORMAL, 16, 0.5),
            Case(AGE, 32, 8),
        )
    },
}


def hard_cases(measure: Measure) -> Table:
    """Awkward data, small cohorts, dropouts and strong noise."""
    header = ["`auto` NRMSE %", "Coverage", "Unclipped", "`adaptive` NRMSE %", "Coverage"]
    table = [["Case", *header, "Unclipped"]]
    for name, case in _HARD.items():
        table.append([name])
        for method in "auto", "adaptive":
            found = measure(case, method=method)
            table[-1] += [rounded(found.nrmse), f"{found.coverage:.0%}"]
            table[-1].append(f"{found.coverage_unclipped:.0%}")
    return table


def liars(measure: Measure) -> Table:
    """What devices that always answer 1 do to Census age at 32 declared bits."""
    table = [["Method", "No liar", "One liar", "Its worst run", "1% of devices"]]
    case = Case(AGE, 32)
    for name, asked, options in (
        ("`auto`", case, {}),
        ("`auto`, epsilon 2", replace(case, epsilon=2), {}),
        ("`auto`, median", replace(case, stat="median"), {}),
        ("`--trim 0.02`", case, {"trim": 0.02}),
        ("`--trim 0.05`, epsilon 2", replace(case, epsilon=2), {"trim": 0.05}),
        ("`adaptive`", case, {"method": "adaptive"}),
        ("`adaptive --no-find-range`", case, {"method": "adaptive", "find_range": False}),
        ("`weighted`", case, {"method": "weighted"}),
        ("`weighted --device-chosen`", case, {"method": "weighted", "device_chosen": True}),
        ("`uniform`", case, {"method": "uniform"}),
        ("`uniform --device-chosen`", case, {"method": "uniform", "device_chosen": True}),
        ("`rounding`", case, {"method": "rounding"}),
        ("`dithering`", case, {"method": "dithering"}),
    ):
        none, one, many = (measure(replace(asked, liars=n), **options) for n in (0, 1, 100))
        table.append([name, *map(rounded, (none.nrmse, one.nrmse, one.worst, many.nrmse))])
    return table
