"""A device's values in a local file: JSON or YAML, from each metric's name to its value."""

from pathlib import Path

from ledger.errors import InputError
from ledger.formats.policy import Metric, Policy
from ledger.policies.document import MAX_CHARACTERS, Document, parse_document
from ledger.util.files import read_text
from protocol.wire.domain import UNREADABLE, Domain
from protocol.wire.spelling import UnreadableError, read_number

_MAX_BYTES = 4 * MAX_CHARACTERS + 4  # The longest document, in the widest encoding.


class ValuesFile:
    """A file that is parsed again only when its text changes."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._parsed: tuple[str, Document] | None = None

    def load(self) -> Document:
        """Return the file as it is now. What raises here is wrong under every policy."""
        text = read_text(self.path, "the device's values", _MAX_BYTES)
        if self._parsed and self._parsed[0] == text:
            return self._parsed[1]
        document = parse_document(text, str(self.path))
        if document.problems:
            raise InputError(str(document.problems[0]))
        if not isinstance(document.data, dict):
            raise InputError(
                f'{self.path}: give each metric and its value, like {{"age": 34}} or age: 34'
            )
        self._parsed = text, document
        return document


def read_values(path: str | Path, policy: Policy) -> dict[str, object]:
    """Return a file's values, or raise if one does not fit the policy. Other names are kept.

    The service chooses the policy, so whether a device contacts it must never hang on this.
    """
    document = ValuesFile(path).load()
    values = dict(document.data)
    for metric in policy.metrics:
        if metric.name in values:
            values[metric.name], problem = value_in(document, metric)
            if problem:
                raise InputError(problem)
    return values


def value_in(document: Document, metric: Metric) -> tuple[object, str | None]:
    """Return as much of a metric's value as can be read, and any problem. It quotes no value."""
    given = document.data.get(metric.name, "")
    domain = Domain.of(metric)
    if domain.is_absent(given):
        return None, None
    value: object
    if metric.categories is not None:
        wanted = "one of the policy's categories; any other label counts in none"
        value = given if isinstance(given, str) else UNREADABLE
        fits = domain.can_read(value) and not domain.is_unlisted(value)
    elif metric.length is None:
        wanted = "a plain number, like 1234.5, or null"
        value = _number(given)
        fits = value is not UNREADABLE
    else:
        wanted = f"a list of {metric.length} numbers"
        # A list of another length is cut or filled, or the answer would show what length it has.
        numbers = list(map(_number, given)) if isinstance(given, list) else []
        value = numbers
        fits = len(numbers) == metric.length and all(each is not UNREADABLE for each in numbers)
    if fits:
        return value, None
    problem = document.problem((metric.name,), f"cannot read {metric.name}", f"write {wanted}")
    return value, str(problem)


def _number(given: object) -> object:
    if not isinstance(given, str):
        return UNREADABLE
    try:
        return read_number(given)
    except UnreadableError:
        return UNREADABLE
