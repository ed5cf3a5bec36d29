"""Random orders, so that the order of a batch in the log says nothing of its order in the input."""

import os
from collections.abc import Hashable, Sequence


def random_order(count: int) -> list[int]:
    """Return the numbers below `count`, shuffled with the operating system's randomness."""
    if count < 2:
        return list(range(count))
    # Sorting by random keys takes one system call, where `SystemRandom.shuffle` makes one an item.
    keys = memoryview(os.urandom(8 * count)).cast("q").tolist()
    return sorted(range(count), key=keys.__getitem__)


def random_order_by_owner(owners: Sequence[Hashable]) -> list[int]:
    """Shuffle the places of `owners`, but keep each owner's own places in order.

    Everyone's first comes before anyone's second, so that a batch needs few rounds.
    """
    order = random_order(len(owners))
    if len(set(owners)) < len(owners):
        latest: dict[Hashable, int] = {}
        turns = []
        for owner in owners:
            latest[owner] = latest.get(owner, -1) + 1
            turns.append(latest[owner])
        order.sort(key=turns.__getitem__)
    return order
