"""The whole story on a generated fleet, as steps that a caller can narrate."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from auditor import Audit
from bitmeter.api.audit import audit
from bitmeter.api.demo_helper import SmallGroup, open_small_group
from bitmeter.api.run import run
from ledger.budget.decisions import ClientBudget
from ledger.errors import InputError
from ledger.formats import tiles
from ledger.ledger import Ledger
from ledger.util.progress import Progress
from protocol.coordinator.result import Result
from protocol.query import Query

DEVICES = 10_000
POLICY = """\
version: 1
name: demo
per_client:
  - {window: 24h, private_bits: 8, fractional_bits: 4}
metrics:
  age:
    min: 0
    max: 127
    per_value:
      - {window: lifetime, private_bits: 1}
  screen_minutes:
    min: 0
    max: 1440
    per_value:
      - {window: 24h, fractional_bits: 0.5}
"""


@dataclass(frozen=True)
class Asked:
    """A query's result, beside the truth that only a generated fleet can show."""

    step: str
    result: Result
    truth: float


@dataclass(frozen=True)
class Audited:
    """An audit of the export, or of a copy in which one byte of entry `altered` was changed."""

    step: str
    audit: Audit
    altered: int | None = None


def demonstrate(
    folder: Path, *, devices: int = DEVICES, workers: int = 1, progress: Progress | None = None
) -> Iterator[Asked | ClientBudget | Audited | SmallGroup]:
    """Make a table, a policy, a ledger and an export in `folder`, yielding each outcome."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use; give the demo a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    table, policy, export = folder / "people.csv", folder / "policy.yaml", folder / "export"
    truths = _write_people(table, devices)
    policy.write_text(POLICY)
    with Ledger.create(folder / "ledger", policy) as ledger:
        for step, query in (
            ("first", Query(metrics=("age",))),
            ("second", Query(metrics=("age",))),
            (
                "noisy",
                Query(
                    metrics=("screen_minutes",), keep="0.5", by=("platform",), baseline="android"
                ),
            ),
        ):
            result = run(
                ledger, table, query, id_column="person", workers=workers, progress=progress
            )
            yield Asked(step, result, truths[query.metrics[0]])
        meters = ledger.budget("1")
        yield meters
        ledger.export(export, progress=progress)
        key, rules = ledger.folder.public_key_file, ledger.policy
    yield Audited("audit", audit(export, key, workers=workers, progress=progress))
    tampered = Path(shutil.copytree(export, folder / "tampered"))
    altered = _alter_entry(tampered, meters.budgets[0].spends[-1].index)
    yield Audited("tampered", audit(tampered, key, workers=workers, progress=progress), altered)
    yield open_small_group(folder / "two-servers", rules)


def _write_people(path: Path, count: int) -> dict[str, float]:
    generator = np.random.default_rng()
    ages = np.rint(13 + 77 * generator.beta(2, 3.5, count)).astype(int)
    platforms = generator.permutation(np.resize(["android", "ios"], count))
    scales = np.where(platforms == "ios", 55, 35)
    minutes = np.minimum(np.rint(generator.gamma(5, scales)), 1440).astype(int)
    people = zip(range(1, count + 1), ages, minutes, platforms, strict=True)
    rows = (",".join(map(str, person)) + "\n" for person in people)
    path.write_text("person,age,screen_minutes,platform\n" + "".join(rows))
    return {"age": float(ages.mean()), "screen_minutes": float(minutes.mean())}


def _alter_entry(export: Path, index: int) -> int:
    """Shift one entry's time by a millisecond, as a quiet edit might."""
    size = int((export / "checkpoint").read_text().split("\n")[1])
    tile = next(tiles.tiles_at(None, size, index // tiles.WIDTH))
    entries = tiles.parse_bundle((export / tile.path).read_bytes(), tile.width)
    entry = entries[index % tiles.WIDTH]
    entries[index % tiles.WIDTH] = entry[:-2] + bytes([entry[-2] ^ 1]) + entry[-1:]
    (export / tile.path).write_bytes(tiles.format_bundle(entries))
    return index
