"""The tallies of all strata, arranged by round, by segment and by what was asked."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Answers, Floats
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.round_plan import Cell, Integers, Tally
from protocol.strata.design import Design, Layout, Stratum
from protocol.wire.questions import Above, Bit, Expression


class Bands(NamedTuple):
    """Cells that ask about thresholds from `first` to `last`, by their numbers in the evidence."""

    numbers: Integers
    first: Floats
    last: Floats

    def where(self, chosen: Integers | np.typing.NDArray[np.bool_]) -> "Bands":
        """Return some of the bands."""
        return Bands(self.numbers[chosen], self.first[chosen], self.last[chosen])

    @classmethod
    def joined(cls, several: Iterable["Bands"]) -> "Bands":
        """Return all the bands of several lists, in rising order."""
        bands = cls(*map(np.concatenate, zip(NO_BANDS, *several, strict=True)))
        return bands.where(np.argsort(bands.first + bands.last, kind="stable"))


NO_BANDS = Bands(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


class Index:
    """The places of a layout's cells, by the expression that they ask about."""

    def __init__(self, layout: Layout) -> None:
        self.cells = layout.cells
        self.shares = np.array(layout.shares)
        self.digits: dict[Expression, list[tuple[int, Bit]]] = {}
        rows = defaultdict(list)
        for place, cell in enumerate(layout.cells):
            probe = cell.probe
            if isinstance(probe, Above):
                last = probe.threshold + cell.width - 1
                rows[probe.expression].append((place, probe.threshold, last))
            elif isinstance(probe, Bit):
                self.digits.setdefault(probe.expression, []).append((place, probe))
        self._bands = {}
        for expression, listed in rows.items():
            places, first, last = np.array(listed).T
            self._bands[expression] = Bands(places, first.astype(float), last.astype(float))

    @property
    def expressions(self) -> list[Expression]:
        """Everything that the layout asks about by thresholds or by digits."""
        return [*self._bands, *self.digits]

    def bands(self, expression: Expression, start: int) -> Bands:
        """Return the bands on an expression, if the layout's cells are numbered from `start`."""
        places, first, last = self._bands.get(expression, NO_BANDS)
        return Bands(places + start, first, last)


@dataclass(frozen=True, eq=False, repr=False)
class Round:
    """A stratum's design, and where its shared cells are in the evidence."""

    design: Design
    shared: Index
    start: int
    granted: int
    reports: int  # 0 if the round was not used.
    shared_reports: float  # In devices, of the shared cells that were used.


@dataclass(eq=False, repr=False)
class Part:
    """The devices of one segment in one round: the unit that is estimated without bias."""

    round: Round
    segment: int
    index: Index
    start: int
    granted: int
    reports: float  # In devices, of its own cells that were used.
    answered: float = 0.0  # An estimate, as short and shared cells hide the exact count.

    @property
    def numbers(self) -> Integers:
        """The numbers of its own cells."""
        return self.start + np.arange(len(self.index.cells))


class Evidence:
    """Every cell of every stratum, in one list of answers. No stratum may be without grants."""

    def __init__(self, setting: Setting, strata: Sequence[Stratum]) -> None:
        self.setting = setting
        self.rounds: list[Round] = []
        self.parts: list[Part] = []
        self._count = 0
        each = [Answers.none(0)] + [self._add(stratum) for stratum in strata]
        self.answers = Answers(
            np.concatenate([answers.reports for answers in each]),
            np.concatenate([answers.ones for answers in each]),
            np.concatenate([answers.offsets for answers in each]),
            np.concatenate([answers.pairs for answers in each], axis=1),
            np.concatenate([answers.comoments for answers in each]),
            np.concatenate([answers.unpaired for answers in each]),
            np.concatenate([answers.tally_noise for answers in each]),
        )
        used = [round_ for round_ in self.rounds if round_.reports]
        turnout = sum(one.reports for one in used) / max(sum(one.granted for one in used), 1)
        for round_ in self.rounds:
            self._estimate_answered(round_, turnout)

    @cached_property
    def levels(self) -> Floats:
        """Each cell's unbiased share of true ones."""
        return self.answers.means(self.setting.signal)

    @cached_property
    def noises(self) -> Floats:
        """The variance that noise adds to each unbiased answer, in each cell."""
        return self.setting.noises(self.answers.reports, self.answers.tally_noise)

    def parts_of(self, round_: Round) -> list[Part]:
        """Return a round's segments."""
        return [part for part in self.parts if part.round is round_]

    def own_bands(self, part: Part, expression: Expression) -> Bands:
        """Return a part's own bands that have reports."""
        return self._known(part.index.bands(expression, part.start))

    def shared_bands(self, round_: Round, target: Target) -> Bands:
        """Return a round's shared bands that have reports."""
        return self._known(round_.shared.bands(target.expression, round_.start))

    def sketch(self, target: Target, parts: Sequence[Part]) -> Sketch:
        """Pool what some parts and their rounds' shared cells say, over a vector's coordinates."""
        rounds = dict.fromkeys(part.round for part in parts)
        bands = [self.shared_bands(round_, target) for round_ in rounds]
        for part in parts:
            asked = part.index.expressions if target.coordinates else [target.expression]
            bands += [self.own_bands(part, expression) for expression in asked]
        return self.sketch_of(target, Bands.joined(bands))

    def sketch_of(self, target: Target, bands: Bands) -> Sketch:
        """Pool some bands."""
        answers = self.subset(bands.numbers, pairs=False)
        return Sketch.blank(self.setting, target).including(bands.first, bands.last, answers)

    def rates(self, parts: Sequence[Part]) -> dict[Cell, float]:
        """Return each cell's share of true ones, pooled over the parts that had it."""
        totals: dict[Cell, Floats] = defaultdict(lambda: np.zeros(2))
        for part in parts:
            for cell, number in zip(part.index.cells, part.numbers, strict=True):
                if reports := self.answers.reports[number]:
                    totals[cell] += reports * self.levels[number], reports
        return {cell: min(max(ones / count, 0.0), 1.0) for cell, (ones, count) in totals.items()}

    def subset(self, numbers: Integers, *, pairs: bool = True) -> Answers:
        """Return the answers of some cells, which must be in rising order to keep their `pairs`."""
        answers = self.answers
        inside = np.zeros(0, dtype=np.int64)
        if pairs and len(answers.comoments):
            inside = np.flatnonzero(np.isin(answers.pairs, numbers).all(axis=0))
        return Answers(
            answers.reports[numbers],
            answers.ones[numbers],
            answers.offsets[numbers],
            np.searchsorted(numbers, answers.pairs[:, inside]),
            answers.comoments[inside],
            answers.unpaired[numbers],
            answers.tally_noise[numbers],
        )

    def _known(self, bands: Bands) -> Bands:
        return bands.where(self.answers.reports[bands.numbers] > 0)

    def _add(self, stratum: Stratum) -> Answers:
        """List a stratum's round and parts, and return its answers with copies of cells merged."""
        design, tally = stratum.design, stratum.tally or Tally(0, ())
        stride, shared = design.stride, len(design.shared.cells)
        shared_places, *own_places = (
            np.repeat(np.arange(len(layout.cells)), layout.copies(design.bits))
            for layout in (design.shared, *design.layouts)
        )
        places = np.full(len(shared_places) + stride * len(stratum.granted), -1)
        places[: len(shared_places)] = shared_places
        starts, count = {}, shared
        for segment in np.flatnonzero(stratum.granted).tolist():
            number, first = design.layout_number(segment), len(shared_places) + segment * stride
            places[first : first + len(own_places[number])] = count + own_places[number]
            starts[segment] = count
            count += len(design.layouts[number].cells)
        answers = _answers_of(tally, len(places), self.setting).moved(places, count)

        def devices(start: int, cells: int) -> float:
            return float(answers.reports[start : start + cells].sum()) / design.bits

        offset, indexes = self._count, [Index(layout) for layout in design.layouts]
        sizes = sum(stratum.granted), tally.reports, devices(0, shared)
        round_ = Round(design, Index(design.shared), offset, *sizes)
        self.rounds.append(round_)
        for segment, start in starts.items():
            index, granted = indexes[design.layout_number(segment)], stratum.granted[segment]
            reports = devices(start, len(index.cells))
            self.parts.append(Part(round_, segment, index, offset + start, granted, reports))
        self._count += count
        return replace(answers, pairs=answers.pairs + offset)

    def _estimate_answered(self, round_: Round, usual_turnout: float) -> None:
        """Share out a round's reports among its segments, by what their own cells show."""
        parts = self.parts_of(round_)
        turnout = round_.reports / round_.granted or usual_turnout
        for part in parts:
            seen = float(part.index.shares @ (self.answers.reports[part.numbers] > 0))
            part.answered = part.granted * turnout
            if seen and turnout < 1:
                part.answered = min(part.reports / seen, part.granted)
        scale = round_.granted * turnout / (sum(part.answered for part in parts) or 1)
        for part in parts:
            part.answered *= scale


def _answers_of(tally: Tally, cells: int, setting: Setting) -> Answers:
    reports, ones = np.zeros((2, cells))
    for cell in tally.cells:
        reports[cell.cell], ones[cell.cell] = cell.reports, cell.ones
    rows = [(pair.first, pair.second, pair.reports, pair.covariance) for pair in tally.pairs]
    table = np.array(rows, dtype=np.float64).reshape(-1, 4).T
    pairs, together = table[:2].astype(np.int64), table[2]
    unpaired = reports * (setting.bits - 1)
    unpaired -= np.bincount(pairs.ravel(), np.tile(together, 2), cells)
    tally_noise = np.where(reports > 0, setting.tally_variance, 0.0)
    return Answers(
        reports, ones, np.zeros(cells), pairs, together * table[3], unpaired, tally_noise
    )
