"""A device's values in a local file: JSON or YAML, from each metric's name to its value."""

from decimal import Decimal, InvalidOperation
from pathlib import Path

from ledger.errors import InputError
from ledger.formats.policy import Metric, Policy
from ledger.policies.document import Document, load_document

_TRUTHS = {"true": "1", "false": "0"}


def read_values(path: str | Path, policy: Policy) -> dict[str, object]:
    """Return a file's values. One that cannot be read is an error here, before anything is sent.

    Names that the policy lacks are kept, and no message quotes a value.
    """
    document = load_document(path, "the device's values")
    if document.problems:
        raise InputError(str(document.problems[0]))
    if not isinstance(document.data, dict):
        raise InputError(f'{path}: give each metric and its value, like {{"age": 34}} or age: 34')
    return {
        name: _value(document, metric, given) if (metric := policy.metric(name)) else given
        for name, given in document.data.items()
    }


def _value(document: Document, metric: Metric, given: object) -> object:
    if given == "":
        return None
    try:
        if metric.categories is not None:
            wanted = "one category's name"
            if isinstance(given, str):
                return given
        elif metric.length is None:
            wanted = "a plain number, like 1234.5, or null"
            return _number(given)
        else:
            wanted = f"a list of {metric.length} numbers"
            if isinstance(given, list) and len(given) == metric.length:
                return list(map(_number, given))
    except InvalidOperation:
        pass
    place = (metric.name,)
    raise InputError(str(document.problem(place, f"cannot read {metric.name}", f"write {wanted}")))


def _number(given: object) -> Decimal | None:
    if not isinstance(given, str):
        raise InvalidOperation
    number = Decimal(_TRUTHS.get(given.lower(), given) or "NaN")
    return None if number.is_nan() else number
