"""The closed set of questions that a device answers. A question is data, never code.

An expression turns the device's grid values into one whole number, and a probe turns that into one bit.
Every expression and probe has an answer for every value. On the wire a question is compact JSON
arrays, led by its version: ["q1",[["above",["value",0,0],34]],[],0] asks "is it above 34?".
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from ledger.errors import VerificationError
from protocol.wire.domain import MAX_STEPS, Domain, GridValue, LazyVector

MAX_BITS = 64
MAX_PROBES = 512
MAX_POWER = 8
SALT_BYTES = 16
MAX_QUESTION_BYTES = 65_536
LOG_UNIT = 2**16  # Steps of a logarithm's grid in one factor of e.

_GridValues = Sequence[GridValue | LazyVector]
_Index = Annotated[int, Meta(ge=0, le=MAX_STEPS)]
_Whole = Annotated[int, Meta(ge=-MAX_STEPS, le=MAX_STEPS)]
_Weights = Annotated[tuple[Annotated[int, Meta(ge=1, le=2**40)], ...], Meta(max_length=MAX_PROBES)]
_Draws = Annotated[int, Meta(ge=0, le=MAX_BITS)]


class _Data(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    pass


class Value(_Data, frozen=True, tag="value"):
    """The grid value of a metric, counted in the query's order, or of one of its coordinates."""

    metric: _Index = 0
    coordinate: _Index = 0


class Log(_Data, frozen=True, tag="log"):
    """ln(x / least) in LOG_UNITs, where `least` is the first positive value and x no less."""

    metric: _Index = 0


class Factor(_Data, frozen=True):
    """(x - centre)^power, after x is clipped to low..high."""

    metric: _Index
    low: _Index
    high: _Index
    centre: _Index
    power: Annotated[int, Meta(ge=1, le=MAX_POWER)]


class Product(_Data, frozen=True, tag="product"):
    """The product of its factors in double precision, over 2^shift, rounded half to even."""

    factors: Annotated[tuple[Factor, ...], Meta(min_length=1, max_length=2)]
    shift: Annotated[int, Meta(ge=0, le=1000)] = 0


Expression = Value | Log | Product


class Above(_Data, frozen=True, tag="above"):
    """Is the expression above the threshold?"""

    expression: Expression
    threshold: _Whole


class Bit(_Data, frozen=True, tag="bit"):
    """One binary digit of how far the expression has gone from `start` towards `end`."""

    expression: Expression
    start: _Whole
    end: _Whole
    position: Annotated[int, Meta(ge=0, le=54)]


class Equals(_Data, frozen=True, tag="equals"):
    """Is it this category?"""

    expression: Value
    code: _Index


class Parity(_Data, frozen=True, tag="parity"):
    """Does the category's code share an odd number of bits with the mask?"""

    expression: Value
    mask: _Index


class Differ(_Data, frozen=True, tag="differ"):
    """Is exactly one of these two true?"""

    first: Above
    second: Above


Probe = Above | Bit | Equals | Parity | Differ


class Question(_Data, frozen=True, tag="q1"):
    """One bit for each probe; or, with weights, for `draws` probes that the device picks."""

    probes: Annotated[tuple[Probe, ...], Meta(min_length=1, max_length=MAX_PROBES)]
    weights: _Weights = ()
    draws: _Draws = 0


class WholeCell(_Data, frozen=True):
    """A probe whose threshold the device raises by its own draw below `width`.

    If `coordinates` is set, it also draws one of that many. `salt` is the same for all who are
    counted together, and keeps the helper from guessing the question from its label.
    """

    salt: Annotated[bytes, Meta(min_length=SALT_BYTES, max_length=SALT_BYTES)]
    probe: Probe
    width: Annotated[int, Meta(ge=1, le=2 * MAX_STEPS)] = 1
    coordinates: _Index = 0


class CellQuestion(_Data, frozen=True, tag="q2"):
    """A question under a helper. It names whole cells, so nothing in it is one client's own."""

    cells: Annotated[tuple[WholeCell, ...], Meta(min_length=1, max_length=MAX_PROBES)]
    weights: _Weights = ()
    draws: _Draws = 0


_Parsed = TypeVar("_Parsed", Question, CellQuestion)
_encode = msgspec.json.Encoder().encode
_QUESTION = msgspec.json.Decoder(Question)
_CELL_QUESTION = msgspec.json.Decoder(CellQuestion)


def format_question(question: Question | CellQuestion) -> bytes:
    """Return the one spelling of a question."""
    return _encode(question)


def parse_question(data: bytes) -> Question:
    """Read a question for one server, or raise VerificationError."""
    return _parse(data, _QUESTION)


def parse_cell_question(data: bytes) -> CellQuestion:
    """Read a question for two servers, or raise VerificationError."""
    return _parse(data, _CELL_QUESTION)


def _parse(data: bytes, decoder: "msgspec.json.Decoder[_Parsed]") -> _Parsed:
    if len(data) > MAX_QUESTION_BYTES:
        raise VerificationError(f"a question of {len(data)} bytes is over the limit")
    try:
        question = decoder.decode(data)
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise VerificationError("the question is not one that this version answers") from None
    if _encode(question) != data:
        raise VerificationError("the question is not in its canonical form")
    return question


def check_question(question: Question, domains: Sequence[Domain], bits: int) -> None:
    """Raise VerificationError unless the question reads only these domains and yields `bits`."""
    if not 1 <= bits <= MAX_BITS:
        raise VerificationError(f"a report holds 1 to {MAX_BITS} bits, and the grant is for {bits}")
    if weights := question.weights:
        rows, rest = divmod(sum(weights), bits)
        matched = len(weights) == len(question.probes) and question.draws == bits
        if not matched or rest or max(weights) > rows:
            raise VerificationError(f"the question's weights do not choose {bits} distinct bits")
    elif len(question.probes) != bits or question.draws:
        raise VerificationError(
            f"the question asks for {len(question.probes)} bits, and the grant is for {bits}"
        )
    for probe in question.probes:
        for part in (probe.first, probe.second) if isinstance(probe, Differ) else (probe,):
            if not _fits(part.expression, domains, isinstance(part, Equals | Parity)):
                raise VerificationError("the question does not fit the metrics that were granted")


def _fits(expression: Expression | Factor, domains: Sequence[Domain], categorical: bool) -> bool:
    if isinstance(expression, Product):
        return all(_fits(factor, domains, categorical) for factor in expression.factors)
    if not 0 <= expression.metric < len(domains):
        return False
    domain = domains[expression.metric]
    if (domain.categories is not None) != categorical:
        return False
    if isinstance(expression, Value):
        return 0 <= expression.coordinate < (domain.length or 1)
    if isinstance(expression, Log):
        return domain.length is None and domain.first_positive <= domain.steps
    return domain.length is None and expression.low <= expression.high


def choices(question: Question | CellQuestion) -> int:
    """Count the rows from which a device draws one, so that its choice owes nothing to its value."""
    return sum(question.weights) // question.draws if question.weights else 1


def chosen(question: Question | CellQuestion, choice: int) -> list[int]:
    """List the probes in a row. Probe i fills weights[i] places of a table, column by column."""
    ends = list(accumulate(question.weights))
    return [bisect_right(ends, place) for place in range(choice, ends[-1], choices(question))]


def true_answer(
    question: Question,
    domains: Sequence[Domain],
    grid_values: _GridValues,
    randbelow: Callable[[int], int],
) -> tuple[int, int]:
    """Return the true bits of a checked question, first probe lowest, and the device's choice."""
    probes: Sequence[Probe] = question.probes
    choice = 0
    if question.weights:
        choice = randbelow(choices(question))
        probes = [probes[place] for place in chosen(question, choice)]
    answer = 0
    for place, probe in enumerate(probes):
        answer |= _answer(probe, domains, grid_values) << place
    return answer, choice


def _answer(probe: Probe, domains: Sequence[Domain], values: _GridValues) -> int:
    if isinstance(probe, Differ):
        return _answer(probe.first, domains, values) ^ _answer(probe.second, domains, values)
    number = read(probe.expression, domains, values)
    if isinstance(probe, Above):
        return int(number > probe.threshold)
    if isinstance(probe, Bit):
        low, high = sorted((probe.start, probe.end))
        return abs(min(max(number, low), high) - probe.start) >> probe.position & 1
    if isinstance(probe, Equals):
        return int(number == probe.code)
    return (number & probe.mask).bit_count() & 1


def read(expression: Expression, domains: Sequence[Domain], values: _GridValues) -> int:
    """Return an expression of these grid values."""
    if isinstance(expression, Value):
        value = values[expression.metric]
        return value[expression.coordinate] if isinstance(value, (tuple, LazyVector)) else value
    if isinstance(expression, Log):
        domain = domains[expression.metric]
        past = max(read(Value(expression.metric), domains, values) - domain.first_positive, 0)
        return round(math.log1p(past * log_slope(domain)) * LOG_UNIT)
    product = 1.0
    for factor in expression.factors:
        point = read(Value(factor.metric), domains, values)
        for _ in range(factor.power):
            product *= min(max(point, factor.low), factor.high) - factor.centre
    return round(min(max(math.ldexp(product, -expression.shift), -MAX_STEPS), MAX_STEPS))


def log_slope(domain: Domain) -> float:
    """Return one grid step as a multiple of the first positive value."""
    return float(domain.resolution) / domain.value(domain.first_positive)
