"""A device's values in a local file: JSON or YAML, from each metric's name to its value."""

from pathlib import Path
from typing import NamedTuple

from ledger.errors import InputError
from ledger.formats.policy import Metric, Policy
from ledger.policies.document import MAX_CHARACTERS, Document, parse_document
from ledger.util.files import read_text
from protocol.wire.domain import NO_CATEGORY, UNREADABLE, Domain
from protocol.wire.spelling import UnreadableError, read_number

_MAX_BYTES = 4 * MAX_CHARACTERS + 4  # The longest document, in the widest encoding.


class Reading(NamedTuple):
    """As much of a value as can be read, and any problem, which quotes no value.

    It `is_malformed` if no range, length or list of categories would make it right.
    """

    value: object
    problem: str | None = None
    is_malformed: bool = False


class ValuesFile:
    """A file that is parsed again only when its text changes."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._parsed: tuple[str, Document] | None = None
        self._readings: dict[str, tuple[Document, Metric, Reading]] = {}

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

    def reading(self, document: Document, metric: Metric) -> Reading:
        """Return a metric's value in what `load` gave, working it out only once."""
        known = self._readings.get(metric.name)
        if known is None or known[0] is not document or known[1] != metric:
            known = self._readings[metric.name] = document, metric, _value_in(document, metric)
        return known[2]

    def check(self, policy: Policy) -> None:
        """Raise for a fault that no change of policy could cause without the owner's consent."""
        document = self.load()
        for metric in policy.metrics:
            reading = self.reading(document, metric)
            if reading.is_malformed:
                raise InputError(reading.problem)


def read_values(path: str | Path, policy: Policy) -> dict[str, object]:
    """Return a file's values, or raise if one does not fit the policy. Other names are kept.

    The service chooses the policy, so whether a device contacts it must never hang on this.
    """
    document = ValuesFile(path).load()
    values = dict(document.data)
    for metric in policy.metrics:
        if metric.name in values:
            values[metric.name], problem, _ = _value_in(document, metric)
            if problem:
                raise InputError(problem)
    return values


def _value_in(document: Document, metric: Metric) -> Reading:
    given = document.data.get(metric.name, "")
    domain = Domain.of(metric)
    value: object
    if metric.skip_missing and domain.could_be_a_label(given):
        wanted = "null for no value; a word that is not listed counts in no category"
        value, is_malformed, fits = NO_CATEGORY, False, False
    elif domain.is_absent(given):
        return Reading(None)
    elif metric.categories is not None:
        wanted = "one of the policy's categories; any other label counts in none"
        is_malformed = not isinstance(given, str)
        value = UNREADABLE if is_malformed else given
        fits = domain.can_read(value) and not domain.is_unlisted(value)
    elif metric.length is None:
        wanted = "a plain number, like 1234.5, or null"
        value = _number(given)
        is_malformed = value is UNREADABLE
        fits = not is_malformed
    else:
        wanted = f"a list of {metric.length} numbers"
        # A list of another length is cut or filled, or the answer would show what length it has.
        value = numbers = list(map(_number, given)) if isinstance(given, list) else []
        is_malformed = not isinstance(given, list) or any(each is UNREADABLE for each in numbers)
        fits = len(numbers) == metric.length and not is_malformed
    if fits:
        return Reading(value)
    problem = document.problem((metric.name,), f"cannot read {metric.name}", f"write {wanted}")
    return Reading(value, str(problem), is_malformed)


def _number(given: object) -> object:
    if not isinstance(given, str):
        return UNREADABLE
    try:
        return read_number(given)
    except UnreadableError:
        return UNREADABLE
