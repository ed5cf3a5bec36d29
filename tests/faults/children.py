"""Forked children, which cost no imports, and what each had told the world before it ended."""

import functools
import gc
import io
import mmap
import os
import pickle
import pkgutil
import signal
import sys
import threading
import time
import traceback
from contextlib import contextmanager
from importlib import import_module

from bitmeter import cli
from ledger.errors import BitmeterError
from ledger.shard.shard import Shard

CRASHED = 70
KILLED = -signal.SIGKILL
_PATIENCE = 150


class Journal:
    """Memory shared with a child, which neither a kill nor a full disk can lose."""

    def __init__(self):
        self._memory = mmap.mmap(-1, 1 << 24)
        self._turn = threading.RLock()

    def add(self, kind, value=None):
        data = pickle.dumps((kind, value))
        with self._turn:
            end = 8 + int.from_bytes(self._memory[:8])
            self._memory[end : end + len(data)] = data
            self._memory[:8] = (end - 8 + len(data)).to_bytes(8)  # Last, so never half a record.

    def read(self, kind):
        size = int.from_bytes(self._memory[:8])
        stream, records = io.BytesIO(self._memory[8 : 8 + size]), []
        while stream.tell() < size:
            records.append(pickle.load(stream))
        return [value for each, value in records if each == kind]


class _Printed(io.TextIOBase):
    def __init__(self, journal):
        self._journal = journal

    def write(self, text):
        self._journal.add("printed", text)
        return len(text)


class Child:
    """Runs `act(journal)` after `arrange(journal)`. The parent must have no database open."""

    def __init__(self, act, arrange=None):
        self.journal, self.code = Journal(), None
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os._exit(_live(act, arrange, self.journal))
            finally:
                os._exit(CRASHED)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self.started = time.monotonic()

    def send(self, number):
        if self.code is None:
            os.kill(self.pid, number)

    def wait(self):
        if self.code is None:
            self.code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            self.seconds = time.monotonic() - self.started
        return self.code

    def end(self):
        self.send(signal.SIGKILL)
        return self.wait()

    @property
    def printed(self):
        return "".join(self.journal.read("printed"))

    @property
    def struck(self):
        return bool(self.journal.read("struck"))

    def require(self, *codes):
        """Insist on one of these exit codes, and on no traceback."""
        assert self.wait() in codes, f"exit {self.code}, not {codes}: {self.printed[-3000:]}"
        assert "Traceback" not in self.printed, self.printed[-3000:]
        return self


@functools.cache
def import_ahead(*packages):
    """Import here what each child otherwise would, lazily."""
    for name in packages:
        package = import_module(name)
        for module in pkgutil.iter_modules(getattr(package, "__path__", ()), f"{name}."):
            if module.name.rpartition(".")[2] not in ("__main__", "service"):
                import_ahead(module.name)


def _live(act, arrange, journal):
    gc.freeze()  # Collecting would copy every page of the parent.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.alarm(_PATIENCE)  # A child that hangs, or outlives its parent, ends by itself.
    sys.stdout = sys.stderr = _Printed(journal)
    sys.unraisablehook = sys.__unraisablehook__
    _note_checkpoints(journal)
    try:
        if arrange:
            arrange(journal)
        return act(journal) or 0
    except (BitmeterError, OSError) as error:
        print(f"error: {error}")
        return 2
    except BaseException:
        traceback.print_exc()
        return CRASHED


def _note_checkpoints(journal):
    """Once a commit has returned, anyone may have been shown its checkpoint."""
    commit = Shard.commit

    @contextmanager
    def noted(shard):
        with commit(shard) as made:
            yield made
        if made.entries:
            journal.add("checkpoint", shard.view().note)

    Shard.commit = noted


def command(*arguments):
    """Run the command line in a child, open to Ctrl-C for just that long. Returns its exit code."""
    try:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        try:
            cli.main([str(argument) for argument in arguments])
        finally:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    except SystemExit as stop:
        return stop.code or 0
    except KeyboardInterrupt as interrupt:
        if any(
            f.f_code is cli.main.__code__ for f, _ in traceback.walk_tb(interrupt.__traceback__)
        ):
            raise
        return 130  # It came before or after the command.
    return 0
