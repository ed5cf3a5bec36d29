"""Time in Unix milliseconds. Code takes a `Clock`, so that tests can move it."""

import time
from collections.abc import Callable

Clock = Callable[[], int]


def system_clock() -> int:
    """Return the time in Unix milliseconds."""
    return time.time_ns() // 1_000_000
