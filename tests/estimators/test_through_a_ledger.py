"""Every statistic on real devices and a real ledger, whose randomness no test can seed."""

import statistics
from collections import Counter

import msgspec
import numpy as np
import pytest

from bitmeter import audit
from ledger.errors import InputError
from ledger.formats.entries import CloseEntry, GrantEntry, ReceiptEntry, RoundEntry
from ledger.policies.reading import parse_policy
from protocol.fleet import Fleet
from protocol.query import Query
from tests.support.ledgers import entries, make_ledger

POLICY = """
version: 1
name: statistics
min_cohort: 5
min_reports_per_cell: 1
metrics:
  x: {min: 1, max: 8, per_value: &plenty [{window: lifetime, private_bits: 2000}]}
  y: {min: -2, max: 1.5, resolution: 0.5, per_value: *plenty}
  wide: {min: -1000000, max: 1000000, per_value: *plenty}
  pair: {min: -4, max: 3, length: 2, per_value: *plenty}
  colour: {categories: [red, green, blue], per_value: *plenty}
"""

X = np.repeat([1, 2, 3, 4, 5, 6, 7, 8], [12, 66, 48, 30, 18, 12, 8, 6])
Y = np.clip(X / 2 - 2.5 + np.resize([0, 1, -0.5], len(X)), -2, 1.5)
COLOURS = ["red"] * 120 + ["green"] * 60 + ["blue"] * 20
COLUMNS = {"x": X, "y": Y, "pair": np.column_stack([X - 5, 4 - X]), "colour": COLOURS}
Z = (X - X.mean()) / X.std()
SIGNS = [np.sign(each[:, None] - each) for each in (X, Y)]
TAU_B = (SIGNS[0] * SIGNS[1]).sum() / np.sqrt(np.abs(SIGNS[0]).sum() * np.abs(SIGNS[1]).sum())

# Many bits a client keep a small fleet sharp. A tolerance is about four times the root mean squared
# error in simulation, which a run misses under once in a hundred; it gets ATTEMPTS runs to meet it.
ATTEMPTS = 4
MANY = {"bits_per_client": 14, "find_range": False}
CASES = [
    (["x"], {"find_range": False}, X.mean(), 0.5),
    (["y"], {"stat": "sum", "method": "weighted", "bits_per_client": 5}, Y.sum(), 1e-9),
    (["x"], {"method": "threshold", "epsilon": "2", **MANY}, X.mean(), 0.25),
    (["x"], {"stat": "variance", **MANY}, X.var(), 0.9),
    (["x"], {"stat": "std", "method": "adaptive", **MANY}, X.std(), 0.27),
    (["x"], {"stat": "moment", "order": 3, **MANY}, ((X - X.mean()) ** 3).mean(), 0.9),
    (["x"], {"stat": "skewness", **MANY}, (Z**3).mean(), 0.27),
    (["x"], {"stat": "kurtosis", **MANY}, (Z**4).mean(), 1.0),
    (["x"], {"stat": "geomean", **MANY}, statistics.geometric_mean(X.tolist()), 0.2),
    (["x"], {"stat": "logproduct", **MANY}, np.log(X).sum(), 14),
    (["x"], {"stat": "median", **MANY}, 3, 0),
    (["x"], {"stat": "quantile", "q": 0.2, **MANY}, 2, 0),
    (["x"], {"stat": "histogram", "bins": 4, **MANY}, [0.39, 0.39, 0.15, 0.07], 0.025),
    (["colour"], {"bits_per_client": 3}, [0.6, 0.3, 0.1], 1e-9),
    (["pair"], MANY, [X.mean() - 5, 4 - X.mean()], 0.5),
    (["x", "y"], {"stat": "covariance", **MANY}, np.cov(X, Y, bias=True)[0, 1], 0.38),
    (["x", "y"], {"stat": "correlation", **MANY}, np.corrcoef(X, Y)[0, 1], 0.38),
    (["x", "y"], {"stat": "kendall", **MANY}, TAU_B, 0.2),
]


def ask(ledger, columns, metrics, options):
    values = [columns[name] for name in metrics]
    ids = [str(row) for row in range(len(values[0]))]
    return Fleet(ledger).run(Query(metrics=tuple(metrics), **options), ids, values)


@pytest.fixture(scope="module")
def ledger(tmp_path_factory):
    with make_ledger(tmp_path_factory.mktemp("statistics") / "L", parse_policy(POLICY)) as ledger:
        yield ledger
        assert audit(ledger).findings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metrics", "options", "exact", "tolerance"),
    CASES,
    ids=[f"{options.get('stat', 'mean')} of {' '.join(names)}" for names, options, *_ in CASES],
)
def test_a_statistic_is_near_its_exact_value(ledger, metrics, options, exact, tolerance):
    # The parts of a two-metric statistic each see a fraction of the fleet, so it is larger.
    copies = 3 if len(metrics) == 2 else 1
    columns = {name: [*COLUMNS[name]] * copies for name in metrics}
    for _ in range(ATTEMPTS):
        result = ask(ledger, columns, metrics, options)
        if (error := np.abs(np.subtract(result.estimate, exact)).max()) <= tolerance:
            break
    assert error <= tolerance
    assert result.granted == result.reports == len(X) * copies
    assert result.spent.private_bits == result.granted * options.get("bits_per_client", 1)


def test_a_method_that_sends_more_than_a_bit_is_refused(ledger):
    with pytest.raises(InputError, match="not a bit"):
        ask(ledger, COLUMNS, ["x"], {"method": "laplace", "epsilon": "1"})


SEPARATED = [
    *[(["wide"], {"method": m}) for m in ("threshold", "adaptive", "weighted", "uniform")],
    *[(["wide"], {"method": m, "epsilon": "1"}) for m in ("auto", "dithering", "rounding")],
    (["x"], {"method": "optimal", "bit_means": (0.5, 0.5, 0.1)}),
    (["wide"], {"squash": 1.0, "epsilon": "2", "signed": "shift"}),
    (["wide"], {"device_chosen": True, "bits_per_client": 2}),
    *[(["wide"], {"stat": s}) for s in ("sum", "std", "skewness", "kurtosis", "median")],
    *[(["wide"], {"stat": s}) for s in ("geomean", "logproduct", "histogram")],
    (["wide"], {"stat": "variance", "raw": True}),
    (["wide"], {"stat": "moment", "order": 3, "method": "adaptive"}),
    (["wide"], {"stat": "quantile", "q": 0.9}),
    *[(["x", "wide"], {"stat": s}) for s in ("covariance", "correlation", "kendall")],
    *[(["colour"], {"method": m}) for m in ("direct", "hadamard")],
    (["pair"], {}),
]
RANDOM_OR_TIME = {"time", "deadline", "id", "query", "key", "client", "commit", "sealed", "sig"}


def public_shape(entry):
    """An entry with its random fields and times reduced to their lengths."""
    fields = msgspec.structs.asdict(entry)
    blurred = {name: len(msgspec.json.encode(fields[name])) for name in RANDOM_OR_TIME & {*fields}}
    return type(entry).__name__, fields | blurred


@pytest.mark.slow
def test_two_fleets_with_different_values_leave_the_same_log(tmp_path):
    count, rng = 45, np.random.default_rng(0)
    still = {"x": [1] * count, "wide": [0] * count, "colour": ["red"] * count}
    still["pair"] = [None] * count
    wild = {
        "x": rng.integers(-5, 15, count),
        "wide": rng.standard_cauchy(count) * 50_000,
        "colour": rng.choice(["green", "blue", "mauve"], count).tolist(),
        "pair": rng.normal(0, 3, (count, 2)),
    }
    logs = []
    for name, columns in ("still", still), ("wild", wild):
        with make_ledger(tmp_path / name, parse_policy(POLICY)) as ledger:
            for metrics, options in SEPARATED:
                assert ask(ledger, columns, metrics, options).estimate is not None
            logs.append([public_shape(entry) for entry in entries(ledger)[2:]])
    assert logs[0] == logs[1]
    kinds = Counter(kind for kind, _ in logs[0])
    charged = {fields["metrics"] for _, fields in logs[0] if "metrics" in fields}
    assert charged == {tuple(sorted(metrics)) for metrics, _ in SEPARATED}
    assert kinds[GrantEntry.__name__] == kinds[ReceiptEntry.__name__] == count * len(SEPARATED)
    assert kinds[RoundEntry.__name__] == kinds[CloseEntry.__name__] > 1.3 * len(SEPARATED)
