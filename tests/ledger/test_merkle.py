import json

import pytest

from ledger.errors import VerificationError
from ledger.formats import merkle

LEAVES = [merkle.leaf_hash(b"entry %d" % number) for number in range(40)]


def root_by_definition(leaves):
    if len(leaves) == 1:
        return leaves[0]
    split = 1 << (len(leaves) - 1).bit_length() - 1
    return merkle.node_hash(root_by_definition(leaves[:split]), root_by_definition(leaves[split:]))


def reader(leaves):
    return lambda height, index: root_by_definition(leaves[index << height : index + 1 << height])


def spoilt(proof):
    """Every proof that differs by one changed, missing or surplus hash."""
    for place, digest in enumerate(proof):
        yield [*proof[:place], bytes([digest[0] ^ 1]) + digest[1:], *proof[place + 1 :]]
        yield proof[:place] + proof[place + 1 :]
    yield [*proof, LEAVES[0]]


def accepts(check, *arguments):
    try:
        check(*arguments)
    except VerificationError:
        return False
    return True


@pytest.fixture(scope="module")
def vectors(shared):
    return json.loads((shared / "vectors/rfc6962.json").read_text())


def test_hashes_and_roots_match_the_vectors(vectors):
    leaves = [merkle.leaf_hash(bytes.fromhex(leaf)) for leaf in vectors["leaves"]]
    assert [leaf.hex() for leaf in leaves] == vectors["leaf_hashes"]
    assert [merkle.root_of(leaves[:size]).hex() for size in range(9)] == vectors["roots"]


def test_inclusion_matches_the_vectors(vectors):
    node = reader([bytes.fromhex(leaf) for leaf in vectors["leaf_hashes"]])
    made = 0
    for case in vectors["inclusion"]:
        leaf, root = bytes.fromhex(case["leaf_hash"]), bytes.fromhex(case["root"])
        proof = [bytes.fromhex(digest) for digest in case["proof"]]
        verdict = accepts(merkle.check_inclusion, leaf, case["index"], case["size"], proof, root)
        assert verdict == case["valid"], case["name"]
        if verdict and case["root"] in vectors["roots"]:
            assert merkle.prove_inclusion(case["index"], case["size"], node) == proof
            made += 1
    assert made >= 4


def test_consistency_matches_the_vectors(vectors):
    node = reader([bytes.fromhex(leaf) for leaf in vectors["leaf_hashes"]])
    for case in vectors["consistency"]:
        old, new = bytes.fromhex(case["old_root"]), bytes.fromhex(case["new_root"])
        proof = [bytes.fromhex(digest) for digest in case["proof"]]
        sizes = case["old_size"], case["new_size"]
        verdict = accepts(merkle.check_consistency, sizes[0], old, sizes[1], new, proof)
        assert verdict == (case["valid"] and len(old) == 32), case["name"]
        if verdict:
            assert merkle.prove_consistency(*sizes, node) == proof


@pytest.mark.parametrize("step", [1, 2, 3, 7, 16])
def test_appending_in_any_batches_gives_the_same_tree(step):
    frontier, node = merkle.Frontier(), reader(LEAVES)
    for start in range(0, len(LEAVES), step):
        levels = frontier.extend(LEAVES[start : start + step])
        assert frontier.root() == root_by_definition(LEAVES[: start + step])
        for height, (first, row) in enumerate(levels):
            assert row == [node(height, first + offset) for offset in range(len(row))]


def test_every_leaf_of_every_small_tree_is_proved_and_no_spoilt_proof_passes():
    node = reader(LEAVES)
    for size in range(1, 34):
        root = root_by_definition(LEAVES[:size])
        for index in range(size):
            proof = merkle.prove_inclusion(index, size, node)
            merkle.check_inclusion(LEAVES[index], index, size, proof, root)
            for other in spoilt(proof):
                assert not accepts(merkle.check_inclusion, LEAVES[index], index, size, other, root)


def test_every_prefix_of_every_small_tree_is_proved_and_no_spoilt_proof_passes():
    node = reader(LEAVES)
    roots = [None, *(root_by_definition(LEAVES[:size]) for size in range(1, 34))]
    for size in range(1, 34):
        for old in range(1, size + 1):
            proof = merkle.prove_consistency(old, size, node)
            merkle.check_consistency(old, roots[old], size, roots[size], proof)
            assert not accepts(merkle.check_consistency, old, LEAVES[39], size, roots[size], proof)
            for other in spoilt(proof):
                assert not accepts(
                    merkle.check_consistency, old, roots[old], size, roots[size], other
                )
