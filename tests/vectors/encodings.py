"""Vectors of values put on their grids, and of questions: checked, answered and put in words."""

import json
from base64 import b64decode

import msgspec

from ledger.errors import VerificationError
from ledger.formats.policy import Metric, Policy
from ledger.formats.signing import format_base64 as b64
from protocol.wire import cells
from protocol.wire import questions as wire
from protocol.wire.describe import describe_question
from protocol.wire.domain import Domain
from protocol.wire.ticket import shapes_digest

# fmt: off
NUMBERS = [
    None, True, False, 0, 34, -1, 1000000000000000, 0.5, 1.5, 2.5, 0.1, 0.15, 0.25, 1e-300, 1e+300,
    [1], "34", " 34\n", "+34", "3_4", "3.4e1", "34.", ".5", "0x22", "Infinity", "-inf", "nan",
    "1e999", "1,234", "1.234", "1,234.5", "1.234,5", "12,5", "1 234", "1'234", "1,23,456", "1,2,3",
    "5..0", "(12)", "12-", "\u221212", "$12", "12 \u20ac", "-$12", "US$ 12", "$-", "12%", '="12"',
    "'12", "1,0e401", "\u0663\u0664", "\uff13\uff14", "10\u00b2", "\ufeff12\u200e", "yes",
    "FALSCH", "N/A", "", "\u2014",
]
LABELS = [
    None, True, False, 2, 2.5, 3.1, 7, "de", " DE ", "fr", "2.0", "02", "3.10", "3.1", "TRUE",
    "STRASSE", "e\u0301", "\uff24\uff25", "n/a", "unknown", "Unknown", "", "a  b", "Aa", "aa", "I",
]
PLACES = [
    "DE", "Stra\u00dfe", "\u00e9", "2", "3.10", "yes", "no", "unknown", "a b", "Aa", "AA",
    "\u0131",
]
PIECES = [
    "0", "1", "2", "3", "4", "5", "6", "7", "8", "9", ".", ",", "'", " ", "-", "+", "(", ")", "$",
    "e", "_", "000", "\u00a0", "\u20ac", "\u0663", "\uff0c", "US", '="', '"',
]
# fmt: on

METRICS = {
    "age": {"min": "0", "max": "127"},
    "load": {"min": "-2.5", "max": "1000", "resolution": "0.01"},
    "bytes": {"min": "0", "max": str(2**53)},
    "taps": {"min": "0", "max": "9", "length": 3},
    "os": {"categories": ["a", "b", "c", "d", "e"]},
}
SALT = b64(bytes(16))


def _metric(name, shape):
    return msgspec.convert({"name": name, "per_value": [{"window": None}], **shape}, Metric)


def values(rng, scale):
    yield {"metric": {"min": "-20", "max": "2000", "missing": "7"}, "values": NUMBERS}
    yield {"metric": {"min": "-0.5", "max": "3.05", "resolution": "0.1"}, "values": NUMBERS[:16]}
    yield {"metric": {"min": "-0.5", "max": "9"}, "values": [0, 1, 1e-200, 1e-300]}
    yield {"metric": METRICS["bytes"], "values": [str(2**53 - 1), str(2**53 + 1), 2.0**60]}
    yield {"metric": {"categories": PLACES, "missing": "no"}, "values": LABELS}
    yield {"metric": {"categories": ["NO", "SE", "3.1", "3.10"]}, "values": LABELS[:7]}
    vectors = [None, 3, "123", [], [1, 2], [1, "2", 99, 4], [None, "x", [1]]]
    yield {"metric": METRICS["taps"] | {"missing": "5"}, "values": vectors}
    for _ in range(scale):
        texts = ["".join(rng.choices(PIECES, k=rng.randint(1, 7))) for _ in range(40)]
        shape = {"min": "-99999", "max": "99999", "resolution": "0.001", "missing": "7"}
        yield {"metric": shape, "values": texts}


def run_value(case):
    domain = Domain.of(_metric("m", case["metric"]))
    points = [domain.encode(value) for value in case["values"]]
    return {"points": points, "absent": [domain.is_absent(value) for value in case["values"]]}


def _case(question, values, bits=1, **more):
    """`values` has each metric's, in the order in which the question counts them."""
    text = question if isinstance(question, str) else json.dumps(question, separators=(",", ":"))
    metrics = [{"name": name, **METRICS[name]} for name in values]
    return {
        "metrics": metrics,
        "question": text,
        "bits": bits,
        "values": [*values.values()],
        **more,
    }


def _random_expression(rng, domains):
    def factor():
        metric = rng.randrange(len(domains))
        low, centre, high = sorted(rng.randint(0, domains[metric].steps) for _ in range(3))
        return [metric, rng.choice([0, low]), high, centre, rng.randint(1, 8)]

    metric, factors = rng.randrange(len(domains)), [factor() for _ in range(rng.randint(1, 2))]
    size = sum(domains[each[0]].steps.bit_length() * each[4] for each in factors)
    shift = max(size - rng.randint(20, 70), 0)
    return rng.choice([["value", metric, 0], ["log", metric], ["product", factors, shift]])


def _random_question(rng):
    names = rng.sample(["age", "load", "bytes"], 2)
    domains = [Domain.of(_metric(name, METRICS[name])) for name in names]
    given = [f"{each.value(rng.randint(0, each.steps)):.2f}" for each in domains]
    points = [domain.encode(value) for domain, value in zip(domains, given, strict=True)]
    expression = _random_expression(rng, domains)
    number = wire.read(msgspec.convert(expression, wire.Expression), domains, points)
    # Two thresholds pin the number, so a device that is out by one in the last place fails.
    above = [["above", expression, max(number - less, -(2**53))] for less in (1, 0)]
    ends = [rng.randint(-99, 2**17) for _ in range(2)]
    third = rng.choice([["bit", expression, *ends, rng.randrange(12)], ["differ", *above]])
    return _case(["q1", [*above, third], [], 0], dict(zip(names, given, strict=True)), 3)


def questions(rng, scale):
    age, value = {"age": 40}, ["value", 0, 0]
    above, halves = ["above", value, 34], ["product", [[0, 0, 127, 45, 1]], 1]
    digits = [["bit", value, 0, 127, position] for position in range(4)]
    other_salt = b64(bytes([1] * 16))
    yield _case(["q1", [above], [], 0], age)
    yield _case(["q1", [["above", halves, -3], ["above", halves, -2]], [], 0], age, 2)
    yield _case(["q1", [["above", ["value", 0, 2], 4]], [], 0], {"taps": [0, 0, 5]})
    kinds = [["equals", value, 2], ["equals", value, 0], ["parity", value, 5], ["equals", value, 9]]
    yield _case(["q1", kinds, [], 0], {"os": "b"}, 4)
    yield _case(["q1", digits * 3, [], 0], age, 12)
    for row in range(4):
        yield _case(["q1", digits, [1, 2, 1, 4], 2], age, 2, row=row)
    for draw in (7, 8):
        yield _case(["q2", [[SALT, ["above", value, 32], 16, 0]], [], 0], age, draws=[draw])
    yield _case(
        ["q2", [[SALT, ["above", value, 2], 4, 3]], [], 0], {"taps": [0, 9, 0]}, draws=[1, 3]
    )
    widest = [SALT, ["above", value, -(2**53)], 2**54 - 1, 0]
    yield _case(["q2", [widest], [], 0], age, draws=[5])
    whole = [[SALT, digits[0], 1, 0], [other_salt, digits[3], 1, 0]]
    yield _case(["q2", whole, [3, 1], 1], age, row=3)

    refused = {
        "a space": _case('["q1", [["above",["value",0,0],34]],[],0]', age),
        "a fraction": _case('["q1",[["above",["value",0,0],34.0]],[],0]', age),
        "a default left out": _case(["q1", [["above", ["value"], 34]], [], 0], age),
        "a later version": _case(["q3", [above], [], 0], age),
        "deep lists": _case("[" * 300, age),
        "a threshold past 2^53": _case(["q1", [["above", value, 2**53 + 1]], [], 0], age),
        "more bits than granted": _case(["q1", [above, above], [], 0], age),
        "draws without weights": _case(["q1", [above], [], 1], age),
        "a bit drawn twice": _case(["q1", digits[:2], [3, 1], 2], age, 2),
        "weights that fill no table": _case(["q1", digits[:3], [1, 1, 1], 2], age, 2),
        "another metric": _case(["q1", [["above", ["value", 1, 0], 0]], [], 0], age),
        "an item of a number": _case(["q1", [["above", ["value", 0, 1], 0]], [], 0], age),
        "an order of categories": _case(["q1", [above], [], 0], {"os": "a"}),
        "a number's category": _case(["q1", kinds[:1], [], 0], age),
        "a vector's logarithm": _case(["q1", [["above", ["log", 0], 0]], [], 0], {"taps": []}),
        "an empty factor": _case(
            ["q1", [["above", ["product", [[0, 2, 1, 0, 1]], 0], 0]], [], 0], age
        ),
        "one salt twice": _case(["q2", [whole[0], whole[0]], [], 0], age, 2),
        "a digit with a band": _case(["q2", [[SALT, digits[0], 2, 0]], [], 0], age),
        "a band past 2^53": _case(["q2", [[SALT, above, 2**53, 0]], [], 0], age),
        "too many coordinates": _case(["q2", [[SALT, above, 1, 4]], [], 0], {"taps": []}),
    }
    for name, case in refused.items():
        assert run_question(case) is None, name
        yield {"name": name, **case}
    for _ in range(24 * scale):
        yield _random_question(rng)


def run_question(case):
    metrics = [_metric(shape["name"], shape) for shape in case["metrics"]]
    domains, names = list(map(Domain.of, metrics)), [metric.name for metric in metrics]
    data, bits, row = case["question"].encode(), case["bits"], case.get("row", 0)
    shapes, draws = b64(shapes_digest(metrics)), iter(case.get("draws", ()))
    expected = {"shapes": shapes}
    try:
        if data.startswith(b'["q2"'):
            whole = wire.parse_cell_question(data)
            cells.check_cells(whole, domains, bits)
            own = cells.cells_in(whole, row)
            question = wire.Question(
                [cells.draw_probe(cell, lambda _: next(draws)) for cell in own]
            )
            labels = [cells.label(cell, names, b64decode(shapes), 1_000_000) for cell in own]
            expected["labels"] = list(map(b64, labels))
        else:
            question = wire.parse_question(data)
            wire.check_question(question, domains, bits)
    except VerificationError:
        return None
    points = [domain.encode(value) for domain, value in zip(domains, case["values"], strict=True)]
    answer, _ = wire.true_answer(question, domains, points, lambda _: row)
    words = describe_question(data, names, Policy(1, "words", 1, 1, tuple(metrics)))
    return expected | {"bits": [answer >> place & 1 for place in range(bits)], "words": words}
