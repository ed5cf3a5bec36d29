"""Opens a round's payloads and tallies them, using nothing below the policy's minimums."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import chain

import numpy as np

from ledger.formats.entries import report_header, shard_of
from protocol.aggregation.interface import Minimums, Outcome
from protocol.round_plan import Deal, tally, valid_choices
from protocol.wire.sealing import open_all

_CHUNK = 2048


def aggregate(
    round_id: str,
    secret: bytes,
    deal: Deal,
    slots: Mapping[str, int],
    origins: Sequence[str],
    payloads: Sequence[tuple[str, bytes]],
    minimums: Minimums,
    executor: Executor | None = None,
) -> Outcome:
    """Tally (client, sealed) pairs. A round with too few of them is not even decrypted."""
    if len(payloads) < minimums.cohort:
        return Outcome([0] * len(origins), None)
    shards = [shard_of(client, len(origins)) for client, _ in payloads]
    bound = [
        (report_header(origins[shard], round_id, client), sealed)
        for shard, (client, sealed) in zip(shards, payloads, strict=True)
    ]
    chunks = [bound[start : start + _CHUNK] for start in range(0, len(bound), _CHUNK)]
    run = map if executor is None else executor.map
    opened = list(chain.from_iterable(run(partial(open_all, secret), chunks)))

    places = [place for place, pair in enumerate(opened) if pair is not None]
    dealt = np.array([slots[payloads[place][0]] for place in places], dtype=np.int64)
    answers, choices = np.array([opened[p] for p in places], dtype=np.uint64).reshape(-1, 2).T
    valid = valid_choices(deal, dealt, choices)
    counts = np.bincount(np.array(shards)[places][valid], minlength=len(origins))
    result = tally(
        deal, dealt, answers, choices, min_cohort=minimums.cohort, min_cell=minimums.cell
    )
    return Outcome(counts.tolist(), result)
