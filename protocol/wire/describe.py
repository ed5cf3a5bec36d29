"""Costs and questions in words for a device's owner."""

import math
from collections.abc import Sequence
from decimal import Context, Decimal

from ledger.budget.cost import Cost
from ledger.errors import VerificationError
from ledger.formats.policy import Policy
from ledger.formats.units import format_amount
from protocol.wire import questions
from protocol.wire.cells import check_cells
from protocol.wire.domain import Domain
from protocol.wire.questions import (
    Above,
    Bit,
    Differ,
    Equals,
    Expression,
    Log,
    Probe,
    Product,
    Value,
    WholeCell,
)

_MOST_PROBES = 8
_MOST_CATEGORIES = 12
_LARGEST_EXPONENT = 400  # Past every range, and still within a float.
_EXACT = Context(prec=250)


def describe_cost(cost: Cost) -> str:
    """Say what one disclosure gave away, such as "1 bit of age, without noise"."""
    unit = "bit" if cost.bits == 1 else "bits"
    text = f"{cost.bits} {unit} of {' and '.join(cost.metrics)}"
    if cost.mechanism is not None:
        text = f"A release of {cost.bits} {unit} computed from {' and '.join(cost.metrics)}"
    if cost.purpose:
        text += f" for {cost.purpose}"
    if cost.mechanism is not None:
        noise = "without noise"
        if cost.total_epsilon is not None:
            noise = f"with epsilon {format_amount(cost.total_epsilon)} for the whole"
        return f"{text}, which the platform declared as {cost.mechanism.name}, {noise}"
    if cost.noise.epsilon is None:
        return f"{text}, without noise"
    keep, epsilon = format_amount(100 * cost.noise.keep), format_amount(cost.noise.epsilon)
    return f"{text}, true {keep}% of the time and otherwise a coin toss (epsilon {epsilon} a bit)"


def describe_question(question: bytes, metrics: Sequence[str], policy: Policy) -> str:
    """Put a stored question in words, such as "Is age above 34?".

    Give an `Answer`'s question and metrics. A question counts in steps of its metrics' ranges, so
    `policy` must have the ranges that it was asked under.
    """
    listed = list(filter(None, map(policy.metric, metrics)))
    domains = [Domain.of(metric) for metric in listed]
    try:
        sentences, draws = _sentences(question, domains if len(listed) == len(metrics) else [])
    except VerificationError:
        return f"A question about {' and '.join(metrics)} that this policy cannot put in words."
    if (more := len(sentences) - _MOST_PROBES) > 0:
        sentences[_MOST_PROBES:] = [f"And {more} more like these."]
    if draws:
        sentences.insert(0, f"The device picked {draws} of these at random:")
    return " ".join(sentences)


def _sentences(question: bytes, domains: Sequence[Domain]) -> tuple[list[str], int]:
    """Return a sentence for each probe or cell, and how many of them the device drew."""
    if question.startswith(b'["q2"'):
        whole = questions.parse_cell_question(question)
        check_cells(whole, domains, whole.draws or len(whole.cells))
        return [_cell(cell, domains) for cell in whole.cells], whole.draws
    parsed = questions.parse_question(question)
    questions.check_question(parsed, domains, parsed.draws or len(parsed.probes))
    return [_probe(probe, domains) for probe in parsed.probes], parsed.draws


def _cell(cell: WholeCell, domains: Sequence[Domain]) -> str:
    probe = cell.probe
    if not isinstance(probe, Above):
        return _probe(probe, domains)
    subject = _subject(probe.expression, domains, only_order=True)
    if cell.coordinates and isinstance(probe.expression, Value):
        subject = f"a randomly drawn item of {domains[probe.expression.metric].name}"
    low = _amount(probe.expression, probe.threshold, domains)
    if cell.width == 1:
        return f"Is {subject} above {low}?"
    high = _amount(probe.expression, probe.threshold + cell.width - 1, domains)
    return f"Is {subject} above a number from {low} to {high}, which the device drew in secret?"


def _probe(probe: Probe, domains: Sequence[Domain]) -> str:
    if isinstance(probe, Differ):
        first, second = _above(probe.first, domains), _above(probe.second, domains)
        return f"Is exactly one of these true: {first}; {second}?"
    if isinstance(probe, Above):
        return f"Is {_above(probe, domains)}?"
    subject = _subject(probe.expression, domains)
    if isinstance(probe, Bit):
        start, end = (_amount(probe.expression, at, domains) for at in (probe.start, probe.end))
        return (
            f"Counting steps from {start} towards {end}, is the binary digit worth "
            f"{1 << probe.position:,} set in {subject}?"
        )
    names = ("something unlisted", *(domains[probe.expression.metric].categories or ()))
    if isinstance(probe, Equals):
        chosen = list(names[probe.code : probe.code + 1])
    else:
        chosen = [name for code, name in enumerate(names) if (code & probe.mask).bit_count() & 1]
    if len(chosen) == 1:
        return f"Is {subject} {chosen[0]}?"
    shown = ", ".join(chosen[:_MOST_CATEGORIES]) or "(none)"
    if len(chosen) > _MOST_CATEGORIES:
        shown += f" and {len(chosen) - _MOST_CATEGORIES:,} more"
    return f"Is {subject} one of {shown}?"


def _above(probe: Above, domains: Sequence[Domain]) -> str:
    amount = _amount(probe.expression, probe.threshold, domains)
    return f"{_subject(probe.expression, domains, only_order=True)} above {amount}"


def _subject(expression: Expression, domains: Sequence[Domain], only_order: bool = False) -> str:
    if isinstance(expression, Product):
        parts = []
        for factor in expression.factors:
            domain = domains[factor.metric]
            name = domain.name
            if factor.low > 0 or factor.high < domain.steps:
                name += (
                    f" held within {_point(domain, factor.low)} to {_point(domain, factor.high)}"
                )
            centre = _point(domain, factor.centre)
            less = f"+ {centre[1:]}" if centre.startswith("-") else f"- {centre}"
            power = f"^{factor.power}" if factor.power > 1 else ""
            parts.append(f"({name} {less}){power}")
        return " x ".join(parts)
    domain = domains[expression.metric]
    if isinstance(expression, Log):
        return domain.name if only_order else f"the logarithm of {domain.name}"
    return f"item {expression.coordinate + 1} of {domain.name}" if domain.length else domain.name


def _amount(expression: Expression, number: int, domains: Sequence[Domain]) -> str:
    """Write an expression's whole number in the metrics' own units."""
    if isinstance(expression, Value):
        return _point(domains[expression.metric], number)
    if isinstance(expression, Log):
        domain = domains[expression.metric]
        growth = math.exp(min(number / questions.LOG_UNIT, _LARGEST_EXPONENT))
        return f"about {domain.value(domain.first_positive) * growth:.6g}"
    amount = Decimal(number << expression.shift)
    for factor in expression.factors:
        amount = _EXACT.multiply(amount, domains[factor.metric].resolution ** factor.power)
    text = f"{float(amount):.12g}"
    return f"about {text}" if expression.shift else text


def _point(domain: Domain, point: int) -> str:
    return f"{_EXACT.fma(point, domain.resolution, domain.low).normalize(_EXACT):f}"


def describe_rule(rule: str) -> str:
    """Put a budget's name in words, such as "private bits of age, in any 30d"."""
    scope, window, meter = rule.rsplit(".", 2)
    kind, _, rest = scope.partition(".")
    name = rest.rpartition(".")[0]
    about = {"metrics": f"of {name}", "purposes": f"for {name}"}.get(kind, "in all")
    if kind == "tiers":
        about = f"in all, in the tier {name}"
    span = "ever" if window == "lifetime" else f"in any {window}"
    return f"{meter.replace('_', ' ')} {about}, {span}"
