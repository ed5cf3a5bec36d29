"""Workers: local processes, or a Dask cluster.

Local ones leave Ctrl-C to their parent and never outlive it. A cluster's tasks fail when its
workers are gone, where Dask alone would wait for new ones for ever.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, ParamSpec, TypeVar

from ledger.errors import BitmeterError, InputError

P = ParamSpec("P")
T = TypeVar("T")

SCHEDULER_TIMEOUT = 10.0  # Seconds for the scheduler to answer.
WORKER_GRACE = 20.0  # Seconds without any worker: time for a restart, or for one slow answer.
_LOOKS_IN_GRACE = 20
_LONGEST_CAUSE = 200
_LOST = "the Dask cluster lost its workers or its scheduler"


class ClusterFailed(BrokenExecutor):
    """A Dask cluster could not finish a task. The message says why."""


class _Pool(ProcessPoolExecutor):
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        # A worker started here inherits the mask, so Ctrl-C cannot catch it still importing.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def local_workers(count: int) -> Iterator[Executor]:
    """Yield a pool of `count` processes. Leaving the block drops work that has not started."""
    # Spawned, because a forked child would share the parent's database connections.
    pool = _Pool(count, multiprocessing.get_context("spawn"), _serve_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _serve_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def dask_executor(scheduler: str) -> Iterator[Executor]:
    """Yield an executor on a Dask cluster, which needs this version of bitmeter throughout."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'bitmeter[dask]'") from None
    try:
        client: Any = Client(scheduler, timeout=SCHEDULER_TIMEOUT, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot use the Dask scheduler {scheduler}: {error}") from None
    with _without_dask_logs(), client:
        if not _has_workers(client):
            raise InputError(f"the Dask scheduler {scheduler} has no workers; start some")
        _require_our_version(
            f"the Dask scheduler {scheduler}", lambda: [client.run_on_scheduler(_version)]
        )
        _require_our_version(f"a worker of {scheduler}", lambda: client.run(_version).values())
        with _Cluster(client) as cluster:
            yield cluster


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each failure that is reported here in a sentence."""
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in levels:
        handler.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


class _Cluster(Executor):
    """Passes tasks to Dask, and fails them with `ClusterFailed` when Dask cannot run them."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor: Executor = client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._lock = threading.Lock()
        self._lost = False
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if self._lost:
                raise ClusterFailed(_LOST)
            self._pending.add(future)
        try:
            task = self._executor.submit(fn, *args, **kwargs)
        except Exception as error:  # A client that has lost its scheduler raises no one type.
            raise _task_failed(error) from None
        task.add_done_callback(partial(self._settle, future))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._stopped.set()
        self._fail_pending()

    def _settle(self, future: Future[T], task: Future[T]) -> None:
        with self._lock:
            if future not in self._pending:
                return
            self._pending.remove(future)
        if task.cancelled():
            future.set_exception(ClusterFailed(_LOST))
        elif (error := task.exception()) is None:
            future.set_result(task.result())
        else:
            future.set_exception(error if isinstance(error, BitmeterError) else _task_failed(error))

    def _watch(self) -> None:
        last_seen = time.monotonic()
        while not self._stopped.wait(WORKER_GRACE / _LOOKS_IN_GRACE):
            if _has_workers(self._client):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > WORKER_GRACE:
                self._fail_pending()
                return

    def _fail_pending(self) -> None:
        with self._lock:
            self._lost = True
            pending, self._pending = self._pending, set()
        for future in pending:
            future.set_exception(ClusterFailed(_LOST))


def _task_failed(error: BaseException) -> ClusterFailed:
    return ClusterFailed(f"the Dask cluster could not run a task ({_cause(error)})")


def _cause(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:_LONGEST_CAUSE]}"


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads(callback_timeout=SCHEDULER_TIMEOUT))
    except Exception:  # However the scheduler is lost, its workers are lost with it.
        return False


def _version() -> str:
    from importlib.metadata import version

    return version("bitmeter")


def _require_our_version(who: str, versions: Callable[[], Iterable[str]]) -> None:
    """The scheduler unpickles each task, so it needs bitmeter as much as the workers do."""
    ours = _version()
    advice = f"install bitmeter {ours} on the scheduler and on every worker"
    try:
        others = set(versions()) - {ours}
    except Exception as error:  # Whatever was raised over there.
        raise InputError(f"{who} cannot run bitmeter ({_cause(error)}); {advice}") from None
    if others:
        raise InputError(f"{who} has bitmeter {min(others)}; {advice}")
