"""The RFC 6962 Merkle tree: hashing, appending, and making and checking proofs.

A node is addressed by (height, index): the root of the 2^height leaves from index << height.
"""

from collections.abc import Callable, Sequence
from hashlib import sha256

from ledger.errors import VerificationError

EMPTY_ROOT = sha256(b"").digest()

NodeReader = Callable[[int, int], bytes]


def leaf_hash(entry: bytes) -> bytes:
    """Hash an entry."""
    return sha256(b"\x00" + entry).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    """Hash two subtrees together."""
    return sha256(b"\x01" + left + right).digest()


def parents(row: Sequence[bytes]) -> list[bytes]:
    """Hash a row of nodes pairwise, leaving out an odd last one."""
    return [sha256(b"\x01" + a + b).digest() for a, b in zip(row[::2], row[1::2], strict=False)]


def _fold(subtrees: Sequence[bytes]) -> bytes:
    root = subtrees[-1]
    for left in reversed(subtrees[:-1]):
        root = node_hash(left, root)
    return root


class Frontier:
    """The roots of a tree's complete subtrees, largest first: all that appending needs."""

    def __init__(self, size: int = 0, hashes: Sequence[bytes] = ()) -> None:
        if len(hashes) != size.bit_count():
            raise VerificationError(f"a tree of {size} has {size.bit_count()} complete subtrees")
        self.size = size
        self.hashes = list(hashes)

    def extend(self, leaves: Sequence[bytes]) -> list[tuple[int, list[bytes]]]:
        """Append leaf hashes. Return, by height, the first new index and the new nodes."""
        levels = []
        row, first, edge = list(leaves), self.size, []
        while row:
            levels.append((first, row))
            if first & 1:
                row = [self.hashes.pop(), *row]
            if len(row) & 1:
                edge.append(row[-1])
            row, first = parents(row), first >> 1
        self.hashes += reversed(edge)
        self.size += len(leaves)
        return levels

    def root(self) -> bytes:
        """Return the tree's root."""
        return _fold(self.hashes) if self.hashes else EMPTY_ROOT


def root_of(leaves: Sequence[bytes]) -> bytes:
    """Return the root over these leaf hashes."""
    frontier = Frontier()
    frontier.extend(leaves)
    return frontier.root()


def range_root(start: int, end: int, node: NodeReader) -> bytes:
    """Return the root of leaves [start, end), a range that the tree's own splitting yields."""
    subtrees = []
    while start < end:
        height = (end - start).bit_length() - 1
        subtrees.append(node(height, start >> height))
        start += 1 << height
    return _fold(subtrees)


def prove_inclusion(index: int, size: int, node: NodeReader) -> list[bytes]:
    """Return the hashes that join leaf `index` to the root at `size`, bottom up."""
    if not 0 <= index < size:
        raise ValueError(f"no leaf {index} in a tree of {size}")
    proof = []
    for height in range((size - 1).bit_length()):
        sibling = (index >> height) ^ 1
        if (sibling + 1) << height <= size:
            proof.append(node(height, sibling))
        elif sibling << height < size:
            proof.append(range_root(sibling << height, size, node))
    return proof


def prove_consistency(old_size: int, size: int, node: NodeReader) -> list[bytes]:
    """Return the hashes that show the tree at `old_size` to be a prefix of that at `size`."""
    if not 0 < old_size <= size:
        raise ValueError(f"no consistency proof from {old_size} to {size}")
    proof = []
    start, end = 0, size
    while end != old_size:
        middle = start + (1 << (end - start - 1).bit_length() - 1)
        if old_size <= middle:
            proof.append(range_root(middle, end, node))
            end = middle
        else:
            proof.append(range_root(start, middle, node))
            start = middle
    if start:
        proof.append(range_root(start, end, node))
    return proof[::-1]


def _climb(index: int, last: int, start: bytes, proof: Sequence[bytes]) -> tuple[bytes, bytes]:
    """Walk a proof upwards (RFC 9162, 2.1.4.2). Return the roots of the prefix and the whole."""
    prefix = whole = start
    for sibling in proof:
        if last == 0:
            raise VerificationError("the proof has too many hashes")
        if index & 1 or index == last:
            joined = node_hash(sibling, whole)
            prefix = joined if prefix is whole else node_hash(sibling, prefix)
            whole = joined
            while index and not index & 1:
                index, last = index >> 1, last >> 1
        else:
            whole = node_hash(whole, sibling)
        index, last = index >> 1, last >> 1
    if last:
        raise VerificationError("the proof has too few hashes")
    return prefix, whole


def _require_hashes(*hashes: bytes) -> None:
    if set(map(len, hashes)) != {32}:
        raise VerificationError("every hash must have 32 bytes")


def check_inclusion(
    leaf: bytes, index: int, size: int, proof: Sequence[bytes], root: bytes
) -> None:
    """Raise unless `proof` shows `leaf` at `index` of the tree with this size and root."""
    _require_hashes(leaf, root, *proof)
    if not 0 <= index < size:
        raise VerificationError(f"entry {index} is outside a log of {size}")
    if _climb(index, size - 1, leaf, proof)[1] != root:
        raise VerificationError(f"the proof for entry {index} does not lead to the signed root")


def check_consistency(
    old_size: int, old_root: bytes, size: int, root: bytes, proof: Sequence[bytes]
) -> None:
    """Raise unless `proof` shows that the newer tree only appended to the older."""
    _require_hashes(old_root, root, *proof)
    if not 0 < old_size <= size:
        raise VerificationError(f"a log of {size} entries cannot extend one of {old_size}")
    if old_size == size:
        if proof or old_root != root:
            raise VerificationError(f"two different histories of {size} entries")
        return
    if not proof:
        raise VerificationError("the consistency proof is empty")
    path = [old_root, *proof] if old_size.bit_count() == 1 else proof
    index, last = old_size - 1, size - 1
    while index & 1:
        index, last = index >> 1, last >> 1
    if _climb(index, last, path[0], path[1:]) != (old_root, root):
        raise VerificationError(f"the log of {size} entries does not extend the one of {old_size}")
