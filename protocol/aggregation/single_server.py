"""Opens a round's payloads and tallies them, using nothing below the policy's minimums."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ledger.formats.entries import report_header, shard_of
from protocol.aggregation.interface import Minimums, Outcome
from protocol.aggregation.round_keys import RoundKeys
from protocol.round_plan import Assignment, tally, valid_choices
from protocol.wire.sealing import open_all

_CHUNK = 2048


class SingleServer:
    """An `Aggregator` that can open every payload. `executor` shares out that work."""

    def __init__(
        self, keys: Path, origins: Sequence[str], executor: Executor | None = None
    ) -> None:
        self._keys = RoundKeys(keys)
        self._origins = origins
        self._executor = executor

    def swept(self, in_use: Callable[[], Collection[str]]) -> AbstractContextManager[int]:
        """Destroy and count the keys that belong to no round, and hold off other sweeps."""
        return self._keys.swept(in_use)

    def begin(self, round_id: str) -> bytes:
        """Make a round's key durable, and return the half that devices seal to."""
        return self._keys.create(round_id)

    def salts(self, round_id: str, clients: Iterable[str]) -> dict[str, bytes]:
        """Derive salts from the round's key, so that a repeated ticket is the same ticket."""
        secret = self._keys.read(round_id)
        return {client: _salt(secret, client) for client in clients} if secret else {}

    def end(self, round_id: str) -> None:
        """Destroy a round's key."""
        self._keys.destroy(round_id)

    def aggregate(
        self,
        round_id: str,
        assignment: Assignment,
        slots: Mapping[str, int],
        payloads: Sequence[tuple[str, bytes]],
        minimums: Minimums,
    ) -> Outcome:
        """Tally (client, sealed) pairs. A round with too few of them is not even decrypted."""
        origins, secret = self._origins, self._keys.read(round_id)
        if secret is None or len(payloads) < minimums.cohort:
            return Outcome([0] * len(origins), None)
        shards = [shard_of(client, len(origins)) for client, _ in payloads]
        bound = [
            (report_header(origins[shard], round_id, client), sealed)
            for shard, (client, sealed) in zip(shards, payloads, strict=True)
        ]
        chunks = [bound[start : start + _CHUNK] for start in range(0, len(bound), _CHUNK)]
        run = map if self._executor is None else self._executor.map
        opened = list(chain.from_iterable(run(partial(open_all, secret), chunks)))

        places = [place for place, pair in enumerate(opened) if pair is not None]
        dealt = np.array([slots[payloads[place][0]] for place in places], dtype=np.int64)
        answers, choices = np.array([opened[p] for p in places], dtype=np.uint64).reshape(-1, 2).T
        valid = valid_choices(assignment, dealt, choices)
        counts = np.bincount(np.array(shards)[places][valid], minlength=len(origins))
        result = tally(
            assignment, dealt, answers, choices, min_cohort=minimums.cohort, min_cell=minimums.cell
        )
        return Outcome(counts.tolist(), result)


def _salt(secret: bytes, client: str) -> bytes:
    return hashlib.blake2s(client.encode(), key=secret, person=b"bm-salt1").digest()
