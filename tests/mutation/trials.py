"""A pytest plugin that collects once, then tries each mutant in a forked copy of itself."""

import gc
import os
import pickle
import shutil
import signal
import sys
import time
import traceback
from collections import Counter, defaultdict
from contextlib import suppress
from functools import lru_cache
from types import FunctionType

import pytest

_CACHE = type(lru_cache(abs))
_FAILED, _BROKEN = 1, 70
_WALL_SECONDS = 120


class Trials:
    """After the session, `survivors` holds the mutants that no test noticed."""

    def __init__(self, mutants, patience=None, report=lambda mutant, killed: None):
        self.mutants, self.patience, self.report = mutants, patience, report
        self.survivors = []
        self.finished = False

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        """Leave at the first failure, before pytest spends time on describing it."""
        if call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            self._leave(_FAILED, (item.nodeid, call.excinfo.exconly()[:500]))

    def pytest_report_teststatus(self):
        return "", "", ""  # No dots.

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            return True
        self._tests = {item.nodeid: item for item in session.items}
        paths = {str(mutant.path) for mutant in self.mutants}
        self._scratch = session.config.option.basetemp
        gc.unfreeze()
        objects = gc.get_objects()
        self._caches = [each for each in objects if type(each) is _CACHE]
        self._functions = {
            (each.__code__.co_filename, each.__code__.co_qualname): each
            for each in objects
            if type(each) is FunctionType and each.__code__.co_filename in paths
        }
        gc.freeze()  # A collection in a child would otherwise copy every page.
        status, result = self._forked(self._survey, paths)
        if status:
            pytest.exit(f"the tests must pass before anything is mutated: {result}")
        reached, self._seconds = result
        kills = defaultdict(Counter)
        for mutant in self.mutants:
            killers = kills[mutant.path, mutant.function]
            order = self._order(mutant, reached, killers)
            status, result = self._forked(self._try, mutant, order)
            if status == _BROKEN:
                pytest.exit(f"{mutant.name} could not be tried: {result}")
            if not status:
                self.survivors.append(mutant)
            elif result:
                killers[result[0]] += 1
            self.report(mutant, bool(status))
        self.finished = True
        return True

    def _order(self, mutant, reached, killers):
        """Return the tests that reach a mutant, with the likeliest to kill it soon in front.

        Those are the quick ones, the first to take each path through its function, and the killers
        of its neighbours.
        """
        path, whole = str(mutant.path), mutant.span
        tests = set().union(*(reached[path, line] for line in mutant.lines))
        costs, taken = {}, Counter()
        for test in sorted(tests, key=self._seconds.get):
            route = tuple(test in reached[path, line] for line in whole)
            taken[route] += 1
            costs[test] = self._seconds[test] * (0.1 if killers[test] else taken[route] ** 0.5)
        return sorted(tests, key=costs.get)

    def _forked(self, work, *arguments):
        """Return the exit status and the result of `work` in a child, which leaves nothing running."""
        reading, self._writing = os.pipe()
        if not (child := os.fork()):
            try:
                os.setpgid(0, 0)
                self._leave(0, work(*arguments))
            finally:
                self._leave(_BROKEN, traceback.format_exc())
        os.close(self._writing)
        try:
            with os.fdopen(reading, "rb") as pipe:
                result = pickle.load(pipe) if pipe.peek(1) else None
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), result
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _leave(self, status, result):
        with os.fdopen(self._writing, "wb") as pipe:
            pickle.dump(result, pipe)
        os._exit(status)

    def _run(self, test, following):
        for cache in self._caches:
            cache.cache_clear()  # A remembered result would hide a line, or a mutant.
        item = self._tests[test]
        item.ihook.pytest_runtest_protocol(item=item, nextitem=self._tests.get(following))

    def _survey(self, paths):
        """Run every test unmutated. Return the tests that reach each line, and each test's time."""
        reached, seconds, lines = defaultdict(set), {}, set()

        def trace(frame, event, _):
            if frame.f_code.co_filename in paths:
                lines.add((frame.f_code.co_filename, frame.f_lineno))
                return trace
            return None

        tests = list(self._tests)
        for test, following in zip(tests, [*tests[1:], None], strict=True):
            lines.clear()
            start = _processor_time()
            sys.settrace(trace)
            self._run(test, following)
            sys.settrace(None)
            seconds[test] = _processor_time() - start
            for line in lines:
                reached[line].add(test)
        return reached, seconds

    def _try(self, mutant, tests):
        self._functions[str(mutant.path), mutant.function].__code__ = mutant.code()
        for test, following in zip(tests, [*tests[1:], None], strict=False):
            if self.patience and time.process_time() + self._seconds[test] / 2 > self.patience:
                continue
            # Either signal ends the child, so a mutant that loops or waits for ever is killed.
            signal.setitimer(signal.ITIMER_PROF, 2 + 5 * self._seconds[test])
            signal.alarm(_WALL_SECONDS)
            self._run(test, following)


def _processor_time():
    children = os.times()
    return time.process_time() + children.children_user + children.children_system
