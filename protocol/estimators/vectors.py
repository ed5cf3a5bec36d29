"""The mean of a vector, such as a gradient. Each client answers for one coordinate."""

from dataclasses import replace

from protocol.estimators.answers import Task
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.means import (
    locating_sizes,
    means_of,
    rounds_to_locate,
    schedule,
)
from protocol.estimators.ranging import locate
from protocol.estimators.setting import Setting
from protocol.estimators.targets import Target, Window

_CELLS_TO_STAND_ALONE = 40  # With this many cells' worth of clients, a coordinate finds its range.
_REFINED_DEPTH = 4  # A shared range of more binary digits than this gets one more round.


def coordinates(setting: Setting) -> Task[list[Mean]]:
    """Find each coordinate's mean. Coordinates with few clients share one range."""
    [domain], clip = setting.domains, setting.query.find_range
    length, cohort = domain.length or 1, setting.cohort
    targets = [Target.of(domain, 0, coordinate) for coordinate in range(length)]
    depth = targets[0].depth
    alone = cohort >= length * _CELLS_TO_STAND_ALONE * setting.cell_room
    if alone or not clip or setting.method not in ("threshold", "adaptive"):
        rounds = schedule(setting, cohort, depth, parts=length, clip=clip)
        return (yield from means_of(setting, targets, rounds, clip=clip))

    spare = cohort - length * setting.cell_room // setting.bits
    refining = 1 if depth > _REFINED_DEPTH else 0
    sizes = locating_sizes(setting, spare, rounds_to_locate(depth) + refining)
    sketch = yield from locate(setting, replace(targets[0], coordinates=length), sizes)
    size, curve = cohort - sum(sizes), Curve.fit(sketch)
    low, high = curve.clip_points(setting.noise, size * setting.bits // length + 1)
    pooled = sketch.window(low, high)
    origin = min(max(domain.origin, low), high)
    targets = [replace(target, low=low, high=high, origin=origin) for target in targets]
    rounds = schedule(setting, size, depth, parts=length, clip=False)
    means = yield from means_of(setting, targets, rounds, clip=False, guesses=[curve] * length)

    def bounded(own: Window) -> Window:
        below = min(own.share_below, pooled.share_below * length)
        return Window(low, high, below, min(own.share_above, pooled.share_above * length))

    return [replace(mean, window=bounded(mean.window)) for mean in means]
