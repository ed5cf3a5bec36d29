"""Write the vectors that every device must pass: `python -m tests.vectors.generate`.

Each kind draws its cases, and then gives each to the Python device for what is to be expected.
"""

import argparse
import json
import random
from pathlib import Path

from tests.vectors import budgets, encodings, primitives, tickets

FOLDER = Path(__file__).parents[2] / "spec" / "vectors"
KINDS = {
    "signatures": (primitives.signatures, primitives.run_signature),
    "requests": (primitives.requests, primitives.run_request),
    "sealing": (primitives.sealings, primitives.run_sealing),
    "values": (encodings.values, encodings.run_value),
    "questions": (encodings.questions, encodings.run_question),
    "meter": (budgets.meterings, budgets.run_meter),
    "looser": (budgets.changes, budgets.run_change),
    "tickets": (tickets.stories, tickets.run_story),
}


def as_json(value):
    return json.loads(json.dumps(value))


def text_of(kind, seed=0, scale=1):
    """One case on each line. `scale` multiplies the number of those that are drawn at random."""
    draw, run = KINDS[kind]
    cases = map(as_json, draw(random.Random(f"{kind} {seed}"), scale))
    lines = [json.dumps(case | {"expect": run(case)}, separators=(",", ":")) for case in cases]
    return "[\n" + ",\n".join(lines) + "\n]\n"


def write(folder, seed=0, scale=1):
    for kind in KINDS:
        (folder / f"{kind}.json").write_text(text_of(kind, seed, scale))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=FOLDER)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=int, default=1)
    arguments = parser.parse_args()
    write(arguments.out, arguments.seed, arguments.scale)
