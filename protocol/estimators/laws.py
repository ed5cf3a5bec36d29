"""Candidate laws for one side of the median, and the belief that noisy answers give each.

A law is a body, which holds the clients around the median, and perhaps a minority further out. It
is kept as the share of clients beyond each of a ladder of distances from the median.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.fading import outward, quartile_distance
from protocol.estimators.sketch import Sketch

_STEPS_PER_OCTAVE = 5  # Of the ladder of distances.

# A body is a normal law bent by a skew: distance = (exp(skew * z) - 1) / skew. A skew of 0 is
# normal, a negative one has a hard end, and a positive one is lognormal with that sigma.
_SKEWS = np.array([-0.8, -0.4, 0.0, 0.3, 0.55, 0.8, 1.05, 1.3, 1.6, 2.1])
_USUAL_SKEW, _SKEW_DEVIATION = 0.4, 0.6  # The prior on skews is normal.
_BODY_SCALES = np.exp2(np.linspace(-2.5, 2.5, 16))  # Its quartile, over a rough guess at that.
_QUARTILE_Z = 0.6745  # A quarter of a normal law lies beyond so many deviations.

# A minority is lognormal. The prior on its share is even on a logarithmic scale, and so is that on
# its distance, up to about `_PLAUSIBLE_OCTAVES` doublings from the body; then it thins out.
_MINORITY_CHANCE = 0.03  # Low, so that only strong evidence is counted. Weak evidence is pursued.
_MINORITY_SIGMAS = np.array([0.15, 0.6, 1.2])
_MINORITY_SHARES = 9
_LARGEST_MINORITY = 0.3
_FAINTEST_MINORITY = 3.0  # In deviations of the whole cohort's noise; less cannot be measured.
_MOST_MINORITY_SCALES = 28
_PLAUSIBLE_OCTAVES = 8

_MISFIT = 0.12  # No law fits real data: a band's share may be off by this part of itself.
_NEGLIGIBLE = 1e-7  # A law with less belief than this is left out of quantiles.
# For speed, a body or minority is dropped if all its laws are this far below the likeliest.
_LEAST_LOG_BELIEF = -16

_Z_TABLE = np.linspace(-7, 7, 561)
_NORMAL_TAIL = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in _Z_TABLE])


@dataclass(frozen=True, repr=False)
class Laws:
    """Each law is a row of `bodies` plus a row of `minorities`, with a column for each step."""

    sign: int  # 1 above the median, -1 below it.
    distances: Floats  # The ends of the steps, from 0 to the end of the range.
    bodies: Floats
    minorities: Floats  # A row of zeros is no minority at all.
    belief: Floats  # One row a body, one column a minority. It adds up to 1.

    @classmethod
    def fit(cls, sketch: Sketch, centre: float, sign: int) -> "Laws":
        """Weigh every law by the answers on one side of the centre."""
        setting, target = sketch.setting, sketch.target
        limit = max(target.high - centre if sign > 0 else centre - target.low, 1.0)
        rungs = np.geomspace(1, limit, math.ceil(_STEPS_PER_OCTAVE * math.log2(limit)) + 1)
        distances = np.unique(np.r_[0, np.rint(rungs)])
        middles = (distances[:-1] + distances[1:]) / 2

        bands = outward(sketch, centre, sign)
        quartile = quartile_distance(sketch, centre, bands)
        bodies, body_prior = _bodies(middles, quartile)
        faintest = _FAINTEST_MINORITY * math.sqrt(setting.noise / (setting.cohort * setting.bits))
        minorities, minority_prior = _minorities(middles, quartile, limit, faintest)

        ends = sign * (np.stack([sketch.first, sketch.last + 1])[:, bands.places] - centre)
        near, far = np.clip(np.sort(ends, axis=0), 0, limit)
        overlap = np.diff(np.clip(distances, near[:, None], far[:, None]))
        averaging = (overlap / np.maximum(overlap.sum(axis=1, keepdims=True), 1)).T
        seen = 0.5 + (bands.ones / bands.reports - 0.5) / setting.signal
        smooth = 0.5 + sign * (sketch.survival()[bands.places] - 0.5)
        variances = (sketch.noises[bands.places] + smooth * (1 - smooth)) / bands.reports
        precision = (far > near) / (variances + (_MISFIT * smooth) ** 2)

        # With normal errors, the log likelihoods of all pairs take one product of matrices.
        unexplained, added = seen - bodies @ averaging, minorities @ averaging
        fit = (unexplained * precision) @ added.T
        fit += (body_prior - unexplained**2 @ precision / 2)[:, None]
        fit += minority_prior - added**2 @ precision / 2
        fit -= fit.max()
        rows, columns = (fit.max(axis=axis) > _LEAST_LOG_BELIEF for axis in (1, 0))
        belief = np.exp(fit[rows][:, columns])
        return cls(sign, distances, bodies[rows], minorities[columns], belief / belief.sum())

    @cached_property
    def expected(self) -> Floats:
        """The expected share of clients beyond each step."""
        bodies, minorities = self.belief.sum(axis=1), self.belief.sum(axis=0)
        return np.asarray(bodies @ self.bodies + minorities @ self.minorities)

    @cached_property
    def spread(self) -> float:
        """What this side adds to the mean distance from the median, under the likeliest law."""
        return float(self.beyond(0).flat[np.argmax(self.belief)])

    @cached_property
    def areas(self) -> tuple[Floats, Floats]:
        """What each body, and each minority, adds to the mean beyond each of `distances`."""

        def from_the_end(shares: Floats) -> Floats:
            areas = (shares * np.diff(self.distances))[:, ::-1].cumsum(axis=1)[:, ::-1]
            return np.pad(areas, ((0, 0), (0, 1)))

        return from_the_end(self.bodies), from_the_end(self.minorities)

    def areas_at(self, caps: Floats) -> tuple[Floats, Floats]:
        """Return `areas` with a column for each of some other distances."""
        places = np.interp(caps, self.distances, np.arange(len(self.distances)))
        before = np.minimum(places.astype(np.int64), len(self.distances) - 2)
        part = places - before
        bodies, minorities = (
            each[:, before] * (1 - part) + each[:, before + 1] * part for each in self.areas
        )
        return bodies, minorities

    def beyond(self, distance: float) -> Floats:
        """Return what each law adds to the mean beyond a distance, in the shape of `belief`."""
        bodies, minorities = self.areas_at(np.array([distance]))
        return bodies + minorities.T

    def quantiles(self, amounts: Floats, shares: list[float]) -> Floats:
        """Return quantiles of the belief in something that has one amount for each law."""
        likely = self.belief > _NEGLIGIBLE
        order = np.argsort(amounts[likely], kind="stable")
        reached = self.belief[likely][order].cumsum()
        return np.asarray(np.interp(shares, reached, amounts[likely][order]))

    def totalled(self, amounts: Floats, offsets: Floats) -> Floats:
        """Total an amount for each step over intervals whose edges lie at offsets from the centre."""
        reached = np.interp(self.sign * offsets, self.distances, np.r_[0, amounts.cumsum()])
        return np.abs(np.diff(reached))


def _bodies(distances: Floats, quartile: float) -> tuple[Floats, Floats]:
    """Return the share beyond each distance under each body, and the bodies' log priors."""
    skews, scales = (axis.reshape(-1, 1) for axis in np.meshgrid(_SKEWS, _BODY_SCALES))
    bends = np.where(skews == 0, 1e-9, skews)
    stretched = distances / (quartile * scales) * np.expm1(bends * _QUARTILE_Z)
    shares = _normal_tail(np.log1p(np.maximum(stretched, -1 + 1e-15)) / bends)
    return shares, -(((skews.ravel() - _USUAL_SKEW) / _SKEW_DEVIATION) ** 2) / 2


def _minorities(
    distances: Floats, quartile: float, limit: float, faintest: float
) -> tuple[Floats, Floats]:
    """Return the share beyond each distance under each minority, and their log priors."""
    nearest = min(2 * max(quartile, 1), limit)
    span = math.log2(2 * limit / nearest)  # It goes past the limit, for clients piled there.
    # Equal steps of prior belief: half an octave on average, if the range is not vast.
    steps = np.linspace(0, 1, min(math.ceil(2 * span), _MOST_MINORITY_SCALES) + 1)
    octaves = _PLAUSIBLE_OCTAVES * np.expm1(steps * math.log1p(span / _PLAUSIBLE_OCTAVES))
    away = np.log(distances / (nearest * np.exp2(octaves)[:, None]))
    shapes = _normal_tail(away / _MINORITY_SIGMAS[:, None, None]).reshape(-1, len(distances))
    shares = np.geomspace(min(faintest, _LARGEST_MINORITY), _LARGEST_MINORITY, _MINORITY_SHARES)
    laws = (shares[:, None, None] * shapes).reshape(-1, len(distances))
    priors = np.r_[1 - _MINORITY_CHANCE, np.full(len(laws), _MINORITY_CHANCE / len(laws))]
    return np.pad(laws, ((1, 0), (0, 0))), np.log(priors)


def _normal_tail(z: Floats) -> Floats:
    return np.asarray(np.interp(z, _Z_TABLE, _NORMAL_TAIL, right=0))
