"""Group commit: requests that arrive while one batch is at the store make up the next."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Generic, TypeVar

from bitmeter.service.problems import ProblemError
from ledger.errors import BitmeterError, InputError, StoreError
from ledger.shard.idempotency import IdempotencyConflictError

MOST_A_BATCH = 256
MOST_WAITING = 8192

Item = TypeVar("Item")
Reply = TypeVar("Reply")


class Batcher(Generic[Item, Reply]):
    """Runs `work` on one batch at a time, off the event loop. It replies once for each item.

    `work` must be all or nothing, or safe to repeat: a batch that one item spoils is split.
    """

    def __init__(
        self,
        work: Callable[[list[Item]], Sequence[Reply]],
        executor: Executor,
        observe: Callable[[int], object] = int,
    ) -> None:
        self._work = work
        self._executor = executor
        self._observe = observe
        self._waiting: list[tuple[Item, asyncio.Future[Reply]]] = []
        self._draining: asyncio.Task[None] | None = None

    def __call__(self, item: Item) -> "asyncio.Future[Reply]":
        """Queue an item, and return its reply to come."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Reply] = loop.create_future()
        if len(self._waiting) >= MOST_WAITING:
            future.set_exception(ProblemError(503, "the service is overloaded; try again later"))
            return future
        self._waiting.append((item, future))
        self._draining = self._draining or loop.create_task(self._drain())
        return future

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while self._waiting:
                batch, self._waiting = self._waiting[:MOST_A_BATCH], self._waiting[MOST_A_BATCH:]
                self._observe(len(batch))
                items = [item for item, _ in batch]
                outcomes = await loop.run_in_executor(self._executor, self._attempt, items)
                for (_, future), outcome in zip(batch, outcomes, strict=True):
                    if future.cancelled():
                        continue
                    if isinstance(outcome, Exception):
                        future.set_exception(outcome)
                    else:
                        future.set_result(outcome)
        finally:
            self._draining = None

    def _attempt(self, items: list[Item]) -> Sequence[Reply | Exception]:
        try:
            return self._work(items)
        except IdempotencyConflictError as error:
            fault: Exception = error
        except InputError as error:
            # Requests are checked before they queue, so this is the ledger's state or its clock.
            return [StoreError(str(error))] * len(items)
        except (BitmeterError, OSError) as error:
            return [error] * len(items)
        except Exception as error:
            fault = error
        if len(items) == 1:
            return [fault]
        half = len(items) // 2
        return [*self._attempt(items[:half]), *self._attempt(items[half:])]
