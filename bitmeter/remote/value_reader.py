"""Reading a device's values so that the service can tell nothing from how it went.

Once a device is under way no read raises, and each is padded to a fixed time. A bad value is
replaced by the metric's stand-in, with a warning in the device's own log.
"""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ledger.errors import InputError, argument
from ledger.formats.policy import Metric, Policy
from protocol.device.device import ValueSource
from protocol.wire.domain import NO_CATEGORY, UNREADABLE, Domain

if TYPE_CHECKING:
    from bitmeter.remote.values import ValuesFile

Values = ValueSource | Mapping[str, object] | str | Path

READ_SECONDS = 0.01  # The default time for a function to give one value, or for a file to be read.
MAX_READ_SECONDS = 30.0  # The 16 metrics of a round must be read within a grant's ten minutes.
ANSWER_SECONDS = 0.003  # The time for rounding a value and sealing its bits.
_READ_AHEAD_SECONDS = 1.0  # A device that stays online reads its file this long before a poll.

log = logging.getLogger("bitmeter.device")

_Reading = tuple[object, str | None]  # A value, and what is wrong with it.


class ValueReader:
    """One device's way to its values. A function is called on the caller's thread."""

    def __init__(self, read_seconds: float = READ_SECONDS) -> None:
        if not 0 < read_seconds <= MAX_READ_SECONDS:
            raise InputError(
                f"{_read_time()} must be above 0 and at most {MAX_READ_SECONDS:g} seconds"
            )
        self._read_seconds = read_seconds
        self._source: ValueSource | Mapping[str, object] = {}
        self._file: ValuesFile | None = None
        self._is_under_way = False
        self._this_visit: dict[str, _Reading] = {}
        self._ahead: tuple[Path, Policy, dict[str, _Reading]] | None = None
        self._problems: dict[str, str | None] = {}
        self._slow: set[str] = set()
        self._warnings: list[str] = []

    @contextmanager
    def visiting(self, values: Values, policy: Policy) -> Iterator[None]:
        """Take values afresh for one visit. A file is read now, before any request.

        Only the first visit raises, for a source that is wrong whatever policy the service sets.
        Warnings wait for the visit's end, since a log may be slow.
        """
        self._this_visit = {}
        if isinstance(values, str | Path):
            self._begin_with_file(Path(values), policy)
        else:
            self._begin_with_object(values, policy)
        self._is_under_way = True
        try:
            yield
        finally:
            warnings, self._warnings = self._warnings, []
            for warning in warnings:
                log.warning("%s", warning)

    def rest(self, seconds: float, policy: Policy) -> None:
        """Sleep until the next visit, reading its file meanwhile so that no length delays it."""
        if self._file is None or not self._is_under_way:
            time.sleep(seconds)
            return
        due = time.monotonic() + seconds
        time.sleep(max(seconds - max(_READ_AHEAD_SECONDS, self._read_seconds), 0))
        readings = _read_file(self._file, policy)
        _sleep_until(due, max(seconds, READ_SECONDS))
        self._ahead = self._file.path, policy, readings

    @contextmanager
    def in_fixed_time(self, policy: Policy) -> Iterator[ValueSource]:
        """Lend the values. From the first read, the block lasts as long whatever they are.

        The time starts at that read, so a service cannot use it up with a ticket that is slow to
        check.
        """
        due: float | None = None

        def value_of(name: str) -> object:
            nonlocal due
            if due is None:
                due = time.monotonic() + ANSWER_SECONDS
            if (metric := policy.metric(name)) is None:
                return None
            if name not in self._this_visit:
                due += self._fetch(metric)
            return self._this_visit[name][0]

        try:
            yield value_of
        finally:
            if due is not None:
                _sleep_until(due, ANSWER_SECONDS)

    def _begin_with_file(self, path: Path, policy: Policy) -> None:
        from bitmeter.remote.values import ValuesFile  # Only a file needs YAML.

        started, ahead, self._ahead = time.monotonic(), self._ahead, None
        if ahead and ahead[:2] == (path, policy):
            self._use(ahead[2])
            return
        if self._file is None or self._file.path != path:
            self._file = ValuesFile(path)
        if not self._is_under_way:
            self._file.check(policy)
            self._warnings += unknown_names(path, self._file.load().data, policy)
        self._use(_read_file(self._file, policy))
        # A device that starts on the hour would otherwise show how long its file is.
        _sleep_until(started + self._read_seconds, self._read_seconds)

    def _begin_with_object(self, values: Any, policy: Policy) -> None:
        is_row = hasattr(values, "keys") and getattr(values, "ndim", 1) == 1
        if is_row and not (callable(values) or isinstance(values, Mapping)):
            values = dict(values)  # Such as a row of a data frame, or of a database.
        if not self._is_under_way:
            if not (callable(values) or isinstance(values, Mapping)):
                raise InputError(
                    "`values` is a dict from each metric's name to its value, a function of the "
                    f"name, or a path, not {type(values).__name__}"
                )
            if type(values) is dict:
                self._warnings += _near_names(values, policy)
        self._source, self._file = values, None

    def _use(self, readings: dict[str, _Reading]) -> None:
        self._this_visit = readings
        for name, (_, problem) in readings.items():
            self._note(name, problem)

    def _fetch(self, metric: Metric) -> float:
        """Read one value for this visit, and return the time that the read is to be padded to."""
        started, name = time.monotonic(), metric.name
        self._this_visit[name] = self._read(metric)
        self._note(name, self._this_visit[name][1])
        if self._file is None and type(self._source) is dict:
            return 0
        steps = max(math.ceil((time.monotonic() - started) / self._read_seconds), 1)
        if steps > 1 and name not in self._slow:
            self._slow.add(name)
            self._warnings.append(
                f"reading {name} took over {self._read_seconds:g} s, which the service can time; "
                f"raise {_read_time()}, or pass the values in a dict"
            )
        return steps * self._read_seconds

    def _read(self, metric: Metric) -> _Reading:
        source, name = self._source, metric.name
        try:
            if self._file is not None:  # The owner has just consented to a new metric.
                return self._file.reading(self._file.load(), metric)[:2]
            value = source.get(name) if isinstance(source, Mapping) else source(name)
            domain = Domain.of(metric)
            if metric.skip_missing and domain.could_be_a_label(value):
                return NO_CATEGORY, f"{name} is text, so it counts in no category; give None"
            if domain.is_absent(value):
                return None, None
            if domain.is_unlisted(value):
                return value, f"the label of {name} is not listed, so it counts in no category"
            if domain.can_read(value):
                return value, None
            return value, f"the value of {name} is not of the kind that the policy has"
        except Exception as error:  # Its message may hold the value, so only its type is told.
            return UNREADABLE, f"reading {name} raised {type(error).__name__}"

    def _note(self, name: str, problem: str | None) -> None:
        """Tell of a problem when it starts, not at every read."""
        if problem and problem not in self._problems.values():
            self._warnings.append(
                f"{problem}. The policy's stand-in is used for what cannot be read."
            )
        self._problems[name] = problem


def unknown_names(path: Path, values: Mapping[str, object], policy: Policy) -> list[str]:
    """Return a warning for each name in a file that the policy lacks."""
    known = {metric.name for metric in policy.metrics}
    return [
        f"{path}: the policy has no metric {name}; is it misspelt?"
        for name in values
        if name not in known
    ]


def _near_names(values: Mapping[Any, object], policy: Policy) -> list[str]:
    """Warn of a metric that is absent only by its spelling. An app's dict may hold other keys."""
    given = {_name_key(name) for name in values if isinstance(name, str)}
    return [
        f"the values have no {metric.name}, but a name much like it; spell it as the policy does"
        for metric in policy.metrics
        if metric.name not in values and _name_key(metric.name) in given
    ]


def _name_key(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _read_file(file: "ValuesFile", policy: Policy) -> dict[str, _Reading]:
    try:
        document = file.load()
        return {metric.name: file.reading(document, metric)[:2] for metric in policy.metrics}
    except Exception:  # Its message may quote the file.
        problem = f"{file.path} cannot be read; `bitmeter device visit --check` says why"
        return {metric.name: (UNREADABLE, problem) for metric in policy.metrics}


def _read_time() -> str:
    return argument("read_seconds", "--read-time")


def _sleep_until(due: float, step: float) -> None:
    """Sleep until `due`; or, if it has passed, until a whole number of steps after it."""
    now = time.monotonic()
    if now > due:
        due += math.ceil((now - due) / step) * step
    time.sleep(max(due - now, 0))
