"""Running the command as a user does, and watching the memory of all its processes."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

MEGABYTE = 10**6


@dataclass(frozen=True)
class Finished:
    """A command's wall time, the peak of its processes' summed resident memory, and its output."""

    seconds: float
    megabytes: float
    output: bytes


def bitmeter(*arguments: object, watch: bool = True) -> Finished:
    """Run a command that must succeed."""
    command, peak = [sys.executable, "-m", "bitmeter", *map(str, arguments)], 0
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        with psutil.Popen(command, stdout=output) as process:
            while True:
                try:
                    code = process.wait(0.25 if watch else None)
                    break
                except psutil.TimeoutExpired:
                    with suppress(psutil.Error):
                        family = [process, *process.children(recursive=True)]
                        peak = max(peak, sum(each.memory_info().rss for each in family))
        elapsed = time.perf_counter() - start
        if code:
            raise subprocess.CalledProcessError(code, command)
        output.seek(0)
        return Finished(elapsed, peak / MEGABYTE, output.read())
