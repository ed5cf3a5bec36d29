"""Planning a collection's next round."""

import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.estimators.checks import BIT_METHODS
from protocol.strata import layouts
from protocol.strata.design import Design, Layout, Outlook, Stratum
from protocol.strata.evidence import Evidence
from protocol.strata.guess import Guess, guess_at
from protocol.strata.needs import GRIDDED, QUANTILES, fewest_cells, is_wide, targets_of
from protocol.strata.prior import read_prior
from protocol.strata.schedule import SPARE, Slot, next_slot, totals_of, typical
from protocol.strata.sparing import is_modest, spare_for_watch
from protocol.strata.watch import locating_layout, watching_layout
from protocol.wire.questions import Parity

# Segments share a few layouts, whose numbers of cells are these multiples of the fewest.
_LADDER = np.array([1, 2, 3, 4, 6, 8, 12, 16, 32, 128])
# A segment may all but miss a round, and lose up to min_cell devices a cell. Its bands are held to
# the root of its size over this, which keeps that loss in step with its sampling error.
_ROOTS_A_BAND = 6
_SEGMENTS_DIFFER = 0.15  # How far, as a share of devices, a segment's quantile may be from all's.


def plan_round(
    setting: Setting,
    strata: Sequence[Stratum],
    pending: Sequence[Design],
    outlook: Outlook,
    prior: bytes | None,
) -> Design:
    """Design the next round from the closed ones, those still draining, and the forecast."""
    totals, expected = totals_of(outlook)
    strata = [stratum for stratum in strata if sum(stratum.granted)]
    earlier = [stratum.design for stratum in strata] + list(pending)
    setting = settle_method(replace(setting, cohort=int(typical(totals)) // SPARE), earlier)
    setting = replace(setting, cohort=max(int(totals.sum()), 1))
    slot = next_slot(setting, strata, pending, outlook, prior is not None)
    design = Design(
        size=slot.size,
        least_next=slot.least_next,
        awaited=slot.awaited,
        bits=setting.bits,
        stage=slot.stage,
    )
    evidence = Evidence(setting, strata)
    if slot.locating:
        shared = locating_layout(evidence, slot.size)
        return msgspec.structs.replace(design, shared=shared, locating=True)

    measuring = [each for each in earlier if not each.locating]
    if measuring and setting.query.stat in GRIDDED:
        sizes = {"size": slot.size, "least_next": slot.least_next, "awaited": slot.awaited}
        return msgspec.structs.replace(measuring[0], **sizes, stage=slot.stage)
    guesses, spare = _guesses(evidence, prior), spare_for_watch(setting, totals, strata)
    shared = _shared(setting, guesses, slot, spare)
    if sum(shared.shares) > spare and is_modest(setting):
        # The whole range needs no watch.
        whole = replace(setting, query=msgspec.structs.replace(setting.query, find_range=False))
        guesses, shared = _guesses(Evidence(whole, strata), prior), Layout()
    own = 1 - sum(shared.shares)
    devices = (
        slot.likely * own * (expected / max(expected.sum(), 1) if len(totals) > 1 else np.ones(1))
    )
    chosen, numbers = _own_layouts(evidence, guesses, devices, totals)
    return msgspec.structs.replace(
        design,
        shared=shared,
        layouts=tuple(layouts.joined([layout], [own]) for layout in chosen),
        layout_numbers=numbers,
        windows=tuple((guess.low, guess.high) for guess in guesses),
        blind=any(guess.blind for guess in guesses),
    )


def settle_method(setting: Setting, designs: Sequence[Design]) -> Setting:
    """Fix the method for categories, which `auto` chooses by numbers, to that of the first round."""
    if setting.domains[0].categories is None:
        return setting
    method = setting.method
    if designs:
        by_parity = isinstance(designs[0].layouts[0].cells[0].probe, Parity)
        method = "hadamard" if by_parity else "direct"
    return replace(setting, query=msgspec.structs.replace(setting.query, method=method))


def _guesses(evidence: Evidence, prior: bytes | None) -> list[Guess]:
    setting = evidence.setting
    return [
        guess_at(evidence, target, summary)
        for target, summary in zip(targets_of(setting), read_prior(setting, prior), strict=True)
    ]


def _shared(setting: Setting, guesses: Sequence[Guess], slot: Slot, spare: float) -> Layout:
    if setting.query.stat == "kendall":  # Ranks do not feel a far tail.
        return Layout()
    landmarks = setting.query.stat == "histogram" or setting.method in BIT_METHODS
    return watching_layout(setting, guesses, slot.likely, spare, landmarks=landmarks)


def _own_layouts(
    evidence: Evidence, guesses: Sequence[Guess], devices: Floats, totals: Floats
) -> tuple[list[Layout], bytes]:
    """Return some layouts, the cheapest first, and which of them each segment can fill."""
    setting = evidence.setting
    stat, fewest = setting.query.stat, fewest_cells(setting)
    room = devices * setting.bits / setting.cell_room
    if stat in GRIDDED:
        usual = typical(devices)
        cells = max(usual * setting.bits / setting.cell_room / (SPARE / 2), 1)
        if stat == "histogram":
            return [layouts.for_histogram(setting, guesses[0], cells)], b""
        return [layouts.for_kendall(setting, guesses, cells, usual)], b""

    multiples = room / SPARE / fewest
    if stat in QUANTILES or any(each.blind and is_wide(each.target) for each in guesses):
        multiples *= 2  # Here a coarse grid costs more than a short cell would.
    if len(totals) > 1:
        multiples = np.minimum(multiples, np.sqrt(totals * setting.bits) / _ROOTS_A_BAND)
    if setting.tally_variance and guesses and setting.method == "threshold":
        worth = [setting.most_bands(int(each / fewest)) for each in devices]
        multiples = np.minimum(multiples, worth)
    rates = {}
    if not guesses or setting.method == "adaptive":
        rates = evidence.rates(evidence.parts)
    rungs = np.maximum(np.searchsorted(_LADDER, multiples, "right") - 1, 0)
    used, numbers = np.unique(np.r_[0, rungs], return_inverse=True)

    def layout(cells: float) -> Layout:
        if not guesses:
            return layouts.for_categories(setting, cells, rates)
        if stat in QUANTILES:
            return layouts.for_quantile(setting, guesses[0], cells, _reach(evidence, totals))
        return layouts.for_means(setting, guesses, cells, rates)

    return [layout(float(fewest * _LADDER[rung])) for rung in used], bytes(numbers[1:].tolist())


def _reach(evidence: Evidence, totals: Floats) -> float:
    """Return how far a guessed quantile may be from the wanted one, as a share of devices."""
    setting = evidence.setting
    q, reports = setting.query.q or 0.5, max(float(evidence.answers.reports.sum()), 100)
    # Only about a sixth of the answers so far were to thresholds near the quantile.
    reach = 3 * math.sqrt((q * (1 - q) + setting.noise) / (reports / 6))
    return reach + (_SEGMENTS_DIFFER if len(totals) > 1 else 0.0)
