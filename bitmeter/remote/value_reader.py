"""Reading a device's values so that the service can tell nothing from how it went.

Once the service has been contacted, no read raises, and each takes a fixed time. A value that is
bad or late is replaced by the metric's stand-in, with a warning in the device's own log.
"""

import contextvars
import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ledger.errors import InputError
from ledger.formats.policy import Metric, Policy
from protocol.device.device import ValueSource
from protocol.wire.domain import UNREADABLE, Domain

if TYPE_CHECKING:
    from bitmeter.remote.values import ValuesFile

Values = ValueSource | Mapping[str, object] | str | Path

READ_SECONDS = 1.0  # The default time for a function or a file to give one value.
MAX_READ_SECONDS = 30.0  # The 16 metrics of a round must be read within a grant's ten minutes.
ANSWER_SECONDS = 0.02  # The time for rounding a value and sealing its bits.

log = logging.getLogger("bitmeter.device")

_Reading = tuple[object, str | None]  # A value, and what is wrong with it.


class ValueReader:
    """One device's way to its values."""

    def __init__(self, read_seconds: float) -> None:
        if not 0 < read_seconds <= MAX_READ_SECONDS:
            raise InputError(f"the read time must be above 0 and at most {MAX_READ_SECONDS:g} s")
        self._read_seconds = read_seconds
        self._source: ValueSource | Mapping[str, object] = {}
        self._file: ValuesFile | None = None
        self._this_visit: dict[str, object] = {}
        self._threads: dict[str, threading.Thread] = {}
        self._problems: dict[str, str | None] = {}

    def begin_visit(self, values: Values) -> None:
        """Take values from here on from `values`, afresh. Nothing is read yet."""
        self._this_visit = {}
        if not isinstance(values, str | Path):
            self._source, self._file = values, None
        elif self._file is None or self._file.path != Path(values):
            from bitmeter.remote.values import ValuesFile  # Only a file needs YAML.

            self._file = ValuesFile(values)

    def check_file(self, policy: Policy) -> None:
        """Raise if the values are in a file that no policy could read, and warn of lesser faults.

        Call it only before the service has heard from the device, and so cannot miss it.
        """
        if self._file is None:
            return
        from bitmeter.remote.values import value_in

        started = time.monotonic()
        document = self._file.load()
        for warning in unknown_names(self._file.path, document.data, policy):
            log.warning("%s", warning)
        for metric in policy.metrics:
            self._warn(metric, value_in(document, metric)[1])
        # A device that starts on the hour would otherwise show how long its file is.
        _sleep_until(started + self._read_seconds, self._read_seconds)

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
            if name not in self._this_visit and (metric := policy.metric(name)):
                if self._file is None and type(self._source) is dict:
                    value, problem = self._read(metric)
                else:
                    due += self._read_seconds
                    value, problem = self._read_in_thread(metric)
                self._this_visit[name] = value
                self._warn(metric, problem)
            return self._this_visit.get(name)

        try:
            yield value_of
        finally:
            if due is not None:
                _sleep_until(due, ANSWER_SECONDS)

    def _read_in_thread(self, metric: Metric) -> _Reading:
        readings: list[_Reading] = []
        earlier = self._threads.get(metric.name)
        if earlier is None or not earlier.is_alive():  # A read that hangs holds only one thread.
            thread = self._threads[metric.name] = threading.Thread(
                target=contextvars.copy_context().run,
                args=(lambda: readings.append(self._read(metric)),),
                daemon=True,
            )
            thread.start()
            thread.join(self._read_seconds)
        if readings:
            return readings[0]
        late = f"{metric.name} was not read within {self._read_seconds:g} s; raise the read time"
        return UNREADABLE, late

    def _read(self, metric: Metric) -> _Reading:
        file, source = self._file, self._source
        try:
            if file is not None:
                from bitmeter.remote.values import value_in

                return value_in(file.load(), metric)
            value = source.get(metric.name) if isinstance(source, Mapping) else source(metric.name)
            domain = Domain.of(metric)
            if domain.is_absent(value):
                return None, None
            if domain.is_unlisted(value):
                return (
                    value,
                    f"the label of {metric.name} is not listed, so it counts in no category",
                )
            if domain.can_read(value):
                return value, None
            return value, f"the value of {metric.name} is not of the kind that the policy has"
        except Exception as error:  # Its message may hold the value, so only its type is told.
            if file is not None and isinstance(error, InputError):
                return UNREADABLE, f"{file.path} cannot be read; `device answer --check` says why"
            return UNREADABLE, f"reading {metric.name} raised {type(error).__name__}"

    def _warn(self, metric: Metric, problem: str | None) -> None:
        """Tell of a problem when it starts, not at every read."""
        if problem and problem != self._problems.get(metric.name):
            log.warning("%s. The policy's stand-in is used for what cannot be read.", problem)
        self._problems[metric.name] = problem


def unknown_names(path: Path, values: Mapping[str, object], policy: Policy) -> list[str]:
    """Return a warning for each name in a file that the policy lacks."""
    known = {metric.name for metric in policy.metrics}
    return [
        f"{path}: the policy has no metric {name}; is it misspelt?"
        for name in values
        if name not in known
    ]


def _sleep_until(due: float, step: float) -> None:
    """Sleep until `due`; or, if it has passed, until a whole number of steps after it."""
    now = time.monotonic()
    if now > due:
        due += math.ceil((now - due) / step) * step
    time.sleep(max(due - now, 0))
