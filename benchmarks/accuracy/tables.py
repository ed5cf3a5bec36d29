"""The tables of docs/measurements/accuracy.md. Each function returns a header and rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from benchmarks.accuracy.headline import (
    AGE,
    LEAST_COVERAGE,
    LEAST_UNCLIPPED_COVERAGE,
    MOST_HELPER_LOSS,
    MOST_WIDTH,
    NORMAL,
    ROWS,
    TAIL_ROWS,
    TALLY_ROWS,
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


def tally_noise(measure: Measure) -> Table:
    """The cases that have a ceiling under tally noise."""
    table = [["Case", "NRMSE %", "Ceiling", "Coverage", "Half-width / RMSE"]]
    for case, ceiling in TALLY_ROWS:
        found = measure(case)
        cells = [Row(case, {}).name, rounded(found.nrmse), str(ceiling)]
        cells += [f"{found.coverage:.1%}", f"{found.width:.1f}"]
        if found.coverage < LEAST_COVERAGE or found.width > MOST_WIDTH or found.nrmse > ceiling:
            cells[-1] += f" {MISSED}"
        table.append(cells)
    return table


_TALLY_EPSILONS = (1, 0.25)
_UNDER_TALLY_NOISE: dict[str, tuple[Case, dict[str, Any]]] = {
    "Census age, 16 bits": (Case(AGE, 16), {}),
    "... with 4 bits a client": (Case(AGE, 16), {"bits_per_client": 4}),
    "... by `adaptive`": (Case(AGE, 16), {"method": "adaptive"}),
    "... with `--trim 0.05`": (Case(AGE, 16), {"trim": 0.05}),
    "... its median": (Case(AGE, 16, stat="median"), {}),
    "... its variance": (Case(AGE, 16, stat="variance"), {}),
    "RAND medical costs, 16 bits": (Case("RAND medical costs", 16), {}),
    "Census capital gains, 17 bits": (Case("Census capital gains", 17), {}),
}


def tally_noise_elsewhere(measure: Measure) -> Table:
    """Other statistics, methods and data, under mild and strong tally noise."""
    table = [["Case"]]
    for epsilon in _TALLY_EPSILONS:
        table[0] += [f"NRMSE % at {epsilon}", "Coverage", "Unclipped"]
    for name, (case, options) in _UNDER_TALLY_NOISE.items():
        table.append([name])
        for epsilon in _TALLY_EPSILONS:
            found = measure(replace(case, tally_epsilon=epsilon), **options)
            table[-1] += [rounded(found.nrmse), f"{found.coverage:.0%}"]
            table[-1].append(f"{found.coverage_unclipped:.0%}")
    return table


def helper(measure: Measure) -> Table:
    """Devices that draw their own thresholds, against one server that deals them."""
    header = ["One server, NRMSE %", "With a helper", "Coverage", "Half-width / RMSE"]
    table = [["Bits a client", *header]]
    for bits in 1, 4:
        alone, helped = (
            measure(Case(AGE, 7, helper=has_helper), bits_per_client=bits)
            for has_helper in (False, True)
        )
        cells = [str(bits), f"{alone.nrmse:.3f}", f"{helped.nrmse:.3f}", f"{helped.coverage:.1%}"]
        cells.append(f"{alone.width:.1f} and {helped.width:.1f}")
        if helped.nrmse > MOST_HELPER_LOSS * alone.nrmse or helped.coverage < LEAST_COVERAGE:
            cells[-1] += f" {MISSED}"
        table.append(cells)
    return table
