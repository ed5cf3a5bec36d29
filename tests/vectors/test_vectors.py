"""The Python device against spec/vectors. The TypeScript package's tests read the same files."""

import json

import pytest

from tests.vectors.generate import FOLDER, KINDS, as_json, text_of


@pytest.mark.parametrize("kind", KINDS)
def test_the_python_device_passes_the_vectors(kind):
    _, run = KINDS[kind]
    for case in json.loads((FOLDER / f"{kind}.json").read_text()):
        assert as_json(run(case)) == case["expect"], case.get("name", case)


def test_the_vectors_are_what_the_generator_writes():
    stored = {path.stem: path.read_text() for path in FOLDER.iterdir()}
    stale = [kind for kind in stored | KINDS if kind not in KINDS or stored[kind] != text_of(kind)]
    assert not stale, "run `python -m tests.vectors.generate`, and then `make test-typescript`"
